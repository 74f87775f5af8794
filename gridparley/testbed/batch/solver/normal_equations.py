"""Sparse products, and the factors of the normal matrix A D Aᵀ, in the words of `lanes.py`."""

from gridparley.testbed.batch.solver.lanes import Lanes, if_below, span, spread, summed
from gridparley.testbed.batch.solver.pattern import Indices, SparsePattern

_LOST_PIVOT = 1e-15  # of its diagonal entry: a smaller pivot is rounding error
_LEAST_DIAGONAL = 1e-30


def subtract_product(
    target: Lanes, terms: Indices, waves: Indices, coefficients: Lanes, vector: Lanes
) -> None:
    """Subtract the product of a matrix and `vector` from `target`."""
    for wave in range(len(waves) - 1):
        for at in span(waves[wave], waves[wave + 1]):
            target[terms[0, at]] -= coefficients[terms[1, at]] * vector[terms[2, at]]


def factorise(
    pattern: SparsePattern, coefficients: Lanes, weights: Lanes, matrix: Lanes, factors: Lanes
) -> None:
    """Put L, and the inverse of the pivots, in `factors`. `weights` is D; `matrix` is scratch.

    A row whose pivot is lost in rounding depends on those before it, and is left out (Wright,
    "Modified Cholesky Factorizations in Interior-Point Algorithms for Linear Programming").
    """
    terms, waves, starts = pattern.normal, pattern.normal_waves, pattern.starts
    for at in span(0, len(matrix)):
        matrix[at] = spread(0.0)
    for wave in range(len(waves) - 1):
        for at in span(waves[wave], waves[wave + 1]):
            product = coefficients[terms[1, at]] * coefficients[terms[2, at]]
            matrix[terms[0, at]] += product * weights[terms[3, at]]
    for row in span(0, len(starts) - 1):
        factors[row] = _LOST_PIVOT * matrix[row] + _LEAST_DIAGONAL
    terms, waves = pattern.updates, pattern.update_waves
    for column in range(len(starts) - 1):
        inverse = if_below(factors[column], matrix[column], 1.0 / matrix[column], 0.0)
        factors[column] = inverse
        for at in span(starts[column], starts[column + 1]):
            factors[at] = matrix[at] * inverse
        for at in span(waves[column], waves[column + 1]):
            matrix[terms[0, at]] -= factors[terms[1, at]] * matrix[terms[2, at]]


def substitute(pattern: SparsePattern, factors: Lanes, vector: Lanes) -> None:
    """Solve the normal equations, with `vector` as their right side and then as the solution."""
    starts, rows = pattern.starts, pattern.rows
    for column in range(len(starts) - 1):
        known = vector[column]
        for at in span(starts[column], starts[column + 1]):
            vector[rows[at]] -= factors[at] * known
    for column in range(len(starts) - 2, -1, -1):
        value = vector[column] * factors[column]
        for at in span(starts[column], starts[column + 1]):
            value = value - summed(factors[at] * vector[rows[at]])
        vector[column] = value
