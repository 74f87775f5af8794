"""The questions that `proximal` asks of a home, answered for a group of homes at once.

The kernel knows the relaxed problem without its cutting planes. A home that needs more, or that the
kernel fails on, is passed to its own `Planner` for that one question.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridparley.testbed.batch.groups import program_of
from gridparley.testbed.batch.solver.interior_point import StackedProblems
from gridparley.testbed.batch.solver.solve import StackedSolutions, solve_stacked
from home_node.home import Home
from home_node.optimisation.program import TOLERANCE, Box, join
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.consolidation import held
from home_node.planning.planner import EXACT_GAP, Planner, tilted
from protocol.common.arrays import Bools, Floats, Ints
from protocol.horizon import Horizon

# Duality gaps, in units of a home's largest cost for one kW in one slot.
PLAN_TOLERANCE, BOUND_TOLERANCE, _TILT_TOLERANCE = 1e-8, 1e-5, 1e-10
_CLEAR_OVERLAP_KW = 1e-2  # a bound's plan is rough, and less than this may be its error


class BatchPlanner:
    """Solves the subproblems of `homes`, as `Planner` does for one.

    Each method takes the rows of some homes, and returns a row for each. Where it takes `starts`,
    those are real plans of all the homes, whose appliances are to start as they do there.
    """

    def __init__(self, homes: Sequence[Home], horizon: Horizon, wholesale_per_kwh: Floats) -> None:
        self.homes, self.horizon, self._wholesale_per_kwh = homes, horizon, wholesale_per_kwh
        self.program = program_of(homes, horizon, wholesale_per_kwh)
        self.everyone = np.arange(len(homes))
        self._singles: dict[int, Planner] = {}
        self._give_up_unattainable()

    def single(self, row: int) -> Planner:
        """The home's own planner, which is made when it is first needed."""
        if row not in self._singles:
            home = self.homes[row].at_wholesale(self._wholesale_per_kwh)
            self._singles[row] = Planner(home, self.horizon)
        return self._singles[row]

    def to_single(self, row: int, plan: Floats) -> Floats:
        """A plan of the batch, as the home's own planner holds it."""
        program, (columns, variables) = self.single(row).program, self._shared(row)
        values = np.zeros(len(program.cost))
        values[variables] = plan[columns]
        return program.completed(values)

    def from_single(self, row: int, values: Floats) -> Floats:
        """The reverse of `to_single`."""
        plan, (columns, variables) = np.zeros(self.program.plan_width), self._shared(row)
        plan[columns] = values[variables]
        return plan

    def single_box(self, row: int, starts: Floats | None) -> Box:
        """The box of the home's own planner that holds these starts."""
        single = self.single(row)
        return single.box if starts is None else held(single, self.to_single(row, starts[row]))

    def cheapest_near(
        self,
        rows: Ints,
        price_per_kwh: Floats,
        anchor_kw: Floats,
        stiffness: Floats,
        starts: Floats | None = None,
    ) -> tuple[Floats, Bools]:
        """The proximal step, with a `stiffness` for each home, and whether it was found."""
        plans, _, is_found, _ = self.step(rows, price_per_kwh, anchor_kw, stiffness, starts)
        for at in self._doubtful(rows, plans, is_found):
            row, by_slot = int(rows[at]), np.full(self.horizon.slots, stiffness[at])
            single = self.single(row)
            question = (price_per_kwh, anchor_kw[at], by_slot, self.single_box(row, starts))
            values = single.cheapest_near(*question)
            if values is not None and single.tighten_for(values):
                values = single.cheapest_near(*question)
            is_found[at] = values is not None
            plans[at] = self.from_single(row, single.fallback if values is None else values)
        return plans, is_found

    def step(
        self,
        rows: Ints,
        price_per_kwh: Floats,
        anchor_kw: Floats,
        stiffness: Floats,
        starts: Floats | None,
    ) -> StackedSolutions:
        """The kernel's own answer to `cheapest_near`."""
        per_kwh = price_per_kwh - stiffness[:, None] * anchor_kw
        return self._solve(rows, per_kwh, PLAN_TOLERANCE, starts, stiffness)

    def cheapest(self, rows: Ints, price_per_kwh: Floats, starts: Floats | None = None) -> Floats:
        """The relaxed plans with the least bills."""
        plans, _, is_solved, _ = self._solve(rows, price_per_kwh, PLAN_TOLERANCE, starts)
        for at in self._doubtful(rows, plans, is_solved):
            single = self.single(row := int(rows[at]))
            values = single.fallback if starts is None else self.to_single(row, starts[row])
            with suppress(SolverError):
                values = single.cheapest_in(price_per_kwh, self.single_box(row, starts))
            plans[at] = self.from_single(row, values)
        return plans

    def alone(self, rows: Ints, price_per_kwh: Floats) -> Floats:
        """The real plans of homes that follow `price_per_kwh` and heed nobody."""
        plans, _, doubtful = self._cheapest_real(rows, tilted(price_per_kwh), _TILT_TOLERANCE)
        for at in doubtful:
            plans[at] = self.from_single(
                int(rows[at]), self.single(int(rows[at])).alone(price_per_kwh)
            )
        return plans

    def bounds(self, price_per_kwh: Floats, *, switched: bool = False) -> Floats:
        """Each home's term of the dual bound. With `switched`, the on/off rules tighten it."""
        rows = self.everyone
        if switched:
            _, bounds, doubtful = self._cheapest_real(rows, price_per_kwh, PLAN_TOLERANCE)
        else:
            plans, bounds, is_solved, _ = self._solve(rows, price_per_kwh, BOUND_TOLERANCE)
            doubtful = self._doubtful(rows, plans, is_solved, _CLEAR_OVERLAP_KW)
        for row in doubtful:
            with suppress(SolverError):
                bounds[row] = self.single(row).bound(price_per_kwh, switched=switched)
        return bounds

    def least_weighted_loads(self, weights: Floats) -> Floats:
        """Each home's term of a Farkas certificate: no plan's `weights` @ load is lower."""
        rows, per_kwh = self.everyone, weights / self.horizon.slot_hours
        plans, bounds, is_solved, _ = self._solve(rows, per_kwh, PLAN_TOLERANCE, is_own=False)
        # With no cost of its own a battery may as well overlap, which gains only on an export.
        overlap_kw = _CLEAR_OVERLAP_KW if weights.min() < 0 else np.inf
        for row in self._doubtful(rows, plans, is_solved, overlap_kw):
            with suppress(SolverError):
                bounds[row] = self.single(row).least_weighted_load(weights)
        return bounds

    def _cheapest_real(
        self, rows: Ints, price_per_kwh: Floats, tolerance: float
    ) -> tuple[Floats, Floats, list[int]]:
        """Plans with each appliance at its likeliest start, their bounds, and who may do better."""
        program = self.program
        plans, bounds, is_solved, _ = self._solve(rows, price_per_kwh, tolerance)
        if len(at := np.flatnonzero(is_solved & program.has_steps[rows])):
            starts = np.zeros((len(self.homes), program.plan_width))
            for columns, total in program.choices:
                likeliest = columns[plans[at][:, columns].argmax(axis=1)]
                starts[rows[at], likeliest] = plans[at, total]
            plans[at], _, is_solved[at], _ = self._solve(rows[at], price_per_kwh, tolerance, starts)
            load_kw = program.load_kw(plans[at], rows[at])
            energy_costs = program.slot_hours * load_kw * price_per_kwh
            bills = program.own_cost(plans[at], load_kw, rows[at]) + energy_costs.sum(axis=1)
            is_solved[at] &= bills - bounds[at] <= EXACT_GAP * np.abs(energy_costs).sum(axis=1)
        return plans, bounds, self._doubtful(rows, plans, is_solved)

    def _doubtful(
        self, rows: Ints, plans: Floats, is_solved: Bools, overlap_kw: float = TOLERANCE
    ) -> list[int]:
        """The places among `rows` of the homes to pass on."""
        places: list[int] = np.flatnonzero(
            ~is_solved | self.program.overlaps(plans, overlap_kw)
        ).tolist()
        return places

    def _solve(
        self,
        rows: Ints,
        per_kwh: Floats,
        tolerance: float,
        starts: Floats | None = None,
        stiffness: Floats | None = None,
        *,
        is_own: bool = True,
    ) -> StackedSolutions:
        """Minimise the energy's cost at `per_kwh`, the own cost and h * stiffness * load² / 2."""
        program, hours = self.program, self.program.slot_hours
        at = slice(None) if len(rows) == len(self.homes) else rows
        cost = np.array(program.cost[at]) if is_own else np.zeros(program.cost[at].shape)
        cost[:, program.loads] += hours * per_kwh[..., program.moving]
        cost[:, program.exports] -= hours * per_kwh[..., program.two_way]
        curvature = np.zeros(cost.shape)
        if stiffness is not None:
            curvature[:, program.plan_width :] = hours * stiffness[:, None]
        lower, upper = program.box.lower[at], program.box.upper[at]
        if starts is not None and program.choices:
            lower, upper = lower.copy(), upper.copy()
            for columns, _ in program.choices:
                lower[:, columns] = upper[:, columns] = np.round(starts[at][:, columns])
        problems = StackedProblems(
            lower, upper, cost, curvature, program.coefficients[at], program.target[at]
        )
        solved = solve_stacked(problems, program.pattern, tolerance, program.plan_width)
        # An interior point never quite reaches a bound, and "off" should read as 0.
        solved.values[np.abs(solved.values) < TOLERANCE / 100] = 0.0
        program.complete(solved.values, at)
        if stiffness is None:
            still_kw = np.array(program.fixed_kw[at])  # in the slots that the solver leaves out
            still_kw[:, program.moving] = 0.0
            still_cost = program.retail_cost(still_kw, at).sum(axis=1)
            solved.bounds[:] += hours * still_kw @ per_kwh + is_own * still_cost
        return solved

    def _shared(self, row: int) -> tuple[Ints, Ints]:
        """The home's columns in the batch, and the same variables in its own program."""
        parts, exists = self.single(row).program.devices, self.program.exists[row]
        variables = [
            parts[number].variables
            for device in self.program.devices
            for number in device.numbers[device.owners == row].tolist()
        ]
        return np.flatnonzero(exists), join(variables)

    def _give_up_unattainable(self) -> None:
        """A home that cannot keep all of its wishes gets the bounds that its own planner finds."""
        program, box = self.program, self.program.box
        rows = np.flatnonzero(~program.allows(program.uncontrolled))
        if not len(rows):
            return
        may_fit = rows[(box.lower[rows] <= box.upper[rows]).all(axis=1)]
        # Any real plan within the wishes will do, and a rising price leads to a whole one.
        plans, _, doubtful = self._cheapest_real(
            may_fit, np.linspace(1, 2, self.horizon.slots), PLAN_TOLERANCE
        )
        fits = program.allows(plans, may_fit)
        fits[doubtful] = False
        if not len(rows := np.setdiff1d(rows, may_fit[fits])):
            return
        self.program = program = replace(program, limits=program.limits.copy())
        for row in rows.tolist():
            own, (columns, variables) = self.single(row).box, self._shared(row)
            box.lower[row, columns], box.upper[row, columns] = (
                own.lower[variables],
                own.upper[variables],
            )
            program.limits.lower[row] = own.lower[: self.horizon.slots]
            program.limits.upper[row] = own.upper[: self.horizon.slots]
        program.bound_helpers()
