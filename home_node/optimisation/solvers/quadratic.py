"""Quadratic programs with a diagonal curvature, on PIQP: set up once, then updated."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import piqp
from scipy.sparse import csc_matrix

from home_node.optimisation.program import TOLERANCE, Box, LogUtility, Matrix, Rows
from home_node.optimisation.solvers.allowance import Allowance
from protocol.common.arrays import Bools, Floats

_MAX_NEWTON_STEPS = 60
KEPT_SOLVERS = Allowance(250_000_000)


class QuadraticSolver:
    """Minimises cost @ x + curvature @ x**2 / 2 within the rows and a box."""

    def __init__(self, rows: Rows, box: Box, *, max_iterations: int = 80) -> None:
        self._rows, self._box = rows, box
        self._max_iterations = max_iterations
        self._curvature = np.zeros(0)
        self._kept: Any = None
        # Past the allowance it is set up for each solve, which gives the same answer.
        self._may_keep = KEPT_SOLVERS.grants(self, 40_000 + 600 * len(box.lower))

    def solve(self, cost: Floats, curvature: Floats, box: Box) -> Floats | None:
        """The solution, or None if none was found, as when the box leaves no room."""
        solver = self._kept
        if solver is None:
            solver = self._set_up(cost, curvature, box)
        else:
            changes: dict[str, object] = {"c": cost}
            if not np.array_equal(curvature, self._curvature):
                changes["P"] = _diagonal(curvature)
            if box is not self._box:
                changes |= {"x_l": box.lower, "x_u": box.upper}
            solver.update(**changes)
        if self._may_keep:
            self._kept, self._curvature, self._box = solver, curvature, box
        status = solver.solve()
        values: Floats = np.clip(solver.result.x, box.lower, box.upper)
        # An interior point never quite reaches a bound, and "off" should read as 0.
        values[np.abs(values) < TOLERANCE / 100] = 0.0
        stalled_nearby = status == piqp.PIQP_MAX_ITER_REACHED and self._rows.hold(values)
        return values if status == piqp.PIQP_SOLVED or stalled_nearby else None

    def bound_duals(self, cost: Floats, curvature: Floats) -> Floats:
        """Solve afresh for each variable's multiplier: positive at its upper bound."""
        solver = self._set_up(cost, curvature, self._box)
        solver.solve()
        return np.array(solver.result.z_bu - solver.result.z_bl)

    def _set_up(self, cost: Floats, curvature: Floats, box: Box) -> Any:
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.max_iter = self._max_iterations
        settings.eps_rel = 1e-11
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-7, 1e-9
        solver.setup(_diagonal(curvature), cost, x_l=box.lower, x_u=box.upper, **self._constraints)
        return solver

    @cached_property
    def _constraints(self) -> dict[str, object]:
        rows, width = self._rows, len(self._box.lower)
        equal = rows.lower == rows.upper
        constraints = {"A": _select(rows.matrix, equal, width), "b": rows.lower[equal]}
        if not equal.all():
            matrix = _select(rows.matrix, ~equal, width)
            constraints |= {"G": matrix, "h_l": rows.lower[~equal], "h_u": rows.upper[~equal]}
        return constraints


def solve_with_utility(
    solve: Callable[[Floats, Floats], Floats | None],
    cost: Floats,
    curvature: Floats,
    utility: LogUtility,
    guess: Floats,
) -> Floats | None:
    """Also subtract a logarithmic utility, by Newton's method: one quadratic solve a step."""
    chosen, values = utility.variables, None
    at = utility.offsets + guess[chosen]
    for _ in range(_MAX_NEWTON_STEPS):
        bend = utility.weights / at**2
        step_cost, step_curvature = cost.copy(), curvature.copy()
        step_cost[chosen] -= utility.weights / at + bend * (at - utility.offsets)
        step_curvature[chosen] += bend
        scale = float(np.median(utility.weights / at))
        step = solve(step_cost / scale, step_curvature / scale)
        if step is None:
            break
        values, reached = step, utility.offsets + step[chosen]
        if (np.abs(reached - at) <= 1e-4 * at + TOLERANCE).all():
            break
        # From far above the optimum a full step lands on zero, where the slope is infinite.
        at = np.maximum(reached, np.maximum(at / 4, TOLERANCE))
    return values


def _diagonal(curvature: Floats) -> csc_matrix:
    # Zeros are stored too: an update must keep the pattern of the set-up.
    places = np.arange(len(curvature) + 1, dtype=np.int32)
    return csc_matrix((curvature, places[:-1], places), shape=(len(curvature), len(curvature)))


def _select(matrix: Matrix, chosen: Bools, width: int) -> csc_matrix:
    kept = chosen[matrix.rows]
    rows = (np.cumsum(chosen) - 1)[matrix.rows[kept]]
    part = Matrix(rows, matrix.columns[kept], matrix.values[kept], int(chosen.sum()))
    values, indices, starts = part.by_column(width)
    compressed = (values, indices.astype(np.int32), starts.astype(np.int32))
    return csc_matrix(compressed, shape=(part.height, width))
