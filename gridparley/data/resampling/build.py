"""Find how readings are spaced, and put them on a grid in the way that suits them."""

import numpy as np

from gridparley.data.limits import FIRST_YEAR, LAST_YEAR
from gridparley.data.options import ReadOptions, ask
from gridparley.data.readings import NoValuesError, Readings
from gridparley.data.resampling.counters import energy_or_counter
from gridparley.data.resampling.grid import EARLIEST_SECONDS, LATEST_SECONDS, Grid
from gridparley.data.resampling.intervals import drop_totals, from_intervals
from gridparley.data.resampling.samples import from_counters, from_samples
from gridparley.data.times.spacing import commonest, commonest_step, stretch_lengths
from protocol.common.errors import InputError

_ROUND_STEPS = (3600, 1800, 1200, 900, 600, 300, 120, 60)


def to_grid(readings: Readings, options: ReadOptions) -> Grid:
    """Also drops homes without a value from `readings`, and may find that it holds a counter."""
    readings.drop_unused()
    instants = readings.times.start_seconds
    if not len(instants):
        raise NoValuesError
    if instants.min() < EARLIEST_SECONDS or instants.max() > LATEST_SECONDS:
        raise InputError(f"it has times outside {FIRST_YEAR} to {LAST_YEAR}; correct them")
    drop_totals(readings)
    if readings.unit.measure == "energy" and not readings.unit.per_interval:
        readings.unit = energy_or_counter(readings, options)
    step = _regular_step(readings, options)
    if readings.unit.measure == "counter":
        return from_counters(readings, step, options)
    if step is None or readings.changes_only:
        return from_samples(readings, options)
    return from_intervals(readings, step)


def _regular_step(readings: Readings, options: ReadOptions) -> int | None:
    """The usual distance between readings, or None if they come at any time."""
    times = readings.times
    if times.length_seconds.any():
        return commonest(times.length_seconds[times.length_seconds > 0])
    instants = np.unique(times.start_seconds)
    if len(instants) == 1:
        if options.interval_minutes is None:
            raise ask("a single time does not tell how long an interval is", "interval_minutes", 60)
        return 60 * options.interval_minutes
    step = commonest_step(instants)
    # Among several homes, a few seconds between readings are their loggers' differences.
    may_be_late = step % 60 and (step > 60 or len(readings.home_ids) > 1)
    if may_be_late and (round_step := _round_times(readings)):
        return round_step
    # Where the resolution changes on the way, the finest stretch sets the grid.
    finest = min(step, int(stretch_lengths(instants, step).min()))
    grid_step = finest if finest % 60 == 0 and step % finest == 0 else step
    weights, phases = np.bincount(times.stamp), times.start_seconds % min(grid_step, 900)
    on_grid = weights[phases == commonest(phases)].sum() >= 0.9 * weights.sum()
    fills = step >= 60 or len(instants) * step >= 0.02 * np.ptp(instants)
    return step if on_grid and fills and (step % 60 == 0 or 60 % step == 0) else None


def _round_times(readings: Readings) -> int | None:
    """If a logger took all its readings close to some round step, move them there."""
    times = readings.times
    for step in _ROUND_STEPS:
        nearest = (times.start_seconds + step // 2) // step * step
        close = np.abs(nearest - times.start_seconds) < min(step // 10, 60)
        if close.all() and commonest_step(nearest) == step:
            readings.times = times._replace(start_seconds=nearest)
            readings.notes.append(f"Times are rounded to the nearest {step // 60} minutes.")
            return step
    return None
