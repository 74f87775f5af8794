"""Write a table as CSV or as Parquet."""

import io
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from arro3.core import Array, DataType, Table
from arro3.io import write_csv as write_arrow_csv
from arro3.io import write_parquet

from gridparley.output_files import TableFormat, draft_of, writing
from gridparley.report.csv_files import inert, write_csv

_TIME_COLUMNS = ("slot_start", "day_start")


def table_files(*stems: str) -> list[str]:
    """The names that these tables have in any format."""
    return [f"{stem}.{each}" for stem in stems for each in TableFormat]


def remove_table(stem: Path) -> None:
    """Delete an earlier run's table, in any format, as it would mislead."""
    for name in table_files(stem.name):
        with writing(stem.with_name(name)):
            stem.with_name(name).unlink(missing_ok=True)


def write_table(
    stem: Path,
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    table_format: TableFormat,
    timezone: str,
) -> None:
    """Replace the table at `stem`, a path with no suffix. Its times are given in ISO 8601."""
    remove_table(stem)
    path = stem.with_name(f"{stem.name}.{table_format}")
    if table_format is TableFormat.CSV:
        write_csv(path, headings, rows)
        return
    cells = list(zip(*rows, strict=True)) or [()] * len(headings)
    columns = {
        heading: time_column(column, table_format, timezone)
        if heading in _TIME_COLUMNS
        else _typed(column)
        for heading, column in zip(headings, cells, strict=True)
    }
    with draft_of(path) as draft:
        draft.write_bytes(encoded(columns, table_format))


def encoded(columns: Mapping[str, Array], table_format: TableFormat) -> bytes:
    """The file that holds these columns."""
    file, table = io.BytesIO(), Table.from_pydict(dict(columns))
    if table_format is TableFormat.CSV:
        write_arrow_csv(table, file)
    else:
        write_parquet(table, file, compression="zstd(1)")
    return file.getvalue()


def text_column(texts: Sequence[str], table_format: TableFormat) -> Array:
    """A user's texts, which no spreadsheet may run."""
    is_csv = table_format is TableFormat.CSV
    return Array([inert(text) if is_csv else text for text in texts], DataType.string())


def time_column(times: Sequence[str], table_format: TableFormat, timezone: str) -> Array:
    """Times in ISO 8601. Parquet has a type for them."""
    if table_format is TableFormat.CSV:
        return Array(list(times), DataType.string())
    since_1970_ms = [round(1000 * datetime.fromisoformat(each).timestamp()) for each in times]
    counts = Array.from_numpy(np.array(since_1970_ms, dtype=np.int64))
    return counts.cast(DataType.timestamp("ms", tz=timezone))


def _typed(cells: Sequence[Any]) -> Array:
    """Text, whole numbers or any numbers, with None as null."""
    given = [cell for cell in cells if cell is not None]
    if any(isinstance(cell, str) for cell in given):
        return Array([cell if cell is None else str(cell) for cell in cells], DataType.string())
    is_whole = bool(given) and all(isinstance(cell, int) for cell in given)
    return Array(list(cells), DataType.int64() if is_whole else DataType.float64())
