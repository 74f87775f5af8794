"""What `inspect` says about a file."""

from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.captures import describe_capture, is_capture
from gridparley.data.options import ReadOptions
from gridparley.data.read import DataFile, read_file
from gridparley.data.text import read_head
from gridparley.data.times.dates import DAY_SECONDS
from protocol.common.arrays import Bools
from protocol.common.errors import naming
from protocol.horizon import instant_of

SUMMARY_VERSION = 1
_MOST_GAPS_LISTED = 20


def describe_file(path: Path, options: ReadOptions) -> dict[str, Any]:
    """A price file, a load file or a meter capture, as plain data for JSON."""
    with naming(path):
        head = read_head(path)
    if is_capture(head):
        return {"version": SUMMARY_VERSION} | describe_capture(path, options.timezone)
    return {"version": SUMMARY_VERSION} | _summarise(read_file(path, options))


def _summarise(data: DataFile) -> dict[str, Any]:
    grid = data.grid
    known = ~np.isnan(grid.values)
    covered = np.asarray(known.any(axis=0))
    present = covered & grid.opens
    if grid.read_at is not None:  # a counter's last reading counts too, though it opens no interval
        covered = present = grid.read_at
    minutes = grid.step_seconds / 60
    summary = {
        "kind": data.unit.kind,
        "format": data.format,
        "series": data.series or None,
        "available_series": list(data.available_series),
        "unit": str(data.unit),
        "time_zone": data.timezone,
        "intervals": int(present.sum()),
        "interval_minutes": int(minutes) if minutes.is_integer() else minutes,
        "first_start_utc": _start_utc(data, 0),
        "last_start_utc": _start_utc(data, int(np.flatnonzero(present)[-1])),
        "missing_intervals": int((~covered).sum()),
        "gaps": _gaps(data, covered),
        "days_with_other_interval_count": _odd_days(data, covered),
        "duplicate_rows": grid.duplicates,
        **data.counts,
    }
    figures = _prices(data, present) if data.unit.kind == "prices" else _loads(data, known)
    return summary | figures | {"notes": list(data.notes)}


def _start_utc(data: DataFile, column: int) -> str | None:
    start = data.start + timedelta(seconds=column * data.grid.step_seconds)
    return f"{start:%Y-%m-%dT%H:%M:%SZ}" if data.timezone else None


def _gaps(data: DataFile, covered: Bools) -> list[dict[str, Any]]:
    edges = np.flatnonzero(np.diff(np.r_[True, covered, True])).reshape(-1, 2)
    return [
        {"start_utc": _start_utc(data, first), "intervals": end - first}
        for first, end in edges[:_MOST_GAPS_LISTED].tolist()
    ]


def _odd_days(data: DataFile, covered: Bools) -> dict[str, int]:
    """Days with a clock change or a gap. One that the file's span cuts short is not odd."""
    step = data.grid.step_seconds
    if data.timezone is None or 3600 % step:
        return {}
    first = data.start.astimezone(ZoneInfo(data.timezone)).date()
    days = [first + timedelta(days=day) for day in range(len(covered) * step // DAY_SECONDS + 3)]
    midnights = [instant_of(datetime.combine(day, time()), data.timezone) for day in days]
    edges = np.array([(midnight - data.start).total_seconds() // step for midnight in midnights])
    inside = np.clip(edges, 0, len(covered)).astype(int)
    counts = np.diff(np.r_[0, np.cumsum(covered)][inside])
    odd = (counts < np.diff(inside)) | (np.diff(edges) != DAY_SECONDS // step)
    return {str(days[day]): int(counts[day]) for day in np.flatnonzero(odd & (counts > 0))}


def _prices(data: DataFile, present: Bools) -> dict[str, Any]:
    prices = data.grid.values[0, present]
    return {
        "currency": data.unit.currency,
        "mean_price": _tidy(prices.mean()),
        "min_price": _tidy(prices.min()),
        "max_price": _tidy(prices.max()),
        "negative_intervals": int((prices < 0).sum()),
    }


def _loads(data: DataFile, known: Bools) -> dict[str, Any]:
    power_kw = data.grid.values
    home_kwh = power_kw.sum(axis=1, where=known) * data.grid.step_seconds / 3600
    total_kw = power_kw.sum(axis=0, where=known)
    return {
        "homes": len(data.home_ids),
        "sum_kwh": _tidy(home_kwh.sum()),
        "readings": int(known.sum()),
        "missing_readings": int(known.size - known.sum()),
        "negative_readings": int((power_kw < 0).sum()),
        "peak_total_kw": _tidy(total_kw.max()),
        "peak_start_utc": _start_utc(data, int(total_kw.argmax())),
        "largest_home_kwh": _tidy(home_kwh.max()),
        "all_zero_homes": int((~(np.abs(power_kw) > 0).any(axis=1)).sum()),
        "sum_kwh_by_home": dict(zip(data.home_ids, map(_tidy, home_kwh), strict=True)),
    }


def _tidy(number: float) -> float:
    return float(f"{number:.12g}")
