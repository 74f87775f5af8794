"""Every home's readings over a span, as arrays with a row for each home."""

from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from protocol.common.arrays import Floats
from protocol.common.database import Database
from protocol.common.errors import InputError
from utility_node.records.feeder import SlotGrid

MAX_CELLS = 40_000_000  # homes times slots: 1,100 homes for a year of quarter-hours
_ROWS_AT_ONCE = 200_000


@dataclass(frozen=True)
class MeteredHomes:
    """NaN stands where a home has no reading for the whole slot, or had no plan or price."""

    grid: SlotGrid
    homes: list[str]
    load_kw: Floats
    planned_kw: Floats
    price_per_kwh: Floats  # the negotiated price, as the home was told it

    @classmethod
    def read(cls, database: Database, grid: SlotGrid) -> Self:
        """Readings of another length than the slots are averaged over them, or spread."""
        within = "FROM readings WHERE start_s > ? AND start_s < ? AND start_s + 60 * minutes > ?"
        span = (grid.start_s - 86400, grid.end_s, grid.start_s)
        homes = sorted(name for (name,) in database.rows(f"SELECT DISTINCT member {within}", *span))
        if len(homes) * grid.count > MAX_CELLS:
            raise InputError(
                f"{len(homes):,} homes over {grid.count:,} slots are over the limit of "
                f"{MAX_CELLS:,} readings; report on a shorter span"
            )
        row_of = {name: row for row, name in enumerate(homes)}
        sums = np.zeros((4, len(homes) * grid.count))
        rows = database.each_row(
            f"SELECT member, start_s, minutes, 1, load_kw, planned_kw, price_per_kwh {within}",
            *span,
        )
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            table = np.array([row[1:] for row in batch], dtype=float)
            reading, slot, share = grid.shares(table[:, 0], table[:, 1])
            cell = np.array([row_of[row[0]] for row in batch])[reading] * grid.count + slot
            for total, values in zip(sums, table.T[2:], strict=True):
                np.add.at(total, cell, share * values[reading])
        sums[1:] /= np.where(sums[0] > 1 - 1e-6, sums[0], np.nan)
        return cls(grid, homes, *sums[1:].reshape(3, len(homes), grid.count))

    def part(self, first: int, stop: int) -> "MeteredHomes":
        """The slots from `first` to before `stop`, with the homes that have a reading in them."""
        grid = self.grid
        rows = np.flatnonzero(np.isfinite(self.load_kw[:, first:stop]).any(axis=1))
        start_s = grid.start_s + 60 * grid.minutes * first
        return MeteredHomes(
            SlotGrid(start_s, grid.minutes, stop - first, grid.timezone),
            [self.homes[row] for row in rows],
            *(
                each[rows, first:stop]
                for each in (self.load_kw, self.planned_kw, self.price_per_kwh)
            ),
        )
