"""Read a price or load file, whatever its format."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridparley.data import openadr, words
from gridparley.data.formats import nem12
from gridparley.data.formats.xml_files import read_xml
from gridparley.data.limits import MAX_DOCUMENT_BYTES, MAX_TABLE_BYTES
from gridparley.data.options import ReadOptions
from gridparley.data.readings import NO_VALUES, Readings
from gridparley.data.resampling.build import to_grid
from gridparley.data.resampling.grid import Grid
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.tables.delimited import DelimitedFile
from gridparley.data.tables.general import read_table
from gridparley.data.tables.json_table import json_table, parse_json
from gridparley.data.text import open_text
from gridparley.data.units import Kind, Unit
from protocol.common.errors import InputError, naming

_CODE_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")
_JSON_START = re.compile(r"\{|//.*\s*[\[{]|\[\s*[\[\]{]|\[\s*$")


@dataclass(frozen=True)
class DataFile:
    """One series of a file, and all that was understood on the way."""

    format: str
    series: str
    available_series: tuple[str, ...]
    unit: Unit
    timezone: str | None
    home_ids: tuple[str, ...]
    grid: Grid
    counts: dict[str, int]
    notes: tuple[str, ...]

    @property
    def start(self) -> datetime:
        """The instant at which the first interval starts."""
        return datetime.fromtimestamp(self.grid.start_seconds, UTC)


def read_prices(path: Path | str, options: ReadOptions) -> PriceSeries:
    """Read the price file at `path`. `options` says what the file cannot tell."""
    data = read_file(path, options, "prices")
    return PriceSeries(
        source=str(path),
        timezone=data.timezone or options.timezone or "UTC",
        start=data.start,
        step_seconds=data.grid.step_seconds,
        values=data.grid.values * data.unit.scale,
        notes=data.notes,
        currency=data.unit.currency,
    )


def read_loads(path: Path | str, options: ReadOptions) -> LoadTable:
    """Read the load file at `path`. `options` says what the file cannot tell."""
    data = read_file(path, options, "loads")
    return LoadTable(
        source=str(path),
        timezone=data.timezone or "UTC",
        start=data.start,
        step_seconds=data.grid.step_seconds,
        values=data.grid.values,
        notes=data.notes,
        home_ids=data.home_ids,
        dated=data.timezone is not None,
    )


def read_file(path: Path | str, options: ReadOptions, wanted: Kind | None = None) -> DataFile:
    """Read whichever kind the file holds, or insist on the `wanted` one."""
    with naming(path):
        data = _read_sum(Path(path), options, wanted)
        if wanted and data.unit.kind != wanted:
            raise InputError(f"it holds {data.unit.kind}, not {wanted}; are two files swapped?")
        if data.unit.kind == "prices" and data.timezone is None:
            raise InputError("prices need a date and a time; add a column such as 2025-01-15 13:00")
        if data.unit.kind == "prices" and len(data.home_ids) > 1:
            raise InputError("its rows are several series of prices without names; keep one")
    return data


def _read_sum(path: Path, options: ReadOptions, wanted: Kind | None) -> DataFile:
    """A series such as 'E1 + E2' is the sum of its parts."""
    names = (options.series or "").split(" + ")
    if len(names) == 1 or not all(name.strip() for name in names):
        return _read_series(path, options, wanted)
    first, *others = (
        _read_series(path, options.model_copy(update={"series": name}), wanted) for name in names
    )
    for other in others:
        alike = _frame(first) == _frame(other) and first.series != other.series
        if not alike or (first.unit.kind == "prices" and first.unit != other.unit):
            raise InputError(
                f"{words.listing(names)} are not separate series with the same homes, times and "
                "kind of unit, so they cannot be added; choose one"
            )
        first.grid.values += other.grid.values
    return _finished(replace(first, series=" + ".join(names)))


def _frame(data: DataFile) -> tuple[object, ...]:
    grid = data.grid
    return data.unit.kind, data.home_ids, grid.start_seconds, grid.step_seconds, grid.values.shape


def _read_series(path: Path, options: ReadOptions, wanted: Kind | None) -> DataFile:
    readings = _readings(path, options, wanted)
    grid = to_grid(readings, options)
    data = DataFile(
        format=readings.format,
        series=readings.series,
        available_series=tuple(readings.available_series),
        unit=readings.unit,
        timezone=readings.times.timezone,
        home_ids=tuple(readings.home_ids),
        grid=grid,
        counts=readings.counts,
        notes=tuple(readings.notes),
    )
    return _finished(data)


def _finished(data: DataFile) -> DataFile:
    """Without the homes that ended up with no value, since nothing could fill their gaps."""
    valued = ~np.isnan(data.grid.values).all(axis=1)
    if not valued.any():
        raise InputError(NO_VALUES)
    if valued.all():
        return data
    ids = np.array(data.home_ids, dtype=object)
    return replace(
        data,
        home_ids=tuple(ids[valued]),
        grid=replace(data.grid, values=data.grid.values[valued]),
        notes=(*data.notes, f"Left out for lack of values: {words.listing(list(ids[~valued]))}."),
    )


def _readings(path: Path, options: ReadOptions, wanted: Kind | None) -> Readings:
    with open_text(path, MAX_TABLE_BYTES) as stream:
        start = _CODE_FENCE.sub("", stream.read(4096)).lstrip()
    if not start.startswith("<") and not _JSON_START.match(start):
        file = DelimitedFile(path)
        if nem12.is_nem12(file.head):
            return nem12.read_nem12(file, options)
        return read_table(file.table(), options, wanted)
    with open_text(path, MAX_DOCUMENT_BYTES) as stream:
        text = _CODE_FENCE.sub("", stream.read())
    if start.startswith("<"):
        return read_xml(text.lstrip(), options)
    document = parse_json(text)
    if events := openadr.events_in(document):
        return openadr.read_events(events, options)
    return read_table(json_table(document), options, wanted)
