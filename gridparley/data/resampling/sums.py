"""Add series, such as a meter's tariff registers, once they lie on one grid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridparley.data.resampling.grid import Grid
from protocol.common.arrays import Floats


def added(grid: Grid, home_ids: Sequence[str], notes: list[str]) -> tuple[Grid, list[str]]:
    """The grid with one row for each home, in place of one for each of its terms.

    A gap in a term is a gap in the sum, unless that term is blank whenever it does not count.
    """
    rows: dict[str, list[int]] = defaultdict(list)
    for row, home in enumerate(home_ids):
        rows[home].append(row)
    sums, idle_blanks = zip(*(_sum(grid.values[terms]) for terms in rows.values()), strict=True)
    if any(idle_blanks):
        notes.append("A series that is blank while another counts is taken as zero there.")
    duplicates = -(-grid.duplicates * len(rows) // len(home_ids))  # a repeated row counts once
    return replace(grid, values=np.array(sums), duplicates=duplicates), list(rows)


def _sum(terms: Floats) -> tuple[Floats, bool]:
    blank, counting = np.isnan(terms), np.abs(terms) > 0
    another_counts = counting.sum(axis=0) > counting
    blank_when_idle = (blank & another_counts).sum(axis=1) > (~blank & another_counts).sum(axis=1)
    idle = blank & blank_when_idle[:, None] & ~blank.all(axis=0)
    return np.where(idle, 0, terms).sum(axis=0), bool(idle.any())
