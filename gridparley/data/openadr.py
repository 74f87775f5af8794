"""OpenADR 3 price events, read and written, and capacity limits written."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from gridparley.data.formats.blocks import Block, from_blocks
from gridparley.data.formats.openadr_events import (
    Steps,
    TimedEvent,
    by_precedence,
    prevailing,
    timed,
)
from gridparley.data.options import ReadOptions
from gridparley.data.readings import SOLE_HOME, Readings
from gridparley.data.unpublished import not_published
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_PRICE_TYPES = ("PRICE", "EXPORT_PRICE")
_YEARS_OF_ENDLESS_EVENTS = 3  # after the present one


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
    payloads = [{"PRICE": float(price)} for price in price_per_kwh]
    descriptors = {"PRICE": {"units": "KWH", "currency": currency}}
    return _event(slot_starts, slot_minutes, payloads, descriptors, program_id)


def capacity_limit_event(
    slot_starts: Sequence[datetime],
    slot_minutes: int,
    import_kw: Sequence[float] | Floats,
    export_kw: Sequence[float] | Floats,
    home_id: str,
    *,
    program_id: str = "gridparley",
) -> dict[str, Any]:
    """One home's operating envelope as an OpenADR 3 event, as a dict for `json.dumps`.

    A capacity limit cannot be negative. Where the envelope is, the limit is zero, and a private
    payload has the rest: LEAST_IMPORT for a negative export, or LEAST_EXPORT for a negative import.

    Args:
        slot_starts: The start of each slot, with its time zone.
        slot_minutes: The length of a slot, in minutes.
        import_kw: Each slot's IMPORT_CAPACITY_LIMIT, in kW.
        export_kw: Each slot's EXPORT_CAPACITY_LIMIT, in kW.
        home_id: The home, which the event's name gives.
        program_id: The event's `programID`.
    """
    payloads = []
    for most_kw, most_out_kw in zip(import_kw, export_kw, strict=True):
        limits_kw = {"IMPORT_CAPACITY_LIMIT": most_kw, "EXPORT_CAPACITY_LIMIT": most_out_kw}
        least_kw = {"LEAST_IMPORT": -most_out_kw, "LEAST_EXPORT": -most_kw}
        payloads.append(
            {kind: max(0.0, float(kw)) for kind, kw in limits_kw.items()}
            | {kind: float(kw) for kind, kw in least_kw.items() if kw > 0}
        )
    descriptors = {kind: {"units": "KW"} for each in payloads for kind in each}
    event = _event(slot_starts, slot_minutes, payloads, descriptors, program_id)
    return {"eventName": f"envelope of {home_id}"} | event


def _event(
    slot_starts: Sequence[datetime],
    slot_minutes: int,
    payloads: Sequence[Mapping[str, float]],
    descriptors: Mapping[str, Mapping[str, str]],
    program_id: str,
) -> dict[str, Any]:
    """`payloads` has each slot's values, and `descriptors` their units, by payload type."""

    def period(start: datetime) -> dict[str, str]:
        return {"start": f"{start:%Y-%m-%dT%H:%M:%SZ}", "duration": f"PT{slot_minutes}M"}

    starts = [start.astimezone(UTC) for start in slot_starts]
    intervals: list[dict[str, Any]] = []
    for slot, (start, values) in enumerate(zip(starts, payloads, strict=True)):
        listed = [{"type": kind, "values": [value]} for kind, value in values.items()]
        intervals.append({"id": slot, "payloads": listed})
        if start != starts[0] + timedelta(minutes=slot * slot_minutes):
            intervals[-1]["intervalPeriod"] = period(start)
    return {
        "objectType": "EVENT",
        "programID": program_id,
        "payloadDescriptors": [
            {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, **terms}
            for kind, terms in descriptors.items()
        ],
        "intervalPeriod": period(starts[0]),
        "intervals": intervals,
    }


def events_in(document: Any) -> list[dict[str, Any]]:
    """The events in a document; an empty list if it is no OpenADR.

    An event that a notification deletes is given with no intervals.

    Args:
        document: Parsed JSON that is an event, a notification of one, or a list of either.
    """
    events = []
    for item in document if isinstance(document, list) else [document]:
        if not isinstance(item, dict):
            continue
        event = item["object"] if isinstance(item.get("object"), dict) else item
        has_period = "payloadDescriptors" in event or "intervalPeriod" in event
        if "programID" in event or ("intervals" in event and has_period):
            is_deleted = item.get("operation") == "DELETE"
            events.append(event | {"intervals": []} if is_deleted else event)
    return events


def read_events(events: Sequence[dict[str, Any]], options: ReadOptions) -> Readings:
    """The prices of events, per kWh. Raises InputError if an event is malformed, or none has any.

    Where events overlap, the lower `priority` number wins. Cancelled events and other payloads
    are passed over, and of several events with one `id`, the last counts.

    Args:
        events: What `events_in` found.
        options: `series` picks PRICE or EXPORT_PRICE, `unit` stands in for a missing payload
            descriptor, and `timezone` is the zone in which times are shown.
    """
    until = datetime(datetime.now(UTC).year + _YEARS_OF_ENDLESS_EVENTS + 1, 1, 1, tzinfo=UTC)
    latest = {str(event.get("id") or f"#{n}"): (n, event) for n, event in enumerate(events, 1)}
    found: list[TimedEvent] = []
    for number, event in sorted(latest.values(), key=lambda each: each[0]):
        try:
            found += timed(event, _PRICE_TYPES, 0, int(until.timestamp()))
        except (ValueError, OverflowError) as error:
            raise InputError(f"event {number}: {error}; correct it") from None
    if not found:
        raise not_published(
            "it holds no electricity readings or prices: its events are deleted, cancelled or of "
            "other kinds"
        )
    notes: list[str] = []
    if any(each.is_endless for each in found):
        notes.append(f"An event lasts for ever; it is read to the end of {until.year - 1}.")
    if not options.series and all(each.payload_type != "PRICE" for each in found):
        raise not_published("there is only EXPORT_PRICE; to read that, give it as the series")
    try:
        blocks = [block for kind in _PRICE_TYPES for block in _blocks(found, kind, options, notes)]
    except ValueError as error:
        raise InputError(f"{error}; correct it") from None
    return from_blocks("openadr3-json", blocks, "PRICE", options.timezone or "UTC", options, notes)


def _blocks(
    found: list[TimedEvent], payload_type: str, options: ReadOptions, notes: list[str]
) -> Iterator[Block]:
    events = by_precedence([each for each in found if each.payload_type == payload_type])
    for rank in dict.fromkeys(each.rank for each in events):
        equals = [each.steps for each in events if each.rank == rank]
        if _seconds(prevailing(equals)) < _seconds(equals):
            notes.append(f"{payload_type} events of equal priority overlap; the later one counts.")
            break
    for event, steps in zip(events, prevailing([each.steps for each in events]), strict=True):
        if len(steps.values):
            starts, ends, prices = _in_hours(steps)
            unit = event.price_unit(options.unit)
            yield Block(SOLE_HOME, payload_type, unit, starts, ends - starts, prices)


def _seconds(layers: Sequence[Steps]) -> int:
    return sum(int((steps.end_s - steps.start_s).sum()) for steps in layers)


def _in_hours(steps: Steps) -> Steps:
    """A price that holds for over a day is cut into hours, as a reader's grid needs."""
    lengths = steps.end_s - steps.start_s
    parts = np.where(lengths > 86400, -(-lengths // 3600), 1)
    part = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    starts, ends, values = steps.where(np.repeat(np.arange(len(parts)), parts))
    starts = starts + 3600 * part
    return Steps(starts, np.where(part + 1 < np.repeat(parts, parts), starts + 3600, ends), values)
