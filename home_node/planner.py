"""The questions that mechanisms ask of a home, answered by solvers that stay warm."""

from functools import cached_property

import numpy as np

from home_node.home import Home
from home_node.program import Box, Rows
from home_node.solvers.linear import LinearSolver, Solution, solve_switched
from home_node.solvers.quadratic import QuadraticSolver, solve_with_utility
from home_node.wishes import attainable
from protocol.arrays import Floats
from protocol.calendar import Horizon


class Planner:
    """One home over one horizon. A plan is an array of values, the first of them its load in kW.

    Plans are relaxed unless a method says otherwise: they may break the on/off rules, which
    `home_node.consolidation` then settles.
    """

    def __init__(self, home: Home, horizon: Horizon) -> None:
        self.program = home.program(horizon)
        self.box, self.fallback = attainable(self.program)
        self.is_tightened = False
        self._latest = self.fallback

    def load_kw(self, values: Floats) -> Floats:
        return values[: self.program.slots]

    def bill(self, values: Floats, price_per_kwh: Floats) -> float:
        """A plan's own cost plus its energy at these prices."""
        energy_cost = self.program.slot_hours * float(price_per_kwh @ self.load_kw(values))
        return self.program.own_cost(values) + energy_cost

    def cheapest(self, price_per_kwh: Floats, *, switched: bool = False) -> Solution:
        """The plan with the least bill, and a bound under every plan's bill.

        With `switched` the plan obeys the on/off rules, at the cost of an integer solve if the
        relaxed one does not.
        """
        program = self.program
        cost = program.cost_at(price_per_kwh)
        smooth, offset = None, 0.0
        if program.is_curved:
            # The tangent lies above a concave utility, so the bound holds wherever it touches.
            smooth = self._solve_smooth(cost, np.zeros(len(cost)), self.box)
            touch = self.fallback if smooth is None else smooth
            cost = self._tangent(cost, touch)
            offset = self.bill(touch, price_per_kwh) - float(cost @ touch)
        linear = self._solve_linear(cost)
        values = linear.values if smooth is None else smooth
        if switched and program.switching.broken_by(values):
            linear = solve_switched(program.rows, self.box, cost, program.switching)
            values = linear.values
        return Solution(program.completed(values), linear.bound + offset)

    def cheapest_linearised(self, price_per_kwh: Floats, at: Floats) -> Floats:
        """The plan with the least bill when each utility is replaced by its tangent at a plan."""
        cost = self._tangent(self.program.cost_at(price_per_kwh), at)
        return self.program.completed(self._solve_linear(cost).values)

    def cheapest_near(
        self, price_per_kwh: Floats, anchor_kw: Floats, stiffness: Floats, box: Box | None = None
    ) -> Floats | None:
        """Minimise the bill plus h * stiffness * (load - anchor)**2 / 2, summed over slots.

        None means that no plan was found within `box`.
        """
        program = self.program
        cost = program.cost_at(price_per_kwh - stiffness * anchor_kw)
        curvature = np.zeros(len(cost))
        curvature[: program.slots] = program.slot_hours * stiffness
        return self._solve_smooth(cost, curvature, box or self.box)

    def least_weighted_load(self, weights: Floats) -> float:
        """The least that weights @ load can be, whatever it costs."""
        cost = np.zeros(len(self.program.cost))
        cost[: self.program.slots] = weights
        return self._linear.solve(cost).bound

    def tighten(self) -> None:
        """Take on the cuts. They slow each solve, so a home waits until it has a use for them."""
        if not self.is_tightened:
            self.is_tightened = True
            for cached in ("_rows", "_linear", "_quadratic"):
                self.__dict__.pop(cached, None)

    def _solve_linear(self, cost: Floats) -> Solution:
        solution = self._linear.solve(cost)
        if not self.is_tightened and self.program.switching.overlaps(solution.values):
            self.tighten()
            return self._linear.solve(cost)
        return solution

    def _solve_smooth(self, cost: Floats, curvature: Floats, box: Box) -> Floats | None:
        program = self.program
        if program.is_curved:
            values = solve_with_utility(
                lambda cost, curvature: self._quadratic.solve(cost, curvature, box),
                cost,
                curvature,
                program.utility,
                self._newton_start(),
            )
        else:
            # Dividing by the stiffness leaves the solver's matrices the same from round to round.
            scale = float(curvature.max())
            values = self._quadratic.solve(cost / scale, np.round(curvature / scale, 12), box)
        if values is None:
            return None
        self._latest = program.completed(values)
        return self._latest

    def _newton_start(self) -> Floats:
        if self._latest is self.fallback:
            return np.clip(np.ones(len(self.fallback)), self.box.lower, self.box.upper)
        return np.maximum(self._latest, 1e-4)

    def _tangent(self, cost: Floats, at: Floats) -> Floats:
        cost = cost.copy()
        cost[self.program.utility.variables] -= self.program.utility.slope(at)
        return cost

    @cached_property
    def _rows(self) -> Rows:
        cuts = self.program.switching.cuts if self.is_tightened else []
        return Rows.stack([self.program.rows, *cuts]) if cuts else self.program.rows

    @cached_property
    def _linear(self) -> LinearSolver:
        return LinearSolver(self._rows, self.box)

    @cached_property
    def _quadratic(self) -> QuadraticSolver:
        return QuadraticSolver(self._rows, self.box)
