"""A home's base load over a horizon, from its own past.

Each quarter-hour of the local day gets the weighted mean of what was measured at that clock time.
Recent days count for more, and so do days of the same type (working day or weekend). Times never
measured follow a usual household's day, scaled to what this one has used so far.

A home in the field adds its present departure from that, fading over the next hours.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from protocol.common.arrays import Floats, Ints
from protocol.horizon import Horizon

USUAL_KW = 0.35  # about 3,000 kWh a year
DAYS_USED = 35  # older history is ignored, so there is no need to keep it
_HALF_LIFE_DAYS = 10
_OTHER_DAY_WEIGHT = 0.3
_QUARTERS = 96
_QUARTERS_TO_TRUST_LEVEL = 8
_RECENT_QUARTERS = 8
_SPIKE = 5  # times the usual load
_NOISE_KW = 0.3  # a smaller departure from the forecast says nothing of the hours to come
_BRIEF_FADES_S, _LASTING_FADES_S = 1800.0, 4 * 3600.0
# Low at night, a rise for breakfast and a peak after work.
_USUAL_DAY = np.interp(
    np.arange(_QUARTERS) / 4,
    (0, 3, 5, 8, 11, 15, 19, 22, 24),
    (0.75, 0.55, 0.55, 1.05, 1.0, 1.0, 1.6, 1.25, 0.75),
)
_USUAL_DAY /= _USUAL_DAY.mean()


class SlotMean(NamedTuple):
    """Mean power over a past span. It is negative where solar panels outweighed the load."""

    start: datetime
    minutes: float
    load_kw: float


def slot_means(horizon: Horizon, load_kw: Sequence[float] | Floats) -> list[SlotMean]:
    """The first slots of a horizon that has been lived through, as history."""
    return [
        SlotMean(horizon.slot_start(slot), horizon.slot_minutes, float(mean_kw))
        for slot, mean_kw in enumerate(load_kw)
    ]


def forecast_kw(
    history: Iterable[SlotMean], horizon: Horizon, *, usual_kw: float = USUAL_KW
) -> Floats:
    """One value in kW for each slot. `usual_kw` is the mean load to assume with no history."""
    load_kw: Floats = forecasts_kw(_as_columns(history), horizon, usual_kw=usual_kw)[0]
    return load_kw


def forecasts_kw(past: Floats, horizon: Horizon, *, usual_kw: float = USUAL_KW) -> Floats:
    """As `forecast_kw`, with a row for each of several homes whose histories have the same spans.

    `past` has a column for each span. Its rows are the start in seconds since 1970, the length in
    seconds, and then each home's load in kW, which is NaN where it is not known.
    """
    days_kw = _usual_days_kw(past, horizon, usual_kw)
    return _means_kw(days_kw, slot_starts_s(horizon), 60.0 * horizon.slot_minutes, horizon.timezone)


def live_forecast_kw(
    history: Iterable[SlotMean],
    horizon: Horizon,
    at_s: float,
    now_kw: float | None,
    *,
    usual_kw: float = USUAL_KW,
) -> Floats:
    """As `forecast_kw`, for a home whose base load at `at_s` is `now_kw`, if that is known.

    A departure that has lasted two hours fades with a time constant of four hours, and the rest of
    the present one with half an hour. `history` is by quarter-hour.
    """
    past, zone, starts_s = _as_columns(history), horizon.timezone, slot_starts_s(horizon)
    slot_s = 60.0 * horizon.slot_minutes
    spike_kw = _SPIKE * max(usual_kw, USUAL_KW)
    days_kw = _usual_days_kw(past, horizon, usual_kw, spike_kw)
    load_kw: Floats = _means_kw(days_kw, starts_s, slot_s, zone)[0]
    is_recent = past[0] >= at_s - 900 * (_RECENT_QUARTERS + 1)
    times_s, loads_kw = past[0, is_recent], past[2, is_recent]
    if now_kw is not None:
        times_s, loads_kw = np.append(times_s, at_s - at_s % 900), np.append(loads_kw, now_kw)
    if not len(times_s) or times_s[-1] < at_s - 1800:
        return load_kw
    earlier_days_kw = _usual_days_kw(past[:, ~is_recent], horizon, usual_kw, spike_kw)
    errors_kw = loads_kw - _means_kw(earlier_days_kw, times_s, 900.0, zone)[0]
    present_kw = np.sign(errors_kw[-1]) * max(abs(errors_kw[-1]) - _NOISE_KW, 0.0)
    lasting_kw = np.clip(np.median(errors_kw), min(present_kw, 0), max(present_kw, 0))
    lasting_kw *= min(len(errors_kw) / _RECENT_QUARTERS, 1.0)
    ahead_s = np.maximum(starts_s + slot_s / 2 - at_s, 0.0)
    brief_kw = (present_kw - lasting_kw) * np.exp(-ahead_s / _BRIEF_FADES_S)
    drifted_kw = load_kw + brief_kw + lasting_kw * np.exp(-ahead_s / _LASTING_FADES_S)
    # A quiet evening does not make a home without panels export at night.
    live_kw: Floats = np.maximum(drifted_kw, np.minimum(load_kw, loads_kw.min()))
    return live_kw


def _as_columns(history: Iterable[SlotMean]) -> Floats:
    """Three rows: each span's start and length in seconds, and its load."""
    spans = [(start.timestamp(), 60 * minutes, load_kw) for start, minutes, load_kw in history]
    return np.array(spans, dtype=float).reshape(-1, 3).T


def slot_starts_s(horizon: Horizon) -> Floats:
    """Each slot's start, in seconds since 1970."""
    return horizon.start.timestamp() + 60.0 * horizon.slot_minutes * np.arange(horizon.slots)


def _usual_days_kw(
    past: Floats, horizon: Horizon, usual_kw: float, spike_kw: float = np.inf
) -> Floats:
    """Each home's forecast for each quarter-hour of a working day, and then of a weekend day.

    A load above `spike_kw` says no more than that of the times that were never measured.
    """
    age_days = (horizon.start.timestamp() - past[0]) / 86400
    is_used = (age_days <= DAYS_USED) & np.isfinite(past[2:]).any(axis=0)
    past, age_days = past[:, is_used], age_days[is_used]
    spans, quarters, shares = _quarters(past[0], past[1], horizon.timezone)
    is_known = np.isfinite(loads_kw := past[2:].take(spans, axis=1))
    loads_kw[~is_known] = 0.0
    weight = is_known * (shares * 0.5 ** (np.maximum(age_days[spans], 0) / _HALF_LIFE_DAYS))
    weights, sums = (
        _binned(quarters, each, 2 * _QUARTERS).reshape(-1, 2, _QUARTERS)
        for each in (weight, weight * loads_kw)
    )
    total_kw = sums.sum(axis=(1, 2))
    if np.isfinite(spike_kw):
        total_kw -= np.vecdot(weight, np.maximum(loads_kw - spike_kw, 0))
    days = _unmeasured_day(weights, total_kw, usual_kw)[:, None] * np.ones((2, 1))
    weights, sums = (each + _OTHER_DAY_WEIGHT * each[:, ::-1] for each in (weights, sums))
    np.divide(sums, weights, out=days, where=weights > 0)
    return days.reshape(len(days), -1)


def _means_kw(days_kw: Floats, starts_s: Floats, length_s: float, timezone: str) -> Floats:
    spans, quarters, shares = _quarters(starts_s, np.full(len(starts_s), length_s), timezone)
    return _binned(spans, shares * days_kw[:, quarters], len(starts_s)) * 15 / (length_s / 60)


def _binned(bins: Ints, rows: Floats, count: int) -> Floats:
    """Each row's sums by bin."""
    return np.array([np.bincount(bins, row, count) for row in rows], dtype=float)


def _unmeasured_day(weights: Floats, total_kw: Floats, usual_kw: float) -> Floats:
    measured = (weights * _USUAL_DAY).sum(axis=(1, 2))
    level_kw = (total_kw + _QUARTERS_TO_TRUST_LEVEL * usual_kw) / (
        measured + _QUARTERS_TO_TRUST_LEVEL
    )
    # A sunny afternoon says nothing about the night.
    day_kw: Floats = _USUAL_DAY * np.where(level_kw > 0, level_kw, usual_kw)[:, None]
    return day_kw


def _quarters(starts_s: Floats, lengths_s: Floats, timezone: str) -> tuple[Ints, Ints, Floats]:
    """Cut spans at the quarter-hours: each piece's span, local quarter-hour, and share of that."""
    first = starts_s // 900
    counts = (np.ceil((starts_s + lengths_s) / 900) - first).astype(np.int64)
    spans = np.repeat(np.arange(len(starts_s)), counts)
    numbers = first[spans] + np.arange(len(spans)) - np.repeat(np.cumsum(counts) - counts, counts)
    ends_s = np.minimum((starts_s + lengths_s)[spans], 900 * (numbers + 1))
    shares = (ends_s - np.maximum(starts_s[spans], 900 * numbers)) / 900
    days, within = np.divmod(numbers.astype(np.int64), _QUARTERS)
    distinct, which = np.unique(days, return_inverse=True)
    local = np.array([_local_quarters(day, timezone) for day in distinct.tolist()], dtype=np.int64)
    return spans, local.reshape(-1, _QUARTERS)[which, within], shares


@lru_cache(maxsize=128)
def _local_quarters(day: int, timezone: str) -> Ints:
    """For each quarter-hour of a UTC day since 1970: the local one, and 96 more at a weekend."""
    zone = ZoneInfo(timezone)
    times = (datetime.fromtimestamp(86400 * day + 900 * each, zone) for each in range(_QUARTERS))
    return np.array(
        [_QUARTERS * (at.weekday() >= 5) + 4 * at.hour + at.minute // 15 for at in times]
    )
