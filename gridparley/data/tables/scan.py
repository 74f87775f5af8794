"""One pass over a table's rows that keeps what is needed as arrays, and which rows hold data."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice, takewhile
from operator import itemgetter
from typing import Generic, TypeVar

import numpy as np

from gridparley.data import words
from gridparley.data.limits import FIRST_YEAR, LAST_YEAR, MAX_INTERVALS, MAX_READINGS, MAX_VALUE
from gridparley.data.readings import Codes
from gridparley.data.tables.clock_times import ClockTimes
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.table import Row, Table, cell_type
from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError

Label = TypeVar("Label")
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\0\u200b\ufeff]")
_MOST_TITLE_ROWS = 20
_CHUNK_CELLS = 6000  # small enough to stay in the processor's cache


@dataclass
class Coded(Generic[Label]):
    """A column as the few labels that it has, and each row's index into them."""

    labels: list[Label]
    codes: Codes

    def present(self, rows: Bools) -> list[int]:
        """The codes that some of these rows have."""
        codes: list[int] = np.flatnonzero(np.bincount(self.codes[rows])).tolist()
        return codes

    def renamed(self, names: Sequence[str]) -> "Coded[str]":
        """With a new name for each label. Those whose new names are the same are joined."""
        codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
        return Coded(list(codes), np.array([codes[name] for name in names], np.int32)[self.codes])


@dataclass
class Scan:
    """Every row's time cells, labels (by column) and values."""

    times: Coded[tuple[str, ...]]
    texts: dict[int, Coded[str]]
    values: Floats  # a row for each of the table's, a column for each that was asked for


class _Coder(Generic[Label]):
    def __init__(self) -> None:
        self._codes: dict[Label, int] = defaultdict(count().__next__)
        self._chunks: list[Codes] = []

    def add(self, labels: Iterator[Label]) -> None:
        self._chunks.append(np.fromiter(map(self._codes.__getitem__, labels), np.int32))
        if len(self._codes) > MAX_INTERVALS:
            raise InputError(
                f"a column has over {MAX_INTERVALS:,} different times or labels; split the file"
            )

    def finish(self) -> Coded[Label]:
        return Coded(list(self._codes), np.concatenate(self._chunks))


def scan(
    table: Table,
    time_columns: Sequence[int],
    text_columns: Sequence[int],
    value_columns: Sequence[int],
    numbers: NumberReader,
) -> Scan:
    """Read the given columns of every row."""
    times = _Coder[tuple[str, ...]]()
    texts = {column: _Coder[str]() for column in text_columns}
    values: list[Floats] = []
    rows, done = table.rows(), 0
    while chunk := list(islice(rows, 1 + _CHUNK_CELLS // len(table.header))):
        _fit_to_header(table, chunk, done)
        done += len(chunk)
        if done * len(value_columns) > MAX_READINGS:
            raise InputError(f"it has over the limit of {MAX_READINGS:,} readings; split it")
        times.add(_pick(chunk, time_columns))
        for column, coder in texts.items():
            coder.add(map(itemgetter(column), chunk))
        values.append(numbers.read(list(chain.from_iterable(_pick(chunk, value_columns)))))
    return Scan(
        times.finish(),
        {column: _trimmed(coder.finish()) for column, coder in texts.items()},
        np.concatenate(values).reshape(done, -1),
    )


def _pick(rows: list[Row], columns: Sequence[int]) -> Iterator[tuple[str, ...]]:
    if len(columns) > 1:
        return map(itemgetter(*columns), rows)
    return zip(map(itemgetter(*columns), rows)) if columns else (() for _ in rows)


def _fit_to_header(table: Table, chunk: list[Row], first_row: int) -> None:
    width = len(table.header)
    if set(map(len, chunk)) == {width}:
        return
    for index, row in enumerate(chunk, first_row):
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{table.place(index)} has {len(row)} fields but the header has {width}; "
                "put quotes around any value that holds the separator, such as a decimal comma"
            )
        row.extend([""] * (width - len(row)))


def _trimmed(column: Coded[str]) -> Coded[str]:
    """Labels that look the same are the same, with or without a spreadsheet's ="..." around."""
    names = (unicodedata.normalize("NFC", _UNSEEN.sub("", label)) for label in column.labels)
    return column.renamed([" ".join(x.split()).removeprefix('="').strip('"') for x in names])


def timed_rows(table: Table, body: Scan, times: ClockTimes, notes: list[str]) -> Bools:
    """The rows whose time can be read. Any other with a number must be a total or a footer."""
    labels, codes = body.times.labels, body.times.codes
    is_data: Bools = np.asarray(times.readable.reshape(len(labels), -1).all(axis=1))[codes]
    untimed = ~is_data & np.isfinite(body.values).any(axis=1)
    data_end = len(is_data) - int(is_data[::-1].argmax())
    is_total = _totals(body, list(body.texts))
    if times.whole_days is not None and len(times.whole_days) == len(labels):
        is_total |= times.whole_days[codes]
    for row in np.flatnonzero(untimed & ~is_total).tolist():
        text = " ".join(labels[codes[row]]).strip()
        is_footer = row >= data_end and not any(map(str.isdigit, text))
        # A word in place of a day's hour, such as 'Baseload', marks a figure for the whole day.
        is_summary = {"date", "text"} == set(map(cell_type, labels[codes[row]])) and any(
            cell.strip() and not any(map(str.isdigit, cell)) for cell in labels[codes[row]]
        )
        if (
            not (is_footer or is_summary)
            and not _heads_a_table(table, body, row, is_data)
            and not words.TOTAL.search(words.fold(text))
        ):
            raise InputError(
                f"{table.place(row)}: {words.quote(text)} is not a date and time from "
                f"{FIRST_YEAR} to {LAST_YEAR}; correct it, or remove the row"
            )
    if untimed.any():
        notes.append(f"Left out: {words.count(untimed.sum(), 'row')} of totals or other figures.")
    return is_data


def _heads_a_table(table: Table, body: Scan, row: int, is_data: Bools) -> bool:
    """Whether a row is in the title of a stacked table, with the header repeated below it."""
    names = set(table.header) - {""}
    below = range(row + 1, min(row + _MOST_TITLE_ROWS, len(is_data)))
    return any(
        names.intersection(map(str.strip, body.times.labels[body.times.codes[each]]))
        for each in takewhile(lambda each: not is_data[each], below)
    )


def home_rows(body: Scan, home_column: int | None) -> Bools:
    """In a table with a row for each home, those that are neither empty nor totals."""
    columns = [column for column in body.texts if column in (0, home_column)]
    return _filled(body) & ~_totals(body, columns)


def listed_rows(body: Scan) -> Bools:
    """In a list of values without times, an empty row before the last value is a gap."""
    return np.logical_or.accumulate(_filled(body)[::-1])[::-1]


def check_values(table: Table, columns: Sequence[int], values: Floats, keep: Bools) -> None:
    """Refuse the first kept cell that is no number or is beyond the limit, naming its place."""
    wrong = ((values > MAX_VALUE) | (values < -MAX_VALUE)) & keep[:, None]
    if wrong.any():
        row, place = divmod(int(wrong.argmax()), len(columns))
        cell, name = table.cell(row, columns[place]), table.header[columns[place]]
        raise InputError(
            f"{table.place(row)}, column {words.quote(name)}: {words.quote(cell)} is not "
            f"a number like the others, up to {MAX_VALUE:g}; correct it, or empty the cell"
        )


def _filled(body: Scan) -> Bools:
    return np.asarray(~np.isnan(body.values).all(axis=1))


def _totals(body: Scan, columns: Sequence[int]) -> Bools:
    is_total: Bools = np.zeros(len(body.values), dtype=np.bool_)
    for coded in map(body.texts.__getitem__, columns):
        # Without their numbers, the names of many homes are folded once.
        stems = (label.rstrip("0123456789") for label in coded.labels)
        totals = [bool(words.TOTAL.match(words.fold(stem))) for stem in stems]
        is_total |= np.array(totals)[coded.codes]
    return is_total
