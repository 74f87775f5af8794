"""Proximal exchange: ADMM for the sharing problem, and the stages that settle on/off devices.

    relaxed --> repair --> settled --> repair ... --> relaxed, with exact bounds --> stop

- While `relaxed`, homes negotiate as if every device could run at part power, and offer a real plan
  near that. Only this stage improves the bound. Convex homes never leave it.
- In `repair`, the utility chooses among real plans that the homes propose.
- While `settled`, homes keep their on/off choices, and ADMM moves the other devices around them.

A stage ends once it stops improving. The negotiation ends when the bound can rise no further and
another pass is unlikely to find a better plan. docs/mechanisms.md has the rest.
"""

import copy
import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.settings import Positive, Settings
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.pricing.base import PricingRule, Quote, Standing, WarmStart
from utility_node.pricing.exchange import Exchange
from utility_node.pricing.recovery.repair import Repair

_MOST_RELAXED_ROUNDS = 14  # before on/off devices are first repaired
_MOST_LATER_RELAXED_ROUNDS = 30
_FIRST_PRECISION, _LATER_PRECISION = 0.3, 0.2  # of the relaxed optimum, as shares of the gap target
_P1, _P2, _P3, _P4, _P5, _P6 = 6, 25, 4, 10, 8, 4
_GOOD_ENOUGH = 0.015  # a gap under which no second pass is made
_MOST_PASSES_IN_VAIN = 2  # while no plan keeps the limits


class ProximalOptions(Settings):
    """The keys of `[mechanism]` for `proximal`."""

    step_scale: Positive = 1.0  # for experiments: the step adapts by itself


class _Stage(Enum):
    RELAXED = auto()
    REPAIR = auto()
    SETTLED = auto()


@dataclass
class _Progress:
    """The best plan of some rounds, and how long ago it last improved by a margin that matters."""

    overload_kw: float = math.inf
    objective: float = math.inf
    rounds: int = 0
    stalled: int = 0

    def add(self, overload_kw: float, objective: float, margin: float) -> None:
        self.rounds += 1
        self.stalled += 1
        is_cheaper = not overload_kw and objective < self.objective - margin
        if overload_kw < 0.95 * self.overload_kw or is_cheaper:
            self.overload_kw, self.objective, self.stalled = overload_kw, objective, 0


class ProximalPricing(PricingRule):
    """Leads the homes through the stages of proximal exchange."""

    Options = ProximalOptions

    def __init__(self, supply: Supply, homes: int, options: ProximalOptions) -> None:
        super().__init__(supply, homes, options)
        self._recalled_per_kwh = np.zeros(len(supply.price_per_kwh))  # the price of the limits
        self._is_warm = False
        self._relaxed: Exchange | None = None
        self._settled: Exchange | None = None
        self._repair: Repair | None = None
        self._stage, self._progress = _Stage.RELAXED, _Progress()
        self._passes, self._visits = _Progress(), _Progress()
        self._flexible_homes = 0.0
        self._has_hidden_limits = self._has_other_homes = False
        self._has_blended = self._is_rounding = False

    def first(self) -> Quote:
        """The wholesale price, with a penalty on each home's whole load."""
        # Were all homes alike, this penalty would give the optimum at once.
        price_per_kwh, slope = self.supply.price_per_kwh, float(self.supply.slope.mean())
        has_no_unit = slope > 0 and not price_per_kwh.any()
        pull = 0.0 if has_no_unit else 2 * price_spread(price_per_kwh)
        numbers = {signals.PULL: pull, signals.FLOOR: slope * self.homes}
        return Quote(price_per_kwh, numbers=numbers, bounds="relaxed")

    def first_after(self, precedent: WarmStart) -> Quote:
        """Homes start from their plans in `precedent`, so the price is what those would cost."""
        supply, cold = self.supply, self.first()
        self._is_warm = True
        # Only a limit that still exists can have a price.
        limit_kw = np.where(
            precedent.congestion_per_kwh > 0, supply.limits.highest_kw, supply.limits.lowest_kw
        )
        is_near = np.abs(limit_kw - precedent.load_kw) <= 0.05 * np.abs(precedent.load_kw).max()
        self._recalled_per_kwh = np.where(is_near, precedent.congestion_per_kwh, 0.0)
        price_per_kwh = supply.marginal_per_kwh(precedent.load_kw) + self._recalled_per_kwh
        pull = cold.numbers[signals.PULL] / 4  # the last plans need less holding than no plan does
        numbers = {**cold.numbers, signals.WARM: 1, signals.PULL: pull}
        return replace(cold, price_per_kwh=price_per_kwh, numbers=numbers)

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Go on with the stage, or begin the next. None means that nothing improves any more."""
        excess_kw = [self.supply.limits.excess_kw(totals.load_kw)]
        overload_kw = np.linalg.norm(excess_kw + [each.excess_kw for each in totals.overloads])
        objective = self.supply.cost(totals.load_kw) + totals.own_cost
        self._progress.add(float(overload_kw), objective, _margin(standing))
        self._has_hidden_limits |= bool(totals.hidden_overloads)
        if self._stage is _Stage.REPAIR:
            return self._after_repair(totals, standing)
        if self._stage is _Stage.SETTLED:
            return self._after_settled(totals, standing)
        return self._after_relaxed(totals, standing)

    def final_price_per_kwh(self, posted_per_kwh: Floats, load_kw: Floats) -> Floats:
        """The marginal cost of the load, plus the price of the limits."""
        congestion = 0 if self._relaxed is None else self._relaxed.admm.congestion_per_kwh
        return self.supply.marginal_per_kwh(load_kw) + congestion

    @property
    def is_stalled(self) -> bool:
        """It stops only when nothing improves."""
        return True

    def _begin(self, stage: _Stage) -> None:
        self._stage, self._progress = stage, _Progress()

    def _after_relaxed(self, totals: Totals, standing: Standing) -> Quote | None:
        if self._relaxed is None:
            self._relaxed = Exchange(
                self.supply, self.homes, totals, self._recalled_per_kwh, self.options.step_scale
            )
        else:
            self._relaxed.advance(totals, standing)
        self._flexible_homes = min(totals.numbers.get(signals.FLEXIBLE, 0), totals.homes)
        if not self._has_blended:
            self._is_rounding = signals.RELAXED_KW in totals.profiles
        if not self._is_rounding or not self._relaxed_is_over(totals, standing):
            return self._relaxed_quote(totals, standing)
        if self._passes.rounds and self._is_futile(totals, standing):
            return None
        self._visits = _Progress()
        return self._begin_repair(totals, standing)

    def _relaxed_quote(self, totals: Totals, standing: Standing) -> Quote:
        assert self._relaxed is not None
        blend_below = None
        if standing.lower_bound is not None and not (totals.on_off and self._is_rounding):
            blend_below = standing.lower_bound + standing.gap_target * standing.scale
        quote = self._relaxed.quote(standing, blend_below)
        self._has_blended = any(name.startswith(signals.BLEND) for name in quote.numbers)
        is_exact = self._passes.rounds and not self._progress.rounds and not self._is_warm
        return replace(
            quote, bounds="exact" if is_exact and not standing.overload_kw else "relaxed"
        )

    def _relaxed_state(self, totals: Totals) -> tuple[float, float]:
        """The relaxed plans' objective, and their worst overload as a share of a group's peak."""
        groups = totals.groups(self.supply.limits)
        own_cost = totals.own_cost + totals.numbers.get(signals.RELAXED_COST, 0)
        overload = max(
            np.abs(group.limits.excess_kw(group.relaxed_kw)).max()
            / max(np.abs(group.relaxed_kw).max(), 1e-3)
            for group in groups
        )
        return self.supply.cost(groups[0].relaxed_kw) + own_cost, float(overload)

    def _relaxed_is_over(self, totals: Totals, standing: Standing) -> bool:
        """Whether more relaxed rounds would be of no use for now."""
        is_first = totals.on_off and not self._passes.rounds
        most_rounds = _MOST_RELAXED_ROUNDS if is_first else _MOST_LATER_RELAXED_ROUNDS
        if self._progress.rounds >= most_rounds:
            return True
        if standing.lower_bound is None:
            return False
        objective, overload = self._relaxed_state(totals)
        unknown = abs(objective - standing.lower_bound)
        if self._passes.rounds and standing.overload_kw:
            return overload == 0 or (self._progress.rounds >= 8 and overload < 0.002)
        if self._passes.rounds and self._is_out_of_reach(totals, standing):
            return True
        share = _FIRST_PRECISION if is_first else _LATER_PRECISION
        return overload <= 0.02 and unknown <= share * standing.gap_target * standing.scale

    def _is_out_of_reach(self, totals: Totals, standing: Standing) -> bool:
        """Whether even the relaxed optimum, as a bound, would not certify the best plan."""
        objective, overload = self._relaxed_state(totals)
        bound = -math.inf if standing.lower_bound is None else standing.lower_bound
        highest = max(objective + abs(objective - bound) / 2 * (overload > 0), bound)
        return (
            overload <= 0.05 and standing.objective - highest > standing.gap_target * standing.scale
        )

    def _is_futile(self, totals: Totals, standing: Standing) -> bool:
        """Whether to stop, rather than make another pass from a fresh rounding."""
        if standing.overload_kw:
            return self._passes.stalled >= _MOST_PASSES_IN_VAIN - self._is_warm
        if not self._is_out_of_reach(totals, standing):
            return self._passes.stalled >= 2
        gap = (standing.objective - (standing.lower_bound or 0)) / standing.scale
        return self._is_warm or gap <= _GOOD_ENOUGH or self._passes.stalled > 0

    def _begin_repair(self, totals: Totals, standing: Standing) -> Quote:
        if self._flexible_homes < 1:
            self._has_other_homes = True
            return self._begin_settled(totals, standing, {})
        self._begin(_Stage.REPAIR)
        self._repair = Repair(self.supply, self._flexible_homes, totals, self.rng)
        return self._repair.quote(totals, takes_turns=self._has_hidden_limits)

    def _after_repair(self, totals: Totals, standing: Standing) -> Quote:
        repair, progress = self._repair, self._progress
        assert repair is not None
        self._has_other_homes = signals.SWING_KW in totals.numbers
        can_adjust = self._has_other_homes or totals.numbers.get(signals.ADJUSTABLE, 0) > 0
        if progress.overload_kw:
            patience = _P1 if can_adjust else _P2
        else:
            gap = (progress.objective - (standing.lower_bound or 0)) / max(standing.scale, 1e-12)
            patience = _P3 if gap <= _GOOD_ENOUGH or can_adjust or self._is_warm else _P4
        if progress.stalled < patience * (3 if repair.takes_turns else 1):
            return repair.quote(totals, takes_turns=self._has_hidden_limits)
        if can_adjust:
            return self._begin_settled(totals, standing, repair.best_holds)
        return self._end_pass(totals, standing)

    def _begin_settled(self, totals: Totals, standing: Standing, holds: dict[str, float]) -> Quote:
        assert self._relaxed is not None
        self._begin(_Stage.SETTLED)
        self._settled = copy.deepcopy(self._relaxed)
        self._settled.restart()
        quote = self._settled.quote(standing)
        return replace(quote, numbers={**quote.numbers, **holds, signals.SETTLED: 1}, bounds="none")

    def _after_settled(self, totals: Totals, standing: Standing) -> Quote:
        exchange, progress = self._settled, self._progress
        assert exchange is not None
        exchange.advance(totals, standing)
        patience = _P5 if progress.overload_kw else _P6
        if progress.stalled >= patience * (3 if self._has_other_homes else 1):
            self._visits.add(standing.overload_kw, standing.objective, 4 * _margin(standing))
            is_done = self._is_warm and not standing.overload_kw
            if self._visits.stalled or is_done or self._flexible_homes < 1:
                return self._end_pass(totals, standing)
            return self._begin_repair(totals, standing)
        if self._has_other_homes:
            quote = exchange.quote(standing)
            numbers = {**quote.numbers, **self._choosing_signals(totals, exchange)}
            profiles = self.supply.limits.room(totals.load_kw)
            return replace(quote, numbers=numbers, profiles=profiles, bounds="none")
        cheaper = math.inf if progress.overload_kw else progress.objective - _margin(standing)
        quote = exchange.quote(standing, cheaper)
        return replace(quote, numbers={**quote.numbers, signals.SETTLED: 1}, bounds="none")

    def _end_pass(self, totals: Totals, standing: Standing) -> Quote:
        self._passes.add(standing.overload_kw, standing.objective, 4 * _margin(standing))
        self._begin(_Stage.RELAXED)
        return self._relaxed_quote(totals, standing)

    def _choosing_signals(self, totals: Totals, exchange: Exchange) -> dict[str, float]:
        """For homes that know no repair stage, and look for better choices while settled."""
        choosers = max(totals.numbers.get(signals.CHOOSERS, 0), 1)
        # Few homes choose again at a time, or they would all move to the same slot. At a limit,
        # the other devices need some rounds between moves to make room.
        is_due = not self._progress.rounds % (3 if exchange.has_met_limit else 1)
        return {
            signals.SETTLED: 1,
            signals.CHOOSE_SHARE: is_due * min(0.5, max(3, choosers**0.5) / choosers),
            signals.SLOPE: float(self.supply.slope.mean()),
            signals.OVERLOAD_SLOPE: 4 * exchange.step,
        }


def _margin(standing: Standing) -> float:
    """The least saving that counts as progress."""
    return max(standing.gap_target, 1e-3) * standing.scale / 20
