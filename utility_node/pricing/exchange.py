"""The convex part of proximal exchange: ADMM steps whose size adapts, and the prices of the bound.

A home's ADMM penalty is the price step times the swing of all homes over the home's own. So homes
move in proportion to their size, and the step suits any number of them. The step then follows the
ratio of the two residuals (residual balancing; Boyd et al., section 3.4.1).
"""

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.pricing.admm_step import AdmmStep
from utility_node.pricing.base import Quote, Standing
from utility_node.pricing.bound_prices import levelled
from utility_node.pricing.recovery.blend import Blender

_STEP_PER_SLOPE = 0.4
_STEP_PER_SPREAD = 0.5
_IMBALANCE = 100.0  # the ratio of the squared residuals at which the step is doubled or halved
_FIRST_URGENT_ROUND = 6  # from then on, an overload that outlasts the homes' moves lifts the step
_ADAPTING_ROUNDS = 30  # later the step changes seldom, or it could chase itself for ever
_STEP_RANGE = 1e4
_RELAXATION, _FIRST_RELAXED_STEP = 1.5, 4
_MARGIN_SHARE = 0.5  # of the gap target, which the margin under the feeder's limit may cost


class Exchange:
    """ADMM among `homes` homes, from their first `totals` and a price for the feeder's limit."""

    def __init__(
        self,
        supply: Supply,
        homes: int,
        totals: Totals,
        congestion_per_kwh: Floats,
        step_scale: float,
    ) -> None:
        self._supply, self._step_scale = supply, step_scale
        load_kw = totals.load_kw + totals.profile(signals.RELAXED_KW)
        self.admm = AdmmStep(supply, load_kw, congestion_per_kwh)
        has_prices = supply.price_per_kwh.any()
        self._spread_per_kwh = price_spread(
            supply.price_per_kwh if has_prices else self.admm.price_per_kwh
        )
        by_slope = _STEP_PER_SLOPE * float(supply.slope.mean()) * step_scale
        self.step = self._first_step = by_slope or self._step_by_spread(load_kw)
        self.has_met_limit = False
        self._blender = Blender(supply, homes)
        self._swing_kw = 0.0
        self._steps, self._relaxation = 0, 1.0
        self._note(totals)

    def restart(self) -> None:
        """Keep the prices, but go on as from a start: the homes' plans are about to be others."""
        self.step, self._steps, self._relaxation = self._first_step, 0, 1.0
        self._blender.forget()

    def advance(self, totals: Totals, standing: Standing) -> None:
        """Take one step from the homes' answers."""
        is_overloaded = self._note(totals)
        self._steps += 1
        if self.has_met_limit and self._steps >= _FIRST_RELAXED_STEP and _all_keep_plans(totals):
            self._relaxation = _RELAXATION
        load_kw = totals.load_kw + totals.profile(signals.RELAXED_KW)
        budget = _MARGIN_SHARE * standing.gap_target * standing.scale
        self.admm.step(load_kw, self.step, budget, self._relaxation)
        if self._steps < _ADAPTING_ROUNDS or not self._steps % 4:
            self._balance_residuals(totals, is_overloaded)
        if self.has_met_limit:
            self._blender.add(totals, all_keep=_all_keep_plans(totals))

    def quote(self, standing: Standing, blend_below: float | None = None) -> Quote:
        """The next prices. Homes are asked for a blend if one costs under `blend_below`."""
        numbers = {signals.PULL: self.step * max(self._swing_kw, 1e-3)}
        if self._relaxation != 1:
            numbers[signals.RELAXATION] = self._relaxation
        if self.has_met_limit:
            numbers[signals.KEEP_PLANS] = self._blender.rounds
        blend = None if blend_below is None else self._blender.best(standing.scale)
        if blend is not None and blend_below is not None and blend.objective < blend_below:
            numbers |= {f"{signals.BLEND}{key}": share for key, share in blend.weights.items()}
        admm = self.admm
        return Quote(admm.posted_per_kwh, self._bound_price(standing), numbers, {}, admm.supply_kw)

    def _bound_price(self, standing: Standing) -> Floats:
        """Levelled prices suit devices that spread their load, and plain ones stores that leak."""
        if self._steps % 2:
            return self.admm.price_per_kwh
        # At a limit the step stands in for the slope: it is how dear a kW of error is there.
        slope = self._supply.slope + self.step * (self.admm.congestion_per_kwh != 0)
        return levelled(self.admm.price_per_kwh, slope, self._supply.slot_hours, standing)

    def _note(self, totals: Totals) -> bool:
        """Take the homes' swing, and return whether they are outside any limit."""
        self._swing_kw = totals.numbers.get(signals.SWING_KW, 0)
        groups = totals.groups(self._supply.limits)
        excesses_kw = [group.limits.excess_kw(group.relaxed_kw) for group in groups]
        is_overloaded = bool(np.any(excesses_kw) or totals.hidden_overloads)
        if (is_overloaded or totals.overloads) and not self.has_met_limit:
            # At a limit the price must climb past the spread of prices, however small the slope.
            self.has_met_limit = True
            by_spread = self._step_by_spread(groups[0].relaxed_kw)
            self.step = self._first_step = max(self.step, by_spread)
        return is_overloaded

    def _step_by_spread(self, load_kw: Floats) -> float:
        typical_kw = max(float(np.abs(load_kw).mean()), 1e-3)
        return self._step_scale * _STEP_PER_SPREAD * self._spread_per_kwh / typical_kw

    def _balance_residuals(self, totals: Totals, is_overloaded: bool) -> None:
        residual = self.admm.residual + max(totals.numbers.get(signals.RESIDUAL, 0), 0)
        movement = max(totals.numbers.get(signals.MOVEMENT, 0), 0)
        if residual == 0:
            self.step /= 8  # nothing couples the homes, so the penalty only holds them back
        elif movement > _IMBALANCE * residual:
            self.step /= 2
        elif residual > _IMBALANCE * movement and self.has_met_limit:
            self.step *= 2
        elif residual > 2 * movement and is_overloaded and totals.round >= _FIRST_URGENT_ROUND:
            self.step *= 1.4
        least, most = self._first_step / _STEP_RANGE, self._first_step * _STEP_RANGE
        self.step = min(max(self.step, least), most)


def _all_keep_plans(totals: Totals) -> bool:
    """Whether every home that moves knows the signals for blending and over-relaxation."""
    numbers = totals.numbers
    return numbers.get(signals.KEEPING_KW, 0) > numbers.get(signals.SWING_KW, 0) - 1e-6
