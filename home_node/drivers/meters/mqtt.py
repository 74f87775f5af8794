"""A meter that publishes to MQTT. The home's own connection subscribes and passes messages in."""

import asyncio
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import Clock, Fault, MeterReading
from home_node.drivers.meters.settings import MqttSettings, Term
from home_node.drivers.payloads import MAX_PAYLOAD_BYTES, parse, value_at
from protocol.settings import MAX_MAGNITUDE

MAX_WAITING_READINGS = 256
PER_KILO = {"W": 1000, "Wh": 1000, "kW": 1, "kWh": 1}


class MqttDecoder:
    """From a topic and a payload to a reading of the values that the message bears on.

    A sum over several topics uses the latest of each, once all have been heard.
    """

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._sums: tuple[tuple[Term[Any], ...], ...] = (
            settings.imported,
            settings.exported,
            settings.power,
        )
        self._terms: dict[str, list[Term[Any]]] = {}
        for terms in self._sums:
            for term in terms:
                self._terms.setdefault(term.topic or settings.topic or "", []).append(term)
        self._latest: dict[Term[Any], float] = {}
        self.topics = tuple(self._terms)

    def decode(self, topic: str, payload: bytes) -> MeterReading | Fault | None:
        """Decode a message. The result is None for another's topic, or while a sum lacks terms."""
        if topic not in self._terms:
            return None
        if len(payload) > MAX_PAYLOAD_BYTES:
            return Fault.GARBAGE
        try:
            document = parse(payload)
            found = {term: value_at(document, term.path) for term in self._terms[topic]}
            fresh = {term: _kilo(term, value) for term, value in found.items() if value is not None}
        except (ValueError, RecursionError):
            return Fault.MALFORMED
        if not fresh:
            return Fault.NO_VALUES
        self._latest |= fresh
        imported, exported, power = (self._sum(terms, fresh) for terms in self._sums)
        reading = MeterReading(imported, exported, power, self._time(document))
        return None if reading.is_empty else reading

    def _sum(self, terms: tuple[Term[Any], ...], fresh: dict[Term[Any], float]) -> float | None:
        if any(term in fresh for term in terms) and all(term in self._latest for term in terms):
            return round(sum(self._latest[term] for term in terms), 8)
        return None

    def _time(self, document: object) -> datetime | None:
        path, zone = self._settings.time_path, self._settings.timezone
        stamp = None if path is None else value_at(document, path)
        try:
            if isinstance(stamp, float):
                return datetime.fromtimestamp(stamp, UTC)
            time = datetime.fromisoformat(str(stamp))
            if time.tzinfo is None and zone:
                time = time.replace(tzinfo=ZoneInfo(zone))
            return time.astimezone(UTC) if time.tzinfo else None
        except (ValueError, OverflowError, OSError):
            return None


def _kilo(term: Term[Any], value: object) -> float:
    # A list has a number for each phase.
    parts: list[Any] = value if isinstance(value, list) else [value]
    if not parts or not all(isinstance(part, float | str) for part in parts):
        raise ValueError("not a number")
    total = sum(map(float, parts)) / PER_KILO[term.unit]
    if not abs(total) <= MAX_MAGNITUDE:
        raise ValueError("not a finite number")
    return -total if term.subtract else total


class MqttMeter:
    """A meter that is fed MQTT messages.

    Subscribe to `topics`, and `feed` it each live message: a retained one is of unknown age.
    """

    def __init__(self, settings: MqttSettings, *, clock: Clock) -> None:
        self._decoder, self._guard = MqttDecoder(settings), Guard(settings.max_kw)
        self._clock = clock
        self._waiting: asyncio.Queue[MeterReading] = asyncio.Queue(MAX_WAITING_READINGS)
        self.topics = self._decoder.topics
        self.faults = self._guard.faults

    def feed(self, topic: str, payload: bytes) -> None:
        """Take one message. Its reading, if it has one, waits for `readings`."""
        event = self._decoder.decode(topic, payload)
        for reading in self._guard.sift([event] if event else [], self._clock()):
            if self._waiting.full():
                self._waiting.get_nowait()
                self.faults[Fault.OVERFLOW] += 1
            self._waiting.put_nowait(reading)

    async def readings(self) -> AsyncGenerator[MeterReading, None]:
        """Yield the readings of the messages that were fed. It never ends."""
        while True:
            yield await self._waiting.get()
