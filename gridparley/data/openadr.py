"""OpenADR 3 price events, read and written."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from gridparley.data.formats.blocks import Block, from_blocks
from gridparley.data.options import ReadOptions
from gridparley.data.readings import SOLE_HOME, Readings
from gridparley.data.times.iso8601 import duration_seconds, instant_seconds
from gridparley.data.units import Unit, find_unit, given_unit, settle_unit
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_PRICE_TYPES = ("PRICE", "EXPORT_PRICE")
_FOLLOWS_THE_LAST = "0001-01-01"  # as an interval's start, in OpenADR 3.1


def price_event(
    slot_starts: Sequence[datetime],
    slot_minutes: int,
    price_per_kwh: Sequence[float] | Floats,
    currency: str,
    *,
    program_id: str = "gridparley",
) -> dict[str, Any]:
    """An OpenADR 3 price event, as a dict for `json.dumps`.

    Args:
        slot_starts: The start of each slot, with its time zone.
        slot_minutes: The length of a slot, in minutes.
        price_per_kwh: Each slot's price, in the currency's major unit per kWh.
        currency: An ISO 4217 code, such as "EUR".
        program_id: The event's `programID`.
    """

    def period(start: datetime) -> dict[str, str]:
        return {"start": f"{start:%Y-%m-%dT%H:%M:%SZ}", "duration": f"PT{slot_minutes}M"}

    starts = [start.astimezone(UTC) for start in slot_starts]
    intervals: list[dict[str, Any]] = []
    for slot, (start, price) in enumerate(zip(starts, price_per_kwh, strict=True)):
        intervals.append({"id": slot, "payloads": [{"type": "PRICE", "values": [float(price)]}]})
        if start != starts[0] + timedelta(minutes=slot * slot_minutes):
            intervals[-1]["intervalPeriod"] = period(start)
    descriptor = {
        "objectType": "EVENT_PAYLOAD_DESCRIPTOR",
        "payloadType": "PRICE",
        "units": "KWH",
        "currency": currency,
    }
    return {
        "objectType": "EVENT",
        "programID": program_id,
        "payloadDescriptors": [descriptor],
        "intervalPeriod": period(starts[0]),
        "intervals": intervals,
    }


def events_in(document: Any) -> list[dict[str, Any]]:
    """The events in a document; an empty list if it is no OpenADR.

    Args:
        document: Parsed JSON that is one event, a list of them, or a notification of one.
    """
    items = document if isinstance(document, list) else [document]
    events = [
        item["object"] if isinstance(item.get("object"), dict) else item
        for item in items
        if isinstance(item, dict)
    ]
    marks = ("programID", "payloadDescriptors", "intervalPeriod")
    return [event for event in events if "intervals" in event and any(m in event for m in marks)]


def read_events(events: Sequence[dict[str, Any]], options: ReadOptions) -> Readings:
    """The prices of events, per kWh. Raises InputError for an event that is malformed.

    Args:
        events: What `events_in` found.
        options: `series` picks PRICE or EXPORT_PRICE, `unit` stands in for a missing payload
            descriptor, and `timezone` is the zone in which times are shown.
    """
    blocks: list[Block] = []
    notes: list[str] = []
    for number, event in enumerate(events, 1):
        try:
            blocks += _blocks(event, options)
        except (ValueError, OverflowError) as error:
            raise InputError(f"event {number}: {error}; correct it") from None
    return from_blocks("openadr3-json", blocks, "PRICE", options.timezone or "UTC", options, notes)


def _objects(parent: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = parent.get(key) or []
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f"{key} must be a list of objects")
    return items


def _period(parent: dict[str, Any]) -> dict[str, Any]:
    period = parent.get("intervalPeriod") or {}
    if not isinstance(period, dict):
        raise ValueError("intervalPeriod must be an object with a start and a duration")
    return {key: value for key, value in period.items() if value is not None}


def _unit(event: dict[str, Any], payload_type: str, options: ReadOptions) -> Unit:
    stated = None
    for descriptor in _objects(event, "payloadDescriptors"):
        if descriptor.get("payloadType") == payload_type:
            units = descriptor.get("units") or "KWH"
            stated = find_unit(f"{descriptor.get('currency')}/{units}") or find_unit(f"$/{units}")
    return settle_unit("prices", stated, given_unit(options.unit), None, [])


def _blocks(event: dict[str, Any], options: ReadOptions) -> Iterator[Block]:
    """Intervals follow each other in the order of the list, whatever their ids."""
    shared, end = _period(event), None
    units: dict[str, Unit] = {}
    for position, interval in enumerate(_objects(event, "intervals"), 1):
        own = _period(interval)
        if str(own.get("start")).startswith(_FOLLOWS_THE_LAST):
            del own["start"]
        period = shared | own
        if "duration" not in period or (end is None and "start" not in period):
            raise ValueError(f"interval {position} has no intervalPeriod, nor has its event")
        start = instant_seconds(period["start"]) if end is None or "start" in own else end
        length = duration_seconds(period["duration"])
        end = start + length
        for payload in _objects(interval, "payloads"):
            if (kind := payload.get("type")) in _PRICE_TYPES:
                unit = units[kind] = units.get(kind) or _unit(event, kind, options)
                prices = _prices(payload.get("values"), length, position)
                lengths = np.full(len(prices), length // len(prices))
                yield Block(
                    SOLE_HOME, kind, unit, start + lengths.cumsum() - lengths, lengths, prices
                )


def _prices(values: Any, length_seconds: int, position: int) -> Floats:
    if not (isinstance(values, list) and values and all(type(v) in (int, float) for v in values)):
        raise ValueError(f"the values of interval {position} must be a list of numbers")
    if length_seconds % len(values):
        raise ValueError(f"interval {position} does not split into {len(values)} equal parts")
    return np.array(values, dtype=float)
