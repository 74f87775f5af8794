"""`ProximalResponse` for a group of homes at once. That class is the reference for every step."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridparley.testbed.batch.consolidation import HomeDraws, real_plans
from gridparley.testbed.batch.planner import BatchPlanner
from gridparley.testbed.batch.repair import BatchRepairer
from gridparley.testbed.batch.sums import SignalSums
from home_node.optimisation.program import TOLERANCE
from home_node.responses.base import Offer
from home_node.responses.mixing import PlanMemory
from protocol import signals
from protocol.common.arrays import Bools, Floats, Ints

_FAITHFUL = 1e3  # times the ADMM penalty: a mixture's real plan keeps its load wherever it can


@dataclass
class _Course:
    """One run of ADMM among the homes in `rows`: the relaxed one, or one with settled starts."""

    rows: Ints
    anchor_kw: Floats  # a row for each of those homes
    starts: Floats | None = None
    # By cohort: its places among the rows, and its plans.
    cohorts: dict[int, tuple[Ints, PlanMemory]] = field(default_factory=dict)
    cohort_count: int = 0


class BatchResponse:
    """Answers the offers of one negotiation. `recalled_kw` has each home's last committed load."""

    def __init__(self, planner: BatchPlanner, seed: int, recalled_kw: Floats | None) -> None:
        self.planner, program = planner, planner.program
        self._draws = HomeDraws(seed, [home.id for home in planner.homes])
        self._swing_kw = np.round(program.swing_kw, 6)
        self._flexible = np.flatnonzero(self._swing_kw)
        self._recalled_kw = recalled_kw
        self._relaxed = _Course(self._flexible, np.zeros_like(program.fixed_kw[self._flexible]))
        self._settled: _Course | None = None
        self._offered: Floats | None = None
        self._has_choices = program.has_steps.copy()
        self._repairer = BatchRepairer(planner, self._draws, self._flexible)

    def respond(self, offer: Offer) -> tuple[Floats, SignalSums]:
        """The real plan of each home, and the sums of their signals."""
        sums, is_settled = SignalSums(), offer.numbers.get(signals.SETTLED)
        if self._offered is None:
            # A home whose load cannot move has one plan. One that joins late starts from any.
            rows = self.planner.everyone if is_settled else np.flatnonzero(self._swing_kw == 0)
            self._offered = np.zeros_like(self.planner.program.uncontrolled)
            if len(rows):
                self._offered[rows] = self.planner.alone(rows, offer.price_per_kwh)
            self._repairer.dual_per_kwh = offer.price_per_kwh
        if not len(self._flexible):
            return self._offered, sums
        self._offered = offered = self._offered.copy()
        if offer.numbers.get(signals.WARM) and self._recalled_kw is not None:
            self._relaxed = _Course(self._flexible, self._recalled_kw[self._flexible])
        self._repairer.hold(offered, offer)
        if not is_settled:
            self._settled, self._repairer.dual_per_kwh = None, offer.price_per_kwh
            self._step(self._relaxed, offer, offered, sums)
        elif signals.REPAIR in offer.numbers:
            self._settled = None
            self._repairer.propose(offered, offer, sums)
        else:
            self._settle(offer, offered, sums)
        return offered, sums

    def _settle(self, offer: Offer, offered: Floats, sums: SignalSums) -> None:
        flexible, program = self._flexible, self.planner.program
        moved = self._repairer.choose_again(offered, flexible[self._has_choices[flexible]], offer)
        can_modulate = self._modulation[0][flexible]
        rows = flexible[can_modulate]
        if self._settled is None:
            self._settled = _Course(rows, program.load_kw(offered[rows], rows), offered.copy())
        elif len(moved := np.intersect1d(moved, rows)):
            self._settled.starts = offered.copy()
            moved_kw = program.load_kw(offered[moved], moved)
            self._settled.anchor_kw[np.searchsorted(rows, moved)] = moved_kw
        for name in (signals.SWING_KW, signals.FLEXIBLE_KW):
            sums.add_numbers(name, self._swing_kw[flexible[~can_modulate]])
        if len(rows):
            self._step(self._settled, offer, offered, sums)

    def _step(self, course: _Course, offer: Offer, offered: Floats, sums: SignalSums) -> None:
        """Take a proximal step. Offer real plans near it, or near the mixtures asked for."""
        planner, program, rows = self.planner, self.planner.program, course.rows
        price_per_kwh, stiffness = offer.price_per_kwh, self._stiffness(offer, rows)
        is_mixed, mixed = self._mixtures(course, offer)
        anchor_kw = course.anchor_kw
        if is_mixed.any():
            anchor_kw[is_mixed] = program.load_kw(mixed, rows[is_mixed])
        stepped, _ = planner.cheapest_near(rows, price_per_kwh, anchor_kw, stiffness, course.starts)
        negotiated, stepped_kw = stepped, program.load_kw(stepped, rows)
        course.anchor_kw = np.where(is_mixed[:, None], anchor_kw, stepped_kw)
        if is_mixed.any():
            negotiated = stepped.copy()
            negotiated[is_mixed] = program.complete(mixed, rows[is_mixed])
        self._add_figures(course, sums)
        movement = program.slot_hours * stiffness * ((stepped_kw - anchor_kw) ** 2).sum(axis=1)
        sums.add_numbers(signals.MOVEMENT, movement)
        if signals.KEEP_PLANS in offer.numbers:
            cheapest = planner.cheapest(rows, price_per_kwh, course.starts)
            self._keep(course, offer, (stepped, cheapest), sums)
        stiffness = np.where(is_mixed, _FAITHFUL * stiffness, stiffness)
        offered[rows] = real = real_plans(
            planner, self._draws, rows, negotiated, price_per_kwh, stiffness, course.starts
        )
        if real is not negotiated:
            self._has_choices[rows] |= program.overlaps(negotiated)
            at = np.flatnonzero(np.abs(real - negotiated).max(axis=1) >= 1e-4)
            relaxed_kw, real_kw = course.anchor_kw[at], program.load_kw(real[at], rows[at])
            relaxed_cost = program.own_cost(negotiated[at], relaxed_kw, rows[at])
            real_cost = program.own_cost(real[at], real_kw, rows[at])
            sums.add_numbers(signals.RELAXED_COST, relaxed_cost - real_cost)
            sums.add_profiles(signals.RELAXED_KW, relaxed_kw - real_kw)

    def _stiffness(self, offer: Offer, rows: Ints) -> Floats:
        floor = offer.numbers.get(signals.FLOOR, 0)
        least = max(floor, 1e-9 * float(np.abs(offer.price_per_kwh).max()), 1e-30)
        return np.maximum(offer.numbers.get(signals.PULL, 0) / self._swing_kw[rows], least)

    def _mixtures(self, course: _Course, offer: Offer) -> tuple[Bools, Floats]:
        """Which homes are to offer a mixture of their past plans, and those mixtures."""
        count = max(int(offer.numbers.get(signals.COHORTS, 1)), 1)
        if signals.KEEP_PLANS in offer.numbers and count != course.cohort_count:
            cohorts, course.cohort_count = self._draws.tickets(course.rows) % count, count
            course.cohorts = {
                cohort: (np.flatnonzero(cohorts == cohort), PlanMemory())
                for cohort in np.unique(cohorts).tolist()
            }
        is_mixed = np.zeros(len(course.rows), dtype=bool)
        plans = np.empty((len(course.rows), self.planner.program.plan_width))
        for cohort, (at, memory) in course.cohorts.items():
            if (mixture := memory.mixture(offer, cohort)) is not None:
                is_mixed[at], plans[at] = True, mixture
        return is_mixed, plans[is_mixed]

    def _keep(
        self, course: _Course, offer: Offer, plans: tuple[Floats, ...], sums: SignalSums
    ) -> None:
        program, rows = self.planner.program, course.rows
        for at, memory in course.cohorts.values():
            memory.keep(tuple(each[at] for each in plans), offer)
        for kind, each in enumerate(plans):
            load_kw = program.load_kw(each, rows)
            own_cost = program.own_cost(each, load_kw, rows)
            for cohort, (at, _) in course.cohorts.items():
                profile, number = signals.plan_names(cohort, kind)
                sums.add_profiles(profile, load_kw[at])
                sums.add_numbers(number, own_cost[at])

    def _add_figures(self, course: _Course, sums: SignalSums) -> None:
        """What the utility needs to know of the homes' sizes and kinds."""
        rows, ones = course.rows, np.ones(len(course.rows))
        sums.add_numbers(signals.SWING_KW, self._swing_kw[rows])
        sums.add_numbers(signals.FLEXIBLE_KW, self._swing_kw[rows])
        sums.add_numbers(signals.FLEXIBLE, ones)
        if course is self._settled:
            sums.add_numbers(signals.CHOOSERS, ones[self._has_choices[rows]])
        elif len(rows := rows[self.planner.program.has_steps[rows]]):
            stepped_kw = np.maximum(self._swing_kw[rows] - self._modulation[1][rows], 0)
            sums.add_numbers(signals.STEPPED_KW, stepped_kw)

    @cached_property
    def _modulation(self) -> tuple[Bools, Floats]:
        """Who can still move once the starts are held, and the most load that each can add."""
        program = self.planner.program
        ranges = program.box.upper - program.box.lower
        for choice in program.choices:
            ranges[:, choice.columns] = 0.0
        can_modulate, added_kw = np.zeros(len(ranges), dtype=bool), np.zeros_like(program.fixed_kw)
        for slots, columns, kw in (term for device in program.devices for term in device.power):
            can_modulate |= (np.abs(ranges_kw := kw * ranges[:, columns]) > TOLERANCE).any(axis=1)
            added_kw[:, slots] += np.maximum(ranges_kw, 0)
        return can_modulate, added_kw.max(axis=1)
