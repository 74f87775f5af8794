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
    knows_timed_power: bool = True
    sends_only_json: bool = False  # SetOption90
    pulse_time: timedelta | None = None  # on lasts this long, from the latest command
    on_at: datetime | None = None  # by TimedPower, whose timer no other command stops
    off_at: datetime | None = None  # by PulseTime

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
        self.off_at = at + self.pulse_time if on and self.pulse_time else None
        return self.report()

    def restart(self, on, at):
        """Power has come back: its timers are gone, and it is in its power-on state."""
        self.on_at = None
        return [Packet(f"tele/{self.topic}/LWT", b"Online"), *self.set(on, at)]

    def run_timers(self, at):
        if self.on_at and self.on_at <= at:
            self.on_at = None
            return self.set(True, at)
        return self.set(False, at) if self.off_at and self.off_at <= at else []

    def answer(self, payload, at, command="POWER"):
        if not self.is_reachable:
            return []
        if command == "POWER":
            return self.set({b"ON": True, b"OFF": False}[payload], at) if payload else self.report()
        if not self.knows_timed_power:
            return [self._result(Command="Unknown")]
        if command == "TimedPower":
            timers = [{"Remaining": 1000, "Command": "Power1 1"}] if self.on_at else "Empty"
            return [self._result(TimedPower=timers)]
        assert command == "TimedPower1"
        if not payload:
            self.on_at = None
            return [self._result(TimedPower="Done")]
        milliseconds, state = payload.split(b",")
        assert state == b"OFF"
        self.on_at = at + timedelta(milliseconds=int(milliseconds))
        return self.set(False, at)

    def report(self):
        word = "ON" if self.is_on else "OFF"
        bare = [] if self.sends_only_json else [Packet(f"stat/{self.topic}/POWER", word.encode())]
        return [self._result(POWER=word), *bare]

    def _result(self, **fields):
        return Packet(f"stat/{self.topic}/RESULT", json.dumps(fields).encode())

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

    def __init__(self, clock, plugs, battery=None, base_kw=lambda at: 0.4, chargers=()):
        self.plugs = {plug.topic: plug for plug in plugs}
        self.subscriptions = [f"cmnd/{topic}/#" for topic in self.plugs]
        self.subscriptions += ["battery/set"] if battery else []
        self.clock, self.battery, self.base_kw = clock, battery, base_kw
        self.chargers = list(chargers)
        self.import_kwh, self.export_kwh, self.power_kw = 1000.5, 0.0, 0.0
        self.peak_kw = 0.0
        self.heard = []  # all but the messages that only restart or stop a relay's timer
        self._at, self._unsent, self._wake_at = clock(), [], None

    @property
    def wake_at(self):
        return self._wake_at

    def tick(self, now):
        """On a fast clock a timer runs out sooner than this, and `advance` notices it."""
        at = self.advance()
        timers = [due for plug in self.plugs.values() for due in (plug.on_at, plug.off_at) if due]
        self._wake_at = now + (min(timers) - at).total_seconds() + 1e-3 if timers else None
        unsent, self._unsent = self._unsent, []
        return unsent

    def connected(self, now):
        return [Packet(f"tele/{topic}/LWT", b"Online", retain=True) for topic in self.plugs]

    def receive(self, packet, now):
        at = self.advance()
        if packet.topic == "battery/set":
            self.heard.append((at, packet))
            self.battery.power_kw = float(packet.payload) / 1000
            return []
        _, name, command = packet.topic.split("/")
        plug = self.plugs[name]
        if command == "POWER" and not (plug.is_on and packet.payload == b"ON"):
            self.heard.append((at, packet))
        self._unsent += plug.answer(packet.payload, at, command)
        return self.tick(now)

    def advance(self):
        at = self.clock()
        hours, self._at = (at - self._at) / timedelta(hours=1), at
        if hours > 0:
            parts = [*self.plugs.values(), *self.chargers, *filter(None, [self.battery])]
            energy_kwh = self.base_kw(at) * hours + sum(part.run(hours) for part in parts)
            self.import_kwh += max(energy_kwh, 0)
            self.export_kwh += max(-energy_kwh, 0)
            self.power_kw = energy_kwh / hours
            self.peak_kw = max(self.peak_kw, self.power_kw)
            for plug in self.plugs.values():
                self._unsent += plug.run_timers(at)
        return at
