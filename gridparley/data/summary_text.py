"""A file's summary as lines for people."""

from collections.abc import Iterator
from typing import Any

from gridparley.data import words
from gridparley.formatting import some

Summary = dict[str, Any]
_MOST_LISTED = 5


def summary_lines(summary: Summary) -> Iterator[str]:
    facts = _capture(summary) if summary["kind"] == "meter" else _series(summary)
    yield f"  {'format':<12}{summary['format']} ({summary['kind']})"
    yield from (f"  {label:<12}{text}" for label, text in facts if text)
    yield from (f"Note: {note}" for note in summary.get("notes", ()))


def _series(summary: Summary) -> Iterator[tuple[str, str]]:
    others = [name for name in summary["available_series"] if name != summary["series"]]
    yield "series", summary["series"]
    yield "others", words.listing(others) if len(summary["available_series"]) > 1 else ""
    yield "unit", summary["unit"]
    yield "zone", summary["time_zone"] or "none: the file has no dates"
    yield "intervals", f"{summary['intervals']:,} of {summary['interval_minutes']:g} minutes"
    if summary["time_zone"]:
        yield "starts", f"{summary['first_start_utc']} to {summary['last_start_utc']}"
    yield "gaps", _gaps(summary)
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


def _gaps(summary: Summary) -> str:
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
