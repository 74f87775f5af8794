"""Where the data of a CSV file or a sheet starts, and which rows are header, units or title."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from gridparley.data import words
from gridparley.data.tables.publishers import header_under
from gridparley.data.tables.table import CellType, Row, Table, cell_type, column_types
from gridparley.data.units import find_currency, find_unit
from protocol.common.errors import InputError

_COLUMNS_COMPARED = 100
_MOST_COLUMNS_OF_A_DAY = 110


class Heading(NamedTuple):
    """What stands above a table's data."""

    rows: int  # above the data
    header: Row
    title: str
    date: str | None  # of one day's table that has its date only in the title


def table_under_heading(
    syntax: str,
    head: Mapping[int, Row],
    rows: Callable[[int], Iterator[Row]],
    place: Callable[[int, int], str],
    usual_decimal: str | None,
    name: str = "",
) -> Table:
    """The table in a file whose first rows, by line, are `head`.

    `rows` and `place` take the number of lines to skip as their first argument. A sheet's `name`
    may be its date.
    """
    filled = {line: row for line, row in head.items() if any(map(str.strip, row))}
    if not filled:
        raise InputError("it is empty; export the data again")
    lines, first_rows = list(filled), list(filled.values())
    heading = find_heading(first_rows, name)
    width, skip_lines = len(heading.header), lines[heading.rows]
    table = Table(
        syntax=syntax,
        header=heading.header,
        title=heading.title,
        sample=[(row + [""] * width)[:width] for row in first_rows[heading.rows :]],
        rows=partial(rows, skip_lines),
        place=partial(place, skip_lines),
        usual_decimal=usual_decimal,
    )
    return table.on_day(heading.date) if heading.date else table


def find_heading(rows: Sequence[Row], name: str = "") -> Heading:
    """`rows` are a file's first ones that are not empty."""
    types = column_types(rows[(len(rows) + 1) // 2 :] or rows)
    first = _first_data_row(rows, types)
    header, title = _header(rows[:first], rows[first:], types)
    is_one_day = "date" not in types and _has_periods(header, types)
    return Heading(first, header, title, _date_in(title, name) if is_one_day else None)


def _date_in(title: str, name: str) -> str | None:
    """The title's only date: alone on a line, in a cell, or among words. Failing that, the name."""
    lines, cells = title.split("\n"), re.split("; |\n", title)
    alone = [line for line in lines if " " not in line]
    for texts in (alone, cells, re.split(r"[;,]?\s", title), [name]):
        if dates := {text for text in texts if cell_type(text) == "date"}:
            return dates.pop() if len(dates) == 1 else None
    return None


def _has_periods(header: Row, types: Sequence[CellType]) -> bool:
    """Whether a table without dates has times of day, or numbers its hours down or across."""
    if len(header) > _MOST_COLUMNS_OF_A_DAY:
        return "time" in types
    if any(cell_type(name) == "date" for name in header):
        return False
    names = [words.fold(name) for name in header]
    counts_down = any(p.fullmatch(name) for name in names for p in (words.HOUR, words.PERIOD))
    counts_down &= not any(words.DAY.fullmatch(name) for name in names)
    return "time" in types or counts_down or _counts_up([re.sub(r"\D", "", n) for n in header])


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _first_data_row(rows: Sequence[Row], types: Sequence[CellType]) -> int:
    def fits(row: Row) -> list[CellType]:
        """The types in which a row agrees with the table; none if it mostly disagrees."""
        pairs = [
            (usual, cell_type(cell))
            for usual, cell in islice(zip(types, row, strict=False), _COLUMNS_COMPARED)
            if usual in ("number", "date", "time") and cell_type(cell) != "blank"
        ]
        agreed: list[CellType] = [usual for usual, found in pairs if usual == found]
        dated = (
            "date" in agreed
            if "date" in types[:_COLUMNS_COMPARED]
            else 2 * len(agreed) > len(pairs)
        )
        return agreed if dated else []

    for index, row in enumerate(rows):
        whole = "number" in fits(row) or ("number" not in types and fits(row))
        following = rows[index + 1 : index + 2]
        is_header = _counts_up(row) and (index == 0 or not any(map(_counts_up, following)))
        # Where hours are only numbered, a few named figures above them are no part of the table.
        is_header |= "date" not in types and types[0] != "text" == cell_type(row[0])
        if whole and not is_header and all(map(fits, following)):
            while index and fits(rows[index - 1]) and not _counts_up(rows[index - 1]):
                index -= 1
            return index - (index > 1 and _is_damaged_data(rows[index - 1], rows[index - 2], types))
    raise InputError(
        "no rows of times and numbers were found in it; export the data again as CSV, JSON or XML"
    )


def _is_damaged_data(row: Row, above: Row, types: Sequence[CellType]) -> bool:
    """Numbers under a whole row of names are data, and no header, whatever their date is like."""

    def found(cells: Row) -> set[CellType]:
        return {cell_type(c) for c, usual in zip(cells, types, strict=False) if usual == "number"}

    is_named = found(above) == {"text"} and _filled(above) >= _filled(row) > 1
    return is_named and found(row) == {"number"} and not _counts_up(row)


def _counts_up(row: Row) -> bool:
    """Whether a row is a header of numbered columns, such as id,1,2,3..."""
    numbers = [int(cell) for cell in row if cell.strip().isdecimal() and len(cell) < 9]
    return (
        len(numbers) >= max(12, _filled(row) - 5)
        and all(abs(second - first) == 1 for first, second in pairwise(numbers))
        and not any(cell_type(cell) == "date" for cell in row)
    )


def _header(
    above: Sequence[Row], data: Sequence[Row], types: Sequence[CellType]
) -> tuple[Row, str]:
    """The columns' names, with any row of units joined to them, and the text above."""
    width = sorted(map(len, data))[len(data) // 2]
    needed = [column for column, each in enumerate(types) if each == "number"]
    named = [
        index
        for index, row in enumerate(above)
        if len(row) > max(needed[:1], default=0) and 2 * _filled(row) >= len(needed)
    ]
    if not named or (_filled(above[named[-1]]) == 1 and header_under(above[named[-1]][0])):
        title = _as_text(above)
        return header_under(title) or [f"column {number + 1}" for number in range(width)], title
    index = named[-1]
    header = above[index]
    if index and _is_units_row(header, above[index - 1], types):
        index -= 1
        units = header + [""] * len(above[index])
        header = [
            f"{name} [{unit.strip(' []()')}]" if find_unit(unit) else name
            for name, unit in zip(above[index], units, strict=False)
        ]
    elif index and _is_under_groups(header, above[index - 1], types):
        index -= 1
        header = _with_groups(header, above[index])
    return [" ".join(name.split()) for name in header], _as_text(above[:index])


def _is_under_groups(row: Row, above: Row, types: Sequence[CellType]) -> bool:
    """Whether the header has two rows, of which the upper has cells merged over several columns."""
    above = above + [""] * len(row)
    cells = list(zip(above, row, types, strict=False))
    values = [name for _, name, each in cells if each == "number" and name.strip()]
    groups = [group for group, _, each in cells if each == "number" and group.strip()]
    if not groups or any(cell_type(group) != "text" for group in groups):
        return False
    return (len(groups) > 1 and len(set(values)) < len(values)) or any(
        each in ("date", "time")
        and upper.strip()
        and name.strip() in ("", upper.strip())
        and words.TIME.search(words.fold(upper))
        for upper, name, each in cells
    )


def _with_groups(row: Row, above: Row) -> Row:
    padded = [cell.strip() for cell in above] + [""] * len(row)
    groups: Iterator[str] = accumulate(padded, lambda last, cell: cell or last)
    return [
        name if group == name else f"{group} {name}"
        for group, name in zip(groups, row + [""] * (len(above) - len(row)), strict=False)
    ]


def _is_units_row(row: Row, above: Row, types: Sequence[CellType]) -> bool:
    if _filled(above) < max(2, _filled(row)) or any(
        name.strip() == "" and each == "number" for name, each in zip(above, types, strict=False)
    ):
        return False
    cells = list(zip(row, types, strict=False))
    if any(each == "date" and words.TIME.search(words.fold(cell)) for cell, each in cells):
        return False
    values = [cell for cell, each in cells if each == "number"]
    timed_above = any(words.TIME.search(words.fold(name)) for name in above)
    bracketed = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell.strip()) for cell in values)
    return bracketed or (timed_above and any(find_unit(c) or find_currency(c) for c in values))


def _as_text(rows: Sequence[Row]) -> str:
    return "\n".join("; ".join(cell.strip() for cell in row if cell.strip()) for row in rows)
