"""Proximal exchange: ADMM for the sharing problem, with consolidation of on/off devices.

Each home minimises its bill plus a penalty on moving from its last plan. The penalty's stiffness
is the price step times the swing of all homes over the home's own, so that homes move in
proportion to their size and the step suits any number of them. docs/mechanisms.md has the rest.
"""

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.settings import Positive, Settings
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.pricing.admm_step import AdmmStep
from utility_node.pricing.base import PricingRule, Quote, Standing, WarmStart
from utility_node.pricing.bound_prices import levelled

_STEP_PER_SLOPE = 0.4
_STEP_PER_SPREAD = 0.5
_IMBALANCE = 100.0  # the ratio of the squared residuals at which the step is doubled or halved
_FIRST_URGENT_ROUND = 6  # from then on, an overload that outlasts the homes' moves lifts the step
_ADAPTING_ROUNDS = 30  # later the step changes seldom, or it could chase itself for ever
_STEP_RANGE = 1e4
_MOST_RELAXED_ROUNDS, _MOST_SETTLED_ROUNDS = 25, 40


class ProximalOptions(Settings):
    """The keys of `[mechanism]` for `proximal`."""

    step_scale: Positive = 1.0  # for experiments: the step adapts by itself


class ProximalPricing(PricingRule):
    """Moves the price by ADMM steps, and adapts the step to balance the two residuals."""

    Options = ProximalOptions

    def __init__(self, supply: Supply, homes: int, options: ProximalOptions) -> None:
        super().__init__(supply, homes, options)
        self._admm: AdmmStep | None = None
        self._step = self._first_step = 0.0
        self._spread_per_kwh = price_spread(supply.price_per_kwh)
        self._recalled_per_kwh = np.zeros(len(supply.price_per_kwh))  # the price of the limits
        self._has_met_limit = False
        self._is_settled = False
        self._rounds_in_stage = 0

    def first(self) -> Quote:
        """The wholesale price, with a penalty on each home's whole load."""
        # Were all homes alike, this penalty on their whole load would give the optimum at once.
        slope = float(self.supply.slope.mean())
        has_no_unit = slope > 0 and not self.supply.price_per_kwh.any()
        pull = 0.0 if has_no_unit else 2 * self._spread_per_kwh
        return Quote(
            self.supply.price_per_kwh,
            numbers={signals.PULL: pull, signals.FLOOR: slope * self.homes},
        )

    def first_after(self, precedent: WarmStart) -> Quote:
        """Homes start from their last plans, so the price starts from what those would cost."""
        supply, cold = self.supply, self.first()
        # Only a limit that still exists can have a price.
        limit_kw = np.where(
            precedent.congestion_per_kwh > 0, supply.limits.highest_kw, supply.limits.lowest_kw
        )
        is_near = np.abs(limit_kw - precedent.load_kw) <= 0.05 * np.abs(precedent.load_kw).max()
        self._recalled_per_kwh = np.where(is_near, precedent.congestion_per_kwh, 0.0)
        price_per_kwh = supply.marginal_per_kwh(precedent.load_kw) + self._recalled_per_kwh
        pull = cold.numbers[signals.PULL] / 4  # the last plans need less holding than no plan does
        return Quote(price_per_kwh, numbers={**cold.numbers, signals.WARM: 1, signals.PULL: pull})

    def next(self, totals: Totals, standing: Standing) -> Quote:
        """Take one step, and tell the homes which stage the negotiation is in."""
        load_kw = totals.load_kw + totals.profile(signals.RELAXED_KW)
        is_overloaded = bool(self.supply.limits.excess_kw(load_kw).any() or totals.overloads)
        if self._admm is None:
            self._admm = self._start(load_kw)
            self._suit_limits(load_kw, is_overloaded)
        else:
            self._suit_limits(load_kw, is_overloaded)
            self._admm.step(load_kw, self._step, standing.gap_target * standing.scale / 2)
            if self._rounds_in_stage < _ADAPTING_ROUNDS or not self._rounds_in_stage % 4:
                self._balance_residuals(totals, self._admm.residual, is_overloaded)
        self._advance_stage(totals, load_kw, standing)
        numbers = {signals.PULL: self._step * max(totals.numbers.get(signals.SWING_KW, 0), 1e-3)}
        profiles = {}
        if self._is_settled:
            numbers |= self._settling_signals(totals)
            profiles = room_profiles(self.supply.limits, load_kw)
        # At a limit the step stands in for the slope: it is how dear a kW of error is there.
        slope = self.supply.slope + self._step * (self._admm.congestion_per_kwh != 0)
        return Quote(
            self._admm.posted_per_kwh,
            levelled(self._admm.price_per_kwh, slope, self.supply.slot_hours, standing),
            numbers,
            profiles,
            self._admm.supply_kw,
        )

    def final_price_per_kwh(self, posted_per_kwh: Floats, load_kw: Floats) -> Floats:
        """The marginal cost of the load, plus the price of the limits."""
        congestion = 0 if self._admm is None else self._admm.congestion_per_kwh
        return self.supply.marginal_per_kwh(load_kw) + congestion

    def _start(self, load_kw: Floats) -> AdmmStep:
        supply = self.supply
        admm = AdmmStep(supply, load_kw, self._recalled_per_kwh)
        if not supply.price_per_kwh.any():
            self._spread_per_kwh = price_spread(admm.price_per_kwh)
        by_slope = _STEP_PER_SLOPE * float(supply.slope.mean()) * self.options.step_scale
        self._step = self._first_step = by_slope or self._step_by_spread(load_kw)
        return admm

    def _step_by_spread(self, load_kw: Floats) -> float:
        typical_kw = max(float(np.abs(load_kw).mean()), 1e-3)
        scale: float = self.options.step_scale
        return scale * _STEP_PER_SPREAD * self._spread_per_kwh / typical_kw

    def _suit_limits(self, load_kw: Floats, is_overloaded: bool) -> None:
        """At a limit the price must climb past the spread of prices, however small the slope."""
        if is_overloaded and not self._has_met_limit:
            self._has_met_limit = True
            self._step = self._first_step = max(self._step, self._step_by_spread(load_kw))

    def _balance_residuals(self, totals: Totals, own_residual: float, is_overloaded: bool) -> None:
        residual = own_residual + max(totals.numbers.get(signals.RESIDUAL, 0), 0)
        movement = max(totals.numbers.get(signals.MOVEMENT, 0), 0)
        if residual == 0:
            self._step /= 8  # nothing couples the homes, so the penalty only holds them back
        elif movement > _IMBALANCE * residual:
            self._step /= 2
        elif residual > _IMBALANCE * movement and self._has_met_limit:
            self._step *= 2
        elif residual > 2 * movement and is_overloaded and totals.round >= _FIRST_URGENT_ROUND:
            self._step *= 1.4
        least, most = self._first_step / _STEP_RANGE, self._first_step * _STEP_RANGE
        self._step = min(max(self._step, least), most)

    def _advance_stage(self, totals: Totals, load_kw: Floats, standing: Standing) -> None:
        """Settle the on/off choices once the relaxed plan is good; start over if that fails."""
        self._rounds_in_stage += 1
        if self._is_settled:
            is_over = self._rounds_in_stage >= _MOST_SETTLED_ROUNDS
        else:
            is_over = signals.RELAXED_KW in totals.profiles and (
                self._rounds_in_stage >= _MOST_RELAXED_ROUNDS
                or self._relaxed_is_good(totals, load_kw, standing)
            )
        if is_over:
            self._is_settled, self._rounds_in_stage = not self._is_settled, 0
            self._step = self._first_step

    def _relaxed_is_good(self, totals: Totals, load_kw: Floats, standing: Standing) -> bool:
        if standing.lower_bound is None:
            return False
        own_cost = totals.own_cost + totals.numbers.get(signals.RELAXED_COST, 0)
        above_bound = self.supply.cost(load_kw) + own_cost - standing.lower_bound
        excess_kw = np.abs(self.supply.limits.excess_kw(load_kw)).max()
        is_near_limits = excess_kw <= 0.02 * np.abs(load_kw).max()
        return is_near_limits and abs(above_bound) <= 0.2 * standing.gap_target * standing.scale

    def _settling_signals(self, totals: Totals) -> dict[str, float]:
        choosers = max(totals.numbers.get(signals.CHOOSERS, 0), 1)
        # Few homes choose again at a time, or they would all move to the same slot. At a limit,
        # the other devices need some rounds between moves to make room.
        pause = 3 if self._has_met_limit else 1
        share = min(0.5, max(3, choosers**0.5) / choosers) * (self._rounds_in_stage % pause == 0)
        return {
            signals.SETTLED: 1,
            signals.CHOOSE_SHARE: share if self._rounds_in_stage else 0,
            signals.SLOPE: float(self.supply.slope.mean()),
            signals.OVERLOAD_SLOPE: 4 * self._step,
        }


def room_profiles(limits: Limits, load_kw: Floats) -> dict[str, Floats]:
    """How much more, and how much less, each slot can take."""
    rooms = {
        signals.ROOM_UP_KW: limits.highest_kw - load_kw,
        signals.ROOM_DOWN_KW: load_kw - limits.lowest_kw,
    }
    return {name: room for name, room in rooms.items() if np.isfinite(room).any()}
