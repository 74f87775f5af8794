"""A charger or battery that takes a number on a topic, and says nothing back."""

import logging
import math
import re
from abc import ABC
from collections import deque
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from home_node.drivers.payloads import Topic
from home_node.drivers.switches.base import Actuator, Switch, SwitchedLoad, SwitchState
from protocol.node import Packet
from protocol.settings import Positive

LEAST_CHARGING_AMPS = 6  # IEC 61851 cannot signal less to a car
_MOST_USUAL_AMPS = 33
_RATING_PLAY = 1.004  # "11 kW" and "22 kW" mean 16 A and 32 A, which are 11.04 kW and 22.08 kW
_SMALLEST_CHANGE = 0.02  # of a set-point's range
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_UNITS = ("kw", "watts", "amps")
_log = logging.getLogger("gridparley.home")


class SteppedSwitch(Switch, ABC):
    """A switch that takes a power or a current, with the supply that converts between them."""

    volts: Positive = 230
    phases: int = Field(default=1, ge=1, le=3)
    min_amps: int = Field(default=LEAST_CHARGING_AMPS, ge=1, le=1000)  # of a car

    @property
    def kw_per_amp(self) -> float:
        """The power of one ampere on each phase."""
        return self.volts * self.phases / 1000

    @property
    def is_in_amps(self) -> bool:
        """Whether it is set in whole amperes, and not in watts."""
        return True

    def doubt_about_car(self, max_kw: float) -> str | None:
        """Say so if a car's power and the number of phases are unlikely to go together."""
        amps = max_kw / self.kw_per_amp
        given = f"max_kw is {amps:.0f} A on {self.phases} phase(s)"
        if self.is_in_amps and amps * _RATING_PLAY < self.min_amps:
            return f"{given}, but no less than {self.min_amps} A can be set; check phases"
        if self.is_in_amps and amps > _MOST_USUAL_AMPS and "phases" not in self.model_fields_set:
            return f"{given}; if the charger has three, give its switch phases = 3"
        return None


class SteppedActuator(Actuator, ABC):
    """An actuator whose power is a whole number of steps: none, or `least_kw` to `most_kw`."""

    def __init__(self, load: SwitchedLoad, switch: SteppedSwitch, state: SwitchState) -> None:
        super().__init__(load, switch, state)
        in_amps = switch.is_in_amps
        self.step_kw = switch.kw_per_amp if in_amps else 0.001
        self._least_steps = switch.min_amps if in_amps and load.is_car else 1
        steps = math.floor(load.most_kw * (_RATING_PLAY if in_amps else 1) / self.step_kw + 1e-6)
        self._most_steps = max(steps, self._least_steps)
        self.least_kw = self._least_steps * self.step_kw
        self.most_kw = self._most_steps * self.step_kw

    def _steps(self, wanted_kw: float) -> int:
        steps = min(max(round(wanted_kw / self.step_kw), -self._most_steps), self._most_steps)
        return steps if abs(steps) >= self._least_steps else 0


def _template(payload: str) -> str:
    names = _PLACEHOLDER.findall(payload)
    if not names or set(names) - set(_UNITS):
        raise ValueError("mark the place of the number with {kw}, {watts} or {amps}, and no other")
    return payload


class SetPoint(SteppedSwitch):
    """A topic that takes a number in a template. Consumption is positive unless `invert` is set."""

    kind: Literal["set_point"] = "set_point"
    topic: Topic
    payload: Annotated[str, Field(max_length=1000), AfterValidator(_template)]
    off_payload: str | None = Field(default=None, max_length=1000)  # in place of a zero
    safe_payload: str | None = Field(default=None, max_length=1000)  # in place of the safe state
    yield_to_others: bool = True  # who publish on its topic
    invert: bool = False
    repeat_seconds: float = Field(default=60, ge=1, le=86400)

    @property
    def address(self) -> str:
        """Its topic, and its template too if it shares the topic with other senders."""
        return self.topic if self.yield_to_others else f"{self.topic} ({self.payload})"

    @property
    def is_in_amps(self) -> bool:
        """Whether its template takes amperes."""
        return "{amps}" in self.payload

    def command(self, power_kw: float) -> Packet:
        """Fill in the template for this power."""
        if not power_kw and self.off_payload is not None:
            return Packet(self.topic, self.off_payload.encode())
        watts = round(1000 * power_kw) * (-1 if self.invert else 1)
        amps = round(watts / self.volts / self.phases)
        numbers = dict(zip(_UNITS, (watts / 1000, watts, amps), strict=True))
        text = _PLACEHOLDER.sub(lambda match: str(numbers[match[1]]), self.payload)
        return Packet(self.topic, text.encode())


class SetPointActuator(SteppedActuator):
    """Nothing confirms a set-point, so it is repeated. Another sender's is the owner's."""

    def __init__(self, load: SwitchedLoad, point: SetPoint, state: SwitchState) -> None:
        super().__init__(load, point, state)
        self.topics = [point.topic] if point.yield_to_others else []
        self._point = point
        self._echoes: deque[bytes] = deque(maxlen=16)
        self._sent_at = -math.inf
        self._is_handed_back = False

    def receive(self, packet: Packet, now: float) -> None:
        """Take a message on its topic: the echo of its own, or another sender's."""
        if packet.payload in self._echoes:
            self._echoes.remove(packet.payload)
        elif not packet.retain:
            self.power_kw = None
            self._give_way(now)

    def release(self, safe_kw: float | None, now: float) -> list[Packet]:
        """Send `safe_payload` if there is one, and else the safe power."""
        if self._point.safe_payload is None or self.is_released(safe_kw) or self.is_cut_off:
            return super().release(None if self.is_released(safe_kw) else safe_kw, now)
        self.power_kw, self._is_handed_back = None, True
        return self._send(Packet(self._point.topic, self._point.safe_payload.encode()), now)

    def is_released(self, safe_kw: float | None) -> bool:
        """Whether the safe power or payload has been sent."""
        if self._point.safe_payload is None:
            return super().is_released(safe_kw)
        return self.is_overridden or self._is_handed_back

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        if wanted_kw is None:
            return []
        power_kw, was_kw = self._steps(wanted_kw) * self.step_kw, self.power_kw
        is_due = now - self._sent_at >= self._point.repeat_seconds
        if was_kw is not None and not is_due:
            is_fine_tuning = 0 < abs(power_kw) < self.most_kw and was_kw != 0
            slack_kw = _SMALLEST_CHANGE * self.most_kw if is_fine_tuning else 0.0
            if abs(power_kw) < abs(was_kw):
                slack_kw /= 10  # a small cut may be what keeps a limit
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
