"""Mehrotra's predictor-corrector method, for a home in each lane. Each home's problem is

    minimise  cost·x + curvature·x² / 2   with  A x = target  and  lower <= x <= upper

with finite bounds. In the textbook's letters, s = x - lower and t = upper - x are the slacks, z and
v their multipliers, y those of the rows, and g = cost + curvature x - Aᵀy. A Newton step towards
s z = t v = μ solves the normal equations A D Aᵀ dy = r, where 1 / D = curvature + z / s + v / t.

A lane stands still once its home is solved, so no home's answer depends on the others. The bound is
the Lagrangian dual function of the linear part at the last y,

    target·y + Σ min over lower <= x <= upper of (cost - Aᵀy) x

which by weak duality is a true bound for any y, however early the method stops. Where a home has
no room to move, y can grow without limit, so an allowance for rounding is taken off.
"""

from typing import NamedTuple

from gridparley.testbed.batch.solver.lanes import (
    Lanes,
    if_below,
    in_any,
    lanes,
    larger,
    largest,
    smaller,
    span,
    spread,
    summed,
)
from gridparley.testbed.batch.solver.normal_equations import factorise, substitute, subtract_product
from gridparley.testbed.batch.solver.pattern import SparsePattern
from protocol.common.arrays import Floats, Ints

COLUMN_ARRAYS, ROW_ARRAYS = 17, 4
_MOST_ITERATIONS = 50
_LEAST_WIDTH = 1e-8  # a variable with less room is fixed
_ROW_TOLERANCE = 2e-8
_REGULARISATION = 1e-10
_FIRST_PRODUCT = 0.3
_ROUNDING, _MOST_ROUNDING = 1e-14, 1e-6  # of the bound's terms; and in the unit of cost
_TINY = 1e-100


class StackedProblems(NamedTuple):
    """A row for each home. `coefficients` are the values that the pattern's entries point to."""

    lower: Floats
    upper: Floats
    cost: Floats
    curvature: Floats
    coefficients: Floats
    target: Floats


class Scratch(NamedTuple):
    """Work arrays, with the lanes as their last axis."""

    columns: Floats
    rows: Floats
    coefficients: Floats
    matrices: Floats
    answers: Floats  # the bound, the error and the number of iterations


class _Point(NamedTuple):
    s: Lanes
    t: Lanes
    z: Lanes
    v: Lanes
    g: Lanes
    curvature: Lanes
    is_free: Lanes  # 0 for a fixed variable, which has s = t = 1 and z = v = 0
    over_s: Lanes
    over_t: Lanes
    d: Lanes
    dx: Lanes
    dz: Lanes
    dv: Lanes
    w: Lanes  # on its way into a product with A, or out of one with Aᵀ
    y: Lanes
    dy: Lanes
    b: Lanes  # the target of A s
    coefficients: Lanes


def solve_blocks(
    problems: StackedProblems,
    pattern: SparsePattern,
    blocks: Ints,
    tolerance: float,
    scratch: Scratch,
    values: Floats,
    answers: Floats,
) -> None:
    """Solve the homes in each row of `blocks`, and fill their rows of `values` and `answers`."""
    columns, width = scratch.columns, values.shape[1]
    for block in range(len(blocks)):
        for lane in range(blocks.shape[1]):
            home = blocks[block, lane]
            for j in span(0, problems.lower.shape[1]):
                columns[0, j, lane] = problems.lower[home, j]
                columns[1, j, lane] = problems.upper[home, j]
                columns[2, j, lane] = problems.cost[home, j]
                columns[3, j, lane] = problems.curvature[home, j]
            for j in span(0, problems.coefficients.shape[1]):
                scratch.coefficients[j, lane] = problems.coefficients[home, j]
            for i in span(0, problems.target.shape[1]):
                scratch.rows[0, i, lane] = problems.target[home, i]
        _solve_block(pattern, tolerance, scratch)
        for lane in range(blocks.shape[1]):
            for j in span(0, width):
                values[blocks[block, lane], j] = columns[4, j, lane]
            for j in span(0, answers.shape[1]):
                answers[blocks[block, lane], j] = scratch.answers[j, lane]


def _solve_block(pattern: SparsePattern, tolerance: float, scratch: Scratch) -> None:
    c, r, matrices = lanes(scratch.columns), lanes(scratch.rows), lanes(scratch.matrices)
    lower, upper, cost, target, answers = c[0], c[1], c[2], r[0], lanes(scratch.answers)
    at = _Point(
        c[4], c[5], c[6], c[7], c[8], c[3], c[9], c[10], c[11], c[12], c[13], c[14], c[15], c[16],
        r[1], r[2], r[3], lanes(scratch.coefficients),
    )  # fmt: skip
    scale, pairs = _start(pattern, at, lower, upper, cost, target)
    is_open, error, iterations = spread(1.0), spread(0.0), spread(0.0)
    primal_step, dual_step = spread(0.0), spread(0.0)
    for iteration in range(_MOST_ITERATIONS + 1):
        gap, error = _advance(at, primal_step, dual_step)
        if in_any(if_below(error, tolerance, is_open, 0.0)) or iteration == _MOST_ITERATIONS:
            error = if_below(_row_error(pattern, at), _ROW_TOLERANCE, error, 1 / _TINY)
            is_open = if_below(error, tolerance, 0.0, is_open)
            if not in_any(is_open) or iteration == _MOST_ITERATIONS:
                break
        iterations = iterations + is_open
        factorise(pattern, at.coefficients, at.d, matrices[0], matrices[1])
        _newton(pattern, at, matrices[1])
        share = _predicted_gap(at, gap) / gap
        _aim(at, share * share * share * gap / pairs)
        _newton(pattern, at, matrices[1])
        primal_step, dual_step = _step_lengths(at, gap / pairs)
        primal_step, dual_step = is_open * primal_step, is_open * dual_step
    bound, rounding = _dual_function(pattern, at, lower, upper, cost, target, scale)
    answers[0], answers[2] = bound - rounding, iterations
    answers[1] = if_below(rounding, _MOST_ROUNDING * scale, error, 1 / _TINY)
    for j in span(0, len(lower)):
        inside = if_below(at.s[j], at.t[j], lower[j] + at.s[j], upper[j] - at.t[j])
        at.s[j] = if_below(0.0, at.is_free[j], inside, lower[j])


def _start(
    pattern: SparsePattern, at: _Point, lower: Lanes, upper: Lanes, cost: Lanes, target: Lanes
) -> tuple[Lanes, Lanes]:
    """Begin in the middle of the box. Returns the unit of cost, and the number of slacks."""
    scale, pairs = spread(_TINY), spread(_TINY)
    for j in span(0, len(lower)):
        at.is_free[j] = if_below(upper[j] - lower[j], _LEAST_WIDTH, 0.0, 1.0)
        size = larger(larger(cost[j], -cost[j]), at.curvature[j])
        scale = larger(scale, largest(at.is_free[j] * size))
        pairs = pairs + summed(2.0 * at.is_free[j])
    over_scale = 1.0 / scale
    for j in span(0, len(lower)):
        is_free = at.is_free[j]
        half = if_below(0.0, is_free, 0.5 * (upper[j] - lower[j]), 1.0)
        at.s[j] = at.t[j] = half
        at.w[j] = lower[j] + is_free - 1.0
        at.curvature[j] = is_free * over_scale * at.curvature[j]
        g = is_free * over_scale * cost[j] + at.curvature[j] * (lower[j] + half)
        least = is_free * _FIRST_PRODUCT / half
        at.g[j], at.z[j], at.v[j] = g, larger(g, 0.0) + least, larger(-g, 0.0) + least
        at.dx[j] = at.dz[j] = at.dv[j] = spread(0.0)
    for i in span(0, len(target)):
        at.b[i] = target[i]
        at.y[i] = at.dy[i] = spread(0.0)
    subtract_product(at.b, pattern.by_row, pattern.row_waves, at.coefficients, at.w)
    return scale, pairs


def _advance(at: _Point, primal_step: Lanes, dual_step: Lanes) -> tuple[Lanes, Lanes]:
    """Take the step, and set up the predictor. Returns the gap, and that plus the dual error."""
    gap, error = spread(_TINY), spread(0.0)
    for i in span(0, len(at.y)):
        at.y[i] += dual_step * at.dy[i]
    for j in span(0, len(at.s)):
        moved = primal_step * at.dx[j]
        s, t = at.s[j] + moved, at.t[j] - moved
        z, v = at.z[j] + dual_step * at.dz[j], at.v[j] + dual_step * at.dv[j]
        g = at.g[j] + at.curvature[j] * moved + dual_step * at.w[j]
        over_both = 1.0 / (s * t)
        over_s, over_t = t * over_both, s * over_both
        d = at.is_free[j] / (at.curvature[j] + z * over_s + v * over_t + _REGULARISATION)
        at.s[j], at.t[j], at.z[j], at.v[j], at.g[j] = s, t, z, v, g
        at.over_s[j], at.over_t[j], at.d[j], at.w[j] = over_s, over_t, d, s - d * g
        gap = gap + summed(s * z + t * v)
        residual = at.is_free[j] * (g - z + v)
        error = larger(error, largest(larger(residual, -residual)))
    return gap, gap + error


def _row_error(pattern: SparsePattern, at: _Point) -> Lanes:
    for i in span(0, len(at.b)):
        at.dy[i] = at.b[i]
    subtract_product(at.dy, pattern.by_row, pattern.row_waves, at.coefficients, at.s)
    error = spread(0.0)
    for i in span(0, len(at.b)):
        error = larger(error, largest(larger(at.dy[i], -at.dy[i])))
    return error


def _newton(pattern: SparsePattern, at: _Point, factors: Lanes) -> None:
    """From the slacks w that the step would reach with dy = 0, find dy. Then w is -Aᵀdy."""
    for i in span(0, len(at.b)):
        at.dy[i] = at.b[i]
    subtract_product(at.dy, pattern.by_row, pattern.row_waves, at.coefficients, at.w)
    substitute(pattern, factors, at.dy)
    for j in span(0, len(at.w)):
        at.w[j] = spread(0.0)
    subtract_product(at.w, pattern.by_column, pattern.column_waves, at.coefficients, at.dy)


def _predicted_gap(at: _Point, gap: Lanes) -> Lanes:
    """The gap after the longest step towards μ = 0. dz and dv get the step's second-order terms."""
    primal, dual, linear, square = spread(1.0), spread(0.0), spread(0.0), spread(0.0)
    for j in span(0, len(at.s)):
        dx = -at.d[j] * (at.w[j] + at.g[j])
        rise, fall = dx * at.over_s[j], dx * at.over_t[j]
        primal = larger(primal, largest(larger(-rise, fall)))
        dual = larger(dual, largest(larger(rise, -fall)))
        by_z, by_v = dx * at.z[j], dx * at.v[j]
        at.dz[j], at.dv[j] = by_z + by_z * rise, by_v * fall - by_v
        linear = linear + summed(by_z - by_v)
        square = square + summed(at.dz[j] + at.dv[j])
    primal, dual = 1.0 / primal, 1.0 / (1.0 + dual)
    return larger(gap + primal * linear - dual * (gap + linear) - primal * dual * square, 0.0)


def _aim(at: _Point, product: Lanes) -> None:
    """Set up the corrector, which aims at s z = t v = `product`."""
    for j in span(0, len(at.s)):
        wanted = product * at.is_free[j]
        at.dz[j] = (wanted + at.dz[j]) * at.over_s[j]
        at.dv[j] = (wanted + at.dv[j]) * at.over_t[j]
        at.w[j] = at.s[j] - at.d[j] * (at.g[j] - at.dz[j] + at.dv[j])


def _step_lengths(at: _Point, mean_product: Lanes) -> tuple[Lanes, Lanes]:
    """Complete the corrector's direction, and say how far it may be followed."""
    primal, dual = spread(_TINY), spread(_TINY)
    for j in span(0, len(at.s)):
        z, v = at.z[j], at.v[j]
        dx = at.d[j] * (at.dz[j] - at.dv[j] - at.g[j] - at.w[j])
        rise, fall = dx * at.over_s[j], dx * at.over_t[j]
        dz, dv = at.dz[j] - z - z * rise, at.dv[j] - v + v * fall
        at.dx[j], at.dz[j], at.dv[j] = dx, dz, dv
        primal = larger(primal, largest(larger(-rise, fall)))
        dual = larger(dual, largest(-smaller(dz * v, dv * z) / (z * v + _TINY)))
    share = 1.0 - smaller(larger(mean_product, 1e-4), 0.01)
    return smaller(share / primal, 1.0), smaller(share / dual, 1.0)


def _dual_function(
    pattern: SparsePattern,
    at: _Point,
    lower: Lanes,
    upper: Lanes,
    cost: Lanes,
    target: Lanes,
    scale: Lanes,
) -> tuple[Lanes, Lanes]:
    """Its value, and how far rounding may have moved that. `cost` becomes the reduced cost."""
    bound, size, terms = spread(0.0), spread(0.0), pattern.by_column
    for i in span(0, len(target)):
        at.y[i] = scale * at.y[i]
        bound = bound + summed(target[i] * at.y[i])
    for j in span(0, len(cost)):
        at.w[j] = larger(upper[j], -lower[j])
    for entry in span(0, terms.shape[1]):
        term = at.w[terms[0, entry]] * at.coefficients[terms[1, entry]] * at.y[terms[2, entry]]
        size = size + summed(larger(term, -term))
    subtract_product(cost, terms, pattern.column_waves, at.coefficients, at.y)
    for j in span(0, len(cost)):
        bound = bound + summed(smaller(cost[j] * lower[j], cost[j] * upper[j]))
    return bound, _ROUNDING * size
