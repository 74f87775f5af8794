"""Which rows hold data, which are totals, footnotes or repeated headers, and which are wrong."""

from collections.abc import Sequence

import numpy as np

from gridparley.data import words
from gridparley.data.limits import FIRST_YEAR, LAST_YEAR, MAX_VALUE
from gridparley.data.tables.scan import Scan
from gridparley.data.tables.table import Table
from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError


def timed_rows(table: Table, body: Scan, readable: Bools, notes: list[str]) -> Bools:
    """The rows whose time is `readable`. Any other with a number must be a total or a footer."""
    labels, codes = body.times.labels, body.times.codes
    is_data: Bools = np.asarray(readable.reshape(len(labels), -1).all(axis=1))[codes]
    untimed = ~is_data & np.isfinite(body.values).any(axis=1)
    data_end = len(is_data) - int(is_data[::-1].argmax())
    for row in np.flatnonzero(untimed & ~_totals(body, list(body.texts))).tolist():
        text = " ".join(labels[codes[row]]).strip()
        is_footer = row >= data_end and not any(map(str.isdigit, text))
        if not is_footer and not words.TOTAL.search(words.fold(text)):
            raise InputError(
                f"{table.place(row)}: {words.quote(text)} is not a date and time from "
                f"{FIRST_YEAR} to {LAST_YEAR}; correct it, or remove the row"
            )
    if untimed.any():
        notes.append(f"Left out: {words.count(untimed.sum(), 'row')} of totals or other figures.")
    return is_data


def home_rows(body: Scan, home_column: int | None) -> Bools:
    """In a table with a row for each home, those that are neither empty nor totals."""
    columns = [column for column in body.texts if column in (0, home_column)]
    return _filled(body) & ~_totals(body, columns)


def listed_rows(body: Scan) -> Bools:
    """In a list of values without times, an empty row before the last value is a gap."""
    return np.logical_or.accumulate(_filled(body)[::-1])[::-1]


def check_values(table: Table, columns: Sequence[int], values: Floats, keep: Bools) -> None:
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
        totals = [bool(words.TOTAL.match(words.fold(label))) for label in coded.labels]
        is_total |= np.array(totals)[coded.codes]
    return is_total
