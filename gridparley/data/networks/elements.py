"""What a network file holds, in the same terms for every format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from protocol.common.errors import InputError

MAX_BUSES = 20_000
MAX_ROWS = 5 * MAX_BUSES  # in any one table
LOWEST_NOMINAL_V = 50
MAX_NAME_CHARS = 80
LARGEST = 1e60  # a source's short-circuit power is huge where it is meant to be ideal


@dataclass(frozen=True)
class ElementRow:
    """One row of a file's table. Its errors name the table, the row and the column."""

    table: str
    index: int
    cells: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The row's own name, or else its index."""
        name = self.cells.get("name")
        text = str(name) if isinstance(name, str | int) else ""
        printable = "".join(each if each.isprintable() else " " for each in text[:MAX_NAME_CHARS])
        return printable.strip() or str(self.index)

    def __str__(self) -> str:
        own = "" if self.name == str(self.index) else f" ({self.name!r})"
        return f"{self.table} {self.index}{own}"

    def has(self, key: str) -> bool:
        """Whether the cell is there, and is neither empty nor NaN."""
        value = self.cells.get(key)
        return value == value and value not in (None, "", "nan", "NaN")

    def number(self, key: str, default: float | None = None) -> float:
        """A cell's number. Without a `default`, the cell must be there."""
        if not self.has(key):
            if default is None:
                raise InputError(f"{self} has no {key}; add it")
            return default
        try:
            value = float(self.cells[key])
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not abs(value) <= LARGEST:
            given = repr(self.cells[key])[:40]
            raise InputError(f"{self}: {key} must be a finite number, not {given}; correct it")
        return value

    def positive(self, key: str, default: float | None = None) -> float:
        """A cell's number, which must be above zero."""
        if (value := self.number(key, default)) <= 0:
            raise InputError(f"{self}: {key} must be above 0, not {value:g}; correct it")
        return value

    def whole(self, key: str, default: int | None = None) -> int:
        """A cell's whole number."""
        if (value := self.number(key, default)) % 1:
            raise InputError(f"{self}: {key} must be a whole number, not {value:g}; correct it")
        return int(value)

    def is_on(self, key: str, *, default: bool = True) -> bool:
        """A cell's truth value."""
        return bool(self.number(key, float(default)))


class FileBus(NamedTuple):
    """A bus, with its nominal voltage between phases and perhaps a place on a map."""

    row: ElementRow
    nominal_v: float
    position: tuple[float, float] | None = None


class FilePiece(NamedTuple):
    """A line, transformer, source or shunt in service, as power-grid-model's `kind`.

    `values` are its attributes there, without its id, buses and status.
    """

    row: ElementRow
    kind: str
    buses: tuple[int, ...]
    values: dict[str, float]


class FileLoad(NamedTuple):
    """A load or a generator in service, and the complex power that it takes on each phase."""

    row: ElementRow
    bus: int
    kva: tuple[complex, ...]


@dataclass
class NetworkElements:
    """A file's elements. Buses are known by their index in the file.

    `couplers` are the closed switches and links, each of which makes two buses one.
    """

    buses: dict[int, FileBus] = field(default_factory=dict)
    pieces: list[FilePiece] = field(default_factory=list)
    couplers: list[FilePiece] = field(default_factory=list)
    loads: list[FileLoad] = field(default_factory=list)
    generators: list[FileLoad] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_buses(self, buses: list[FileBus]) -> None:
        """Take the file's buses, whose indices must differ."""
        if len(buses) > MAX_BUSES:
            raise InputError(
                f"it has {len(buses):,} buses, and the limit is {MAX_BUSES:,}; keep only the "
                "feeder that the homes are on"
            )
        for bus in buses:
            if bus.nominal_v < LOWEST_NOMINAL_V:
                raise InputError(
                    f"{bus.row} has a nominal voltage of only {bus.nominal_v:g} V; give u_rated in "
                    "volts (power-grid-model), or vn_kv in kilovolts (pandapower)"
                )
            if self.buses.setdefault(bus.row.index, bus) is not bus:
                raise InputError(f"{bus.row} is there twice; give each its own number")

    def buses_of(self, row: ElementRow, *keys: str) -> tuple[int, ...]:
        """The buses that a row names under `keys`."""
        for key in keys:
            if (bus := row.whole(key)) not in self.buses:
                raise InputError(f"{row}: {key} is {bus}, but there is no such bus; correct it")
        return tuple(row.whole(key) for key in keys)


def check_rows(table: str, count: int) -> None:
    """Refuse a table that is too long."""
    if count > MAX_ROWS:
        raise InputError(
            f"its table {table!r} has {count:,} rows, and the limit is {MAX_ROWS:,}; keep only the "
            "feeder that the homes are on"
        )


def unsupported(row: ElementRow) -> InputError:
    """The error for an element that the network's model has no place for."""
    return InputError(
        f"{row} is of a kind that is not supported; take it out of service, or replace it with "
        "lines, two-winding transformers, shunts and loads"
    )
