"""Which of a table's columns hold labels, which hold values, and which one names the homes."""

import re
from typing import NamedTuple

from gridparley.data import words
from gridparley.data.tables.table import PART_COLUMN, Table
from gridparley.data.tables.time_columns import TimeColumns
from gridparley.data.units import find_unit
from protocol.common.errors import InputError

AREA_PREFIX = "BZN|"  # ENTSO-E's mark of a bidding zone, in a cell or over an empty column
_IDENTIFIER_DIGITS = 11  # no meter has counted that far, even in Wh
_CODE = re.compile(r"\w[\w/ -]*")  # such as the house numbers 12, 12A and 12-1
_SERIES_NUMBER = words.any_of("channel kanal sequence direction obis geo.id ptid")


class Columns(NamedTuple):
    """The places of the columns of labels and of values, and of the one that names homes."""

    labels: list[int]
    values: list[int]
    home: int | None


def sort_columns(table: Table, when: TimeColumns) -> Columns:
    """Sort the columns that do not tell the time into labels and values."""
    labels, values = [], []
    for column, (name, cells) in enumerate(zip(table.header, table.types, strict=True)):
        if column in when.spent:
            continue
        if (
            cells == "text"
            or name == PART_COLUMN
            or (cells == "number" and _is_identifier(table, when, column))
        ):
            labels.append(column)
        elif cells == "number" or (name and not name.upper().startswith(AREA_PREFIX)):
            values.append(column)
    if not values and not when.across:
        raise InputError(
            f"none of its columns ({words.listing(table.header)}) holds plain numbers; "
            "export it again with its values"
        )
    return Columns(labels, values, _home_column(table, when, labels))


def _is_identifier(table: Table, when: TimeColumns, column: int) -> bool:
    name, cells = table.folded[column], table.cells(column)
    if not all(_CODE.fullmatch(cell) and not find_unit(cell) for cell in cells):
        return False
    if min(map(len, cells)) >= _IDENTIFIER_DIGITS or _SERIES_NUMBER.fullmatch(name):
        return True
    if when.across:
        return column == 0 or bool(words.HOME.search(name))
    measured = find_unit(name) or words.VALUE.search(name) or words.LOAD.search(name)
    one_of_many = re.search(r"\d| \w$", name)  # 'home 1' and 'home b' hold loads
    return bool(words.HOME.search(name)) and not measured and not one_of_many


def _home_column(table: Table, when: TimeColumns, labels: list[int]) -> int | None:
    named = [
        column
        for column in labels
        if words.HOME.search(table.folded[column])
        and not words.NOT_A_HOME.search(table.folded[column])
        and not _numbers_the_rows(table, when, column)
    ]
    if when.across and not when.roles:
        named = named or [column for column in labels if table.header[column] != PART_COLUMN]
    # A connection keeps its number when its meter is replaced.
    return min(named, key=lambda column: table.folded[column] in ("id", "meter"), default=None)


def _numbers_the_rows(table: Table, when: TimeColumns, column: int) -> bool:
    cells = table.cells(column)
    times = {tuple(row[place] for place in when.roles.values()) for row in table.sample}
    return len(set(cells)) == len(cells) > 2 and 2 * len(times) > len(cells)
