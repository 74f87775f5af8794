"""A `[device.switch]` table: one model for each `kind`, which also knows its topics and words."""

import re
from abc import ABC, abstractmethod
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from home_node.drivers.kinds import one_kind_of
from home_node.drivers.payloads import Topic, as_word, read
from protocol.node import Packet
from protocol.settings import Positive, Settings

Minutes = Annotated[float, Field(ge=0, le=1440)]
_STATES = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_UNITS = ("kw", "watts", "amps")


def _word_for_flag(state: Any) -> Any:
    return ("on" if state else "off") if isinstance(state, bool) else state


class Switch(Settings):
    topic: Topic
    min_on_minutes: Minutes = 5
    min_off_minutes: Minutes = 5
    override_minutes: Minutes = Field(default=180, gt=0)
    # By default, whatever suits the kind of device.
    safe_state: Annotated[Literal["on", "off", "keep"], BeforeValidator(_word_for_flag)] | None = (
        None
    )


class Relay(Switch, ABC):
    """Its commands name a state, so that one sent twice does no harm."""

    @abstractmethod
    def command(self, on: bool) -> Packet: ...

    @property
    @abstractmethod
    def query(self) -> Packet:
        """Asks for the state, and changes nothing."""

    @property
    @abstractmethod
    def state_paths(self) -> dict[str, tuple[str, ...]]:
        """The topics that report the state, and its place in their payloads."""

    @property
    @abstractmethod
    def presence_topic(self) -> str:
        """Any message here means that the device has gone or come back."""

    def state(self, packet: Packet) -> bool | None:
        return _STATES.get(as_word(read(packet.payload, self.state_paths[packet.topic])))


class Tasmota(Relay):
    kind: Literal["tasmota"] = "tasmota"
    relay: int = Field(default=1, ge=1, le=32)

    def command(self, on: bool) -> Packet:
        return self.query._replace(payload=b"ON" if on else b"OFF")

    @property
    def query(self) -> Packet:
        return Packet(f"cmnd/{self.topic}/{self._names[0]}", b"")

    @property
    def state_paths(self) -> dict[str, tuple[str, ...]]:
        return {f"stat/{self.topic}/{name}": () for name in self._names}

    @property
    def presence_topic(self) -> str:
        return f"tele/{self.topic}/LWT"

    @property
    def _names(self) -> list[str]:
        # The first relay answers as POWER or as POWER1, depending on the device and its options.
        return ["POWER", "POWER1"] if self.relay == 1 else [f"POWER{self.relay}"]


class Shelly(Relay):
    """Generation 2 and later, with MQTT control and generic status updates turned on."""

    kind: Literal["shelly"] = "shelly"
    relay: int = Field(default=0, ge=0, le=255)

    def command(self, on: bool) -> Packet:
        return self.query._replace(payload=b"on" if on else b"off")

    @property
    def query(self) -> Packet:
        return Packet(f"{self.topic}/command/switch:{self.relay}", b"status_update")

    @property
    def state_paths(self) -> dict[str, tuple[str, ...]]:
        return {f"{self.topic}/status/switch:{self.relay}": ("output",)}

    @property
    def presence_topic(self) -> str:
        return f"{self.topic}/online"


class Zigbee2Mqtt(Relay):
    kind: Literal["zigbee2mqtt"] = "zigbee2mqtt"
    key: str = Field(default="state", pattern=r"^[A-Za-z0-9_]{1,64}$")  # or state_l1, state_left

    def command(self, on: bool) -> Packet:
        return self._packet("set", "ON" if on else "OFF")

    @property
    def query(self) -> Packet:
        return self._packet("get", "")

    @property
    def state_paths(self) -> dict[str, tuple[str, ...]]:
        return {self.topic: (self.key,)}

    @property
    def presence_topic(self) -> str:
        return f"{self.topic}/availability"

    def _packet(self, leaf: str, word: str) -> Packet:
        return Packet(f"{self.topic}/{leaf}", f'{{"{self.key}":"{word}"}}'.encode())


def _template(payload: str) -> str:
    names = _PLACEHOLDER.findall(payload)
    if not names or set(names) - set(_UNITS):
        raise ValueError("mark the place of the number with {kw}, {watts} or {amps}, and no other")
    return payload


class SetPoint(Switch):
    """A charger or battery that takes a number. Consumption is positive unless `invert` is set."""

    kind: Literal["set_point"] = "set_point"
    payload: Annotated[str, Field(max_length=1000), AfterValidator(_template)]
    off_payload: str | None = Field(default=None, max_length=1000)  # in place of a zero
    safe_payload: str | None = Field(default=None, max_length=1000)  # in place of the safe state
    yield_to_others: bool = True  # who publish on its topic
    invert: bool = False
    volts: Positive = 230
    phases: int = Field(default=1, ge=1, le=3)
    repeat_seconds: float = Field(default=60, ge=1, le=86400)
    min_on_minutes: Minutes = 0
    min_off_minutes: Minutes = 0

    @property
    def step_kw(self) -> float:
        return self.volts * self.phases / 1000 if "{amps}" in self.payload else 0.001

    def command(self, power_kw: float) -> Packet:
        if not power_kw and self.off_payload is not None:
            return Packet(self.topic, self.off_payload.encode())
        watts = round(1000 * power_kw) * (-1 if self.invert else 1)
        amps = round(watts / self.volts / self.phases)
        numbers = dict(zip(_UNITS, (watts / 1000, watts, amps), strict=True))
        text = _PLACEHOLDER.sub(lambda match: str(numbers[match[1]]), self.payload)
        return Packet(self.topic, text.encode())


SwitchSettings = Annotated[
    Tasmota | Shelly | Zigbee2Mqtt | SetPoint,
    Field(discriminator="kind"),
    one_kind_of("tasmota", "shelly", "zigbee2mqtt", "set_point"),
]
