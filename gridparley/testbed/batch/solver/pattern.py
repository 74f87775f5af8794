"""Where the constraint matrix has entries, and the order of the arithmetic that follows from it.

The homes of a group share the pattern and differ in the values. So the symbolic Cholesky
factorisation is done once here, and the kernel only walks lists of indices.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.common.arrays import Ints

Indices = NDArray[np.uint32]


class SparsePattern(NamedTuple):
    """Lists of indices for A x, Aᵀy, the normal matrix M = A D Aᵀ and M's factors L D Lᵀ.

    A list of terms comes in waves, and no two terms of a wave have the same target. M's entries
    are its diagonal, and then those below it by column.
    """

    by_row: Indices  # terms of (row, coefficient, column)
    row_waves: Indices
    by_column: Indices  # terms of (column, coefficient, row)
    column_waves: Indices
    normal: Indices  # terms of (entry of M, coefficient, coefficient, column)
    normal_waves: Indices
    starts: Indices  # of each column's entries in M, and the end of the last
    rows: Indices  # of each entry of M
    updates: Indices  # terms of (entry, entry, entry), with a wave for each column of M
    update_waves: Indices


def analysed(rows: Ints, columns: Ints, coefficients: Ints, height: int) -> SparsePattern:
    """The pattern of a matrix with these entries. Its rows are eliminated in their own order.

    `coefficients` says where each entry's value stands in a home's table of values.
    """
    return _analysed(np.array([rows, columns, coefficients], dtype=np.int64).tobytes(), height)


@lru_cache(maxsize=128)  # the next group, and the next day, mostly have the same
def _analysed(entries: bytes, height: int) -> SparsePattern:
    table = np.frombuffer(entries, dtype=np.int64).reshape(3, -1)
    rows, columns, coefficients = table[:, np.lexsort((table[0], table[1]))]
    upper, lower = _pairs(columns)
    below = _filled(rows[upper], rows[lower], height)
    counts = [len(each) for each in below]
    entry_rows = np.array([row for each in below for row in each], dtype=np.int64)
    entry_columns = np.repeat(np.arange(height), counts)
    keys = entry_columns * height + entry_rows

    def entry(row: Ints, column: Ints) -> Ints:
        return np.where(row == column, row, height + np.searchsorted(keys, column * height + row))

    first, second = _pairs(entry_columns)
    updates = [entry(entry_rows[second], entry_rows[first]), height + first, height + second]
    products = coefficients[upper], coefficients[lower], columns[upper]
    return SparsePattern(
        *_in_waves(rows, coefficients, columns),
        *_in_waves(columns, coefficients, rows),
        *_in_waves(entry(rows[lower], rows[upper]), *products),
        _indices(np.cumsum([height, *counts])),
        _indices(np.concatenate([np.arange(height), entry_rows])),
        _indices(updates),
        _indices(np.searchsorted(entry_columns[first], np.arange(height + 1))),
    )


def _pairs(owners: Ints) -> tuple[Ints, Ints]:
    """All pairs of places i <= j that have the same owner. The owners are sorted."""
    places = np.arange(len(owners))
    counts = np.searchsorted(owners, owners, side="right") - places
    first = np.repeat(places, counts)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)


def _filled(columns: Ints, rows: Ints, height: int) -> list[list[int]]:
    """For each column of the Cholesky factor, the rows below the diagonal that it fills."""
    below: list[set[int]] = [set() for _ in range(height)]
    keys = np.unique((columns * height + rows)[rows != columns])
    for column, row in zip((keys // height).tolist(), (keys % height).tolist(), strict=True):
        below[column].add(row)
    filled = []
    for own in below:
        filled.append(ordered := sorted(own))
        if ordered:
            below[ordered[0]].update(ordered[1:])
    return filled


def _in_waves(targets: Ints, *operands: Ints) -> tuple[Indices, Indices]:
    """The terms, with each target's first in the first wave and so on; and each wave's start."""
    order = np.argsort(targets, kind="stable")
    waves = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
    terms = np.array([targets, *operands])[:, order[np.argsort(waves, kind="stable")]]
    return _indices(terms), _indices(np.cumsum([0, *np.bincount(waves)]))


def _indices(values: Any) -> Indices:
    # Unsigned, so that compiled code need not check for an index from the end.
    return np.ascontiguousarray(values, dtype=np.uint32)
