"""The home's half of proximal exchange: the cheapest plan near the last one."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from home_node.home import Home
from home_node.optimisation.power_range import PowerRange
from home_node.optimisation.program import Box
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.consolidation import Consolidator, held
from home_node.planning.schedule import schedule_of
from home_node.responses.base import Answer, Offer, Response
from home_node.responses.mixing import PlanMemory
from home_node.responses.repair import Repairer
from protocol import signals
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_MOST_TICKETS = 2**40
_FAITHFUL = 1e3  # times the ADMM penalty: a mixture's real plan keeps its load wherever it can


@dataclass
class _Course:
    """The home's side of one run of ADMM: the relaxed one, or one with settled choices."""

    anchor_kw: Floats  # the load that the next step is drawn towards
    box: Box
    memory: PlanMemory = field(default_factory=PlanMemory)


class ProximalResponse(Response):
    """At first it negotiates a relaxed plan, and offers a random real one beside it.

    When the utility says `repair` it proposes other real plans. When it says `settled`, the home
    keeps its on/off choices and negotiates the rest.
    """

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        super().__init__(home, horizon, seed)
        self._swing_kw = round(float(self.planner.program.swing_kw.max()), 6)
        self._recalled_kw = np.zeros(horizon.slots)
        self._relaxed = _Course(self._recalled_kw, self.planner.box)
        self._settled: _Course | None = None
        self._offered: Floats | None = None
        self._dual_per_kwh = np.zeros(horizon.slots)
        self._has_choices = self.planner.program.switching.has_steps

    def recall(self, load_kw: Floats) -> None:
        """Keep the last committed load, from which a warm start sets out."""
        self._recalled_kw = load_kw

    def respond(self, offer: Offer) -> Answer:
        """Answer as the stage asks: with a proximal step, or with proposals."""
        answer = self._answer(offer)
        if not offer.numbers.get(signals.LOCATE):
            return answer
        program = self.planner.program
        ranges_kw = {signals.RANGE_KW: program.swing_kw}
        if self._settled is not None:
            bounds = np.array([self._settled.box.lower, self._settled.box.upper])
            reach = PowerRange.of(program.power, program.fixed_kw, bounds)
            free_kw = np.minimum(reach.most_kw() - reach.least_kw(), program.swing_kw)
            ranges_kw[signals.SETTLED_RANGE_KW] = free_kw * self._repairer.response.can_modulate
        return replace(answer, profiles={**answer.profiles, **ranges_kw})

    def _answer(self, offer: Offer) -> Answer:
        if self._swing_kw == 0:
            values = self.planner.cheapest(offer.price_per_kwh).values
            return Answer(self.schedule(values, offer.price_per_kwh))
        if offer.numbers.get(signals.WARM):
            self._relaxed = _Course(self._recalled_kw, self.planner.box)
        if not offer.numbers.get(signals.SETTLED):
            self._settled, self._dual_per_kwh = None, offer.price_per_kwh
            return self._step(self._relaxed, offer)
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
        return Repairer(self.planner, self.rng, self._ticket)

    @cached_property
    def _ticket(self) -> int:
        return int(np.random.default_rng((*self._seed, 1)).integers(_MOST_TICKETS))

    def _settled_answer(self, offered: Floats, offer: Offer) -> Answer:
        chooses = self._has_choices and self.rng.random() < offer.numbers.get(
            signals.CHOOSE_SHARE, 0
        )
        if chooses and (better := self._repairer.better(offered, offer)) is not None:
            offered, self._settled = better, None
        if self._settled is None:
            self._settled = _Course(self.planner.load_kw(offered), held(self.planner, offered))
        if self._repairer.response.can_modulate:
            return self._step(self._settled, offer)
        numbers = {signals.SWING_KW: self._swing_kw, signals.FLEXIBLE_KW: self._swing_kw}
        self._offered = offered
        return Answer(schedule_of(self.planner.program, offered), numbers)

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
        return Answer(schedule_of(self.planner.program, offered), numbers, profiles)

    def _consolidator(self, offer: Offer) -> Consolidator:
        stiffness = max(
            offer.numbers.get(signals.PULL, 0) / self._swing_kw,
            offer.numbers.get(signals.FLOOR, 0),
            1e-9 * float(np.abs(offer.price_per_kwh).max()),
            1e-30,
        )
        by_slot = np.full(self.horizon.slots, stiffness)
        by_slot = np.maximum(by_slot, offer.profiles.get(signals.STIFFNESS, 0))
        return Consolidator(self.planner, self.rng, offer.price_per_kwh, by_slot)

    def _step(self, course: _Course, offer: Offer) -> Answer:
        """Take a proximal step. Offer a real plan near it, or near the mixture asked for."""
        planner, program, consolidator = (
            self.planner,
            self.planner.program,
            self._consolidator(offer),
        )
        cohort = self._ticket % max(int(offer.numbers.get(signals.COHORTS, 1)), 1)
        mixed = course.memory.mixture(offer, cohort)
        anchor_kw = course.anchor_kw if mixed is None else planner.load_kw(mixed)
        anchor_kw = offer.profiles.get(signals.ANCHOR_KW, anchor_kw)
        question = (offer.price_per_kwh, anchor_kw, consolidator.stiffness, course.box)
        stepped = planner.cheapest_near(*question)
        if stepped is not None and planner.tighten_for(stepped):
            stepped = planner.cheapest_near(*question)
        if stepped is None:
            raise SolverError("no proximal step was found")
        negotiated = stepped if mixed is None else program.completed(mixed)
        course.anchor_kw = planner.load_kw(negotiated)
        moved_kw = planner.load_kw(stepped) - anchor_kw
        numbers = self._figures()
        numbers[signals.MOVEMENT] = program.slot_hours * float(consolidator.stiffness @ moved_kw**2)
        profiles = {}
        if signals.KEEP_PLANS in offer.numbers:
            plans = (stepped, planner.cheapest_in(offer.price_per_kwh, course.box))
            course.memory.keep(plans, offer)
            for kind, plan in enumerate(plans):
                profile, number = signals.plan_names(cohort, kind)
                profiles[profile], numbers[number] = planner.load_kw(plan), program.own_cost(plan)
        if mixed is not None:
            consolidator = replace(consolidator, stiffness=_FAITHFUL * consolidator.stiffness)
        self._offered = real = self._real_plan(consolidator, negotiated, course.box)
        if np.abs(real - negotiated).max() >= 1e-4:
            numbers[signals.RELAXED_COST] = program.own_cost(negotiated) - program.own_cost(real)
            profiles[signals.RELAXED_KW] = planner.load_kw(negotiated - real)
        return Answer(schedule_of(program, real), numbers, profiles)

    def _figures(self) -> dict[str, float]:
        """What the utility needs to know of the home's size and kind."""
        swing_kw = self._swing_kw
        numbers = {signals.SWING_KW: swing_kw, signals.FLEXIBLE_KW: swing_kw, signals.FLEXIBLE: 1}
        if self._has_choices and self._settled is not None:
            numbers[signals.CHOOSERS] = 1
        if self.planner.program.switching.has_steps and self._settled is None:
            numbers[signals.STEPPED_KW] = max(swing_kw - self._repairer.response.adjustable_kw, 0)
        return numbers

    def _real_plan(self, consolidator: Consolidator, relaxed: Floats, box: Box) -> Floats:
        planner, switching = self.planner, self.planner.program.switching
        if not (switching.has_steps or switching.overlaps(relaxed)):
            return relaxed
        self._has_choices = True
        options = [
            consolidator.settle(relaxed, box, alternate=alternate)
            for alternate in (False, True)[: 1 + switching.overlaps(relaxed)]
        ]
        return min(options, key=lambda plan: consolidator.cost(plan, planner.load_kw(relaxed)))
