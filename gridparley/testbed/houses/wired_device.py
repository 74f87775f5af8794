"""One simulated device behind its switch and sensors, which speak as real ones do over MQTT."""

import json
import math
import re
from typing import Any

from home_node.devices.appliance import Appliance
from home_node.devices.base import Device
from home_node.devices.ev import ElectricVehicle
from home_node.devices.pv import SolarPanels
from protocol.horizon import Horizon
from protocol.node import Packet

_SENSOR_UNITS = {"power": "kW", "level": "kWh"}
# A sensor speaks when its value has moved by this much, and every few minutes in any case.
_NOTABLE_CHANGE = {"power": 0.05, "level": 0.5, "temperature": 0.2, "outdoor": 1.0}
_REPORT_EVERY_S = 600.0


class WiredDevice:
    """An on/off device has a Tasmota relay, and any other takes a set-point in kW.

    Until its first command, and whenever nothing controls it, it is left to itself.
    """

    def __init__(self, home_id: str, number: int, device: Device, horizon: Horizon) -> None:
        self.id = f"{re.sub('[^A-Za-z0-9_]', '', device.kind.rpartition(':')[2])[:50]}-{number}"
        self.device, self.physics = device, device.simulated(horizon)
        self.topic = f"{home_id}/{self.id}"
        self.command_kw: float | None = None  # None leaves it to itself
        self.power_kw = 0.0  # over the latest step
        self.timer_s = math.inf  # when the relay's own timer closes it
        self._is_relay = device.is_on_off
        self.generates = isinstance(device, SolarPanels)
        self.is_car = isinstance(device, ElectricVehicle)
        self._reported: dict[str, float] = {}
        self._report_at_s = -math.inf
        self._announced_job: object = None

    @property
    def command_topic(self) -> str:
        """The pattern of the topics that its switch listens to."""
        return f"cmnd/{self.topic}/+" if self._is_relay else f"{self.topic}/set"

    def switch_table(self) -> dict[str, Any]:
        """The `switch` of its `[[device]]` table in a home's configuration."""
        if self._is_relay:
            return {"kind": "tasmota", "topic": self.topic}
        # It never forgets a set-point, so the home need seldom repeat one.
        return {
            "kind": "set_point",
            "topic": self.command_topic,
            "payload": "{kw}",
            "repeat_seconds": 900,
        }

    def sensor_table(self, name: str) -> dict[str, Any]:
        """One of its sensors, or a forecast, in a home's configuration."""
        unit = {"unit": _SENSOR_UNITS[name]} if name in _SENSOR_UNITS else {}
        return {"topic": f"{self.topic}/{name}", **unit}

    def sensor_names(self) -> list[str]:
        """The sensors that it has."""
        has_sessions = getattr(self.device, "sessions", None) is not None
        return ["power", *self.physics.sensors(), *(["session"] if has_sessions else [])]

    def command(self, packet: Packet, at_s: float) -> list[Packet]:
        """Obey a command, and answer it. One that makes no sense is ignored, as it would be."""
        words = packet.payload.decode(errors="replace").upper()
        if not self._is_relay:
            try:
                self.command_kw = float(words)
            except ValueError:
                self.command_kw = None
            return []
        milliseconds, _, state = words.rpartition(",")
        if state in ("ON", "OFF"):
            self.command_kw = math.inf if state == "ON" else 0.0
        if packet.topic.endswith("/TimedPower"):  # asks for the list of timers
            return []
        if packet.topic.endswith("/TimedPower1"):
            is_timed = milliseconds.isdecimal()
            self.timer_s = at_s + int(milliseconds) / 1000 if is_timed else math.inf
            if not is_timed:
                return []
        return [self._relay_state()]

    def wait_for_control(self) -> None:
        """Open an appliance's relay, as its owner does before leaving the start to a controller."""
        if isinstance(self.device, Appliance):
            self.command_kw = 0.0

    def expire_timer(self) -> Packet:
        """Close the relay, as the time for which it was opened has run out."""
        self.command_kw = self.timer_s = math.inf
        return self._relay_state()

    def report_all(self) -> None:
        """Have every sensor speak at the next chance, as for a listener that has just come."""
        self._report_at_s, self._announced_job = -math.inf, None

    def report_power(self) -> None:
        """Have the power sensor speak at the next chance."""
        self._reported.pop("power", None)

    def reports(self, at_s: float) -> list[Packet]:
        """What its sensors have to say now."""
        reported = self._reported
        if at_s >= self._report_at_s:
            reported.clear()
            self._report_at_s = (at_s // _REPORT_EVERY_S + 1) * _REPORT_EVERY_S
        values = self.physics.sensors()
        values["power"] = -self.power_kw if self.generates else self.power_kw
        packets = []
        for name, value in values.items():
            if abs(value - reported.get(name, math.inf)) >= _NOTABLE_CHANGE.get(name, 0.5):
                reported[name] = value
                packets.append(Packet(f"{self.topic}/{name}", b"%g" % round(value, 3)))
        job = self.physics.job if self.is_car else None
        if job != self._announced_job:
            self._announced_job = job
            if job is not None and job.energy_kwh is not None:
                session = {"energy_kwh": self.physics.due_kwh, "by": job.closes.isoformat()}
                packets.append(Packet(f"{self.topic}/session", json.dumps(session).encode()))
        return packets

    def _relay_state(self) -> Packet:
        return Packet(f"stat/{self.topic}/POWER", b"OFF" if self.command_kw == 0 else b"ON")
