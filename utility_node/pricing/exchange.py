"""The convex part of proximal exchange: ADMM steps whose size adapts, and the prices of the bound.

A home's ADMM penalty is the price step times the swing of all homes over the home's own. So homes
move in proportion to their size, and the step suits any number of them. The step then follows the
ratio of the two residuals (residual balancing; Boyd et al., section 3.4.1).
"""

from dataclasses import replace

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import LimitedGroup, Totals
from utility_node.pricing.admm_step import AdmmStep
from utility_node.pricing.base import Quote, Standing
from utility_node.pricing.bound_prices import levelled
from utility_node.pricing.recovery.mixing import Mixer

_STEP_PER_SLOPE = 0.4
_STEP_PER_SPREAD = 0.5
_IMBALANCE = 100.0  # the ratio of the squared residuals at which the step is doubled or halved
_FIRST_URGENT_ROUND = 6  # from then on, an overload that outlasts the homes' moves lifts the step
_ADAPTING_ROUNDS = 30  # later the step changes seldom, or it could chase itself for ever
_STEP_RANGE = 1e4
# ADMM is quick among many homes, and mixing takes over only once it has had its chance.
_FEW_HOMES, _STEPS_AMONG_FEW, _STEPS_AMONG_MANY, _STEPS_WHEN_SETTLED = 30, 6, 15, 1
_STEPS_COLLECTED = 5  # before mixing begins
_MOST_MIXING_STEPS, _STEPS_BETWEEN = 50, 30  # if it has not finished, ADMM gets another turn
_STALLED = 0.1  # of the gap: a round that closes less of it makes no progress
_MIXING_PULL = 1.4  # times that of ADMM
_MARGIN_SHARE = 0.5  # of the gap target, which the margin under the feeder's limit may cost


class Exchange:
    """ADMM among `homes` homes, from their first `totals` and a price for the feeder's limit."""

    def __init__(
        self,
        supply: Supply,
        homes: float,
        totals: Totals,
        congestion_per_kwh: Floats,
        step_scale: float,
    ) -> None:
        self._supply, self._homes, self._step_scale = supply, homes, step_scale
        load_kw = totals.load_kw + totals.profile(signals.RELAXED_KW)
        self.admm = AdmmStep(supply, load_kw, congestion_per_kwh)
        has_prices = supply.price_per_kwh.any()
        self._spread_per_kwh = price_spread(
            supply.price_per_kwh if has_prices else self.admm.price_per_kwh
        )
        by_slope = _STEP_PER_SLOPE * float(supply.slope.mean()) * step_scale
        self.step = self._first_step = by_slope or self._step_by_spread(load_kw)
        self.has_met_limit = False
        self._mixer = Mixer(supply, homes)
        self._steps, self._swing_kw, self._can_mix, self._has_hidden_limits = 0, 0.0, False, False
        self._mixes_from = _STEPS_AMONG_FEW if homes <= _FEW_HOMES else _STEPS_AMONG_MANY
        self._last_objective, self._last_bound, self._tries_plain_prices = np.inf, 0.0, False
        self._note(totals)

    @property
    def is_mixing(self) -> bool:
        """Whether the next quote has the homes offer a mixture of their past plans."""
        return self._mixer.mixture is not None

    def restart(self) -> None:
        """Keep the prices, but go on as from a start: the homes' plans are about to be others."""
        self.step, self._steps, self._mixes_from = self._first_step, 0, _STEPS_WHEN_SETTLED
        self._mixer = Mixer(self._supply, self._homes)

    def advance(self, totals: Totals, standing: Standing, wanted: float) -> None:
        """Take one step from the homes' answers.

        If a mixture within the limits has an objective under `wanted`, the homes will offer it.
        """
        is_overloaded, last = self._note(totals), self._mixer.mixture
        groups = totals.groups(self._supply.limits)
        self._note_progress(self._supply.cost(groups[0].relaxed_kw) + totals.relaxed_cost, standing)
        self._mixer.add(totals)
        self._steps += 1
        if self._mixes_now and self._mix(groups, standing, wanted):
            return
        self._mixer.mixture = None
        budget = _MARGIN_SHARE * standing.gap_target * standing.scale
        self.admm.step(groups[0].relaxed_kw, self.step, budget)
        if last is None and (self._steps < _ADAPTING_ROUNDS or not self._steps % 4):
            self._balance_residuals(totals, is_overloaded)
        if self._can_mix and self._mixer.rounds_known > 2 and wanted > -np.inf:
            self._finish(self._prices_per_kwh(groups), wanted)

    def quote(self, standing: Standing) -> Quote:
        """The next prices, with the signals of ADMM or of mixing."""
        admm, mixer = self.admm, self._mixer
        numbers = {signals.PULL: self.step * max(self._swing_kw, 1e-3)}
        if self._can_mix and self._steps >= self._first_mixing_step - _STEPS_COLLECTED:
            numbers |= mixer.invitation
        if mixer.mixture is None:
            bound_price_per_kwh = self._bound_price(standing)
            return Quote(admm.posted_per_kwh, bound_price_per_kwh, numbers, {}, admm.supply_kw)
        weights, profiles = mixer.signals(mixer.mixture)
        numbers |= weights | {signals.PULL: _MIXING_PULL * numbers[signals.PULL]}
        price_per_kwh = self._supply.bounded(mixer.mixture.price_per_kwh[0])
        return Quote(price_per_kwh, None, numbers, profiles, admm.supply_kw)

    @property
    def _first_mixing_step(self) -> int:
        return self._mixes_from if self.has_met_limit else max(self._mixes_from, _STEPS_AMONG_MANY)

    @property
    def _mixes_now(self) -> bool:
        steps = self._steps - self._first_mixing_step
        is_turn = steps >= 0 and steps % (_MOST_MIXING_STEPS + _STEPS_BETWEEN) < _MOST_MIXING_STEPS
        return is_turn and self._can_mix and self._mixer.rounds_known > 0

    def _prices_per_kwh(self, groups: list[LimitedGroup]) -> Floats:
        if self._mixer.mixture is not None:
            return self._mixer.mixture.price_per_kwh
        none = np.zeros(len(self.admm.price_per_kwh))
        local = [group.profiles.get(signals.LOCAL_PRICE, none) for group in groups[1:]]
        return np.array([self.admm.price_per_kwh, *local])

    def _mix(self, groups: list[LimitedGroup], standing: Standing, wanted: float) -> bool:
        """Take a step of the bundle method, and leave ADMM ready to go on from there."""
        mixer, supply = self._mixer, self._supply
        mixture = mixer.step(self._prices_per_kwh(groups), self.step, standing)
        if mixture is None:
            return False
        load_kw = mixer.load_kw(mixture)[0]
        congestion = mixture.price_per_kwh[0] - supply.marginal_per_kwh(supply.limits.clip(load_kw))
        is_near = supply.limits.narrowed(0.01 * np.abs(load_kw).max()).excess_kw(load_kw) != 0
        self.admm = AdmmStep(supply, load_kw, congestion * is_near)
        is_promising = mixer.objective(mixture) < wanted + standing.gap_target * standing.scale
        if not (is_promising and self._finish(mixture.price_per_kwh, wanted)):
            mixer.mixture = mixture
        return True

    def _finish(self, prices_per_kwh: Floats, wanted: float) -> bool:
        """Have the homes offer the best mixture within the limits, if it is cheap enough."""
        mixture = self._mixer.within_limits(prices_per_kwh, self.step)
        if mixture is None or self._mixer.objective(mixture) >= wanted:
            return False
        self._mixer.mixture = replace(mixture, price_per_kwh=prices_per_kwh)
        return True

    def _bound_price(self, standing: Standing) -> Floats:
        """Levelled prices suit devices that spread their load, and plain ones stores that leak."""
        if self._tries_plain_prices:
            return self.admm.price_per_kwh
        # At a limit the step stands in for the slope: it is how dear a kW of error is there.
        slope = self._supply.slope + self.step * (self.admm.congestion_per_kwh != 0)
        return levelled(self.admm.price_per_kwh, slope, self._supply.slot_hours, standing)

    def _note_progress(self, objective: float, standing: Standing) -> None:
        """Try the plain prices for the bound in every other round while the levelled ones stall."""
        bound = self._last_bound if standing.lower_bound is None else standing.lower_bound
        change = abs(objective - self._last_objective) + bound - self._last_bound
        is_stalled = change < _STALLED * abs(objective - bound) or self._steps >= _STEPS_AMONG_MANY
        self._tries_plain_prices = is_stalled and not self._tries_plain_prices
        self._last_objective, self._last_bound = objective, bound

    def _note(self, totals: Totals) -> bool:
        """Take the homes' swing, and return whether they are outside any limit."""
        self._swing_kw = totals.numbers.get(signals.SWING_KW, 0)
        self._has_hidden_limits |= bool(totals.hidden_overloads)
        all_know = totals.numbers.get(signals.FLEXIBLE_KW, 0) > self._swing_kw - 1e-6
        self._can_mix = all_know and not self._has_hidden_limits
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
