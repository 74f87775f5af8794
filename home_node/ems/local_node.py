"""A household as a node on its own broker: switches, sensors, an MQTT meter and Home Assistant."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from home_node.drivers.meters.reading import MeterReading
from home_node.drivers.switches.ocpp_charger import OCPP_TOPICS, OcppActuator
from home_node.drivers.switches.polling import SensorPoller
from home_node.ems.controllers.base import DeviceController
from home_node.ems.home_assistant import HomeAssistantBridge
from home_node.ems.household import Household
from protocol.node import Node, Packet

TICK_S = 10.0  # of the home's clock
_METER_TICK_S = 1.0  # of the home's clock: how often a meter's readings may bring a tick forward
_SHORTEST_TICK_S = 0.02  # of the link's, so that a fast clock does not spin
_STOP_S = 2.0


class LocalNode(Node):
    """Gives the household its devices' messages, and has it decide at every tick.

    A tick comes every `tick_s` seconds of the home's clock, and sooner after any news. With
    `dashboard` false it shows nothing to Home Assistant, which spares a simulation that work.
    """

    def __init__(
        self, household: Household, *, tick_s: float = TICK_S, dashboard: bool = True
    ) -> None:
        self.name, self.household = f"gridparley-{household.id}", household
        self.dashboard = HomeAssistantBridge(household) if dashboard else None
        self.will = self.dashboard.availability(online=False) if self.dashboard else None
        self._listeners: dict[str, list[DeviceController[Any]]] = {}
        for controller in household.controllers:
            for topic in dict.fromkeys(controller.topics):
                self._listeners.setdefault(topic, []).append(controller)
        self._poller = SensorPoller(self._listeners if household.state.is_live else ())
        topics = {*self._listeners, *self._poller.answer_topics}
        topics.update(self.dashboard.topics if self.dashboard else ())
        self.subscriptions = sorted(each for each in topics if not each.startswith(OCPP_TOPICS))
        self._passed_on: dict[str, Callable[[str, bytes], object]] = {}
        self._tick_s = max(tick_s / household.clock.speed, _SHORTEST_TICK_S)
        self._meter_tick_s = max(_METER_TICK_S / household.clock.speed, _SHORTEST_TICK_S)
        self._wake_at = self._ticked_at = 0.0
        self._stop_by = math.inf
        self._has_reading = self._is_finished = False
        self._link(is_up=False)

    @property
    def wake_at(self) -> float:
        """When the next tick is due, on the link's clock."""
        if self._is_finished:
            return math.inf
        if self._has_reading or self.household.needs_decision:
            return min(self._wake_at, self._stop_by, self._ticked_at + self._meter_tick_s)
        return min(self._wake_at, self._stop_by)

    @property
    def finished(self) -> bool:
        """Whether it was stopped, and has handed the devices back or given up on that."""
        return self._is_finished

    def pass_on(self, topics: Sequence[str], feed: Callable[[str, bytes], object]) -> None:
        """Have `feed` called with each live message on these topics. Do it before connecting."""
        self._passed_on |= dict.fromkeys(topics, feed)
        self.subscriptions = sorted({*self.subscriptions, *topics})

    def metered(self, reading: MeterReading) -> None:
        """Take a meter's reading, on any thread, and bring the next tick forward."""
        self.household.metered(reading)
        self._has_reading = True

    def wished(self) -> None:
        """Bring the next tick forward, as the householder has changed something."""
        self._wake_at = self._ticked_at
        if self.dashboard:
            self.dashboard.refresh()

    def stop(self, now: float) -> None:
        """Put the devices in their safe states, and finish once they say so or time is up."""
        self.household.is_stopping = True
        self._wake_at, self._stop_by = now, now + _STOP_S

    def connected(self, now: float) -> list[Packet]:
        """Ask the devices anew, and announce the home."""
        self.household.catch_up()
        self._link(is_up=True)
        self._poller.ask_again()
        self._wake_at = now
        return self.dashboard.connected() if self.dashboard else []

    def disconnected(self, now: float) -> list[Packet]:
        """Stop driving the devices that are on the broker."""
        self.household.catch_up()
        self._link(is_up=False)
        return []

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Give a message to those who listen to its topic."""
        topic = packet.topic
        if topic in self._passed_on and not packet.retain:
            self._passed_on[topic](topic, packet.payload)
        if topic in self._poller.answer_topics:
            for part in self._poller.unpack(packet):
                self.receive(part, now)
        if topic in self._listeners:
            self._take_news(now)
            for controller in self._listeners[topic]:
                controller.receive(packet, now)
        if self.dashboard and topic in self.dashboard.topics:
            self._take_news(now)
            return self.dashboard.receive(packet, now)
        return []

    def tick(self, now: float) -> list[Packet]:
        """Have the household decide, and return its commands."""
        household, self._has_reading = self.household, False
        moment = household.catch_up()
        packets = household.act(now)
        packets += self._poller.questions(moment.run_s)
        self._ticked_at, self._wake_at = now, now + self._tick_s
        if self.dashboard:
            packets += self.dashboard.news(now)
            self._wake_at = min(self._wake_at, self.dashboard.announce_at)
        if self._stop_by < math.inf:
            is_done = household.is_released or not household.is_linked
            self._is_finished = is_done or now >= self._stop_by
        return packets

    def _take_news(self, now: float) -> None:
        self.household.catch_up()
        # Soon, but not at once: a chatty sensor must not set the pace.
        self._wake_at = min(self._wake_at, now + self._tick_s / 100)

    def _link(self, *, is_up: bool) -> None:
        """An OCPP charger is not on the broker, and is driven whatever becomes of that."""
        has_ocpp = False
        for controller in self.household.controllers:
            is_ocpp = isinstance(controller.actuator, OcppActuator)
            controller.actuator.is_cut_off = self.household.state.is_live and not (is_up or is_ocpp)
            has_ocpp |= is_ocpp
        self.household.link(is_up=is_up or has_ocpp)
