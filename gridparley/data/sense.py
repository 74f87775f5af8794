"""The last check, whatever the format: are these values of a size that homes and markets have?"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridparley.data import words
from gridparley.data.readings import Readings
from gridparley.data.resampling.grid import Grid, utc_text
from gridparley.data.units import PER_EURO, UNKNOWN_CURRENCY
from gridparley.data.words import Doubt
from protocol.common.arrays import Floats
from protocol.settings import MAX_MAGNITUDE

_FEWEST_FOR_A_LEVEL = 12  # fewer values may well all be near zero
_ROUNDING = 0.005  # how far a total may lie from the sum of its rounded terms


@dataclass(frozen=True)
class _Bounds:
    """Sizes in kW, or in euros per kWh."""

    usual: float  # the median is below this
    peak: float  # and every value below this
    least: float  # some value is above this
    spike: float  # a value above this is doubted if it is also `spike_ratio` times the rest
    spike_ratio: float


_LOADS = _Bounds(usual=30, peak=100, least=0.02, spike=25, spike_ratio=10)
_PRICES = _Bounds(usual=2, peak=20, least=0.002, spike=2, spike_ratio=30)


class ExcessDoubt(Doubt):
    """A value too large for any plan. `inspect` shows it as a warning, and a run refuses it."""


def doubts(readings: Readings, grid: Grid) -> Iterator[Doubt]:
    """Sentences on the values that are hard to believe. `grid` is made of the `readings`."""
    unit, values = readings.unit, grid.values
    is_loads = unit.kind == "loads"
    bounds, scale = (_LOADS, 1.0) if is_loads else (_PRICES, unit.scale)
    worth = scale / PER_EURO.get(unit.currency, 1)
    highest, lowest = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    peaks = np.nan_to_num(np.fmax(highest, -lowest))
    symbol, holder = ("kW", "a home") if is_loads else (unit.symbol, "a price of electricity")
    if 0 < peaks.max() * worth < bounds.least and values.shape[1] >= _FEWEST_FOR_A_LEVEL:
        yield Doubt(
            f"No value is above {peaks.max():.3g} {symbol}, which is very little for {holder}; "
            f"check that the unit is {unit}."
        )
    if is_loads and np.fmax.reduce(highest) <= 0 < peaks.max():
        yield Doubt("No value is above zero, so this may be export, or have the opposite sign.")
    if not is_loads and unit.currency == UNKNOWN_CURRENCY and unit.symbol.startswith(("kr", "ore")):
        worth /= PER_EURO["NOK"]
    suspects = np.flatnonzero(peaks * worth > min(bounds.spike, bounds.usual))
    faults = {row: _fault(np.abs(values[row]) * worth, bounds, holder) for row in suspects.tolist()}
    if rows := [row for row, fault in faults.items() if fault]:
        row = max(rows, key=peaks.__getitem__)
        column = int(np.nanargmax(np.abs(values[row])))
        size = f"{values[row, column]:,.{0 if peaks[row] >= 100 else 2}f} {symbol}"
        text = f"{_where(readings, grid, row, column)} is {size}, {faults[row]}"
        others = f" {len(rows):,} series have such values." if len(rows) > 1 else ""
        is_excess = peaks[row] * scale > MAX_MAGNITUDE
        yield (ExcessDoubt if is_excess else Doubt)(
            f"{text}; check that value, and that the unit is {unit}.{others}"
        )


def total_among(power_kw: Floats) -> int | None:
    """The row that is the sum of all the others, whatever it is called.

    Rows in a fixed ratio, such as made-up homes of 1, 2 and 3 kW, may add up by chance.
    """
    if len(power_kw) < 3:
        return None
    half = power_kw.sum(axis=0, where=~np.isnan(power_kw)) / 2
    peak = int(np.abs(half).argmax())
    row = int(np.nan_to_num(np.abs(power_kw[:, peak] - half[peak]), nan=np.inf).argmin())
    known = np.abs(power_kw[row]) > 0
    total = power_kw[row, known]
    mismatch = np.nansum(np.abs(power_kw[row] - half)) * 2
    if len(total) < _FEWEST_FOR_A_LEVEL or mismatch > _ROUNDING * np.abs(total).sum():
        return None
    shares = np.nan_to_num(power_kw[:, known]) / total
    return row if np.ptp(shares, axis=1).max() > 0.05 else None


def _fault(sizes: Floats, bounds: _Bounds, holder: str) -> str:
    known = np.sort(sizes[~np.isnan(sizes)])
    rest = known[int(0.99 * (len(known) - 1))]
    if known[len(known) // 2] > bounds.usual:
        return f"and most values are too large for {holder}"
    if known[-1] > bounds.peak:
        return f"which is too large for {holder}"
    is_spike = known[-1] > max(bounds.spike, bounds.spike_ratio * rest)
    return "which is far beyond the other values" if is_spike else ""


def _where(readings: Readings, grid: Grid, row: int, column: int) -> str:
    """The home, the time and the file's row of a grid's cell."""
    seconds = grid.start_seconds + column * grid.step_seconds
    own = np.flatnonzero(readings.home == row)[::-1]  # of repeated rows, the later counts
    after = readings.times.start_seconds[readings.times.stamp[own]] - seconds
    if readings.unit.measure == "counter":  # the rise shows in the next reading
        reading = own[np.where(after > 0, after, np.inf).argmin()]
    elif (inside := (after >= 0) & (after < grid.step_seconds)).any():
        reading = own[np.where(inside, np.nan_to_num(np.abs(readings.values[own])), -1).argmax()]
    else:
        reading = own[np.where(after < 0, -after, np.inf).argmin()]
    several = len(set(readings.home_ids)) > 1
    whose = f" of {words.quote(readings.home_ids[row])}" if several else ""
    when = f" at {utc_text(seconds)}" if readings.times.timezone else ""
    place = readings.place(int(reading))
    return f"The value{whose}{when}" + (f" ({place})" if place else "")
