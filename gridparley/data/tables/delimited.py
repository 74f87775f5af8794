"""A CSV file's separator and rows, read as a stream."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, islice
from pathlib import Path
from typing import TYPE_CHECKING

from gridparley.data.limits import MAX_COLUMNS, MAX_HOMES, MAX_LINE_CHARS, MAX_TABLE_BYTES
from gridparley.data.readings import too_many_homes
from gridparley.data.tables.heading import table_under_heading
from gridparley.data.tables.table import SAMPLE_ROWS, Row, Table, cell_type
from gridparley.data.text import Content, open_text
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

_HEAD_CHARS = 300_000
_FEWEST_HEAD_LINES = 20
_MOST_RECORD_LINES = 10
_PLAIN_NUMBER = re.compile(r"[-+.,\d]+")
# Each with a sign of it. A comma before a digit may be a decimal mark, so it counts last.
_SEPARATORS = (("\t", "\t"), (";", ";"), (",", r",[^ \d]"), ("|", r"\|"), (",", ","))


class DelimitedFile:
    """A text file of separated values. `head` holds its first rows."""

    def __init__(self, path: Path | Content) -> None:
        self._path = path
        self._records = _whole_records(self._first_lines())
        texts = list(self._records.values())
        self.separator = _separator(texts)
        try:
            self.head: list[Row] = [next(self._reader([text], strict=False), []) for text in texts]
        except csv.Error:
            raise InputError("its lines are too long for a table; export it as CSV") from None
        if max(map(len, self.head), default=0) > MAX_COLUMNS:
            raise InputError(f"it has over the limit of {MAX_COLUMNS:,} columns; split it")

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        size = 0
        for line in islice(self._lines(), SAMPLE_ROWS):
            if len(line) == MAX_LINE_CHARS:
                raise InputError(
                    f"line {len(lines) + 1} is over the limit of {MAX_LINE_CHARS:,} characters; "
                    "export the data with a row for each time"
                )
            lines.append(line)
            size += len(line)
            if size > (_HEAD_CHARS if len(lines) >= _FEWEST_HEAD_LINES else MAX_LINE_CHARS * 2):
                break
        return lines

    def _lines(self) -> Iterator[str]:
        with open_text(self._path, MAX_TABLE_BYTES) as stream:
            yield from iter(partial(stream.readline, MAX_LINE_CHARS), "")

    def _reader(self, lines: Iterator[str] | list[str], strict: bool = True) -> "Reader":
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)

    def rows(self, skip_lines: int = 0) -> Iterator[Row]:
        """Read the rows anew, after so many lines."""
        reader = self._reader(islice(self._lines(), skip_lines, None))
        try:
            yield from reader
        except csv.Error as error:
            raise InputError(
                f"line {skip_lines + reader.line_num} cannot be read as CSV ({error}); "
                "look for a stray quotation mark there or above"
            ) from None

    def place(self, skip_lines: int, row: int) -> str:
        """The line of a row of `rows(skip_lines)`, for a message."""
        reader = self._reader(islice(self._lines(), skip_lines, None))
        next(islice(reader, row, None))
        return f"line {skip_lines + reader.line_num}"

    def table(self) -> Table:
        """The table under whatever title the file has."""
        head = dict(zip(self._records, self.head, strict=True))
        _check_homes(self.head)
        usual_decimal = None if self.separator == ";" else "point"
        return table_under_heading("csv", head, self.rows, self.place, usual_decimal)


def _check_homes(head: Sequence[Row]) -> None:
    """Refuse too many homes as columns before any time goes into telling what each one holds."""
    for row in head:
        if len(row) > MAX_HOMES + 1 and "date" in map(cell_type, row[:5]):
            homes = sum(map(bool, map(_PLAIN_NUMBER.fullmatch, row)))
            if homes > MAX_HOMES:
                raise too_many_homes(homes)


def _whole_records(lines: Sequence[str]) -> dict[int, str]:
    """By their first line. A quote that is not closed soon is a title's, and joins no lines."""
    records, first = {}, 0
    while first < len(lines):
        quotes = accumulate(line.count('"') for line in lines[first : first + _MOST_RECORD_LINES])
        length = next((taken for taken, count in enumerate(quotes, 1) if count % 2 == 0), 1)
        records[first] = "".join(lines[first : first + length])
        first += length
    return records


def _separator(lines: Sequence[str]) -> str:
    filled = [line for line in lines if line.strip()]
    numeric = [line for line in filled if any(map(str.isdigit, line))] or filled
    body = [re.sub(r'"[^"]*"', "_", line).strip(" \n") for line in numeric]
    for separator, pattern in _SEPARATORS:
        if 2 * sum(bool(re.search(pattern, line)) for line in body) > len(body):
            return separator
    # A date and a time with a space between them are two columns, which works as well as one.
    spaced = body and all(len(line.split()) > 1 for line in body[len(body) // 2 :])
    return " " if spaced else ","
