"""A household as a node on its own broker: switches, sensors, an MQTT meter and the dashboard."""

import math
import random
from collections.abc import Callable, Sequence

from home_node.ems.home_assistant import HomeAssistantBridge
from home_node.ems.household import Household
from protocol.node import Node, Packet

TICK_S = 10.0  # of the home's clock
_SHORTEST_TICK_S = 0.02  # of the link's, so that a fast clock does not spin
_STOP_S = 2.0
_BIRTH_DELAY_S = 5.0


class LocalNode(Node):
    def __init__(self, household: Household, *, tick_s: float = TICK_S) -> None:
        self.name = f"gridparley-{household.id}"
        self.household, self.dashboard = household, HomeAssistantBridge(household)
        self._loads = [(set(load.topics), load) for load in household.loads]
        self._topics = {*self.dashboard.command_topics}.union(*(each for each, _ in self._loads))
        self.subscriptions = sorted({*self._topics, self.dashboard.birth_topic})
        self.will = self.dashboard.availability(online=False)
        self._passed_on: dict[str, Callable[[str, bytes], object]] = {}
        self._tick_s = max(tick_s / household.clock.speed, _SHORTEST_TICK_S)
        self._wake_at = 0.0
        self._announce_at = self._stop_by = math.inf
        self._shown: Packet | None = None
        self._is_finished = False

    @property
    def wake_at(self) -> float:
        if self._is_finished:
            return math.inf
        return min(self._wake_at, self._announce_at, self._stop_by)

    @property
    def finished(self) -> bool:
        return self._is_finished

    def pass_on(self, topics: Sequence[str], feed: Callable[[str, bytes], object]) -> None:
        """Before it connects: give a meter the live messages on its topics."""
        self._passed_on |= dict.fromkeys(topics, feed)
        self.subscriptions = sorted({*self.subscriptions, *topics})

    def stop(self, now: float) -> None:
        """Put the devices in their safe states, and finish once they say so or time is up."""
        self.household.is_stopping = True
        self._wake_at, self._stop_by = now, now + _STOP_S

    def connected(self, now: float) -> list[Packet]:
        self.household.catch_up()
        self.household.link(is_up=True)
        self._shown, self._wake_at = None, now
        return [*self.dashboard.discovery(), self.dashboard.availability(online=True)]

    def disconnected(self, now: float) -> list[Packet]:
        self.household.catch_up()
        self.household.link(is_up=False)
        return []

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        topic = packet.topic
        if topic in self._passed_on and not packet.retain:
            self._passed_on[topic](topic, packet.payload)
        if topic == self.dashboard.birth_topic and packet.payload == b"online":
            self._announce_at = now + random.uniform(0, _BIRTH_DELAY_S)
        if topic in self._topics:
            self.household.catch_up()
            if topic in self.dashboard.command_topics:
                self.dashboard.command(packet)
            for topics, load in self._loads:
                if topic in topics:
                    load.receive(packet, now)
            # Soon, but not at once: a chatty sensor must not set the pace.
            self._wake_at = min(self._wake_at, now + self._tick_s / 100)
        return []

    def tick(self, now: float) -> list[Packet]:
        household = self.household
        household.catch_up()
        packets = household.act(now)
        self._wake_at = now + self._tick_s
        if now >= self._announce_at:
            packets += self.dashboard.discovery()
            self._announce_at, self._shown = math.inf, None
        if (state := self.dashboard.state()) != self._shown:
            self._shown = state
            packets.append(state)
        if household.is_stopping:
            is_done = household.is_released or not household.is_linked
            self._is_finished = is_done or now >= self._stop_by
        return packets
