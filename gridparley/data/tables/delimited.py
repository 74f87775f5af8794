"""A CSV file's separator and rows, read as a stream."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, islice
from pathlib import Path
from typing import TYPE_CHECKING

from gridparley.data.limits import MAX_COLUMNS, MAX_LINE_CHARS, MAX_TABLE_BYTES
from gridparley.data.tables.heading import find_heading
from gridparley.data.tables.table import SAMPLE_ROWS, Row, Table
from gridparley.data.text import open_text
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

_HEAD_CHARS = 300_000
_FEWEST_HEAD_LINES = 20
_MOST_RECORD_LINES = 10
# Each with a sign of it. A comma before a digit may be a decimal mark, so it counts last.
_SEPARATORS = (("\t", "\t"), (";", ";"), (",", r",[^ \d]"), ("|", r"\|"), (",", ","))


class DelimitedFile:
    """A text file of separated values. `head` holds its first rows."""

    def __init__(self, path: Path) -> None:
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
        head = zip(self._records, self.head, strict=True)
        filled = {line: row for line, row in head if any(map(str.strip, row))}
        if not filled:
            raise InputError("it is empty; export the data again")
        lines, rows = list(filled), list(filled.values())
        heading = find_heading(rows)
        width, skip_lines = len(heading.header), lines[heading.rows]
        table = Table(
            syntax="csv",
            header=heading.header,
            title=heading.title,
            sample=[(row + [""] * width)[:width] for row in rows[heading.rows :]],
            rows=partial(self.rows, skip_lines),
            place=partial(self.place, skip_lines),
            usual_decimal=None if self.separator == ";" else "point",
        )
        return table.on_day(heading.date) if heading.date else table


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
