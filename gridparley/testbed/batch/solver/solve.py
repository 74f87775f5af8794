"""Run the kernel on a stack of problems: compiled if numba is installed, and else by NumPy."""

import math
import os
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from gridparley.testbed.batch.solver import interior_point
from gridparley.testbed.batch.solver.interior_point import Scratch, StackedProblems
from gridparley.testbed.batch.solver.pattern import SparsePattern, analysed
from protocol.common.arrays import Bools, Floats

_CACHE_LINE = 8  # in numbers


class StackedSolutions(NamedTuple):
    """A row for each home. A bound is true even where the home is not solved."""

    values: Floats
    bounds: Floats
    is_solved: Bools
    iterations: Floats


def has_numba() -> bool:
    """Whether the extra `fast` is installed, and not switched off. Asking does not import it."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0" and find_spec("numba") is not None


@cache
def compiled_kernel() -> tuple[Callable[..., None], int] | None:
    """The compiled kernel and its number of lanes; None if numba cannot be imported."""
    if not has_numba():
        return None
    try:
        from gridparley.testbed.batch.solver import compiled
    except ImportError:  # as when NumPy is newer than numba allows
        return None
    return compiled.kernel(), compiled.WIDTH


def solve_stacked(
    problems: StackedProblems, pattern: SparsePattern, tolerance: float, kept: int
) -> StackedSolutions:
    """Solve each home's problem, and return the first `kept` variables of each.

    `tolerance` is on the duality gap, in units of a home's largest cost.
    """
    count, columns = problems.lower.shape
    kernel, width = compiled_kernel() or (interior_point.solve_blocks, max(count, 1))
    blocks = np.minimum(np.arange(math.ceil(count / width) * width), count - 1)
    # Any other layout of an array would be compiled anew.
    problems = StackedProblems(*map(np.ascontiguousarray, problems))
    scratch = Scratch(
        _aligned(interior_point.COLUMN_ARRAYS, columns, width),
        _aligned(interior_point.ROW_ARRAYS, problems.target.shape[1], width),
        _aligned(problems.coefficients.shape[1], width),
        _aligned(2, len(pattern.rows), width),
        _aligned(3, width),
    )
    values, answers = np.empty((count, kept)), np.empty((count, 3))
    with np.errstate(all="ignore"):  # the lane of a home that has no plan may overflow
        kernel(problems, pattern, blocks.reshape(-1, width), tolerance, scratch, values, answers)
    bounds, errors, iterations = answers.T
    is_finite = np.isfinite(bounds)
    is_solved = is_finite & (errors < tolerance)
    return StackedSolutions(values, np.where(is_finite, bounds, -np.inf), is_solved, iterations)


def load_kernel() -> None:
    """Compile the kernel or read it from the cache, so that forked workers need not."""
    none = np.zeros(0, dtype=np.int64)
    solve_stacked(StackedProblems(*np.zeros((6, 0, 0))), analysed(none, none, none, 0), 1.0, 0)


def _aligned(*shape: int) -> Floats:
    size = math.prod(shape)
    spare = np.empty(size + _CACHE_LINE)
    first = -spare.ctypes.data // 8 % _CACHE_LINE
    return spare[first : first + size].reshape(shape)
