"""What the owner sees and may switch, on the home's broker; and how Home Assistant finds it."""

import json
import math
import random
from datetime import UTC, datetime
from typing import Any

from home_node.drivers.payloads import as_word, read
from home_node.ems.controllers.ev import EvController
from home_node.ems.household import Household
from protocol.node import Packet

_WORDS = {"on": True, "off": False}


class HomeAssistantBridge:
    def __init__(self, household: Household) -> None:
        self._household = household
        self._settings = household.settings.home_assistant
        self._root = f"gridparley/home/{household.id}"
        self._cars = {
            f"{self._root}/{load.id}/charge_now/set": load
            for load in household.controllers
            if isinstance(load, EvController)
        }
        self._opt_out_topic = f"{self._root}/opt_out/set"
        self._birth_topic = f"{self._settings.prefix}/status"
        self.topics = {self._opt_out_topic, *self._cars, self._birth_topic}
        self.announce_at = math.inf
        self._shown: Packet | None = None

    def refresh(self) -> None:
        self._shown = None

    def connected(self) -> list[Packet]:
        self.refresh()
        return [*self.discovery(), self.availability(online=True)]

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if packet.topic != self._birth_topic:
            self.command(packet)
        elif packet.payload == b"online":
            self.announce_at = now + random.uniform(0, 4)
        return []

    def news(self, now: float) -> list[Packet]:
        packets = []
        if now >= self.announce_at:
            packets += self.discovery()
            self.announce_at, self._shown = math.inf, None
        if (state := self.state()) != self._shown:
            self._shown = state
            packets.append(state)
        return packets

    def availability(self, *, online: bool) -> Packet:
        return Packet(f"{self._root}/availability", b"online" if online else b"offline", True)

    def command(self, packet: Packet) -> None:
        """A retained one would be obeyed again at each reconnection."""
        on = _WORDS.get(as_word(read(packet.payload)))
        if on is None or packet.retain:
            return
        if packet.topic == self._opt_out_topic:
            self._household.opt_out(on)
        else:
            self._cars[packet.topic].charge_now(on)

    def state(self) -> Packet:
        household = self._household
        at_s = household.moment.at_s if household.moment.is_trusted else None
        state: dict[str, Any] = {
            "version": 1,
            "mode": self.mode,
            "connected": _word(household.hears_utility),
            "opt_out": _word(household.is_opted_out),
            "price_per_kwh": _rounded(at_s and household.replanner.price_per_kwh(at_s), 5),
            "planned_kw": _rounded(at_s and household.replanner.planned_kw(at_s), 3),
            "devices": {},
        }
        for load in household.controllers:
            start_s = None if at_s is None else load.next_start_s(at_s)
            state["devices"][load.id] = {
                "next_start": start_s and datetime.fromtimestamp(start_s, UTC).isoformat(),
                "planned_kw": _rounded(at_s and load.plan.value_at(at_s), 3),
                "by_hand": _word(load.actuator.is_overridden),
            } | (
                {"charge_now": _word(load.is_charging_now)}
                if isinstance(load, EvController)
                else {}
            )
        return Packet(f"{self._root}/state", json.dumps(state).encode(), retain=True)

    @property
    def mode(self) -> str:
        household = self._household
        modes = {
            "opted_out": household.is_opted_out,
            "clock_untrusted": not household.moment.is_trusted,
            "dry_run": not household.state.is_live,
            "alone": household.replanner.in_force(household.moment.at_s) is None,
        }
        return next((mode for mode, holds in modes.items() if holds), "following")

    def discovery(self) -> list[Packet]:
        if not self._settings.discovery:
            return []
        household, name = self._household, f"gridparley_{self._household.id}"
        config = {
            "device": {"identifiers": [name], "name": household.settings.home.name or name},
            "origin": {"name": "gridparley"},
            "availability_topic": self.availability(online=True).topic,
            "state_topic": f"{self._root}/state",
            "components": {
                key: entity | {"unique_id": f"{name}.{key}"}
                for key, entity in self._entities().items()
            },
        }
        topic = f"{self._settings.prefix}/device/{name}/config"
        return [Packet(topic, json.dumps(config).encode(), retain=True)]

    def _entities(self) -> dict[str, dict[str, str]]:
        power = {"device_class": "power", "unit_of_measurement": "kW"}
        price = {"unit_of_measurement": f"{self._settings.currency}/kWh"}
        entities = {
            "price": _entity("sensor", "Price now", "price_per_kwh") | price,
            "power": _entity("sensor", "Planned power", "planned_kw") | power,
            "mode": _entity("sensor", "Mode", "mode"),
            "utility": _entity("binary_sensor", "Utility", "connected")
            | {"device_class": "connectivity"},
            "opt_out": _entity("switch", "Opt out for a day", "opt_out")
            | {"command_topic": self._opt_out_topic},
        }
        for load in self._household.controllers:
            name = f"{load.device.name or load.id} next start"
            entities[f"{load.id}_next_start"] = _entity(
                "sensor", name, "devices", load.id, "next_start"
            ) | {"device_class": "timestamp"}
        for topic, car in self._cars.items():
            name = f"{car.device.name or car.id} charge now"
            entities[f"{car.id}_charge_now"] = _entity(
                "switch", name, "devices", car.id, "charge_now"
            ) | {"command_topic": topic}
        return entities


def _entity(platform: str, name: str, *path: str) -> dict[str, str]:
    # A null is rendered as None, which Home Assistant shows as unknown.
    keys = "".join(f"['{key}']" for key in path)
    return {"platform": platform, "name": name, "value_template": f"{{{{ value_json{keys} }}}}"}


def _word(on: bool) -> str:
    return "ON" if on else "OFF"


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits) + 0.0
