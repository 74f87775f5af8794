"""What `inspect` says about a file, as plain data and as lines for people."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions
from gridparley.data.read import DataFile, read_file
from gridparley.data.text import read_head
from gridparley.data.times.dates import DAY_SECONDS
from gridparley.formatting import some
from home_node.drivers.meters.capture import Capture, detect_format
from home_node.drivers.meters.decoders import DEFAULT_TIMEZONE
from home_node.drivers.meters.reading import Fault, MeterReading
from protocol.common.arrays import Bools
from protocol.common.errors import InputError, naming
from protocol.horizon import instant_of

SUMMARY_VERSION = 1
_MOST_GAPS_LISTED = 20
Summary = dict[str, Any]
_MOST_LISTED = 5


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
    return summary | figures | {"notes": list(data.notes), "warnings": list(data.warnings)}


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


def summary_lines(summary: Summary) -> Iterator[str]:
    """The result of `describe_file` as lines for people."""
    facts = _capture(summary) if summary["kind"] == "meter" else _series(summary)
    yield f"  {'format':<12}{summary['format']} ({summary['kind']})"
    yield from (f"  {label:<12}{text}" for label, text in facts if text)
    yield from (f"Note: {note}" for note in summary.get("notes", ()))
    yield from (f"Warning: {doubt}" for doubt in summary.get("warnings", ()))


def _series(summary: Summary) -> Iterator[tuple[str, str]]:
    others = [name for name in summary["available_series"] if name != summary["series"]]
    yield "series", summary["series"]
    yield "others", words.listing(others) if len(summary["available_series"]) > 1 else ""
    yield "unit", summary["unit"]
    yield "zone", summary["time_zone"] or "none: the file has no dates"
    yield "intervals", f"{summary['intervals']:,} of {summary['interval_minutes']:g} minutes"
    if summary["time_zone"]:
        yield "starts", f"{summary['first_start_utc']} to {summary['last_start_utc']}"
    yield "gaps", _gaps_text(summary)
    if empty := summary.get("rows_without_value"):
        yield "empty rows", f"{empty:,}"
    days = summary["days_with_other_interval_count"]
    yield "odd days", some([f"{day} has {count}" for day, count in days.items()], _MOST_LISTED)
    if summary["kind"] == "prices":
        spread = "mean {mean_price:.6g}, from {min_price:g} to {max_price:g}".format(**summary)
        yield "prices", f"{spread}; {summary['negative_intervals']:,} below zero"
        return
    missing = words.count(summary["missing_readings"], "missing reading")
    yield "homes", f"{summary['homes']:,}, with {missing}"
    yield "energy", f"{summary['sum_kwh']:,.3f} kWh"
    when = f" at {summary['peak_start_utc']}" if summary["time_zone"] else ""
    yield "peak", f"{summary['peak_total_kw']:,.3f} kW{when}"


def _gaps_text(summary: Summary) -> str:
    if not summary["missing_intervals"]:
        return "none"
    missing = words.count(summary["missing_intervals"], "interval")
    runs = [f"{gap['intervals']:,} from {gap['start_utc']}" for gap in summary["gaps"]]
    return f"{missing}: {some(runs, _MOST_LISTED)}" if summary["time_zone"] else missing


def _capture(summary: Summary) -> Iterator[tuple[str, str]]:
    yield "readings", f"{summary['readings']:,}, and {summary['rejected']:,} rejected"
    yield "faults", ", ".join(f"{name} {count:,}" for name, count in summary["faults"].items())
    for end in ("first", "last"):
        values = (summary[end] or {}).items()
        yield end, ", ".join(f"{key} {value}" for key, value in values if value is not None)


def is_capture(head: bytes) -> bool:
    """Whether a file that begins with these bytes (give 4,096 or more) is a meter capture."""
    return detect_format(head) is not None


def describe_capture(path: str | Path, timezone: str | None = None) -> dict[str, object]:
    """Count the sound frames and the others, and give the first and last as the meter sent them.

    A frame that the start or the end of the recording cuts is neither.
    """
    capture = Capture(Path(path), timezone or DEFAULT_TIMEZONE)
    faults: Counter[Fault] = Counter()
    first = last = None
    readings = empty = 0
    for event in capture.events():
        if isinstance(event, Fault):
            faults[event] += 1
        else:
            first, last = first or event, event
            readings += 1
            empty += event.is_empty
    if not readings and not faults:
        raise InputError(f"{path} holds no whole frame; record the meter for 30 seconds or more")
    return {
        "kind": "meter",
        "format": capture.format,
        "readings": readings,
        "rejected": faults.total() - faults[Fault.GARBAGE],
        "faults": {fault.value: count for fault, count in sorted(faults.items())},
        "readings_without_electricity": empty,
        "first": _values(first),
        "last": _values(last),
    }


def _values(reading: MeterReading | None) -> dict[str, object] | None:
    if reading is None:
        return None
    return {
        "import_kwh": reading.import_kwh,
        "export_kwh": reading.export_kwh,
        "power_kw": reading.power_kw,
        "time_utc": reading.meter_time and f"{reading.meter_time:%Y-%m-%dT%H:%M:%SZ}",
    }
