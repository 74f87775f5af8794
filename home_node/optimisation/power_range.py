"""What a home's devices can do to its meter, slot by slot."""

from dataclasses import dataclass

import numpy as np

from home_node.optimisation.program import Matrix, Rows, SoftBound
from protocol.common.arrays import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class PowerRange:
    """The least and the most that each entry of the devices' power can add to the load."""

    power: Matrix
    fixed_kw: Floats
    lowest_kw: Floats
    highest_kw: Floats

    @classmethod
    def of(cls, power: Matrix, fixed_kw: Floats, bounds: Floats) -> "PowerRange":
        ends = power.values * bounds[:, power.columns]
        return cls(power, fixed_kw, ends.min(axis=0), ends.max(axis=0))

    def least_kw(self, entries: Bools | bool = True) -> Floats:
        return self.fixed_kw + self._by_slot(self.lowest_kw * entries)

    def most_kw(self) -> Floats:
        return self.fixed_kw + self._by_slot(self.highest_kw)

    def limits(self, lowest_kw: Floats, highest_kw: Floats, hours: float) -> list[SoftBound]:
        """The connection's limits, less those out of reach, which would only slow the solvers."""
        over = np.flatnonzero(self.most_kw() > highest_kw)
        under = np.flatnonzero(self.least_kw() < lowest_kw)
        none = np.full(self.power.height, np.inf)
        limits = [
            SoftBound("import_limit_kw", over, -none[over], highest_kw[over], hours, True),
            SoftBound("export_limit_kw", under, lowest_kw[under], none[under], hours, True),
        ]
        return [limit for limit in limits if len(limit.variables)]

    def within_consumption(self, supplies: Bools, slots: Ints) -> Rows:
        """Rows that keep these entries from giving more than the rest of the home consumes."""
        power, consumes = self.power, self.lowest_kw >= 0
        kept = (supplies | consumes) & np.isin(power.rows, slots)
        rows = np.searchsorted(slots, power.rows[kept])
        matrix = Matrix(rows, power.columns[kept], power.values[kept], len(slots))
        either_way_kw = self._by_slot(np.maximum(self.highest_kw, 0) * ~consumes)
        other_kw = np.maximum(self.fixed_kw, 0) + either_way_kw
        return Rows(matrix, -other_kw[slots], np.full(len(slots), np.inf))

    def _by_slot(self, values: Floats) -> Floats:
        return np.bincount(self.power.rows, values, self.power.height).astype(float, copy=False)
