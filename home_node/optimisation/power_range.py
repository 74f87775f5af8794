"""What a home's devices can do to its meter, slot by slot."""

from dataclasses import dataclass

import numpy as np

from home_node.optimisation.program import Matrix, Rows, SoftBound, join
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
        """`bounds` has two rows: each variable's lower and upper bound."""
        ends = power.values * bounds[:, power.columns]
        return cls(power, fixed_kw, ends.min(axis=0), ends.max(axis=0))

    def least_kw(self, entries: Bools | bool = True) -> Floats:
        """The home's lowest load in each slot, counting only the chosen entries."""
        return self.fixed_kw + self._by_slot(self.lowest_kw * entries)

    def most_kw(self, entries: Bools | bool = True) -> Floats:
        """The home's highest load in each slot, counting only the chosen entries."""
        return self.fixed_kw + self._by_slot(self.highest_kw * entries)

    def entries_of(self, variables: list[Ints]) -> Bools:
        """Which entries belong to these variables."""
        return np.isin(self.power.columns, join(variables))

    def matrix(self, entries: Bools, slots: Ints, sign: float = 1.0) -> Matrix:
        """The power of the chosen entries, with a row for each of these sorted slots."""
        power = self.power
        kept = entries & np.isin(power.rows, slots)
        rows = np.searchsorted(slots, power.rows[kept])
        return Matrix(rows, power.columns[kept], sign * power.values[kept], len(slots))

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
        consumes = self.lowest_kw >= 0
        matrix = self.matrix(supplies | consumes, slots)
        either_way_kw = self._by_slot(np.maximum(self.highest_kw, 0) * ~consumes)
        other_kw = np.maximum(self.fixed_kw, 0) + either_way_kw
        return Rows(matrix, -other_kw[slots], np.full(len(slots), np.inf))

    def _by_slot(self, values: Floats) -> Floats:
        return np.bincount(self.power.rows, values, self.power.height).astype(float, copy=False)
