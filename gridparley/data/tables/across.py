"""Columns that are named by a time, a date or a period's number, so that time runs across."""

import re
from collections import defaultdict

from gridparley.data import words
from gridparley.data.tables.table import Table, cell_type
from gridparley.data.times.dates import DAY_SECONDS
from gridparley.data.times.stamps import parse_stamp, split_range

FEWEST_PERIODS = 12
_NUMBERED = re.compile(r"(\D*?) ?(\d{1,6}) ?[ab]?")
_PERIOD_PREFIX = re.compile(r"(h|hh|he|hr|v|t|p|q|qh|x|kwh|value|uur|ora)?")


def columns_named_by_time(table: Table, dated: bool) -> dict[int, str]:
    """Times of day if the rows are `dated`, and otherwise dates with their times."""
    labels = _labels(table)
    wanted = "time" if dated else "date"
    named = {column: label for column, label in labels.items() if cell_type(label) == wanted}
    if len(named) < FEWEST_PERIODS and not 1 < len(named) == len(labels):
        return {}
    return _with_closing_midnight(named) if dated else named


def numbered_columns(table: Table) -> dict[int, str]:
    """Such as H01 to H24, or V001 to V672, each with its number."""
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for column, label in _labels(table).items():
        if match := _NUMBERED.fullmatch(words.fold(label)):
            families[match[1]][column] = match[2]
    prefix, family = max(families.items(), key=lambda item: len(item[1]), default=("", {}))
    timelike = any(p.search(prefix) for p in (words.HOUR, words.PERIOD))
    is_periods = len(family) >= FEWEST_PERIODS and (timelike or _PERIOD_PREFIX.fullmatch(prefix))
    return family if is_periods else {}


def _labels(table: Table) -> dict[int, str]:
    """The value columns' names, without words before a time or brackets after it."""
    return {
        column: re.sub(r"^[^\d(]*(?=\d\d?:)| ?[(\[].*", "", table.header[column])
        for column, cells in enumerate(table.types)
        if cells in ("number", "blank")
    }


def _with_closing_midnight(named: dict[int, str]) -> dict[int, str]:
    """In 0:30, 1:00, ..., 23:30, 0:00 each column is named by its end."""
    columns = list(named)
    stamps = [parse_stamp(split_range(label)[0]) for label in named.values()]
    seconds = [stamp.seconds or 0 for stamp in stamps if stamp]
    for edge, neighbour in ((0, 1), (-1, -2)):
        if seconds[edge] == 0 and seconds[neighbour] == max(seconds) > DAY_SECONDS / 2:
            return named | {columns[edge]: "24:00"}
    return named
