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
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.settings import Positive, Settings
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals, steadied
from utility_node.pricing.base import PricingRule, Quote, Standing, WarmStart
from utility_node.pricing.exchange import Exchange
from utility_node.pricing.recovery.progress import Relaxation, SearchProgress
from utility_node.pricing.recovery.repair import Repair

# The most rounds of the relaxed stage: before on/off devices are first repaired, cold and warm,
# and at any other time. It ends sooner if its objective is known to a share of the gap target.
_RELAXED_ROUNDS, _WARM_RELAXED_ROUNDS, _LATER_RELAXED_ROUNDS = 12, 6, 30
_FIRST_PRECISION, _LATER_PRECISION = 0.3, 0.2
# Shares of the swing that can be modulated: from the first there is a settled stage, and from the
# second the first repair leaves small overloads to it.
_SOME_ADJUSTABLE, _MUCH_ADJUSTABLE = 0.05, 0.25
_TOLERANT_ROUNDS = 4
# The rounds without progress that end a stage, while its plans keep the limits and while not.
_PATIENCE, _PATIENCE_FAR_FROM_BOUND, _WARM_PATIENCE = 4, 10, 2
_OVERLOADED_PATIENCE, _LAST_RESORT_PATIENCE = 8, 25
_GOOD_ENOUGH = 0.015  # a gap under which no second pass is made
_MOST_PASSES_IN_VAIN = 2


class ProximalOptions(Settings):
    """The keys of `[mechanism]` for `proximal`."""

    step_scale: Positive = 1.0  # for experiments: the step adapts by itself


class _Stage(Enum):
    RELAXED = auto()
    REPAIR = auto()
    SETTLED = auto()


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
        self._stage, self._progress = _Stage.RELAXED, SearchProgress()
        self._passes, self._visits = SearchProgress(), SearchProgress()
        self._flexible_homes = self._adjustable_share = 0.0
        self._repaired = SearchProgress()
        self._has_hidden_limits = self._has_other_homes = False
        self._has_exact_bound = False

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
        # Ties between plans are many, and the least noise would break them another way.
        totals, standing = totals.steadied(), replace(standing, scale=steadied(standing.scale))
        excess_kw = [self.supply.limits.excess_kw(totals.load_kw)]
        overload_kw = np.linalg.norm(excess_kw + [each.excess_kw for each in totals.overloads])
        objective = self.supply.cost(totals.load_kw) + totals.own_cost
        self._progress.add(
            float(overload_kw), objective, _margin(standing) * (10 if self._is_warm else 1)
        )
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
        self._stage, self._progress = stage, SearchProgress()

    def _after_relaxed(self, totals: Totals, standing: Standing) -> Quote | None:
        numbers = totals.numbers
        self._flexible_homes = min(numbers.get(signals.FLEXIBLE, 0), totals.homes)
        swing_kw = max(numbers.get(signals.SWING_KW, 0), 1e-3)
        self._adjustable_share = 1 - numbers.get(signals.STEPPED_KW, 0) / swing_kw
        if self._relaxed is None:
            recalled, scale = self._recalled_per_kwh, self.options.step_scale
            self._relaxed = Exchange(self.supply, self._flexible_homes, totals, recalled, scale)
        else:
            # A mixture that would be certified as it stands ends the negotiation.
            wanted = -math.inf if totals.on_off else _bound(standing) + 0.98 * _allowed(standing)
            self._relaxed.advance(totals, standing, wanted)
        relaxation = Relaxation.of(self.supply, totals, _bound(standing), self._has_exact_bound)
        is_rounding = signals.RELAXED_COST in numbers and (
            totals.on_off or relaxation.is_spoilt_by_rounding(4 * _margin(standing))
        )
        if not is_rounding or not self._relaxed_is_over(relaxation, totals, standing):
            return replace(self._relaxed.quote(standing), bounds="relaxed")
        if self._passes.rounds and self._is_futile(relaxation, standing):
            return None
        self._visits = SearchProgress()
        return self._begin_repair(totals, standing)

    def _relaxed_is_over(self, relaxation: Relaxation, totals: Totals, standing: Standing) -> bool:
        """Whether more relaxed rounds would be of no use for now."""
        rounds, is_first = self._progress.rounds, totals.on_off and not self._passes.rounds
        first_rounds = _WARM_RELAXED_ROUNDS if self._is_warm else _RELAXED_ROUNDS
        if rounds >= (first_rounds if is_first else _LATER_RELAXED_ROUNDS):
            return True
        if self._passes.rounds and standing.overload_kw:
            # Until the relaxed plans fit, these rounds may yet prove that no plan does.
            return not relaxation.overload or (rounds >= 8 and relaxation.overload < 0.002)
        if self._passes.rounds and relaxation.cannot_certify(standing):
            return True
        precision = _FIRST_PRECISION if is_first else _LATER_PRECISION
        return relaxation.overload <= 0.02 and relaxation.unknown <= precision * _allowed(standing)

    def _is_futile(self, relaxation: Relaxation, standing: Standing) -> bool:
        """Whether to stop, rather than make another pass from a fresh rounding."""
        if standing.overload_kw or not relaxation.cannot_certify(standing):
            return self._passes.stalled >= _MOST_PASSES_IN_VAIN - self._is_warm
        is_near = standing.objective - _bound(standing) <= _GOOD_ENOUGH * standing.scale
        knows_all = self._repair is not None and self._repair.is_exhausted
        return is_near or knows_all or self._is_warm or self._passes.stalled > 0

    def _begin_repair(self, totals: Totals, standing: Standing) -> Quote:
        relaxed, tolerance_per_kwh = self._relaxed, None
        assert relaxed is not None
        if self._flexible_homes < 1:
            self._has_other_homes = True
            return self._begin_settled(standing, {})
        # Every other pass leaves small overloads to the devices that modulate.
        is_fresh = self._stage is _Stage.RELAXED and not (self._passes.rounds % 2 or self._is_warm)
        can_absorb = totals.on_off and self._adjustable_share > _MUCH_ADJUSTABLE
        if is_fresh and can_absorb and relaxed.has_met_limit:
            spread_per_kwh = price_spread(relaxed.admm.price_per_kwh)
            tolerance_per_kwh = np.abs(relaxed.admm.congestion_per_kwh) + spread_per_kwh
        self._begin(_Stage.REPAIR)
        self._repaired = self._progress
        self._repair = Repair(
            self.supply, self._flexible_homes, totals, self.rng, tolerance_per_kwh
        )
        quote = self._repair.quote(totals, takes_turns=self._has_hidden_limits)
        if self._is_warm or self._has_exact_bound:
            return quote
        # The plans behind an exact bound are good proposals too.
        self._has_exact_bound, guess = True, relaxed.quote(standing)
        price_per_kwh = guess.price_per_kwh if relaxed.is_mixing else guess.bound_price_per_kwh
        return replace(quote, bound_price_per_kwh=price_per_kwh, bounds="exact")

    def _after_repair(self, totals: Totals, standing: Standing) -> Quote | None:
        repair, progress = self._repair, self._progress
        assert repair is not None
        self._has_other_homes = signals.SWING_KW in totals.numbers
        can_adjust = self._has_other_homes or self._adjustable_share > _SOME_ADJUSTABLE
        if progress.overload_kw:
            patience = (
                _OVERLOADED_PATIENCE if can_adjust or self._is_warm else _LAST_RESORT_PATIENCE
            )
        elif self._is_warm:
            patience = _WARM_PATIENCE
        else:
            is_near = progress.objective - _bound(standing) <= _GOOD_ENOUGH * standing.scale
            patience = _PATIENCE if is_near or can_adjust else _PATIENCE_FAR_FROM_BOUND
        is_over = progress.stalled >= patience * (3 if repair.takes_turns else 1)
        is_over |= repair.is_tolerant and progress.rounds > _TOLERANT_ROUNDS
        if not (is_over or repair.is_exhausted):
            return repair.quote(totals, takes_turns=self._has_hidden_limits)
        if self._is_warm and not progress.overload_kw:
            return self._after_warm_pass(standing)
        if can_adjust:
            return self._begin_settled(standing, repair.best_holds)
        return self._end_pass(standing)

    def _begin_settled(self, standing: Standing, holds: dict[str, float]) -> Quote:
        assert self._relaxed is not None
        self._begin(_Stage.SETTLED)
        self._settled = copy.deepcopy(self._relaxed)
        self._settled.restart()
        quote = self._settled.quote(standing)
        return replace(quote, numbers={**quote.numbers, **holds, signals.SETTLED: 1}, bounds="none")

    def _after_settled(self, totals: Totals, standing: Standing) -> Quote | None:
        exchange, progress = self._settled, self._progress
        assert exchange is not None
        wanted = math.inf if standing.overload_kw else standing.objective - _margin(standing)
        exchange.advance(totals, standing, wanted)
        patience = _OVERLOADED_PATIENCE if progress.overload_kw else _PATIENCE
        if self._has_other_homes:
            is_over = progress.stalled >= 3 * patience
        else:
            objective = Relaxation.of(self.supply, totals, 0, False).objective
            is_hopeless = progress.rounds > 2 and min(objective, progress.objective) > wanted
            is_over = progress.stalled >= patience or (is_hopeless and progress.stalled > 0)
        if is_over:
            return self._after_visit(totals, standing)
        quote = exchange.quote(standing)
        numbers, profiles = {**quote.numbers, signals.SETTLED: 1}, quote.profiles
        if self._has_other_homes:
            numbers |= self._choosing_signals(totals, exchange)
            profiles = self.supply.limits.room(totals.load_kw)
        return replace(quote, numbers=numbers, profiles=profiles, bounds="none")

    def _after_visit(self, totals: Totals, standing: Standing) -> Quote | None:
        """Repair again if the settled stage has opened new ways; else end the pass."""
        if self._is_warm and not standing.overload_kw:
            return self._after_warm_pass(standing)
        settled, repaired = self._progress, self._repaired
        self._visits.add(standing.overload_kw, standing.objective, 4 * _margin(standing))
        has_gained = settled.overload_kw < repaired.overload_kw or (
            settled.objective < repaired.objective - 2 * _margin(standing)
        )
        repair = self._repair
        if repair is not None and (repair.is_tolerant or (has_gained and not self._visits.stalled)):
            return self._begin_repair(totals, standing)
        return self._end_pass(standing)

    def _after_warm_pass(self, standing: Standing) -> Quote | None:
        """Stop, unless a certificate is in reach: that is worth the rounds of a cold start."""
        if standing.objective - _bound(standing) > _GOOD_ENOUGH * standing.scale:
            return None
        self._is_warm = False
        return self._end_pass(standing)

    def _end_pass(self, standing: Standing) -> Quote:
        assert self._relaxed is not None
        self._passes.add(standing.overload_kw, standing.objective, 4 * _margin(standing))
        self._begin(_Stage.RELAXED)
        is_exact = self._passes.rounds <= 2 and not (standing.overload_kw or self._is_warm)
        return replace(self._relaxed.quote(standing), bounds="exact" if is_exact else "relaxed")

    def _choosing_signals(self, totals: Totals, exchange: Exchange) -> dict[str, float]:
        """For homes that know no repair stage, and look for better choices while settled."""
        choosers = max(totals.numbers.get(signals.CHOOSERS, 0), 1)
        # Few homes choose again at a time, or they would all move to the same slot. At a limit,
        # the other devices need some rounds between moves to make room.
        is_due = not self._progress.rounds % (3 if exchange.has_met_limit else 1)
        return {
            signals.CHOOSE_SHARE: is_due * min(0.5, max(3, choosers**0.5) / choosers),
            signals.SLOPE: float(self.supply.slope.mean()),
            signals.OVERLOAD_SLOPE: 4 * exchange.step,
        }


def _bound(standing: Standing) -> float:
    return -math.inf if standing.lower_bound is None else standing.lower_bound


def _allowed(standing: Standing) -> float:
    """The gap target, in money."""
    return standing.gap_target * standing.scale


def _margin(standing: Standing) -> float:
    """The least saving that counts as progress."""
    return _allowed(standing) / 20
