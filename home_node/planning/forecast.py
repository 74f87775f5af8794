"""A home's base load over a horizon, from its own past.

Each quarter-hour of the local day gets the weighted mean of what was measured at that clock time.
Recent days count for more, and so do days of the same type (working day or weekend). Times never
measured follow a usual household's day, scaled to what this one has used so far.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon

USUAL_KW = 0.35  # about 3,000 kWh a year
DAYS_USED = 35  # older history is ignored, so there is no need to keep it
_HALF_LIFE_DAYS = 10
_OTHER_DAY_WEIGHT = 0.3
_QUARTERS = 96
_QUARTERS_TO_TRUST_LEVEL = 8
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
    """One value for each slot. `usual_kw` is the mean load to assume with no history."""
    zone = ZoneInfo(horizon.timezone)
    weights, sums = np.zeros((2, 2, _QUARTERS))  # by weekend or not, and by quarter-hour
    for start, minutes, load_kw in history:
        age_days = (horizon.start - start) / timedelta(days=1)
        if age_days <= DAYS_USED and np.isfinite(load_kw):
            for quarter, share in _quarters(start, minutes, zone):
                weight = share * 0.5 ** (max(age_days, 0) / _HALF_LIFE_DAYS)
                weights[quarter] += weight
                sums[quarter] += weight * load_kw
    days = _unmeasured_day(weights, sums, usual_kw) * np.ones((2, 1))
    weights, sums = (each + _OTHER_DAY_WEIGHT * each[::-1] for each in (weights, sums))
    np.divide(sums, weights, out=days, where=weights > 0)
    slots = (
        list(_quarters(horizon.slot_start(slot), horizon.slot_minutes, zone))
        for slot in range(horizon.slots)
    )
    weighted = [sum(share * days[quarter] for quarter, share in slot) for slot in slots]
    return np.array([total * 15 / horizon.slot_minutes for total in weighted])


def _unmeasured_day(weights: Floats, sums: Floats, usual_kw: float) -> Floats:
    measured = (weights * _USUAL_DAY).sum()
    level_kw = (sums.sum() + _QUARTERS_TO_TRUST_LEVEL * usual_kw) / (
        measured + _QUARTERS_TO_TRUST_LEVEL
    )
    # A sunny afternoon says nothing about the night.
    day_kw: Floats = _USUAL_DAY * (level_kw if level_kw > 0 else usual_kw)
    return day_kw


def _quarters(
    start: datetime, minutes: float, zone: ZoneInfo
) -> Iterable[tuple[tuple[int, int], float]]:
    """The local quarter-hours that a span touches, and the share of each that it covers."""
    at_s = start.timestamp()
    end_s = at_s + 60 * minutes
    while at_s < end_s:
        local = datetime.fromtimestamp(at_s, zone)
        next_s = min(end_s, (at_s // 900 + 1) * 900)
        quarter = int(local.weekday() >= 5), 4 * local.hour + local.minute // 15
        yield quarter, (next_s - at_s) / 900
        at_s = next_s
