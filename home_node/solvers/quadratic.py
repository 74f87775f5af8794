"""Quadratic programs with a diagonal curvature, on PIQP: set up once, then updated."""

from collections.abc import Callable

import numpy as np
import piqp
from scipy.sparse import csc_matrix

from home_node.program import TOLERANCE, Box, LogUtility, Matrix, Rows
from protocol.arrays import Bools, Floats

_MAX_NEWTON_STEPS = 60


class QuadraticSolver:
    """Minimises cost @ x + curvature @ x**2 / 2 within the rows and a box."""

    def __init__(self, rows: Rows, box: Box, *, max_iterations: int = 80) -> None:
        self._rows, self._box = rows, box
        self._max_iterations = max_iterations
        self._curvature: Floats | None = None
        self._solver = piqp.SparseSolver()

    def solve(self, cost: Floats, curvature: Floats, box: Box) -> Floats | None:
        """The solution, or None if none was found, as when the box leaves no room."""
        if self._curvature is None:
            self._set_up(cost, curvature, box)
        else:
            changes: dict[str, object] = {"c": cost}
            if not np.array_equal(curvature, self._curvature):
                changes["P"] = _diagonal(curvature)
            if box is not self._box:
                changes |= {"x_l": box.lower, "x_u": box.upper}
            self._solver.update(**changes)
        self._curvature, self._box = curvature, box
        solved = self._solver.solve() == piqp.PIQP_SOLVED
        values: Floats = np.clip(self._solver.result.x, box.lower, box.upper)
        # An interior point never quite reaches a bound, and "off" should read as 0.
        values[np.abs(values) < TOLERANCE / 100] = 0.0
        stalled_nearby = self._solver.result.info.status == piqp.PIQP_MAX_ITER_REACHED
        return values if solved or (stalled_nearby and self._rows.hold(values)) else None

    def _set_up(self, cost: Floats, curvature: Floats, box: Box) -> None:
        rows, width = self._rows, len(cost)
        equal = rows.lower == rows.upper
        settings = self._solver.settings
        settings.max_iter = self._max_iterations
        settings.eps_rel = 1e-11
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-7, 1e-9
        ranges = {}
        if not equal.all():
            matrix = _select(rows.matrix, ~equal, width)
            ranges = {"G": matrix, "h_l": rows.lower[~equal], "h_u": rows.upper[~equal]}
        self._solver.setup(
            _diagonal(curvature),
            cost,
            A=_select(rows.matrix, equal, width),
            b=rows.lower[equal],
            x_l=box.lower,
            x_u=box.upper,
            **ranges,
        )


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
