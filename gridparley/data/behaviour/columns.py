"""Pick a table's columns by their headings, and read them as numbers or as instants."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from gridparley.data import words
from gridparley.data.containers.parts import open_table
from gridparley.data.options import ReadOptions
from gridparley.data.tables.clock_times import NONE, read_clock_times
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.publishers import publisher_of
from gridparley.data.tables.table import Table
from gridparley.data.tables.time_columns import TimeColumns
from gridparley.data.times.zones import utc_offsets, zone_named_in
from protocol.common.arrays import Floats
from protocol.common.errors import InputError, naming
from protocol.horizon import ZoneName
from protocol.settings import Settings

MAX_ROWS = 2_000_000
_FLAG_OR_KEY = re.compile(r"give --.*, or (.*) in the scenario")


class TableFile(Settings):
    """A file's path, alone or in a table with what the file cannot tell by itself."""

    path: Path
    timezone: ZoneName | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value


class ColumnReader:
    """The rows of one file. `notes` collects what was assumed on the way."""

    def __init__(self, file: TableFile, table: Table) -> None:
        self.file, self.table = file, table
        self.notes = list(self.table.notes)
        width = len(self.table.header)
        rows = islice(self.table.rows(), MAX_ROWS + 1)
        self._rows = [row if len(row) >= width else row + [""] * width for row in rows]
        if len(self._rows) > MAX_ROWS:
            raise InputError(f"it has over the limit of {MAX_ROWS:,} rows; export a shorter span")

    def cells(self, column: int) -> list[str]:
        """Every row's text in a column."""
        return [row[column].strip() for row in self._rows]

    def numbers(self, column: int) -> Floats:
        """Every row's number in a column: NaN for none, and infinite for other text."""
        reader = NumberReader(self.file.decimal, self.table.usual_decimal)
        others = (place for place, kind in enumerate(self.table.types) if kind == "number")
        for place in (column, *others):
            reader.learn(self.table.cells(place))
        return reader.read(self.cells(column))

    def instants_s(self, columns: Sequence[TimeColumns], usual_zone: str) -> list[Floats]:
        """Seconds since 1970 in each group of time columns, and NaN where a row has none.

        The groups are read together, so that all their dates have the day in the same place.
        """
        table, first = self.table, columns[0]
        labels = [
            tuple(row[place].strip() for place in each.roles.values())
            for each in columns
            for row in self._rows
        ]
        publisher = publisher_of(table.syntax, table.folded, table.title)
        options = ReadOptions(date_order=self.file.date_order)
        times = read_clock_times(labels, first, publisher, options, self.notes)
        known = times.take(np.flatnonzero(times.readable))
        offsets_s = known.offset_seconds
        if not known.has_offsets:
            zone = first.timezone or self.file.timezone or zone_named_in(table.title)
            if zone is None:
                self.notes.append(f"It names no time zone, so {usual_zone} is assumed.")
            by_zone_s = utc_offsets(known.wall, zone or usual_zone)[0]
            offsets_s = np.where(offsets_s == NONE, by_zone_s, offsets_s)
        instants_s = np.full(len(labels), np.nan)
        instants_s[times.readable] = known.wall - offsets_s
        return np.split(instants_s, len(columns))

    def refuse(self, row: int, column: int, remedy: str) -> InputError:
        """An error that quotes one cell and names its line."""
        cell, heading = self._rows[row][column], self.table.header[column]
        return InputError(
            f"{self.table.place(row)}: {words.quote(cell)} under {words.quote(heading)} {remedy}"
        )


def choose(
    names: dict[int, str], key: str, given: str | None, patterns: Sequence[str]
) -> int | None:
    """The place of the name that was given, or else of the one that fits the earliest pattern."""
    folded = {place: words.fold(name) for place, name in names.items()}
    if given is not None:
        for place, name in folded.items():
            if name == words.fold(given):
                return place
        choices = words.listing(list(names.values()))
        raise InputError(f"{key} = {words.quote(given)} fits nothing in it; use one of {choices}")
    for pattern in patterns:
        found = [place for place, name in folded.items() if re.search(pattern, name)]
        if len(found) > 1:
            choices = words.listing([names[place] for place in found])
            raise needs(f"{choices} could each be the {key}", key, names[found[0]])
        if found:
            return found[0]
    return None


def needs(problem: str, key: str, example: str) -> InputError:
    """An error whose remedy is a key beside the file's path."""
    return InputError(f"{problem}; {_remedy(f'{key} = {words.quote(example)}')}")


@contextmanager
def reading(file: TableFile) -> Iterator[ColumnReader]:
    """Open a file. Errors name it, and ask for a key beside its path, as no flag describes it."""
    with naming(file.path):
        try:
            with open_table(file.path) as table:
                yield ColumnReader(file, table)
        except InputError as error:
            raise InputError(_FLAG_OR_KEY.sub(lambda key: _remedy(key[1]), str(error))) from None


def _remedy(setting: str) -> str:
    return f'name the file as {{ path = "...", {setting} }}'
