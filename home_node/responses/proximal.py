"""The home's half of proximal exchange: the cheapest plan near the last one."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.consolidation import Consolidator, Settled, held
from home_node.planning.schedule import schedule_of
from home_node.responses.base import Answer, Offer, Response
from home_node.responses.repair import Repairer
from protocol import signals
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_MOST_PLANS_KEPT = 32


@dataclass
class _Course:
    """The home's side of one run of ADMM: the relaxed one, or one with settled choices."""

    anchor_kw: Floats  # the load that the last step was drawn towards
    last_kw: Floats  # and the load that it reached
    plans: dict[int, Floats] = field(default_factory=dict)  # by round, for blending


class ProximalResponse(Response):
    """At first it negotiates a relaxed plan, and offers a random real one beside it.

    When the utility says `repair` it proposes other real plans. When it says `settled`, the home
    keeps its on/off choices and negotiates the rest.
    """

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        super().__init__(home, horizon, seed)
        self._swing_kw = round(float(self.planner.program.swing_kw.max()), 6)
        self._recalled_kw = np.zeros(horizon.slots)
        self._relaxed = _Course(self._recalled_kw, self._recalled_kw)
        self._settled: tuple[_Course, Settled] | None = None
        self._offered: Floats | None = None
        self._dual_per_kwh = np.zeros(horizon.slots)
        self._has_choices = self.planner.program.switching.has_steps

    def recall(self, load_kw: Floats) -> None:
        """Keep the last committed load, from which a warm start sets out."""
        self._recalled_kw = load_kw

    def respond(self, offer: Offer) -> Answer:
        """Answer as the stage asks: with a proximal step, or with proposals."""
        if self._swing_kw == 0:
            values = self.planner.cheapest(offer.price_per_kwh).values
            return Answer(self.schedule(values, offer.price_per_kwh))
        if offer.numbers.get(signals.WARM):
            self._relaxed = _Course(self._recalled_kw, self._recalled_kw)
        if not offer.numbers.get(signals.SETTLED):
            self._settled, self._dual_per_kwh = None, offer.price_per_kwh
            return self._relaxed_answer(offer)
        if self._offered is None:  # it has joined late
            self._dual_per_kwh = offer.price_per_kwh
            self._offered = self.planner.fallback
        self._repairer.dual_per_kwh = self._dual_per_kwh
        self._offered = self._repairer.held(self._offered, offer)
        if signals.REPAIR in offer.numbers:
            self._settled = None
            return self._repair_answer(self._offered, offer)
        return self._settled_answer(self._offered, offer)

    @cached_property
    def _repairer(self) -> Repairer:
        return Repairer(self.planner, self.rng)

    def _relaxed_answer(self, offer: Offer) -> Answer:
        planner, consolidator = self.planner, self._consolidator(offer)
        anchor_kw = _next_anchor_kw(self._relaxed, offer)
        question = (offer.price_per_kwh, anchor_kw, consolidator.stiffness)
        values = planner.cheapest_near(*question)
        if values is not None and planner.tighten_for(values):
            values = planner.cheapest_near(*question)
        if values is None:
            raise SolverError("no proximal step was found")
        return self._answer(self._relaxed, values, consolidator, offer)

    def _settled_answer(self, offered: Floats, offer: Offer) -> Answer:
        planner, consolidator = self.planner, self._consolidator(offer)
        chooses = self._has_choices and self.rng.random() < offer.numbers.get(
            signals.CHOOSE_SHARE, 0
        )
        if chooses and (better := self._repairer.better(offered, offer)) is not None:
            offered, self._settled = better, None
        if self._settled is None:
            load_kw = planner.load_kw(offered)
            self._settled = _Course(load_kw, load_kw), held(planner, offered)
        course, last = self._settled
        anchor_kw = _next_anchor_kw(course, offer)
        if self._repairer.can_modulate:
            last = consolidator.refine(last.box, anchor_kw) or last
        self._settled = course, last
        return self._answer(course, last.values, consolidator, offer)

    def _repair_answer(self, offered: Floats, offer: Offer) -> Answer:
        repairer = self._repairer
        profiles: dict[str, Floats] = {}
        if signals.TURN_SHARE in offer.numbers:
            better = repairer.better(offered, offer)
            has_turn = self.rng.random() < offer.numbers[signals.TURN_SHARE]
            numbers = {signals.MOVERS: float(better is not None)}
            self._offered = offered = better if has_turn and better is not None else offered
        else:
            numbers, profiles = repairer.proposals(offered, offer)
        if repairer.can_modulate:
            numbers[signals.ADJUSTABLE] = 1
        return Answer(schedule_of(self.planner.program, offered), numbers, profiles)

    def _consolidator(self, offer: Offer) -> Consolidator:
        stiffness = max(
            offer.numbers.get(signals.PULL, 0) / self._swing_kw,
            offer.numbers.get(signals.FLOOR, 0),
            1e-9 * float(np.abs(offer.price_per_kwh).max()),
            1e-30,
        )
        by_slot = np.full(self.horizon.slots, stiffness)
        return Consolidator(self.planner, self.rng, offer.price_per_kwh, by_slot)

    def _answer(
        self, course: _Course, negotiated: Floats, consolidator: Consolidator, offer: Offer
    ) -> Answer:
        """Offer a real plan, and say how the negotiated one differs from it."""
        planner, program = self.planner, self.planner.program
        course.last_kw = planner.load_kw(negotiated)
        moved_kw = course.last_kw - course.anchor_kw
        movement = program.slot_hours * float(consolidator.stiffness @ moved_kw**2)
        numbers = {
            signals.SWING_KW: self._swing_kw,
            signals.MOVEMENT: movement,
            signals.FLEXIBLE: 1,
        }
        real = self._blend(course, offer)
        if real is None:
            real = self._real_plan(consolidator, negotiated, offer)
        if (kept := min(offer.numbers.get(signals.KEEP_PLANS, 0), _MOST_PLANS_KEPT)) > 0:
            plans = {key: plan for key, plan in course.plans.items() if key > offer.round - kept}
            course.plans = plans | {offer.round: negotiated}
            numbers[signals.KEEPING_KW] = self._swing_kw
        if self._has_choices:
            numbers[signals.CHOOSERS] = 1
        self._offered, rounding_kw = real, course.last_kw - planner.load_kw(real)
        if np.abs(rounding_kw).max() < 1e-4:
            return Answer(schedule_of(program, real), numbers)
        numbers[signals.RELAXED_COST] = program.own_cost(negotiated) - program.own_cost(real)
        return Answer(schedule_of(program, real), numbers, {signals.RELAXED_KW: rounding_kw})

    def _blend(self, course: _Course, offer: Offer) -> Floats | None:
        """The mixture of its past plans that the offer asks for, if it asks for one."""
        shares = [max(offer.numbers.get(f"{signals.BLEND}{key}", 0), 0) for key in course.plans]
        if not any(shares):
            return None
        mixed = np.average(list(course.plans.values()), axis=0, weights=shares)
        return self.nearest_real(self.planner.program.completed(mixed), offer.price_per_kwh)

    def _real_plan(self, consolidator: Consolidator, relaxed: Floats, offer: Offer) -> Floats:
        planner, switching = self.planner, self.planner.program.switching
        if not switching.broken_by(relaxed):
            return relaxed
        self._has_choices = True
        options = [consolidator.settle(relaxed).values]
        if switching.overlaps(relaxed):
            options.append(consolidator.settle(relaxed, alternate=True).values)
        return min(options, key=lambda values: planner.bill(values, offer.price_per_kwh))


def _next_anchor_kw(course: _Course, offer: Offer) -> Floats:
    """The last load or, with over-relaxation, a point beyond it."""
    beyond = min(max(offer.numbers.get(signals.RELAXATION, 1), 1), 2) - 1
    course.anchor_kw = course.last_kw + beyond * (course.last_kw - course.anchor_kw)
    return course.anchor_kw
