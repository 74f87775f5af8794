"""A scenario with the command line's files, day and supply in place of its own, or with no file.

A reader flag with a prefix, such as `price_series`, is for that file. One without is for both,
except where that could spoil a file that is clear by itself.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads, read_prices
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.units import given_unit
from gridparley.scenario.built_in import DEVICE_SHARES, HOMES, synthetic_tables, usual_slope
from gridparley.scenario.clock_times import clock_time
from gridparley.scenario.resolve import Scenario, resolve_scenario
from gridparley.scenario.tables import HorizonTable
from gridparley.toml_files import beside, read_toml, validated
from protocol.common.errors import InputError
from protocol.horizon import instant_of

Flags = Mapping[str, object]
Read = tuple[PriceSeries | None, LoadTable | None, dict[str, Flags]]
Data = TypeVar("Data")
# One publisher's zone would move another's prices without a word.
_ONLY_IF_NEEDED = ("timezone", "series", "interval_minutes")
_ASKED_FOR = re.compile(r"give --([a-z-]+)")
Tables = dict[str, Any]
_DAY = timedelta(days=1)
_PRICE_SOURCES = ("price_per_kwh", "price_file", "synthetic_prices", "currency")


@dataclass(frozen=True)
class Overrides:
    """The flags of `gridparley run` that replace a scenario's values."""

    prices: Path | None = None
    loads: Path | None = None
    day: str | None = None
    slope: float | None = None
    import_limit_kw: float | None = None
    slot_minutes: int | None = None
    reader_flags: Flags = field(default_factory=dict)


def scenario_with(path: Path | None, overrides: Overrides, seed: int | None = None) -> Scenario:
    """The scenario at `path`. With none, the files make one; with no file, the built-in one."""
    is_from_files = path is None and bool(overrides.prices or overrides.loads)
    if path is not None:
        tables, folder, source = read_toml(path), path.parent, str(path)
    elif is_from_files:
        names = [file.name for file in (overrides.prices, overrides.loads) if file]
        tables, folder, source = {"name": " and ".join(names)[:200]}, Path(), "the command line"
    else:
        tables, folder, source = synthetic_tables(), Path(), "built-in scenario"
    prices, loads = _take_files(tables, overrides, folder, source)
    notes = _fill_in(tables, overrides, prices, loads) if is_from_files else []
    if overrides.day is not None and not is_from_files:
        _move_to(tables, overrides.day, source)
    for name, key in (
        ("supply", "slope"),
        ("supply", "import_limit_kw"),
        ("horizon", "slot_minutes"),
    ):
        if (value := getattr(overrides, key)) is not None:
            _table(tables, name, source)[key] = value
    return resolve_scenario(tables, seed, folder, source, prices, loads, notes)


def _table(tables: Tables, name: str, source: str) -> Tables:
    table = tables.setdefault(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{source}: {name}: write this as one table, under [{name}]")
    return table


def _take_files(
    tables: Tables, overrides: Overrides, folder: Path, source: str
) -> tuple[PriceSeries | None, LoadTable | None]:
    """Read the files that flags name or describe, and write into the tables how that was done."""
    if overrides.prices:
        for key in _PRICE_SOURCES:
            _table(tables, "supply", source).pop(key, None)
    if overrides.loads:
        tables.setdefault("population", dict(DEVICE_SHARES))
        _table(tables, "population", source).pop("load_start", None)
    sources, holders = {}, {}
    for prefix, name, given in (
        ("price", "supply", overrides.prices),
        ("load", "population", overrides.loads),
    ):
        table = holders[prefix] = _table(tables, name, source) if name in tables else {}
        own = table.get(f"{prefix}_file")
        if given or (overrides.reader_flags and isinstance(own, str)):
            keys = {key: table.pop(key) for key in ReadOptions.model_fields if key in table}
            if given:
                table[f"{prefix}_file"] = str(given if folder == Path() else given.absolute())
                # They describe another file, which may well be from the same publisher.
                sources[prefix] = _FlaggedFile(given, {}, if_needed=keys)
            else:
                sources[prefix] = _FlaggedFile(beside(folder, Path(str(own))), keys)
    prices, loads, used = _read_flagged(sources, overrides.reader_flags)
    for prefix, options in used.items():
        holders[prefix].update(options)
    return prices, loads


def _fill_in(
    tables: Tables, overrides: Overrides, prices: PriceSeries | None, loads: LoadTable | None
) -> list[str]:
    """What a scenario file would have said. Returns notes on what was assumed."""
    tables.setdefault("supply", {"synthetic_prices": True, "currency": "EUR"})
    tables.setdefault("population", {"count": HOMES, **DEVICE_SHARES})
    dated = prices or (loads if loads and loads.dated else None)
    zone = dated.timezone if dated else None
    if zone in (None, "UTC"):
        zone = str(overrides.reader_flags.get("timezone") or zone or "Europe/Berlin")
    if overrides.day is not None:
        tables["horizon"] = _one_day(_start_of(overrides.day, time()), zone)
    elif dated:
        tables["horizon"] = _first_day(dated, zone)
    else:
        start = datetime.combine(synthetic_tables()["horizon"]["start"], time())
        tables["horizon"] = _one_day(start, zone)
    shares = ", ".join(f"{kind} {share:.0%}" for kind, share in DEVICE_SHARES.items())
    notes = [f"devices are drawn for these shares of the homes: {shares}"]
    if overrides.slope is None:
        slope = tables["supply"]["slope"] = usual_slope(
            len(loads.home_ids) if loads else HOMES,
            float(np.nanmean(np.abs(prices.values))) if prices else None,
            float(np.nanmean(loads.values)) if loads else 0.0,
        )
        notes.append(f"each kW of total load raises the price by {slope:g}; set that with --slope")
    return notes


def _start_of(day: str, usual_time: time) -> datetime:
    try:
        start = clock_time(day)
    except ValueError as error:
        raise InputError(f"--date: {error}") from None
    return start if ":" in day else datetime.combine(start, usual_time)


def _one_day(start: datetime, zone: str) -> Tables:
    start = _on_the_clock(start, zone)
    return {"start": start, "end": start + _DAY, "timezone": zone}


def _first_day(file: PriceSeries | LoadTable, zone: str) -> Tables:
    """The file's first whole day; if it has none, as many hours as it has."""
    first = file.start.astimezone(ZoneInfo(zone))
    midnight = datetime.combine(first.date() + _DAY * (first.time() != time()), time())
    if instant_of(midnight + _DAY, zone) <= file.end:
        return _one_day(midnight, zone)
    hours = min(max((file.end - file.start) // timedelta(minutes=15), 1) / 4, 24)
    return {"start": first, "hours": hours, "timezone": zone}


def _move_to(tables: Tables, day: str, source: str) -> None:
    """Keep the horizon's clock time and length."""
    table = _table(tables, "horizon", source)
    own = validated(HorizonTable, table, f"{source}: [horizon]")
    was = _on_the_clock(own.start, own.timezone)
    table["start"] = start = _on_the_clock(_start_of(day, was.time()), own.timezone)
    if own.end is not None:
        table["end"] = _on_the_clock(own.end, own.timezone) + (start - was)
    if start != was and "population" in tables:
        _table(tables, "population", source).pop("load_start", None)


def _on_the_clock(moment: datetime, zone: str) -> datetime:
    return moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) if moment.tzinfo else moment


@dataclass(frozen=True)
class _FlaggedFile:
    """A data file, and the reader options that its scenario gives it."""

    path: Path
    options: Flags
    if_needed: Flags = field(default_factory=dict)  # used only if the file cannot tell


def _read_flagged(sources: Mapping[str, _FlaggedFile], flags: Flags) -> Read:
    """`sources` and the options that were used are by prefix: "price" or "load"."""
    for key in flags:
        prefix = "" if key in ReadOptions.model_fields else key.partition("_")[0]
        if not (prefix in sources if prefix else sources):
            files = f"--{prefix}s" if prefix else "--prices or --loads"
            raise InputError(f"--{key.replace('_', '-')} describes a file; give {files} too")
    prices = loads = None
    used: dict[str, Flags] = {}
    if "price" in sources:
        prices, used["price"] = _read(read_prices, "price", sources, flags)
    if "load" in sources:
        loads, used["load"] = _read(read_loads, "load", sources, flags)
    series = flags.get("series")
    if series and not any(options.get("series") == series for options in used.values()):
        return _read_with_series(sources, flags)
    return prices, loads, used


def _read_with_series(sources: Mapping[str, _FlaggedFile], flags: Flags) -> Read:
    """Neither file asked for the series, so it is meant for the one that has it."""
    others = {key: value for key, value in flags.items() if key != "series"}
    errors = []
    for key in (f"{prefix}_series" for prefix in sources if f"{prefix}_series" not in flags):
        try:
            return _read_flagged(sources, {**others, key: flags["series"]})
        except InputError as error:
            errors.append(str(error))
    raise InputError("\n".join(errors) or "--series is given for each file already; remove it")


def _read(
    reader: Callable[[Path, ReadOptions], Data],
    prefix: str,
    sources: Mapping[str, _FlaggedFile],
    flags: Flags,
) -> tuple[Data, Flags]:
    source, is_one_of_two = sources[prefix], len(sources) > 1
    keys = ReadOptions.model_fields
    own = {key: flags[f"{prefix}_{key}"] for key in keys if f"{prefix}_{key}" in flags}
    shared = {key: flags[key] for key in keys if key in flags and key not in own}
    spare = dict(source.if_needed)
    if is_one_of_two:
        spare |= {key: shared.pop(key) for key in _ONLY_IF_NEEDED if key in shared}
        unit = given_unit(str(shared["unit"])) if "unit" in shared else None
        if unit and unit.kind != f"{prefix}s":
            del shared["unit"]
    while True:
        options = {**source.options, **shared, **own}
        checked = validated(ReadOptions, options, f"the options for {source.path}")
        try:
            return reader(source.path, checked), options
        except InputError as error:
            asked = _ASKED_FOR.search(str(error))
            key = asked[1].replace("-", "_") if asked else ""
            if key not in spare or key in options:
                remedy = rf"give --{prefix}-\1" if is_one_of_two else r"\g<0>"
                raise InputError(_ASKED_FOR.sub(remedy, str(error))) from None
            own[key] = spare[key]
