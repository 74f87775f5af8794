"""A made-up house behind its own broker: relays that answer as Tasmota does, and what they feed.

It keeps its own account of the truth, and shares no code with the controller.
"""

import json
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from protocol.node import Node, Packet


@dataclass
class Plug:
    """A Tasmota relay. What is behind it draws `power_kw` until it has had `wants_kwh`."""

    topic: str
    power_kw: float
    wants_kwh: float = float("inf")
    is_on: bool = False
    is_reachable: bool = True
    got_kwh: float = 0.0
    switchings: list[tuple[datetime, bool]] = field(default_factory=list)

    @property
    def drawn_kw(self):
        return self.power_kw if self.is_on and self.got_kwh < self.wants_kwh else 0.0

    def run(self, hours):
        energy_kwh = min(self.drawn_kw * hours, max(self.wants_kwh - self.got_kwh, 0))
        self.got_kwh += energy_kwh
        return energy_kwh

    def set(self, on, at):
        if on != self.is_on:
            self.is_on = on
            self.switchings.append((at, on))
        return self.report()

    def answer(self, payload, at):
        states = {b"": self.is_on, b"ON": True, b"OFF": False, b"TOGGLE": not self.is_on}
        return self.set(states[payload], at) if self.is_reachable else []

    def report(self):
        word = "ON" if self.is_on else "OFF"
        return [
            Packet(f"stat/{self.topic}/RESULT", json.dumps({"POWER": word}).encode()),
            Packet(f"stat/{self.topic}/POWER", word.encode()),
        ]

    def runs(self):
        """(start, end) of each time that it was on; the last end may be None."""
        times = [at for at, _ in self.switchings]
        return list(zip(times[::2], [*times[1::2], None], strict=False))


@dataclass
class Inverter:
    """A battery that takes watts on battery/set."""

    capacity_kwh: float
    level_kwh: float
    power_kw: float = 0.0
    efficiency: float = 0.95

    def run(self, hours):
        factor = self.efficiency if self.power_kw > 0 else 1 / self.efficiency
        before_kwh = self.level_kwh
        self.level_kwh = min(max(before_kwh + factor * self.power_kw * hours, 0), self.capacity_kwh)
        return (self.level_kwh - before_kwh) / factor

    def report(self):
        percent = round(100 * self.level_kwh / self.capacity_kwh)
        return Packet("battery/state", json.dumps({"soc": percent}).encode())


class House(Node):
    name = "house"

    def __init__(self, clock, plugs, battery=None, base_kw=lambda at: 0.4):
        self.plugs = {plug.topic: plug for plug in plugs}
        self.subscriptions = [f"cmnd/{topic}/#" for topic in self.plugs]
        self.subscriptions += ["battery/set"] if battery else []
        self.clock, self.battery, self.base_kw = clock, battery, base_kw
        self.import_kwh, self.export_kwh, self.power_kw = 1000.5, 0.0, 0.0
        self.peak_kw = 0.0
        self.heard = []
        self._at = clock()

    def connected(self, now):
        return [Packet(f"tele/{topic}/LWT", b"Online", retain=True) for topic in self.plugs]

    def receive(self, packet, now):
        at = self.advance()
        self.heard.append((at, packet))
        if packet.topic == "battery/set":
            self.battery.power_kw = float(packet.payload) / 1000
            return []
        return self.plugs[packet.topic.split("/")[1]].answer(packet.payload, at)

    def advance(self):
        at = self.clock()
        hours, self._at = (at - self._at) / timedelta(hours=1), at
        if hours > 0:
            parts = [*self.plugs.values(), *filter(None, [self.battery])]
            energy_kwh = self.base_kw(at) * hours + sum(part.run(hours) for part in parts)
            self.import_kwh += max(energy_kwh, 0)
            self.export_kwh += max(-energy_kwh, 0)
            self.power_kw = energy_kwh / hours
            self.peak_kw = max(self.peak_kw, self.power_kw)
        return at
