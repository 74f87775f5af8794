"""Describe a file that was recorded from a meter's port."""

from collections import Counter
from pathlib import Path

from home_node.drivers.meters.capture import Capture, detect_format
from home_node.drivers.meters.decoders import DEFAULT_TIMEZONE
from home_node.drivers.meters.reading import Fault, MeterReading
from protocol.common.errors import InputError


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
