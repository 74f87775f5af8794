"""A table of text, from CSV or JSON, and what a sample of its rows shows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from typing import Literal

from gridparley.data import words
from gridparley.data.tables.numbers import is_blank, is_number, unit_beside
from gridparley.data.times.stamps import parse_stamp, split_range
from gridparley.data.units import Unit, find_unit

Row = list[str]
CellType = Literal["blank", "number", "date", "time", "text"]
SAMPLE_ROWS = 200
PART_COLUMN = "(part)"  # added by the reader: the sheet or archived file that a row is from
SECTION_COLUMN = "(table)"  # likewise: which of several stacked tables


@lru_cache(maxsize=4096)
def cell_type(cell: str) -> CellType:
    """What a cell holds. A date may come with a time."""
    if is_blank(cell):
        return "blank"
    if is_number(cell):
        return "number"
    if not (stamp := parse_stamp(split_range(cell)[0])):
        return "text"
    return "time" if stamp.day is None else "date"


def column_types(rows: Sequence[Row]) -> list[CellType]:
    """What most of each column's filled cells are."""
    found: list[list[CellType]] = [[] for _ in range(max(map(len, rows)))]
    for row in rows:
        for types, cell in zip(found, row, strict=False):
            if len(types) < 9 and (each := cell_type(cell)) != "blank":
                types.append(each)
    return [max(dict.fromkeys(types), key=types.count, default="blank") for types in found]


@dataclass
class Table:
    """A header and rows of text. `rows` reads them anew at each call."""

    syntax: str  # csv, json, workbook or parquet
    header: Row
    title: str  # whatever stands above or around the table
    sample: list[Row]  # the first rows, as wide as the header
    rows: Callable[[], Iterator[Row]]
    place: Callable[[int], str]  # where a row is, for a message
    usual_decimal: str | None = "point"
    notes: tuple[str, ...] = ()

    @cached_property
    def folded(self) -> list[str]:
        """The columns' names as plain lower-case words."""
        return [words.fold(name) for name in self.header]

    @property
    def title_lines(self) -> list[str]:
        """The title, line by line."""
        return self.title.split("\n")

    @cached_property
    def types(self) -> list[CellType]:
        """What each column holds in the sample."""
        return column_types(self.sample)

    @cached_property
    def units(self) -> list[Unit | None]:
        """The unit beside each column's values, or else in its name."""
        return [
            find_unit(self.beside_values(column)) or find_unit(name)
            for column, name in enumerate(self.header)
        ]

    def beside_values(self, column: int) -> str:
        """What is written with the first number of a column, such as 'kWh' or '€'."""
        filled = (row[column] for row in self.sample if not is_blank(row[column]))
        return unit_beside(next(filled, ""))

    def cells(self, column: int) -> list[str]:
        """The sample's filled cells in a column."""
        return [row[column].strip() for row in self.sample if not is_blank(row[column])]

    def cell(self, row: int, column: int) -> str:
        """One cell's text. This reads the table up to its row, so it is for messages."""
        return next(islice(self.rows(), row, None))[column]

    def on_day(self, date: str) -> "Table":
        """With a first column of dates: this one, until a row holds only another."""

        def dated(rows: Iterable[Row]) -> Iterator[Row]:
            day = date
            for row in rows:
                filled = [cell for cell in row if cell.strip()]
                if len(filled) == 1 and cell_type(filled[0]) == "date":
                    day, row = filled[0], [""] * len(row)
                yield [day, *row]

        return replace(
            self,
            header=["date", *self.header],
            sample=list(dated(self.sample)),
            rows=lambda: dated(self.rows()),
            notes=(f"The date, {words.quote(date)}, is taken from above the table.",),
        )
