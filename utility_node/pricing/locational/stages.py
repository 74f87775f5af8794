"""The stages of `proximal` on a network.

    relaxed --> repair <--> settled --> stop

They are those of proximal.py, but each home is asked a question of its own. Convex homes never
leave the first. A home that does not say how far its load can vary has no price of its own, and
its first plan counts as a fixed load.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from utility_node.market.supply import Supply
from utility_node.pricing.base import Standing
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.blend import cheapest_blend
from utility_node.pricing.locational.exchange import LocationalExchange
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.repair import LocationalRepair
from utility_node.pricing.recovery.progress import SearchProgress

_PLANS_BLENDED = 10
_NEAR_KW = 0.6  # with more excess, neither a blend nor a bound is likely to be worth its time
_BOUND_EVERY = 4
_ROUNDS_BEFORE_ANY_BLEND = 20  # by then a plan within the limits is wanted, whatever it costs
_RELAXED_ROUNDS, _WARM_RELAXED_ROUNDS = 20, 6  # the most, before on/off devices are repaired
_CONVEX_PATIENCE, _PATIENCE, _WARM_PATIENCE, _OVERLOADED_PATIENCE = 25, 4, 2, 8
_MOST_REPAIRS_IN_VAIN = 2
_ROUNDS_AT_A_WORTH = 3  # in which each direction of probe is tried
_ROUNDS_AFTER_PROOF = 14  # the most, in the search for the least overload

Signals = tuple[dict[str, float], dict[str, Floats]]


@dataclass(frozen=True)
class LocationalQuote:
    """One round's questions. `price_per_kwh` is by home and slot, and `signals` by home.

    `common_per_kwh` is the marginal cost of supply. The bound is asked for at that price and the
    rows' multipliers `bound_at`, and a proof of infeasibility with the rows' weights `probe_at`.
    """

    common_per_kwh: Floats
    price_per_kwh: Floats
    signals: list[Signals] = field(default_factory=list)
    bound_at: tuple[Floats, Floats] | None = None
    is_exact: bool = False
    probe_at: Floats | None = None


class LocationalStages:
    """Leads the homes of `rows` through the stages, from their first `answers`.

    `price_per_kwh` is by home and slot, and is where the prices start.
    """

    def __init__(
        self,
        supply: Supply,
        rows: LimitRows,
        answers: HomeAnswers,
        price_per_kwh: Floats,
        step_scale: float,
        rng: np.random.Generator,
        *,
        is_warm: bool,
    ) -> None:
        self._supply, self._rows, self._rng = supply, rows, rng
        self._step_scale, self._is_warm = step_scale, is_warm
        swing_kw = answers.profiles(signals.RANGE_KW)
        self.relaxed = self._exchange = LocationalExchange(
            supply, rows, swing_kw, answers.relaxed_kw, price_per_kwh, step_scale
        )
        self._past: deque[HomeAnswers] = deque(maxlen=_PLANS_BLENDED)
        self._after = self._after_relaxed
        self._progress, self._repairs = SearchProgress(), SearchProgress()
        self._repair: LocationalRepair | None = None
        self._is_blending = self.is_infeasible = False
        self._round = self._rounds_left = self._rounds_since_proof = 0

    def next(
        self, answers: HomeAnswers, standing: Standing, round_number: int, rounds_left: int
    ) -> LocationalQuote | None:
        """The next round's questions, or None if nothing improves any more.

        The `objective` of `standing` includes the penalty of the rows' soft aims, and its
        `lower_bound` is a bound on that.
        """
        self._round, self._rounds_left = round_number, rounds_left
        return self._after(answers, standing)

    def _after_relaxed(self, answers: HomeAnswers, standing: Standing) -> LocationalQuote | None:
        exchange, allowed = self.relaxed, _allowed(standing)
        bound = -math.inf if standing.lower_bound is None else standing.lower_bound
        was_blend = self._step(answers, standing)
        spells, rest = divmod(exchange.steps, _ROUNDS_AT_A_WORTH)
        is_due = spells > 1 and not (rest or was_blend)
        if self.is_infeasible:
            exchange.level_overloads()
        elif is_due and exchange.raise_worth():
            self._progress = SearchProgress()  # the penalised cost is now another
        excess_kw, objective = self._measure(answers.relaxed_kw, answers.relaxed_cost)
        real_excess_kw, real_objective = self._measure(answers.load_kw, answers.own_cost)
        is_spoilt = real_excess_kw > excess_kw + 0.01 or real_objective > objective + allowed / 2
        unknown = min(objective, math.inf if standing.overload_kw else standing.objective) - bound
        self._progress.add(0, unknown, abs(unknown) / 20 if math.isfinite(unknown) else 0)
        is_stalled = self._progress.stalled >= _CONVEX_PATIENCE
        on_off = any(report.on_off for report in answers.reports.values())
        self._rounds_since_proof = (self._rounds_since_proof + 1) * self.is_infeasible
        if self.is_infeasible:
            is_known = self._rounds_since_proof > 3 and excess_kw < _NEAR_KW / 4
            if is_known or self._rounds_since_proof >= _ROUNDS_AFTER_PROOF // (1 + self._is_warm):
                return self._begin_repair(answers, is_exact=False) if on_off else None
        elif on_off:
            is_known = excess_kw < _NEAR_KW / 2 and objective - bound < allowed / 2
            most_steps = _WARM_RELAXED_ROUNDS if self._is_warm else _RELAXED_ROUNDS
            most_steps = min(most_steps * (1 + (excess_kw > _NEAR_KW)), self._rounds_left)
            if is_known or exchange.steps >= most_steps:
                return self._begin_repair(answers, is_exact=not self._is_warm)
        elif is_spoilt and (was_blend or (is_stalled and excess_kw < _NEAR_KW / 4)):
            return self._begin_repair(answers, is_exact=not self._is_warm)
        elif is_stalled:
            return None
        quote = self._with_proofs(self._quote({}), answers, excess_kw)
        if on_off or was_blend or self.is_infeasible:
            return quote
        is_urgent = exchange.steps >= _ROUNDS_BEFORE_ANY_BLEND // (1 + 3 * self._is_warm)
        if standing.overload_kw and ((is_urgent and not rest) or self._rounds_left <= 2):
            return self._blended(quote, math.inf)
        wanted = bound + 0.97 * allowed
        is_near = excess_kw < _NEAR_KW and self._plain_objective(answers) < wanted + 3 * allowed
        return self._blended(quote, wanted) if is_near else quote

    def _with_proofs(
        self, quote: LocationalQuote, answers: HomeAnswers, excess_kw: float
    ) -> LocationalQuote:
        """Ask for the bound when it may be of use, and for a probe while an overload is stuck."""
        exchange, rows = self.relaxed, self._rows
        if excess_kw < 2 * _NEAR_KW or not exchange.steps % _BOUND_EVERY:
            quote = replace(quote, bound_at=(exchange.common_per_kwh, exchange.multipliers))
        beyond_kw = np.maximum(rows.predicted(answers.relaxed_kw) - rows.limit_kw, 0)
        stuck_kw = beyond_kw * (exchange.stuck_rounds > 0)
        if self.is_infeasible or not (exchange.multipliers * beyond_kw).any():
            return quote
        # A proof may lie in all stuck rows, in the worst alone, or in where the prices are going.
        directions = (stuck_kw, stuck_kw * (stuck_kw == stuck_kw.max()), exchange.multipliers)
        weights = directions[exchange.steps % len(directions)]
        weights = weights if weights.any() else exchange.multipliers
        is_due = stuck_kw.any() or exchange.multipliers.max() > exchange.most_per_kwh / 2
        return replace(quote, probe_at=weights / weights.max()) if is_due else quote

    def _step(self, answers: HomeAnswers, standing: Standing) -> bool:
        """Take a step of ADMM, unless the answers are to a blend, which is what this returns."""
        was_blend, self._is_blending = self._is_blending, False
        self._past.append(answers)
        if not was_blend:
            self._exchange.step(answers, _allowed(standing))
        return was_blend

    def _quote(self, numbers: dict[str, float]) -> LocationalQuote:
        exchange = self._exchange
        asked: list[Signals] = [
            (numbers, {signals.ANCHOR_KW: anchor_kw, signals.STIFFNESS: stiffness})
            for anchor_kw, stiffness in zip(exchange.anchor_kw, exchange.stiffness, strict=True)
        ]
        return LocationalQuote(exchange.common_per_kwh, exchange.price_per_kwh, asked)

    def _blended(self, quote: LocationalQuote, wanted: float) -> LocationalQuote:
        """Ask for a mixture of recent plans instead, if one that fits costs under `wanted`."""
        binds = self._exchange.multipliers > 0
        blend = cheapest_blend(self._supply, self._rows, self._past, binds, self._reachable_kw())
        if blend is None or blend.objective >= wanted:
            return quote
        self._is_blending = True
        homes = zip(quote.signals, blend.load_kw, self._exchange.firmest, strict=True)
        asked: list[Signals] = [
            (numbers, {signals.ANCHOR_KW: load_kw, signals.STIFFNESS: stiffness})
            for (numbers, _), load_kw, stiffness in homes
        ]
        return replace(quote, signals=asked)

    def _reachable_kw(self) -> Floats:
        """The aims, but where they are too dear, what the relaxed stage has settled for."""
        rows = self._rows
        reached_kw = rows.predicted(self.relaxed.anchor_kw)
        most_kw = np.inf if self.is_infeasible else rows.limit_kw
        return np.maximum(rows.aim_kw, np.minimum(reached_kw, most_kw))

    def _measure(self, load_kw: Floats, own_cost: Floats) -> tuple[float, float]:
        """The most by which these loads pass what can be reached, and their penalised cost."""
        supply, values = self._supply, self._rows.predicted(load_kw)
        penalty = supply.slot_hours * self._rows.penalty_per_hour(values)
        excess_kw = max(float((values - self._reachable_kw()).max()), 0)
        return excess_kw, supply.cost(load_kw.sum(axis=0)) + float(own_cost.sum()) + penalty

    def _plain_objective(self, answers: HomeAnswers) -> float:
        return self._supply.cost(answers.relaxed_kw.sum(axis=0)) + float(answers.relaxed_cost.sum())

    def _note(self, answers: HomeAnswers, standing: Standing) -> int:
        """Count a round of repair or settling, and return the rounds of patience that are left."""
        excess_kw = np.maximum(self._rows.exact(answers.load_kw) - self._rows.limit_kw, 0)
        objective = self._measure(answers.load_kw, answers.own_cost)[1]
        saving = _allowed(standing) * (0.5 if self._is_warm else 0.1)
        self._progress.add(float(np.linalg.norm(excess_kw)), objective, saving)
        patience = _WARM_PATIENCE if self._is_warm else _PATIENCE
        if self._progress.overload_kw and not self.is_infeasible:
            patience = _OVERLOADED_PATIENCE
        return patience - self._progress.stalled

    def _begin_repair(self, answers: HomeAnswers, *, is_exact: bool) -> LocationalQuote:
        binds = self._exchange.multipliers > 0
        aim_kw = self._reachable_kw()
        if self._repairs.rounds and self._repairs.overload_kw:  # the margins are then a luxury
            aim_kw = np.maximum(aim_kw, self._rows.limit_kw)
        first_round = self._round + 1
        self._repair = LocationalRepair(
            self._supply, self._rows, first_round, aim_kw, binds, self._rng
        )
        self._after, self._progress = self._after_repair, SearchProgress()
        quote = self._repair_quote(self._repair, answers.load_kw)
        bound_at = (self.relaxed.common_per_kwh, self.relaxed.multipliers) if is_exact else None
        return replace(quote, bound_at=bound_at, is_exact=is_exact)

    def _repair_quote(self, repair: LocationalRepair, load_kw: Floats) -> LocationalQuote:
        common_per_kwh = self._supply.marginal_per_kwh(load_kw.sum(axis=0))
        price_per_kwh = np.broadcast_to(common_per_kwh, load_kw.shape)
        return LocationalQuote(common_per_kwh, price_per_kwh, repair.signals(load_kw))

    def _after_repair(self, answers: HomeAnswers, standing: Standing) -> LocationalQuote | None:
        repair = self._repair
        assert repair is not None
        if self._note(answers, standing) > 0 and not repair.is_exhausted:
            return self._repair_quote(repair, repair.advance(answers))
        if self._is_warm and not standing.overload_kw:
            return None
        # The homes take the best plans, and say how far they can still move around their choices.
        load_kw, relaxed = repair.return_to_best(answers), self.relaxed
        asked: list[Signals] = [
            (
                {signals.SETTLED: 1, **repair.holds(home)},
                {signals.ANCHOR_KW: load_kw[home], signals.STIFFNESS: stiffness},
            )
            for home, stiffness in enumerate(relaxed.firmest)
        ]
        self._after = self._begin_settled
        return LocationalQuote(relaxed.common_per_kwh, relaxed.price_per_kwh, asked)

    def _begin_settled(self, answers: HomeAnswers, standing: Standing) -> LocationalQuote | None:
        swing_kw = answers.profiles(signals.SETTLED_RANGE_KW)
        if not swing_kw.any():
            return self._end_visit(answers, standing)
        self._exchange = LocationalExchange(
            self._supply,
            self._rows,
            swing_kw,
            answers.relaxed_kw,
            self.relaxed.price_per_kwh,
            self._step_scale,
        )
        self._past.clear()
        self._after, self._progress = self._after_settled, SearchProgress()
        return self._after_settled(answers, standing)

    def _after_settled(self, answers: HomeAnswers, standing: Standing) -> LocationalQuote | None:
        if self._note(answers, standing) <= 0:
            return self._end_visit(answers, standing)
        was_blend = self._step(answers, standing)
        quote = self._quote({signals.SETTLED: 1})
        wanted = math.inf if standing.overload_kw else standing.objective - _allowed(standing) / 10
        return quote if was_blend or len(self._past) < 3 else self._blended(quote, wanted)

    def _end_visit(self, answers: HomeAnswers, standing: Standing) -> LocationalQuote | None:
        """Repair again, while that gains something."""
        self._repairs.add(standing.overload_kw, standing.objective, _allowed(standing) / 2)
        most_in_vain = _MOST_REPAIRS_IN_VAIN if standing.overload_kw else 1
        is_enough = self.is_infeasible or (self._is_warm and not standing.overload_kw)
        if is_enough or self._repairs.stalled >= most_in_vain:
            return None
        return self._begin_repair(answers, is_exact=False)


def _allowed(standing: Standing) -> float:
    """The gap target in money."""
    return standing.gap_target * standing.scale
