"""A meter on a leader's feeder or transformer, read with the same drivers as a home's."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import Self

from pydantic import model_validator

from gridparley.runtime.links import alongside, cores_thread
from gridparley.services.clock import Clock
from home_node.drivers.meters.mqtt import MqttMeter
from home_node.drivers.meters.reading import MeterReading
from home_node.drivers.meters.settings import MeterSettings, MqttSettings
from home_node.drivers.meters.sources import open_meter
from protocol.node import Node, Packet
from protocol.settings import Settings
from protocol.transport.broker import Broker
from protocol.transport.mqtt import Link
from utility_node.live.control import ControlSettings

_log = logging.getLogger("gridparley.control")
_ENVIRONMENT = "GRIDPARLEY_METER"  # so that this broker is not shown the other's password
_FEEDER_KW = 100_000.0  # the default `max_kw`, where a home's is 100
_OLD_S, _SOONEST_OLD_S = 120.0, 2.0  # of the clock, and real
_SHORTEST_SPAN_S = 20.0  # over which a rise of the totals is taken as power


class FeederTables(Settings):
    """The tables of live control, in the utility's file and in an aggregator's."""

    control: ControlSettings = ControlSettings()
    meter: MeterSettings | None = None
    meter_broker: Broker | None = None

    @model_validator(mode="after")
    def _can_hear_its_meter(self) -> Self:
        if isinstance(self.meter, MqttSettings) != (self.meter_broker is not None):
            raise ValueError(
                'a [meter] of kind "mqtt" and a [meter_broker] with its url go together; '
                "give both or neither"
            )
        return self

    def feeder_meter(self, folder: Path, clock: Clock) -> "FeederMeter | None":
        """The meter, if there is one. Raises InputError if it lacks a file or a library."""
        return FeederMeter(self.meter, self.meter_broker, folder, clock) if self.meter else None


class FeederMeter:
    """One on MQTT is heard on `broker`. Paths in the settings start at `folder`."""

    def __init__(
        self, settings: MeterSettings, broker: Broker | None, folder: Path, clock: Clock
    ) -> None:
        if "max_kw" not in settings.model_fields_set:
            settings = settings.model_copy(update={"max_kw": _FEEDER_KW})
        self._meter = open_meter(settings, folder=folder, sleep=clock.sleep, clock=clock.monotonic)
        self._broker, self._clock = broker, clock
        if broker is not None:
            broker.credentials(_ENVIRONMENT)
            broker.tls_context()
        self._power: tuple[float, float] | None = None  # in kW, and when it came
        self._total: tuple[float, float] | None = None  # net, in kWh, and when it came
        self._is_silent = False

    def power_kw(self) -> float | None:
        """The latest net power, or None if that is over two minutes old."""
        if (latest := self._power) is None:
            return None
        old_s = max(_OLD_S, _SOONEST_OLD_S * self._clock.speed)
        is_silent = self._clock.monotonic() - latest[1] > old_s
        if is_silent and not self._is_silent:
            _log.warning("the feeder's meter is silent; the homes' reports stand in for it")
        self._is_silent = is_silent
        return None if is_silent else latest[0]

    def take(self, reading: MeterReading) -> None:
        """Take in a reading. One with only totals gives the mean power since the last."""
        at_s = self._clock.monotonic()
        if reading.power_kw is not None:
            self._power, self._total = (reading.power_kw, at_s), None
        elif reading.import_kwh is not None:
            net_kwh, last = reading.import_kwh - (reading.export_kwh or 0.0), self._total
            if last is None or at_s - last[1] >= _SHORTEST_SPAN_S:
                self._total = net_kwh, at_s
                if last is not None:
                    self._power = 3600 * (net_kwh - last[0]) / (at_s - last[1]), at_s

    @asynccontextmanager
    async def reading(self, name: str) -> AsyncIterator[None]:
        """Read the meter for the length of the block, for the leader of this name."""
        with cores_thread() as executor:
            jobs = [self._read()]
            if isinstance(self._meter, MqttMeter) and self._broker is not None:
                listener = _Listener(f"{name}-meter", self._meter)
                jobs.append(Link(listener, self._broker, executor, environment=_ENVIRONMENT).run())
            async with alongside(jobs):
                yield

    async def _read(self) -> None:
        async with aclosing(self._meter.readings()) as readings:
            async for reading in readings:
                self.take(reading)


class _Listener(Node):
    def __init__(self, name: str, meter: MqttMeter) -> None:
        self.name, self.subscriptions = name, list(meter.topics)
        self._meter, self._loop = meter, asyncio.get_running_loop()

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if not packet.retain:  # a retained value may be of any age
            self._loop.call_soon_threadsafe(self._meter.feed, packet.topic, packet.payload)
        return []
