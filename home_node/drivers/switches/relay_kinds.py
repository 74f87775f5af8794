"""The makes of relay: each one's settings, topics and words."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field

from home_node.drivers.payloads import Topic, as_word, read, value_at
from home_node.drivers.switches.base import LeaseMinutes, Minutes, Switch
from protocol.node import Packet

_STATES = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}
_SHELLYS_OWN_SOURCES = ("init", "timer")


class RelayReport(NamedTuple):
    """What one message of a relay says. None means that it does not say."""

    is_on: bool | None = None
    is_by_hand: bool | None = None  # whether a change that it shows would be a person's
    can_lease: bool | None = None


class Relay(Switch, ABC):
    """A switch that is on or off. Its commands name a state, so one sent twice does no harm."""

    topic: Topic
    min_on_minutes: Minutes = 5
    min_off_minutes: Minutes = 5
    auto_off_minutes: Minutes = 0  # of a timer that is set in the relay itself

    @property
    def address(self) -> str:
        """The topic of its commands."""
        return self.command(False).topic

    @abstractmethod
    def command(self, on: bool) -> Packet:
        """Return the plain command that switches it on or off."""

    @property
    @abstractmethod
    def query(self) -> Packet:
        """The message that asks for its state, and changes nothing."""

    @property
    @abstractmethod
    def state_topics(self) -> list[str]:
        """The topics on which it reports."""

    @property
    @abstractmethod
    def presence_topic(self) -> str:
        """The topic on which any message means that it has gone or come back."""

    @abstractmethod
    def report(self, packet: Packet) -> RelayReport:
        """Read a message on one of its `state_topics`."""

    def switching(self, on: bool, lease_s: float) -> list[Packet]:
        """Return the messages that switch it. With `lease_s`, off lasts so many seconds."""
        return [self.command(on)]

    def renewal(self, on: bool, lease_s: float) -> list[Packet]:
        """Return the messages that restart its timer for the state that it has, and get a reply."""
        return [self.command(on)]

    def first_query(self, lease_s: float) -> list[Packet]:
        """Return the messages that ask what has happened while nobody was listening."""
        return [self.query]


def _full_topic(pattern: str) -> str:
    if "%prefix%" not in pattern or "%" in pattern.replace("%prefix%", "").replace("%topic%", ""):
        raise ValueError('give the FullTopic with %prefix% and %topic% only: "%topic%/%prefix%/"')
    return pattern.rstrip("/")


class Tasmota(Relay):
    """A relay with Tasmota. Its lease is the command TimedPower."""

    kind: Literal["tasmota"] = "tasmota"
    relay: int = Field(default=1, ge=1, le=32)
    full_topic: Annotated[Topic, AfterValidator(_full_topic)] = "%prefix%/%topic%"
    lease_minutes: LeaseMinutes = 15

    @property
    def lease_s(self) -> float:
        """The length of its lease."""
        return 60 * self.lease_minutes

    def command(self, on: bool) -> Packet:
        """Return the command POWER."""
        return Packet(self.query.topic, b"ON" if on else b"OFF")

    @cached_property
    def query(self) -> Packet:
        """POWER with no payload."""
        return Packet(self._topic("cmnd", self._names[0]), b"")

    @property
    def state_topics(self) -> list[str]:
        """SetOption90 leaves only RESULT, and SetOption4 only the topics of the commands."""
        leaves = (*self._names, "RESULT", "TIMEDPOWER", "COMMAND")
        return [self._topic("stat", leaf) for leaf in leaves]

    @cached_property
    def presence_topic(self) -> str:
        """The topic of its last will."""
        return self._topic("tele", "LWT")

    def report(self, packet: Packet) -> RelayReport:
        """Read a bare ON or OFF, or a JSON result."""
        value = read(packet.payload)
        if not isinstance(value, dict):
            return RelayReport(_STATES.get(as_word(value)))
        for name in self._names:
            if name in value:
                return RelayReport(_STATES.get(as_word(value[name])))
        if "TimedPower" in value:
            # A restart or the end of the lease would have emptied the list of timers.
            timers = value["TimedPower"] if isinstance(value["TimedPower"], list) else []
            commands = [as_word(value_at(timer, ("Command",))) for timer in timers]
            return RelayReport(is_by_hand=f"power{self.relay} 1" in commands, can_lease=True)
        is_ours = "timedpower" in as_word(value.get("Input", "TimedPower"))
        is_refusal = value.get("Command") == "Unknown" and is_ours
        return RelayReport(can_lease=False if is_refusal else None)

    def switching(self, on: bool, lease_s: float) -> list[Packet]:
        """POWER works on any version. It leaves a timer running, so on also clears that."""
        if not lease_s:
            return [self.command(on)]
        return [self.command(on), self._timed_power(0 if on else lease_s)]

    def renewal(self, on: bool, lease_s: float) -> list[Packet]:
        """TimedPower replaces its earlier timer, and POWER ON restarts a PulseTime."""
        return [self._timed_power(lease_s) if lease_s and not on else self.command(on)]

    def first_query(self, lease_s: float) -> list[Packet]:
        """TimedPower with no number lists the timers."""
        timers = [Packet(self._topic("cmnd", "TimedPower"), b"")] if lease_s else []
        return [*timers, self.query]

    def _timed_power(self, off_s: float) -> Packet:
        payload = b"%d,OFF" % (1000 * off_s) if off_s else b""
        return Packet(self._topic("cmnd", f"TimedPower{self.relay}"), payload)

    def _topic(self, prefix: str, leaf: str) -> str:
        stem = self.full_topic.replace("%prefix%", prefix).replace("%topic%", self.topic)
        return f"{stem}/{leaf}"

    @cached_property
    def _names(self) -> list[str]:
        # The first relay answers as POWER or as POWER1, depending on the device and its options.
        return ["POWER", "POWER1"] if self.relay == 1 else [f"POWER{self.relay}"]


class Shelly(Relay):
    """Generation 2 or later, with MQTT control and generic status updates turned on.

    Its lease is the flip-back timer, `toggle_after`, whose seconds follow the word of a command.
    """

    kind: Literal["shelly"] = "shelly"
    relay: int = Field(default=0, ge=0, le=255)
    lease_minutes: LeaseMinutes = 15

    @property
    def lease_s(self) -> float:
        """The length of its lease."""
        return 60 * self.lease_minutes

    def command(self, on: bool) -> Packet:
        """Return the command `on` or `off`."""
        return Packet(self.query.topic, b"on" if on else b"off")

    @property
    def query(self) -> Packet:
        """The command `status_update`."""
        return Packet(f"{self.topic}/command/switch:{self.relay}", b"status_update")

    @property
    def state_topics(self) -> list[str]:
        """The status of its switch component."""
        return [f"{self.topic}/status/switch:{self.relay}"]

    @property
    def presence_topic(self) -> str:
        """The topic of its last will."""
        return f"{self.topic}/online"

    def report(self, packet: Packet) -> RelayReport:
        """Read the output, and the source of the command that last set it."""
        status = read(packet.payload)
        source = value_at(status, ("source",))
        is_by_hand = None if source is None else as_word(source) not in _SHELLYS_OWN_SOURCES
        return RelayReport(_STATES.get(as_word(value_at(status, ("output",)))), is_by_hand)

    def switching(self, on: bool, lease_s: float) -> list[Packet]:
        """Return `on`, `off`, or `off` with the seconds after which it flips back."""
        if on or not lease_s:
            return [self.command(on)]
        return [Packet(self.query.topic, b"off,%d" % lease_s)]

    def renewal(self, on: bool, lease_s: float) -> list[Packet]:
        """It reports only changes, so it is also asked."""
        return [*self.switching(on, lease_s), self.query]


class Zigbee2Mqtt(Relay):
    """A relay behind Zigbee2MQTT. Zigbee has no timed off that all relays know, so no lease."""

    kind: Literal["zigbee2mqtt"] = "zigbee2mqtt"
    key: str = Field(default="state", pattern=r"^[A-Za-z0-9_]{1,64}$")  # or state_l1, state_left

    @property
    def address(self) -> str:
        """The topic of its commands, and its key if the device has several relays."""
        return super().address + ("" if self.key == "state" else f" ({self.key})")

    def command(self, on: bool) -> Packet:
        """Return a `set` message."""
        return self._packet("set", "ON" if on else "OFF")

    @property
    def query(self) -> Packet:
        """A `get` message."""
        return self._packet("get", "")

    @property
    def state_topics(self) -> list[str]:
        """The device's own topic."""
        return [self.topic]

    @property
    def presence_topic(self) -> str:
        """The topic of its availability."""
        return f"{self.topic}/availability"

    def report(self, packet: Packet) -> RelayReport:
        """Read the state under its key."""
        return RelayReport(_STATES.get(as_word(read(packet.payload, (self.key,)))))

    def _packet(self, leaf: str, word: str) -> Packet:
        return Packet(f"{self.topic}/{leaf}", f'{{"{self.key}":"{word}"}}'.encode())
