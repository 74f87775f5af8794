"""The sheets of a workbook (xlsx, xls, xlsb or ods) as tables of text."""

from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from gridparley.data.containers import library_process
from gridparley.data.containers.library_process import Corner
from gridparley.data.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS
from gridparley.data.tables.heading import table_under_heading
from gridparley.data.tables.numbers import typed_number
from gridparley.data.tables.table import SAMPLE_ROWS, Row, Table
from gridparley.data.text import Content, UnreadableError, check_size

_SPREADSHEET_DAY_ONE = datetime(1900, 1, 1)


def sheets_of(content: Content) -> dict[str, Callable[[], Table]]:
    """For each visible sheet that is not empty, the function that finds its table."""
    check_size(content.size_bytes, MAX_WORKBOOK_BYTES)
    try:
        with content.open() as stream:
            sheets = library_process.run(library_process.sheets, stream, MAX_WORKBOOK_CELLS)
    except ChildProcessError as error:
        raise _failure(str(error)) from None
    return {
        name: partial(_table, name, _unmerged(cells, start, merged), start[0])
        for name, start, merged, cells in sheets
    }


def _failure(output: str) -> UnreadableError:
    if any(sign in output for sign in ("MemoryError", "memory allocation", "Cell limit")):
        return UnreadableError(
            f"its sheets span over the limit of {MAX_WORKBOOK_CELLS:,} cells; delete any stray "
            "cell far from the table, or save the sheet as CSV"
        )
    reason = output.strip().rpartition("\n")[2].split(": ", 1)[-1][:100]
    return UnreadableError(
        f"it cannot be read as a workbook ({reason}); download it again, or save the sheet as CSV"
    )


def _unmerged(
    cells: list[list[Any]], start: Corner, merged: list[tuple[Corner, Corner]]
) -> list[list[Any]]:
    """Repeat a date or a label in each row that it is merged over. A number counts only once."""
    for (top, left), (bottom, _) in merged:
        row, column = top - start[0], left - start[1]
        if 0 <= row < len(cells) and 0 <= column < len(cells[row]):
            value = cells[row][column]
            if not isinstance(value, int | float):
                for below in cells[row + 1 : bottom - start[0] + 1]:
                    below[column] = value
    return cells


def _table(name: str, cells: list[list[Any]], rows_above: int) -> Table:
    def rows(skip: int) -> Iterator[Row]:
        return (list(map(_text, row)) for row in islice(cells, skip, None))

    return table_under_heading(
        "workbook",
        dict(enumerate(islice(rows(0), SAMPLE_ROWS))),
        rows,
        lambda skip, row: f"row {rows_above + skip + row + 1}",
        usual_decimal=None,
        name=name,
    )


def _text(cell: object) -> str:
    """A cell as an export in text would have it. Times are days in binary, so they are rounded."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return typed_number(cell)
    if isinstance(cell, time):
        cell = datetime.combine(_SPREADSHEET_DAY_ONE, cell) - _SPREADSHEET_DAY_ONE
    if isinstance(cell, datetime) and cell.year > 1900:
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if getattr(cell, "year", None) in (1899, 1900):  # a time of 24:00 is the calendar's first day
        return "24:00"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
