"""What the householder sees and may ask for on the home's broker, as Home Assistant entities."""

import json
import logging
import math
import random
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from home_node.drivers.payloads import as_word, read, value_at
from home_node.ems.controllers.ev import EvController
from home_node.ems.household import Household
from home_node.ems.householder import DeviceOverview, Householder
from home_node.ems.wishes import deadline_of, grant
from protocol.common.errors import InputError
from protocol.node import Packet

_WORDS = {"on": True, "off": False}
_CAR_COMMANDS = ("charge_now", "need", "need_kwh", "need_by", "cancel_need")
_BIRTH_DELAY_S = 4.0
_REFRESH_S, _SHORTEST_REFRESH_S = 10.0, 0.1  # of the home's clock, and of the link's
_REFUSAL_SHOWN_S = 120.0
_LONGEST_STATE = 255  # characters, in Home Assistant
_USUAL_DEADLINE = "07:00"  # for a car that is given an energy before it has any time
_log = logging.getLogger("gridparley.home")


class HomeAssistantBridge:
    """Give `receive` the messages on `topics`, and send what `news` returns at each tick.

    Attributes:
        announce_at: When, on the link's clock, the home is due to announce itself again.
    """

    def __init__(self, household: Household) -> None:
        self._household, self._householder = household, Householder(household)
        self._settings = household.settings.home_assistant
        self._zone = ZoneInfo(household.settings.home.timezone)
        self._root = f"gridparley/home/{household.id}"
        self._name = f"gridparley_{household.id}"
        self._config_topic = f"{self._settings.prefix}/device/{self._name}/config"
        self._birth_topic = f"{self._settings.prefix}/status"
        self._cars = [each for each in household.controllers if isinstance(each, EvController)]
        self._commands = {self._command_topic("opt_out"): ("", "opt_out")} | {
            self._command_topic(car.id, command): (car.id, command)
            for car in self._cars
            for command in _CAR_COMMANDS
        }
        self.topics = {*self._commands, self._birth_topic, self._config_topic}
        self.announce_at = math.inf
        self._refresh_s = max(_REFRESH_S / household.clock.speed, _SHORTEST_REFRESH_S)
        self._refresh_at = -math.inf
        self._shown: Packet | None = None
        self._refusal, self._refused_at = "", -math.inf
        self._asked_by: dict[str, str] = {}  # a time that waits for its energy

    def availability(self, *, online: bool) -> Packet:
        """Return the retained message that says whether the home runs."""
        return Packet(f"{self._root}/availability", b"online" if online else b"offline", True)

    def connected(self) -> list[Packet]:
        """Return the messages that announce the home on a new connection."""
        self._shown, self._refresh_at = None, -math.inf
        return [*self._discovery(), self.availability(online=True)]

    def refresh(self) -> None:
        """Have the next tick look at the state, as something has changed."""
        self._refresh_at = -math.inf

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Take a wish, Home Assistant's birth, or what the home announced in an earlier run."""
        if packet.topic == self._config_topic:
            return self._removals(packet.payload) if packet.retain else []
        if packet.topic == self._birth_topic:
            if packet.payload == b"online":
                self.announce_at = now + random.uniform(0, _BIRTH_DELAY_S)
        elif not packet.retain and packet.payload:  # a retained wish would return at each reconnect
            self._refusal = ""
            try:
                self._obey(*self._commands[packet.topic], read(packet.payload), packet.payload)
            except InputError as error:
                _log.warning("%s: %s", packet.topic, error)
                self._refusal, self._refused_at = str(error), now
            self._shown, self._refresh_at = None, -math.inf
        return []

    def news(self, now: float) -> list[Packet]:
        """Return the state if it has changed, and the announcement if it is due."""
        packets = []
        if now >= self.announce_at:
            packets, self.announce_at = self.connected(), math.inf
        if now >= self._refresh_at:
            self._refresh_at = now + 0.99 * self._refresh_s
            if (state := self._state(now)) != self._shown:
                self._shown = state
                packets.append(state)
        return packets

    def _obey(self, car: str, command: str, value: object, payload: bytes) -> None:
        wish: dict[str, Any] = {"wish": command, "device": car}
        if command in ("opt_out", "charge_now"):
            wish["on"] = _WORDS.get(as_word(value))
        elif command == "need":
            wish |= {key: value_at(value, (key,)) for key in ("energy_kwh", "by")}
        elif command != "cancel_need":
            # Home Assistant sets one entity at a time, so the other keeps the value that it shows.
            shown = next(each for each in self._householder.overview().devices if each.id == car)
            due_by = _instant(shown.due_by_s) if shown.due_kwh else None
            by = self._asked_by.pop(car, None) or due_by or self._clock_time(shown)
            wish |= {"wish": "need", "energy_kwh": value, "by": by}
            if command == "need_by":
                wish |= {"energy_kwh": shown.due_kwh, "by": payload[:64].decode(errors="replace")}
                if not shown.due_kwh:
                    now = self._household.clock.now()
                    deadline = deadline_of(wish["by"], now, self._zone.key)
                    self._asked_by[car] = f"{deadline.astimezone(self._zone):%H:%M}"
                    return
        grant(self._household, wish)

    def _clock_time(self, car: DeviceOverview) -> str:
        if car.id in self._asked_by or not car.due_by_s:
            return self._asked_by.get(car.id, _USUAL_DEADLINE)
        return f"{datetime.fromtimestamp(car.due_by_s, self._zone):%H:%M}"

    def _state(self, now: float) -> Packet:
        household, overview = self._household, self._householder.overview()
        at_s = household.moment.at_s if household.moment.is_trusted else None
        is_just_refused = self._refusal and now - self._refused_at < _REFUSAL_SHOWN_S
        warnings = [*([self._refusal] if is_just_refused else []), *overview.warnings]
        devices: dict[str, dict[str, Any]] = {}
        for controller, device in zip(household.controllers, overview.devices, strict=True):
            devices[device.id] = {
                "next_start": _instant(at_s and controller.next_start_s(at_s)),
                "planned_kw": _rounded(at_s and controller.plan.value_at(at_s), 3),
                "by_hand": _word(device.by_hand),
                "why": device.why,
            }
            if device.takes_needs:
                devices[device.id] |= {
                    "charge_now": _word(device.charging_now),
                    "need_kwh": _rounded(device.due_kwh, 1),
                    "need_by": self._clock_time(device),
                }
        state = {
            "version": 1,
            "mode": overview.mode,
            "connected": _word(overview.hears_utility),
            "opt_out": _word(overview.opted_out),
            "price_per_kwh": _rounded(overview.price_per_kwh, 5),
            "planned_kw": _rounded(overview.planned_kw, 3),
            "savings": _rounded(overview.savings, 2),
            "has_warning": _word(bool(warnings)),
            "warning": " ".join(warnings)[:_LONGEST_STATE],
            "devices": devices,
        }
        return Packet(f"{self._root}/state", json.dumps(state).encode(), retain=True)

    def _removals(self, earlier: bytes) -> list[Packet]:
        """Home Assistant drops an entity only when it is sent as nothing but its platform."""
        if not self._settings.discovery:
            return [Packet(self._config_topic, b"", retain=True)] if earlier else []
        components, current = value_at(read(earlier), ("components",)), self._entities()
        gone = {
            key: {"platform": value_at(entity, ("platform",))}
            for key, entity in (components.items() if isinstance(components, dict) else ())
            if key not in current
        }
        return [*self._discovery(gone), *self._discovery()] if gone else []

    def _discovery(self, gone: dict[str, dict[str, object]] | None = None) -> list[Packet]:
        if not self._settings.discovery:
            return []
        name = self._name
        entities = {
            key: entity | {"unique_id": f"{name}.{key}"} for key, entity in self._entities().items()
        }
        config = {
            "device": {"identifiers": [name], "name": self._household.settings.home.name or name},
            "origin": {"name": "gridparley"},
            "availability_topic": self.availability(online=True).topic,
            "state_topic": f"{self._root}/state",
            "components": entities | (gone or {}),
        }
        return [Packet(self._config_topic, json.dumps(config).encode(), retain=True)]

    def _entities(self) -> dict[str, dict[str, Any]]:
        currency = self._settings.currency
        entities = {
            "price": _entity("sensor", "Price now", ["price_per_kwh"], unit=f"{currency}/kWh"),
            "power": _entity("sensor", "Planned power", ["planned_kw"], "power", unit="kW"),
            "mode": _entity("sensor", "Mode", ["mode"]),
            "savings": _entity("sensor", "Savings so far", ["savings"], "monetary", unit=currency),
            "warning": _entity("sensor", "Warning", ["warning"]),
            "problem": _entity("binary_sensor", "Problem", ["has_warning"], "problem"),
            "utility": _entity("binary_sensor", "Utility", ["connected"], "connectivity"),
            "opt_out": _entity("switch", "Opt out for a day", ["opt_out"])
            | {"command_topic": self._command_topic("opt_out")},
        }
        for each in self._household.controllers:
            name, place = each.device.name or each.id, ["devices", each.id]
            entities[f"{each.id}_next_start"] = _entity(
                "sensor", f"{name} next start", [*place, "next_start"], "timestamp"
            )
            entities[f"{each.id}_why"] = _entity("sensor", f"{name} status", [*place, "why"])
        for car in self._cars:
            for command, entity in _car_entities(car.device.name or car.id, car.id).items():
                topic = self._command_topic(car.id, command)
                entities[f"{car.id}_{command}"] = entity | {"command_topic": topic}
        return entities

    def _command_topic(self, *levels: str) -> str:
        return "/".join((self._root, *levels, "set"))


def _car_entities(name: str, car: str) -> dict[str, dict[str, Any]]:
    def entity(platform: str, label: str, key: str) -> dict[str, Any]:
        return _entity(platform, f"{name} {label}", ["devices", car, key])

    energy = {"min": 0, "max": 200, "step": 0.1, "mode": "box", "unit_of_measurement": "kWh"}
    return {
        "charge_now": entity("switch", "charge now", "charge_now"),
        "need_kwh": entity("number", "energy needed", "need_kwh") | energy,
        "need_by": entity("text", "needed by", "need_by") | {"pattern": r"^\d{1,2}:\d{2}$"},
        "cancel_need": {"platform": "button", "name": f"{name} back to usual"},
    }


def _entity(
    platform: str, name: str, path: list[str], device_class: str = "", *, unit: str = ""
) -> dict[str, Any]:
    # A null is rendered as None, which Home Assistant shows as unknown.
    keys = "".join(f"['{key}']" for key in path)
    entity = {
        "platform": platform,
        "name": name,
        "value_template": f"{{{{ value_json{keys} }}}}",
        "device_class": device_class,
        "unit_of_measurement": unit,
    }
    return {key: value for key, value in entity.items() if value}


def _word(on: bool) -> str:
    return "ON" if on else "OFF"


def _instant(at_s: float | None) -> str | None:
    return datetime.fromtimestamp(at_s, UTC).isoformat() if at_s else None


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits) + 0.0
