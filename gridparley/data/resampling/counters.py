"""Meter totals: telling them from energy per interval, and reading through glitches and resets."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridparley.data.options import ReadOptions, ask
from gridparley.data.readings import Readings
from gridparley.data.times.dates import DAY_SECONDS
from gridparley.data.units import Unit
from protocol.common.arrays import Bools, Floats, Ints

_GLITCH_READINGS = 3
_FEWEST_RISES = 3
_HOMES_TRIED = 8
_MOST_A_HOME_DRAWS_KW = 100


def energy_or_counter(readings: Readings, options: ReadOptions) -> Unit:
    """Whether kWh are for each interval or a running total, by the first home that varies."""
    unit = readings.unit
    for home in range(min(len(readings.home_ids), _HOMES_TRIED)):
        seconds, values = readings.in_order(np.flatnonzero(readings.home == home))
        if np.count_nonzero(np.diff(values)) >= _FEWEST_RISES:
            break
    counter = replace(unit, measure="counter")
    if readings.changes_only:
        return counter
    if not keeps_rising(values):
        return unit
    if _is_surely_a_counter(seconds, values * unit.scale):
        readings.notes.append(
            f"The values keep rising, so they are read as a counter and not as '{unit}'."
        )
        return counter
    if seconds[-1] - seconds[0] > DAY_SECONDS and not options.unit:
        problem = f"its values keep rising, so they may be '{counter}' or '{unit}'"
        raise ask(problem, "unit", str(counter))
    readings.notes.append(f"The values keep rising; if they are a counter, give '{counter}'.")
    return unit


def keeps_rising(values: Floats) -> bool:
    """Whether values in the order of time rise as a counter's do."""
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return rises >= _FEWEST_RISES and falls <= rises // 10 and bool(np.median(values) > 0)


def _is_surely_a_counter(seconds: Ints, total_kwh: Floats) -> bool:
    """Rising values that are far above their own steps, and too high for one interval."""
    steps, level = np.diff(total_kwh), np.median(total_kwh)
    hours = np.median(np.diff(seconds)) / 3600
    return bool(level > 30 * np.median(steps[steps > 0]) and level > 30 * hours)


def increments(
    seconds: Ints, total_kwh: Floats, symbol: str, faults: Counter[str]
) -> tuple[Ints, Floats]:
    """The times of the sound readings, and the energy between them: NaN where it is unknown."""
    if (np.diff(total_kwh) < 0).sum() > max(3, len(total_kwh) // 4):
        raise ask("its values fall too often to be a counter", "unit", f"{symbol} per interval")
    sound = ~_glitches(total_kwh)
    faults["glitches"] += int((~sound).sum())
    seconds, total_kwh = seconds[sound], total_kwh[sound]
    energy_kwh, hours = np.diff(total_kwh), np.diff(seconds) / 3600
    rates_kw = (energy_kwh / hours)[energy_kwh > 0]
    usual_kw = np.quantile(rates_kw, 0.5, method="lower") if rates_kw.size else 0
    most_kw = max(_MOST_A_HOME_DRAWS_KW, 100 * usual_kw)
    fell = energy_kwh < 0
    restarted = fell & (total_kwh[1:] < total_kwh[:-1] / 2)
    energy_kwh[fell] = np.where(restarted, total_kwh[1:], np.nan)[fell]
    leapt = energy_kwh > most_kw * np.maximum(hours, 0.25)
    energy_kwh[leapt] = np.nan
    faults["resets"] += int((fell | leapt).sum())
    return seconds, energy_kwh


def _glitches(totals: Floats) -> Bools:
    """Readings that leave the count, up or down, before it goes on as it was."""
    wrong = np.zeros(len(totals), dtype=bool)
    changes = np.flatnonzero(np.diff(totals)) + 1
    for fall in (np.flatnonzero(np.diff(totals) < 0) + 1).tolist():
        if wrong[fall]:
            continue
        earlier = range(fall - 2, max(fall - 2 - _GLITCH_READINGS, -1), -1)
        before = next((at for at in earlier if 0 < totals[at] <= totals[fall]), None)
        # However long a meter shows the same wrong value, it is one glitch.
        later = changes[np.searchsorted(changes, fall, side="right") :][:_GLITCH_READINGS]
        back = next((at for at in later if totals[at] >= totals[fall - 1]), None)
        if before is not None and not wrong[before] and (back is None or back > fall + 1):
            wrong[before + 1 : fall] = True
        elif back is not None:
            wrong[fall:back] = True
    return wrong
