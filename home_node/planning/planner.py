"""The questions that mechanisms ask of a home, answered by solvers that stay warm."""

from functools import cached_property

import numpy as np

from home_node.home import Home
from home_node.optimisation.program import Box, Rows, within
from home_node.optimisation.soft_bounds import attainable
from home_node.optimisation.solvers.diving import bound_with_runs, dive
from home_node.optimisation.solvers.filling import Filling
from home_node.optimisation.solvers.linear import (
    LinearSolver,
    Solution,
    SolverError,
    solve_switched,
)
from home_node.optimisation.solvers.quadratic import QuadraticSolver, solve_with_utility
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

EXACT_GAP = 1e-4  # of the value of a plan's energy: nearer its bound, a dive's plan is the best
_MOST_EXACT_RUN_SLOTS = 24  # with more, branch and bound takes seconds and gains nothing


def tilted(price_per_kwh: Floats) -> Floats:
    """With nothing to gain by waiting, people do things at once: a tiny tilt breaks the ties."""
    slots = len(price_per_kwh)
    # It is above zero from the first slot on, so that energy which costs nothing is not wasted.
    rising = np.linspace(0, 1, slots) + 1 / slots
    return price_per_kwh + 1e-5 * (float(np.abs(price_per_kwh).max()) or 1.0) * rising


class Planner:
    """Solves the subproblems of one `home` over one `horizon`.

    A plan is an array of values, the first of them its load in kW by slot. Plans are relaxed unless
    a method says otherwise: they may break the on/off rules, which
    `home_node.planning.consolidation` then settles. `fallback` is a real plan that is always
    feasible, and `box` has the bounds that the home can keep.
    """

    def __init__(self, home: Home, horizon: Horizon) -> None:
        self.program = home.program(horizon)
        self.box, self.fallback = attainable(self.program)
        self.is_tightened = False
        self._filling = Filling.of(self.program, self.box)
        self._latest = self.fallback
        self._switched: tuple[Floats, Solution] | None = None

    def load_kw(self, values: Floats) -> Floats:
        """The load by slot of the plan `values`."""
        return values[: self.program.slots]

    def bill(self, values: Floats, price_per_kwh: Floats) -> float:
        """The own cost of the plan `values`, plus its energy at `price_per_kwh`."""
        energy_cost = self.program.slot_hours * float(price_per_kwh @ self.load_kw(values))
        return self.program.own_cost(values) + energy_cost

    def cheapest(
        self, price_per_kwh: Floats, *, switched: bool = False, extra_cost: Floats | float = 0.0
    ) -> Solution:
        """The plan with the least bill at `price_per_kwh`, and a bound under every plan's bill.

        With `switched` the plan obeys the on/off rules, at the cost of an integer solve if the
        relaxed one does not. `extra_cost`, for one unit of each variable, is added to the bill.
        """
        program = self.program
        cost = program.cost_at(price_per_kwh) + extra_cost
        smooth, offset = None, 0.0
        if program.is_curved:
            # The tangent lies above a concave utility, so the bound holds wherever it touches.
            smooth = self._solve_smooth(cost, np.zeros(len(cost)), self.box)
            touch = self.fallback if smooth is None else smooth
            cost = self._tangent(cost, touch)
            offset = self.bill(touch, price_per_kwh) - float((cost - extra_cost) @ touch)
        linear = self._solve_linear(cost)
        values = linear.values if smooth is None else smooth
        if switched and program.switching.broken_by(values):
            linear = self._solve_switched(cost, linear)
            values = linear.values
        return Solution(program.completed(values), linear.bound + offset)

    def alone(self, price_per_kwh: Floats, extra_cost: Floats | float = 0.0) -> Floats:
        """The real plan of a home that follows `price_per_kwh` and heeds nobody.

        `extra_cost` is as in `cheapest`.
        """
        try:
            return self.cheapest(tilted(price_per_kwh), switched=True, extra_cost=extra_cost).values
        except SolverError:
            return self.fallback

    def bound(self, price_per_kwh: Floats, *, switched: bool = False) -> float:
        """The home's term of the dual bound: no real plan's bill at `price_per_kwh` is lower.

        With `switched` an integer solve tightens it.
        """
        return self.cheapest(price_per_kwh, switched=switched).bound

    def cheapest_linearised(self, price_per_kwh: Floats, at: Floats) -> Floats:
        """The cheapest plan at `price_per_kwh`, with utilities linearised at the plan `at`."""
        cost = self._tangent(self.program.cost_at(price_per_kwh), at)
        return self.program.completed(self._solve_linear(cost).values)

    def cheapest_in(self, price_per_kwh: Floats, box: Box) -> Floats:
        """The relaxed plan in `box` with the least bill at `price_per_kwh`."""
        if box is self.box:
            return self.cheapest(price_per_kwh).values
        cost = self.program.cost_at(price_per_kwh)
        if not self.program.is_curved:
            return self.program.completed(self._linear.solve(cost, box).values)
        if (values := self._solve_smooth(cost, np.zeros(len(cost)), box)) is None:
            raise SolverError("no cheapest plan was found")
        return values

    def dive(self, cost: Floats, at: Floats, box: Box) -> Floats | None:
        """A real plan in `box` with a low `cost` @ plan, found with no integer solve; or None.

        Utilities are linearised `at` a plan.
        """
        values = dive(self._linear, self.program, box, self._tangent(cost, at), is_hasty=True)
        return None if values is None else self.program.completed(values)

    def cheapest_near(
        self, price_per_kwh: Floats, anchor_kw: Floats, stiffness: Floats, box: Box | None = None
    ) -> Floats | None:
        """The proximal step: the plan that minimises, with slots of h hours,

            bill at price_per_kwh + h * sum(stiffness * (load - anchor_kw)**2) / 2

        `stiffness` is the ADMM penalty by slot, per kWh and kW. `box` may narrow the bounds of the
        variables. None means that no plan was found within it.
        """
        program = self.program
        cost = program.cost_at(price_per_kwh - stiffness * anchor_kw)
        curvature = np.zeros(len(cost))
        curvature[: program.slots] = program.slot_hours * stiffness
        return self._solve_smooth(cost, curvature, box or self.box)

    @property
    def last_exact_plan(self) -> Floats | None:
        """The real plan that the last integer search found, if there has been one."""
        return None if self._switched is None else self.program.completed(self._switched[1].values)

    def least_weighted_load(self, weights: Floats) -> float:
        """The least that `weights` @ load can be: the home's term of a Farkas certificate."""
        cost = np.zeros(len(self.program.cost))
        cost[: self.program.slots] = weights
        return self._solve_linear(cost).bound

    def keeps_limits(self, values: Floats) -> bool:
        """Whether the plan `values` keeps the limits of the home's own connection."""
        slots = self.program.slots
        return within(values[:slots], self.box.lower[:slots], self.box.upper[:slots])

    def tighten_for(self, values: Floats) -> bool:
        """Add the cutting planes if the plan `values` runs a device both ways at once.

        Until then they only cost time. It returns whether they were added just now.
        """
        if self.is_tightened or not self.program.switching.overlaps(values):
            return False
        self.is_tightened = True
        for cached in ("_rows", "_linear", "_quadratic"):
            self.__dict__.pop(cached, None)
        return True

    def _solve_linear(self, cost: Floats) -> Solution:
        if self._filling and (values := self._filling.solve(cost)) is not None:
            return Solution(values, float(cost @ values))
        solution = self._linear.solve(cost)
        return self._linear.solve(cost) if self.tighten_for(solution.values) else solution

    def _solve_switched(self, cost: Floats, relaxed: Solution) -> Solution:
        # With no slope and no limit the prices never change, and nor does the answer.
        if self._switched is None or not np.array_equal(self._switched[0], cost):
            self._switched = cost, self._search(cost, relaxed)
        return self._switched[1]

    def _search(self, cost: Floats, relaxed: Solution) -> Solution:
        """A dive, and branch and bound only if that leaves a gap which it could close."""
        program, slots = self.program, self.program.slots
        bound = bound_with_runs(self._rows, program, self.box, cost, relaxed.values)
        values = dive(self._linear, program, self.box, cost)
        if values is not None:
            tolerance = EXACT_GAP * float(np.abs(cost[:slots]) @ np.abs(values[:slots]))
            run_slots = max((len(rule.variables) for rule in program.switching.runs), default=0)
            if cost @ values - bound <= tolerance or run_slots > _MOST_EXACT_RUN_SLOTS:
                return Solution(values, bound)
        exact = solve_switched(program.rows, self.box, cost, program.switching)
        if values is None or cost @ exact.values < cost @ values:
            values = exact.values
        return Solution(values, max(bound, exact.bound))

    def _solve_smooth(self, cost: Floats, curvature: Floats, box: Box) -> Floats | None:
        program = self.program
        filling = self._filling if box is self.box and curvature.any() else None
        if filling and (values := filling.solve(cost, curvature)) is not None:
            return values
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
