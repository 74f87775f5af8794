"""Ask for the values of sensors that speak only when their value changes.

A Shelly publishes a temperature only once it has moved by half a degree, which in a good tank may
take longer than the home believes an old value. So a Shelly is asked now and then for its
whole status, and each part of the answer is passed on as if it had come on its own topic.
"""

import json
import math
import re
from collections.abc import Iterable

from home_node.drivers.payloads import read
from protocol.node import Packet

_POLL_S = 300.0
# A switch component is left out, as its actuator asks for it.
_SHELLY_TOPIC = re.compile(r"(.+)/status/(?!switch:)[a-z0-9]+:\d+")


class SensorPoller:
    """Times are the home's. Subscribe to `answer_topics`."""

    def __init__(self, sensor_topics: Iterable[str]) -> None:
        matches = list(filter(None, map(_SHELLY_TOPIC.fullmatch, sensor_topics)))
        self._sensor_topics = {match[0] for match in matches}
        self._devices = sorted({match[1] for match in matches})
        self._due_s = -math.inf
        self.answer_topics = {f"{device}/status" for device in self._devices}

    def ask_again(self) -> None:
        """Make the questions due, as the link has just come."""
        self._due_s = -math.inf

    def questions(self, steady_s: float) -> list[Packet]:
        """Return a question for each device, if they are due."""
        if steady_s < self._due_s:
            return []
        self._due_s = steady_s + _POLL_S
        return [Packet(f"{device}/command", b"status_update") for device in self._devices]

    def unpack(self, packet: Packet) -> list[Packet]:
        """Turn a message on one of `answer_topics` into the sensors' own messages."""
        status = read(packet.payload)
        parts = status.items() if isinstance(status, dict) else ()
        return [
            Packet(topic, json.dumps(part).encode(), packet.retain)
            for name, part in parts
            if (topic := f"{packet.topic}/{name}") in self._sensor_topics
        ]
