"""What all switches share: their settings, and the rules for bringing one to a wanted power.

The rules:
- A command names a state, is never retained, and is repeated until it has had its effect.
- Holding a device back from its safe state "on" is a lease, where the switch can time one. The
  home renews it, so a home that dies or lets go frees the device.
- A change that nobody here asked for is the owner's. It stands for `override_minutes`, or until
  the owner undoes it. A switch's own timer or restart is not the owner.
- A switch stays on and stays off for its minimum times.

`now` is the link's time, as it measures waits for the network. `elapse` passes the home's time.
"""

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from home_node.drivers.switches.sensors import Sensor
from protocol.node import Packet
from protocol.settings import Settings

ANSWER_S, LONGEST_RETRY_S = 5.0, 60.0
RENEWALS_PER_LEASE = 3  # so that one may be lost
_log = logging.getLogger("gridparley.home")


def _word_for_flag(state: Any) -> Any:
    return ("on" if state else "off") if isinstance(state, bool) else state


def _long_enough(minutes: Any) -> Any:
    if isinstance(minutes, int | float) and 0 < minutes < 1:
        raise ValueError("give at least 1 minute, or 0 for no lease")
    return minutes


Minutes = Annotated[float, Field(ge=0, le=1440)]
LeaseMinutes = Annotated[Minutes, BeforeValidator(_long_enough)]
SafeState = Literal["on", "off", "keep"]


class Switch(Settings, ABC):
    """The keys of every `[device.switch]` table. docs/switches.md explains them."""

    min_on_minutes: Minutes = 0
    min_off_minutes: Minutes = 0
    override_minutes: Minutes = Field(default=180, gt=0)
    # By default, whatever suits the kind of device.
    safe_state: Annotated[SafeState, BeforeValidator(_word_for_flag)] | None = None

    @property
    @abstractmethod
    def address(self) -> str:
        """Where its commands go. No two devices may have the same address."""

    @property
    def lease_s(self) -> float:
        """How long it holds a device back without word from the home. 0 means for ever."""
        return 0.0

    @property
    def sensors(self) -> dict[str, Sensor]:
        """The sensors that are built into it, by the keys that they have in a `[[device]]`."""
        return {}


@dataclass(slots=True)
class SwitchState:
    """What is remembered of a switch across a restart."""

    was_on: bool | None = None
    awaited: bool | None = None  # commanded, and not yet confirmed
    held_s: float = 1e9  # since it last went on or off
    override_left_s: float = 0.0


@dataclass(frozen=True, slots=True)
class SwitchedLoad:
    """What an actuator needs to know of the device behind its switch."""

    name: str
    most_kw: float
    safe_state: str
    min_on_s: float
    min_off_s: float
    is_car: bool


class Actuator(ABC):
    """Brings one switch to the power that is wanted, unless its owner has other ideas.

    Attributes:
        topics: The topics whose messages `receive` must be given.
        power_kw: What the switch is set to, if that is known.
        least_kw, most_kw, step_kw: What it can be set to when it is on.
        lease_s: How long the switch holds the device back without a renewal; 0 for ever.
        is_cut_off: Set it while commands cannot reach the switch, and none is sent.
        commands, overrides: How many changes it has asked for, and how often the owner took over.
    """

    def __init__(self, load: SwitchedLoad, switch: Switch, state: SwitchState) -> None:
        self.name, self.state, self.load = load.name, state, load
        self.topics: list[str] = []
        self.most_kw = self.least_kw = self.step_kw = load.most_kw
        self.min_on_s, self.min_off_s = load.min_on_s, load.min_off_s
        self.lease_s = switch.lease_s if load.safe_state == "on" else 0.0
        self.power_kw: float | None = None
        self.is_cut_off = False
        self.commands = self.overrides = 0
        self._override_minutes = switch.override_minutes
        self._waiting_since: float | None = None  # for an answer
        self._asked_at = self._gave_way_at = -math.inf

    @property
    def is_overridden(self) -> bool:
        """Whether the owner has taken over at the switch."""
        return self.state.override_left_s > 0

    def is_silent(self, now: float) -> bool:
        """Whether it has long failed to answer, or to obey."""
        return self._waiting_since is not None and now - self._waiting_since > LONGEST_RETRY_S

    def problem(self, now: float) -> str | None:
        """Say what is wrong with the switch and what to check, if anything is wrong."""
        if self.is_silent(now):
            return f"the switch of {self.name} does not answer; check its power and its topic"
        return None

    def elapse(self, seconds: float) -> None:
        """Count some of the home's time."""
        self.state.held_s += seconds
        self.state.override_left_s = max(self.state.override_left_s - seconds, 0.0)

    def forget(self) -> None:
        """Drop what is known of the switch, as the link came or went and anything may be new."""
        self.power_kw = self._waiting_since = None
        self._asked_at = -math.inf

    def receive(self, packet: Packet, now: float) -> None:  # noqa: B027 - a dry run hears nothing
        """Take a message on one of its `topics`."""

    def drive(self, wanted_kw: float | None, now: float, *, at_once: bool = False) -> list[Packet]:
        """Return the commands that are due. Call it at every tick, as it also renews the lease.

        A `wanted_kw` of None leaves the switch as it is, and lets its lease run out. `at_once`
        sets aside the minimum times, but not the owner.
        """
        if self.is_cut_off:
            return []
        was_on = self.state.was_on
        is_held = not at_once and self.state.held_s < (self.min_on_s if was_on else self.min_off_s)
        if wanted_kw is not None and is_held and was_on not in (None, bool(wanted_kw)):
            wanted_kw = (self.power_kw or self.least_kw) if was_on else 0.0
        return self._drive(None if self.is_overridden else wanted_kw, now)

    def release(self, safe_kw: float | None, now: float) -> list[Packet]:
        """Hand the device back in its safe state. Call it until `is_released`."""
        return self.drive(safe_kw, now, at_once=True)

    def is_released(self, safe_kw: float | None) -> bool:
        """Whether `release` has done its work."""
        return safe_kw is None or self.is_overridden or self.power_kw == safe_kw

    @abstractmethod
    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]: ...

    def _now_at(self, power_kw: float) -> None:
        if self.state.was_on not in (None, bool(power_kw)):
            self.state.held_s = 0.0
        self.power_kw, self.state.was_on = power_kw, bool(power_kw)

    def _may_ask(self, now: float) -> bool:
        """A question that has no answer is repeated, after a pause that grows."""
        if self._waiting_since is None:
            return True
        pause_s = min(max(now - self._waiting_since, ANSWER_S), LONGEST_RETRY_S)
        return now - self._asked_at >= pause_s

    def _asking(self, packets: list[Packet], now: float) -> list[Packet]:
        self._asked_at = now
        if self._waiting_since is None:
            self._waiting_since = now
        return packets

    def _give_way(self, now: float) -> None:
        if not self.is_overridden:
            self.overrides += 1
            self._gave_way_at = now
            minutes = self._override_minutes
            _log.info("%s: was switched by hand; left alone for %g minutes", self.name, minutes)
        self.state.override_left_s = 60 * self._override_minutes

    def _take_back_override(self, now: float) -> None:
        """A change of a moment ago turns out to have been the switch's own doing."""
        if self.is_overridden and now - self._gave_way_at < ANSWER_S:
            _log.info("%s: that was the switch itself; control resumes", self.name)
            self.state.override_left_s = 0.0
