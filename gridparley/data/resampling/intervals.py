"""Readings that each stand for an interval: gaps, repeats, strays and mixed lengths."""

import numpy as np

from gridparley.data import words
from gridparley.data.limits import MAX_READINGS
from gridparley.data.readings import Readings
from gridparley.data.resampling.grid import Grid, empty_grid, utc_text
from gridparley.data.times.spacing import believed_lengths, commonest, stretch_lengths
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

_MOST_CORRECTED = 0.05  # of the readings; more are another home or series, not corrections
_DOUBTFUL_CORRECTION = 10  # times the value that it replaces
_SHORTEST_DAY_SECONDS = 23 * 3600


def drop_totals(readings: Readings) -> None:
    """Leave out the readings that span shorter ones of the same home, such as a month's total.

    Among finer loads, a day or more is a total even where it covers no other reading.
    """
    stamp, starts, lengths, _ = readings.times
    stated = lengths[lengths > 0]
    if not stated.size or stated.min() == stated.max():
        return
    start, length = starts[stamp], lengths[stamp]
    position = readings.home.astype(np.int64) * 2**34 + start  # homes lie far apart on one axis
    is_total = np.zeros(len(stamp), dtype=np.bool_)
    if readings.unit.kind == "loads" and stated.min() <= 3600:
        is_total = length >= _SHORTEST_DAY_SECONDS
    order = np.lexsort((-length, position))
    position, length = position[order], length[order]
    # A repeated row is judged like its last copy, by the next reading that differs.
    differs = np.flatnonzero((np.diff(position) != 0) | (np.diff(length) != 0)) + 1
    following = np.r_[differs, len(order) - 1][
        np.searchsorted(differs, np.arange(len(order)), "right")
    ]
    room, next_length = position[following] - position, length[following]
    spans_next = (next_length > 0) & (next_length < length) & (room + next_length <= length)
    ends_on_summer_time = (room > 0) & (room == length - 3600)
    is_total[order] |= spans_next & ~ends_on_summer_time
    if is_total.any():
        first = int(is_total.argmax())
        where = readings.place(first) or utc_text(int(start[first]))
        readings.notes.append(
            f"Left out: {words.count(is_total.sum(), 'value')} for a longer span than the other "
            f"readings, such as a total (the first: {where})."
        )
        readings.keep(~is_total)
        readings.drop_unused()


def from_intervals(readings: Readings, step: int) -> Grid:
    """Lay the readings on the finest grid that they need. `step` is their usual length in s."""
    starts, lengths = _starts_and_lengths(readings, step)
    stamp, home, values = readings.times.stamp, readings.home, readings.values
    fine = int(np.gcd.reduce(np.r_[lengths, starts - starts.min()]))
    grid = empty_grid(
        len(readings.home_ids), int(starts.min()), int((starts + lengths).max()), fine
    )
    column, widths = (starts - grid.start_seconds) // fine, lengths // fine
    grid.opens = np.bincount(column, minlength=len(grid.opens)) > 0
    if readings.unit.kind == "loads":
        values = values * readings.unit.scale
    if readings.unit.measure == "energy":
        values *= (3600 / lengths)[stamp]
    cells = column[stamp]
    cells += home.astype(np.int64) * len(grid.opens)
    flat = grid.values.reshape(-1)
    flat[cells] = values
    grid.duplicates = len(cells) - int(np.count_nonzero(~np.isnan(flat)))
    if grid.duplicates:
        replaced = flat[cells] != values
        _report_duplicates(readings, grid, cells[replaced], len(cells))
        dwarfed = (values != 0) & (np.abs(flat[cells]) > _DOUBTFUL_CORRECTION * np.abs(values))
        if dwarfed.any():
            later = int(np.flatnonzero(cells == cells[dwarfed.argmax()])[-1])
            where = readings.place(later) or utc_text(int(starts[stamp[later]]))
            readings.notes.append(
                words.Doubt(
                    f"A value ({where}) replaces a far smaller one for the same time; "
                    "if it is a total, remove it."
                )
            )
    if (widths > 1).any():
        cells, values = _spread(cells, values, widths[stamp])
        flat[cells] = values
    if len(distinct := np.unique(lengths)) > 1:
        shown = ", ".join(f"{length / 60:g}" for length in distinct[:5])
        readings.notes.append(f"Intervals differ in length: {shown} minutes.")
    if len(readings.home_ids) > 1 and not readings.times.length_seconds.any():
        _widen_coarse_homes(grid, readings)
    return grid


def _starts_and_lengths(readings: Readings, step: int) -> tuple[Ints, Ints]:
    """Leaves out the odd reading between the others' times, unless the file gives its length."""
    times = readings.times
    if times.length_seconds.any():
        stated = times.length_seconds
        lengths = believed_lengths(times.start_seconds, stated)
        if len(readings.home_ids) > 1:  # one home's hour may well overlap another's quarters
            lengths = np.where((stated > 0) & (stated <= 3600), stated, lengths)
        return times.start_seconds, lengths
    instants, index = np.unique(times.start_seconds, return_inverse=True)
    if len(instants) == 1:
        return times.start_seconds, np.full(len(index), step)
    lengths = stretch_lengths(instants, step)[index]
    phases = times.start_seconds % lengths.min()
    stray = (phases != commonest(phases))[times.stamp]
    if not stray.any():
        return times.start_seconds, lengths
    first = times.start_seconds[times.stamp[stray.argmax()]]
    readings.notes.append(
        f"Left out: {words.count(stray.sum(), 'value')} between the regular times, the first at "
        f"{utc_text(first)}."
    )
    readings.keep(~stray)
    readings.drop_unused()
    return _starts_and_lengths(readings, step)


def _spread(cells: Ints, values: Floats, widths: Ints) -> tuple[Ints, Floats]:
    if widths.sum() > MAX_READINGS:
        raise InputError(f"its intervals make over {MAX_READINGS:,} readings; split the file")
    within = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
    return np.repeat(cells, widths) + within, np.repeat(values, widths)


def _report_duplicates(readings: Readings, grid: Grid, conflicts: Ints, total: int) -> None:
    if not conflicts.size:
        readings.notes.append(f"Left out: {words.count(grid.duplicates, 'repeated reading')}.")
        return
    home, column = divmod(int(conflicts[0]), len(grid.opens))
    whose = f" for {words.quote(readings.home_ids[home])}" if len(readings.home_ids) > 1 else ""
    where = f"the first at {utc_text(grid.start_seconds + column * grid.step_seconds)}{whose}"
    if len(conflicts) > max(total * _MOST_CORRECTED, 1):
        raise InputError(
            f"{len(conflicts):,} readings have the time of another but a different value, {where}; "
            "no column tells such rows apart, so export each meter or series on its own"
        )
    readings.notes.append(
        f"Of {words.count(grid.duplicates, 'repeated reading')}, {len(conflicts):,} had another "
        f"value ({where}); the later row counts."
    )


def _widen_coarse_homes(grid: Grid, readings: Readings) -> None:
    """A home that is metered hourly among half-hourly ones has no gaps, but longer intervals."""
    for home, row in zip(readings.home_ids, grid.values, strict=True):
        known = np.flatnonzero(~np.isnan(row))
        stride = int(np.gcd.reduce(np.diff(known))) if len(known) >= 12 else 1
        if stride > 1 and stride * grid.step_seconds <= 3600:
            means = row[known] / (stride if readings.unit.measure == "energy" else 1)
            cells, means = _spread(known, means, np.full(len(known), stride))
            row[cells[cells < len(row)]] = means[cells < len(row)]
            minutes = stride * grid.step_seconds / 60
            readings.notes.append(f"{words.quote(home)} has intervals of {minutes:g} minutes.")
