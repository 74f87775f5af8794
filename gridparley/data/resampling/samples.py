"""Readings taken at instants: of power or a price, which holds, or of a counter, which rises."""

from collections import Counter

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions, ask
from gridparley.data.readings import Readings
from gridparley.data.resampling import counters
from gridparley.data.resampling.grid import Grid, empty_grid
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

_SAMPLED_STEP_MINUTES = 15


def _sampled_grid(readings: Readings, options: ReadOptions) -> Grid:
    step = 60 * (options.interval_minutes or _SAMPLED_STEP_MINUTES)
    readings.notes.append(
        f"Readings come at any time; they are averaged over {step // 60} minutes "
        "(option interval_minutes)."
    )
    instants = readings.times.start_seconds
    first, last = int(instants.min()) // step * step, int(instants.max())
    return empty_grid(len(readings.home_ids), first, last, step)


def _edges(grid: Grid) -> Ints:
    return grid.start_seconds + grid.step_seconds * np.arange(len(grid.opens) + 1)


def _per_interval(grid: Grid, seconds: Ints, amounts: Floats) -> Floats:
    """Share out amounts that accrue evenly between the given times; NaN where none is known."""

    def accrued(each: Floats) -> Floats:
        return np.diff(np.interp(_edges(grid), seconds, np.r_[0, np.cumsum(each)]))

    known = ~np.isnan(amounts)
    covered = accrued(np.diff(seconds) * known.astype(float)) > 0.5
    return np.where(covered, accrued(np.where(known, amounts, 0)), np.nan)


def from_samples(readings: Readings, options: ReadOptions) -> Grid:
    """Each value holds until the next."""
    if readings.unit.measure == "energy":
        raise _irregular_energy(readings)
    grid = _sampled_grid(readings, options)
    scale = readings.unit.scale if readings.unit.kind == "loads" else 1
    for row, (seconds, values) in zip(grid.values, readings.by_home(), strict=True):
        held = np.where(np.isnan(values[:-1]), np.nan, np.diff(seconds))
        total = _per_interval(grid, seconds, held * values[:-1])
        row[:] = scale * total / _per_interval(grid, seconds, held)
    return grid


def _irregular_energy(readings: Readings) -> InputError:
    problem = "its times are irregular, so energy for each interval cannot be placed"
    symbol = readings.unit.symbol
    if counters.keeps_rising(next(readings.by_home())[1]):
        return ask(
            f"{problem}, but its values rise like a counter's", "unit", f"{symbol} (cumulative)"
        )
    return InputError(
        f"{problem}; export it at regular times, or with each interval's end. If the values are "
        f"power, their unit is {symbol.removesuffix('h')}"
    )


def from_counters(readings: Readings, step: int | None, options: ReadOptions) -> Grid:
    """Mean power from a counter's rise. `step` is in seconds, or None for irregular times."""
    instants = readings.times.start_seconds
    if step is None or readings.changes_only:
        grid = _sampled_grid(readings, options)
    else:
        grid = empty_grid(len(readings.home_ids), int(instants.min()), int(instants.max()), step)
    faults: Counter[str] = Counter()
    read_at = np.zeros(len(grid.opens) + 1, dtype=np.bool_)
    for row, (times, totals) in zip(grid.values, readings.by_home(), strict=True):
        known = ~np.isnan(totals)
        if known.sum() > 1:
            total_kwh = totals[known] * readings.unit.scale
            seconds, energy_kwh = counters.increments(
                times[known], total_kwh, readings.unit.symbol, faults
            )
            row[:] = _per_interval(grid, seconds, energy_kwh) * 3600 / grid.step_seconds
            read_at |= np.isin(_edges(grid), seconds)
    if glitches := faults["glitches"]:
        readings.notes.append(f"Left out: {words.count(glitches, 'stray counter reading')}.")
    if resets := faults["resets"]:
        readings.notes.append(f"The counter was reset or replaced {words.count(resets, 'time')}.")
    if step is not None and not readings.changes_only:
        grid.read_at = read_at
        if not read_at.all():
            readings.notes.append("Where the counter was not read, its rise is spread evenly.")
    return grid
