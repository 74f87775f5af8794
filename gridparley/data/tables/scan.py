"""One pass over a table's rows that keeps only what is needed, as arrays."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice
from operator import itemgetter
from typing import Generic, TypeVar

import numpy as np

from gridparley.data.limits import MAX_INTERVALS, MAX_READINGS
from gridparley.data.readings import Codes
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.table import Row, Table
from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError

Label = TypeVar("Label")
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\0\u200b\ufeff]")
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
