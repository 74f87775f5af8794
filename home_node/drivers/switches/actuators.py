"""Bring one switch to the power that is wanted, unless its owner has other ideas.

The rules:
- A command names a state, is never retained, and is repeated until it has had its effect.
- A change that nobody here asked for is the owner's. It stands for `override_minutes`, or until
  the owner undoes it.
- A switch stays on and stays off for its minimum times.

`now` is the link's time, as it measures waits for the network. `elapse` passes the home's time.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass

from home_node.drivers.switches.settings import Relay, SetPoint, Switch
from protocol.node import Packet

ANSWER_S, _LONGEST_RETRY_S, _POLL_S = 5.0, 60.0, 300.0
_SMALLEST_CHANGE = 0.02  # of a set-point's range
_log = logging.getLogger("gridparley.home")


@dataclass(slots=True)
class SwitchState:
    """What survives a restart."""

    was_on: bool | None = None
    awaited: bool | None = None  # commanded, and not yet confirmed
    held_s: float = 1e9  # since it last went on or off
    override_left_s: float = 0.0


class Actuator(ABC):
    def __init__(self, name: str, switch: Switch, most_kw: float, state: SwitchState) -> None:
        self.name, self.state = name, state
        self.topics: list[str] = []
        self.most_kw = self.least_kw = most_kw  # what it can be set to, when it is on
        self.power_kw: float | None = None  # what it is set to, if that is known
        self.commands = self.overrides = 0
        self._switch = switch

    @property
    def is_overridden(self) -> bool:
        return self.state.override_left_s > 0

    def is_silent(self, now: float) -> bool:
        """Whether it has long failed to answer, or to obey."""
        return False

    def elapse(self, seconds: float) -> None:
        self.state.held_s += seconds
        self.state.override_left_s = max(self.state.override_left_s - seconds, 0.0)

    def forget(self) -> None:
        """The link came or went, so anything may have happened unseen."""
        self.power_kw = None

    def receive(self, packet: Packet, now: float) -> None:  # noqa: B027 - a dry run hears nothing
        """A message on one of its `topics`."""

    def drive(self, wanted_kw: float | None, now: float, *, at_once: bool = False) -> list[Packet]:
        """None leaves it as it is. `at_once` sets aside the minimum times, but not the owner."""
        was_on = self.state.was_on
        minutes = self._switch.min_on_minutes if was_on else self._switch.min_off_minutes
        is_held = not at_once and self.state.held_s < 60 * minutes
        if wanted_kw is not None and is_held and was_on not in (None, bool(wanted_kw)):
            wanted_kw = (self.power_kw or self.least_kw) if was_on else 0.0
        return self._drive(None if self.is_overridden else wanted_kw, now)

    def release(self, safe_kw: float | None, now: float) -> list[Packet]:
        """Hand the device back in its safe state. Call it until `is_released`."""
        return self.drive(safe_kw, now, at_once=True)

    def is_released(self, safe_kw: float | None) -> bool:
        return safe_kw is None or self.is_overridden or self.power_kw == safe_kw

    @abstractmethod
    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]: ...

    def _now_at(self, power_kw: float) -> None:
        if self.state.was_on not in (None, bool(power_kw)):
            self.state.held_s = 0.0
        self.power_kw, self.state.was_on = power_kw, bool(power_kw)

    def _give_way(self) -> None:
        if not self.is_overridden:
            self.overrides += 1
            minutes = self._switch.override_minutes
            _log.info("%s: was switched by hand; left alone for %g minutes", self.name, minutes)
        self.state.override_left_s = 60 * self._switch.override_minutes


class RelayActuator(Actuator):
    def __init__(self, name: str, relay: Relay, most_kw: float, state: SwitchState) -> None:
        super().__init__(name, relay, most_kw, state)
        self.topics = [*relay.state_paths, relay.presence_topic]
        self._relay = relay
        self._asked_at = self._commanded_at = -math.inf
        self._waiting_since: float | None = None

    def is_silent(self, now: float) -> bool:
        return self._waiting_since is not None and now - self._waiting_since > _LONGEST_RETRY_S

    def forget(self) -> None:
        super().forget()
        self._asked_at = self._commanded_at = -math.inf
        self._waiting_since = None

    def receive(self, packet: Packet, now: float) -> None:
        if packet.retain:  # of unknown age, and the relay is asked anyway
            return
        if packet.topic == self._relay.presence_topic:
            self.forget()
        elif (is_on := self._relay.state(packet)) is not None:
            self._hear(is_on)

    def _hear(self, is_on: bool) -> None:
        if is_on == self.state.awaited:
            self.state.awaited = None
        elif self.state.was_on not in (None, is_on):
            was_watched = self.power_kw is not None
            if was_watched and self.is_overridden:
                _log.info("%s: was switched back by hand; control resumes", self.name)
                self.state.override_left_s = 0.0
            elif was_watched or is_on:  # found off, it may just have lost power
                self._give_way()
        if self.state.awaited is None or self.power_kw is None:
            self._waiting_since = None
        self._now_at(self.most_kw if is_on else 0.0)

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        waited_s = 0.0 if self._waiting_since is None else now - self._waiting_since
        retry_s = min(max(waited_s, ANSWER_S), _LONGEST_RETRY_S)
        is_known = self.power_kw is not None
        on = bool(wanted_kw)
        if wanted_kw is None or (is_known and on == bool(self.power_kw)):
            if is_known and now - self._commanded_at > _LONGEST_RETRY_S:
                self.state.awaited = None  # so late a change would be the owner's
        # A command waits for the first report, which may show that the owner has switched.
        elif (is_known or waited_s >= ANSWER_S) and (
            on != self.state.awaited or now - self._commanded_at >= retry_s
        ):
            if on != self.state.awaited:
                _log.info("%s: switching %s", self.name, "on" if on else "off")
            self.state.awaited, self._commanded_at = on, now
            self.commands += 1
            return self._awaiting(self._relay.command(on), now)
        if now - self._asked_at >= (_POLL_S if self._waiting_since is None else retry_s):
            return self._awaiting(self._relay.query, now)
        return []

    def _awaiting(self, packet: Packet, now: float) -> list[Packet]:
        self._asked_at = now
        if self._waiting_since is None:
            self._waiting_since = now
        return [packet]


class SetPointActuator(Actuator):
    """Nothing confirms a set-point, so it is repeated. Another sender's is the owner's."""

    def __init__(self, name: str, point: SetPoint, most_kw: float, state: SwitchState) -> None:
        super().__init__(name, point, most_kw, state)
        self.topics = [point.topic] if point.yield_to_others else []
        self.least_kw = point.step_kw
        self.most_kw = max(math.floor(most_kw / point.step_kw + 1e-6), 1) * point.step_kw
        self._point = point
        self._echoes: deque[bytes] = deque(maxlen=16)
        self._sent_at = -math.inf
        self._is_handed_back = False

    def receive(self, packet: Packet, now: float) -> None:
        if packet.payload in self._echoes:
            self._echoes.remove(packet.payload)
        elif not packet.retain:
            self.power_kw = None
            self._give_way()

    def release(self, safe_kw: float | None, now: float) -> list[Packet]:
        if self._point.safe_payload is None or self.is_released(safe_kw):
            return super().release(None if self.is_released(safe_kw) else safe_kw, now)
        self.power_kw, self._is_handed_back = None, True
        return self._send(Packet(self._point.topic, self._point.safe_payload.encode()), now)

    def is_released(self, safe_kw: float | None) -> bool:
        if self._point.safe_payload is None:
            return super().is_released(safe_kw)
        return self.is_overridden or self._is_handed_back

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        if wanted_kw is None:
            return []
        step_kw, was_kw = self._point.step_kw, self.power_kw
        power_kw = min(max(round(wanted_kw / step_kw) * step_kw, -self.most_kw), self.most_kw)
        is_due = now - self._sent_at >= self._point.repeat_seconds
        if was_kw is not None and not is_due:
            is_fine_tuning = 0 < abs(power_kw) < self.most_kw and was_kw != 0
            slack_kw = _SMALLEST_CHANGE * self.most_kw if is_fine_tuning else 0.0
            if abs(power_kw - was_kw) <= slack_kw:
                return []
        if was_kw is None or bool(was_kw) != bool(power_kw):
            _log.info("%s: set to %.2f kW", self.name, power_kw)
        self._now_at(power_kw)
        self._is_handed_back = False
        return self._send(self._point.command(power_kw), now)

    def _send(self, packet: Packet, now: float) -> list[Packet]:
        self._echoes.append(packet.payload)
        self._sent_at = now
        self.commands += 1
        return [packet]


class DryActuator(Actuator):
    """Says what the real one would do, and acts as if it had been done."""

    def __init__(self, real: Actuator, switch: Switch) -> None:
        super().__init__(real.name, switch, real.most_kw, real.state)
        self.least_kw = real.least_kw
        self.power_kw = self.most_kw if real.state.was_on else 0.0

    def forget(self) -> None:
        """It knows its own mind."""

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        if wanted_kw is not None:
            if bool(wanted_kw) != bool(self.power_kw):
                _log.info("%s: dry run: would switch %s", self.name, "on" if wanted_kw else "off")
            self._now_at(
                math.copysign(max(abs(wanted_kw), self.least_kw), wanted_kw) if wanted_kw else 0.0
            )
        return []


def actuator_for(
    name: str, switch: Relay | SetPoint, most_kw: float, state: SwitchState, *, is_live: bool
) -> Actuator:
    real: Actuator
    if isinstance(switch, Relay):
        real = RelayActuator(name, switch, most_kw, state)
    else:
        real = SetPointActuator(name, switch, most_kw, state)
    return real if is_live else DryActuator(real, switch)
