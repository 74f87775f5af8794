"""A Parquet file as a table of text, read in batches."""

import io
from collections.abc import Iterator
from itertools import islice

from arro3.core import Array, DataType, RecordBatch
from arro3.io import read_parquet

from gridparley.data.containers import library_process
from gridparley.data.limits import MAX_COLUMNS, MAX_TABLE_BYTES
from gridparley.data.tables.numbers import TypedNumber
from gridparley.data.tables.table import SAMPLE_ROWS, Row, Table
from gridparley.data.text import Content, UnreadableError, check_size
from protocol.common.errors import InputError


def parquet_table(content: Content) -> Table:
    """The file's columns of plain values. Nested ones are left out."""
    check_size(content.size_bytes, MAX_TABLE_BYTES)
    try:
        with content.open() as stream:  # a file that passes there is safe to read here
            size_bytes = library_process.run(library_process.parquet_bytes, stream, MAX_TABLE_BYTES)
    except ChildProcessError:
        raise _unreadable("it is damaged or cut short") from None
    check_size(size_bytes, MAX_TABLE_BYTES)
    first = next(_batches(content), None)
    if first is None or not first.num_rows:
        raise InputError("it is empty; export the data again")
    columns = [
        place
        for place, (name, kind) in enumerate(
            zip(first.schema.names, first.schema.types, strict=True)
        )
        if not DataType.is_nested(kind) and not _numbers_the_rows(name, kind)
    ]
    if not 0 < len(columns) <= MAX_COLUMNS:
        raise UnreadableError(f"it must have 1 to {MAX_COLUMNS:,} columns of plain values")

    def rows() -> Iterator[Row]:
        for batch in _batches(content):
            yield from map(list, zip(*(_texts(batch.column(c)) for c in columns), strict=True))

    return Table(
        syntax="parquet",
        header=[first.schema.names[column] for column in columns],
        title="",
        sample=list(islice(rows(), SAMPLE_ROWS)),
        rows=rows,
        place=lambda row: f"row {row + 1}",
    )


def _numbers_the_rows(name: str, kind: DataType) -> bool:
    """Whether a column is the unnamed index of a pandas frame, and holds no times."""
    return name.startswith("__index_level_") and DataType.is_integer(kind)


def _batches(content: Content) -> Iterator[RecordBatch]:
    with content.open() as stream:
        source = stream if isinstance(stream, io.BufferedReader) else io.BytesIO(stream.read())
        yield from read_parquet(source)


def _texts(column: Array) -> list[str]:
    try:
        cells = column.cast(DataType.string()).to_pylist()
    except Exception as error:  # the library raises nothing more specific
        raise _unreadable(error) from None
    if DataType.is_floating(column.type) or DataType.is_decimal(column.type):
        return [TypedNumber(cell.removesuffix(".0")) if cell else "" for cell in cells]
    return [cell or "" for cell in cells]


def _unreadable(error: object) -> UnreadableError:
    return UnreadableError(f"it cannot be read as Parquet ({str(error)[:100]}); export it again")
