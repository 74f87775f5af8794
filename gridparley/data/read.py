"""Read a price or load file, whatever its format."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path

import numpy as np

from gridparley.data import meaning, sense, words
from gridparley.data.containers.choice import read_parts
from gridparley.data.containers.parts import FilePart, open_parts
from gridparley.data.options import QuestionError, ReadOptions, short_name
from gridparley.data.readings import LoneRegisterDoubt, NoValuesError, Readings, joined
from gridparley.data.resampling.build import to_grid
from gridparley.data.resampling.grid import Grid
from gridparley.data.resampling.sums import added
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.tables.table import Table
from gridparley.data.units import Kind, Unit
from gridparley.data.words import Doubt
from protocol.common.errors import InputError, naming

_PLUS = " + "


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
    notes: tuple[str, ...]  # what was assumed or left out
    warnings: tuple[str, ...]  # doubts that the values are right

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
        warnings=data.warnings,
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
        warnings=data.warnings,
        home_ids=data.home_ids,
        dated=data.timezone is not None,
    )


def read_file(path: Path | str, options: ReadOptions, wanted: Kind | None = None) -> DataFile:
    """Read whichever kind the file holds, or insist on the `wanted` one, fit for a run."""
    with naming(path), open_parts(Path(path)) as parts:
        notes: list[str] = []
        terms = _terms(parts, options, wanted, notes)
        first = next(iter(terms.values()))
        kind = first.unit.kind
        if wanted and kind != wanted:
            raise InputError(f"it holds {kind}, not {wanted}; are two files swapped?")
        if kind == "loads":
            meaning.check_file_name(Path(path).name, first.series, notes)
        data = _on_grid(terms, options, notes)
        if kind == "prices" and data.timezone is None:
            raise InputError("prices need a date and a time; add a column such as 2025-01-15 13:00")
        if kind == "prices" and len(data.home_ids) > 1:
            raise InputError("its rows are several series of prices without names; keep one")
        for doubt in data.warnings:
            if wanted and isinstance(doubt, sense.ExcessDoubt):
                raise InputError(doubt[0].lower() + doubt[1:].rstrip("."))
    return data


def _terms(
    parts: list[FilePart], options: ReadOptions, wanted: Kind | None, notes: list[str]
) -> dict[str, Readings]:
    """The series to read, or the terms of a sum such as 'E1 + E2', by name."""
    names = _names_added(parts, options.series or "")
    terms: dict[str, Readings] = {}
    for name in names:
        try:
            terms[name] = read_parts(parts, _with_series(options, name), wanted)
        except NoValuesError:
            if len(names) > 1:
                notes.append(f"{words.quote(name)} has no values, so it adds nothing.")
        except QuestionError as question:
            answer = question.answer
            if question.certain and answer != options.series:
                notes.append(f"{question.problem} are added (option series).")
                terms |= _terms(parts, _with_series(options, answer), wanted, notes)
                continue
            if question.option == "series" and answer.startswith(f"{name}, "):
                # What one term leaves open, the others do too.
                more = [each.removeprefix(name) for each in answer.split(_PLUS)]
                answer = _PLUS.join(each + rest for each in names for rest in more)
                raise question.proposing(answer) from None
            raise
    if not terms:
        raise NoValuesError
    return terms


def _names_added(parts: list[FilePart], series: str) -> list[str]:
    names = series.split(_PLUS)
    tables = (part.body for part in parts if isinstance(part.body, Table))
    if len(names) == 1 or not all(name.strip() for name in names):
        return [series]
    if any(series in (name, short_name(name)) for table in tables for name in table.header):
        return [series]
    if len(set(names)) < len(names):
        raise _not_addable(names)
    return names


def _with_series(options: ReadOptions, series: str) -> ReadOptions:
    return options.model_copy(update={"series": series or None})


def _on_grid(terms: dict[str, Readings], options: ReadOptions, notes: list[str]) -> DataFile:
    """The terms are laid on the grid together, as one with few values cannot tell its interval."""
    if not all(_can_be_added(*pair) for pair in combinations(terms.values(), 2)):
        raise _not_addable(list(terms))
    measures = dict.fromkeys(term.unit.measure for term in terms.values())
    groups = [
        joined([term for term in terms.values() if term.unit.measure == each], share_homes=False)
        for each in measures
    ]
    grids = [to_grid(readings, options) for readings in groups]
    if len(terms) == 1 and (total := sense.total_among(grids[0].values)) is not None:
        name = words.quote(groups[0].home_ids[total])
        notes.append(f"Left out, as it is the sum of the other homes: {name}.")
        groups[0].keep(groups[0].home != total)
        grids = [to_grid(groups[0], options)]
    for readings, grid in zip(groups, grids, strict=True):
        notes += [*readings.notes, *sense.doubts(readings, grid)]
    first, grid, ids = groups[0], grids[0], [home for each in groups for home in each.home_ids]
    if len(terms) > 1:
        if len({(g.start_seconds, g.step_seconds, len(g.opens)) for g in grids}) > 1:
            raise _not_addable(list(terms))
        grid, ids = added(replace(grid, values=np.vstack([g.values for g in grids])), ids, notes)
        notes = [note for note in notes if not isinstance(note, LoneRegisterDoubt)]
    grid, ids = _without_empty_homes(grid, ids, notes)
    return DataFile(
        format=first.format,
        series=_PLUS.join(terms) if len(terms) > 1 else first.series,
        available_series=tuple(first.available_series),
        unit=first.unit,
        timezone=first.times.timezone,
        home_ids=tuple(ids),
        grid=grid,
        counts=first.counts,
        notes=tuple(dict.fromkeys(note for note in notes if not isinstance(note, Doubt))),
        warnings=tuple(dict.fromkeys(note for note in notes if isinstance(note, Doubt))),
    )


def _can_be_added(one: Readings, other: Readings) -> bool:
    is_twice = one.series == other.series and np.array_equal(one.values, other.values)
    same_unit = one.unit == other.unit or one.unit.kind == other.unit.kind == "loads"
    return same_unit and not is_twice and not set(one.home_ids).isdisjoint(other.home_ids)


def _not_addable(names: list[str]) -> InputError:
    return InputError(
        f"{words.listing(names)} are not separate series with the same homes, times and "
        "kind of unit, so they cannot be added; choose one"
    )


def _without_empty_homes(grid: Grid, ids: list[str], notes: list[str]) -> tuple[Grid, list[str]]:
    """Nothing could fill the gaps of a home that ended up with no value."""
    valued = ~np.isnan(grid.values).all(axis=1)
    if not valued.any():
        raise NoValuesError
    if valued.all():
        return grid, ids
    names = np.array(ids, dtype=object)
    notes.append(f"Left out for lack of values: {words.listing(list(names[~valued]))}.")
    return replace(grid, values=grid.values[valued]), list(names[valued])
