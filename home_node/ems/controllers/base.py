"""A device under control: its plan, what it has had so far, and what it should draw now."""

import math
import zlib
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

from home_node.devices.base import Device
from home_node.drivers.switches.actuators import actuator_for
from home_node.drivers.switches.sensors import Sensor
from home_node.ems.clock_check import Moment
from home_node.ems.settings import Wired
from home_node.ems.state import ControllerState
from home_node.ems.timeline import Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.horizon import Horizon
from protocol.node import Packet

Wiring = TypeVar("Wiring", bound=Wired)
IDLE_KW = 0.01
_POWER_LASTS_S = 660.0  # two of Tasmota's reporting periods


class ControlContext(NamedTuple):
    home_id: str
    timezone: str
    is_live: bool


class DeviceController(ABC, Generic[Wiring]):
    usual_safe_state = "on"  # left to itself, with its own thermostat or charge controller

    def __init__(
        self, device: Wiring, most_kw: float, state: ControllerState, context: ControlContext
    ) -> None:
        self.device, self.state, self.id = device, state, device.id
        self.actuator = actuator_for(
            self.id,
            device.switch,
            most_kw,
            state.switch,
            is_live=context.is_live,
            safe_state=self.usual_safe_state,
            is_car=getattr(device, "kind", None) == "ev",
        )
        self.plan = Timeline()  # in kW
        self.is_own_plan = False  # made here, and not with the utility
        self._context = context
        self._measured_kw: float | None = None
        self._measured_age_s = math.inf
        # Relays that run for part of a slot would otherwise all start with it, in every home.
        self._stagger = zlib.crc32(f"{context.home_id}/{self.id}".encode()) / 2**32

    @property
    def topics(self) -> list[str]:
        sensors = [value for _, value in self.device if isinstance(value, Sensor)]
        return [*self.actuator.topics, *(sensor.topic for sensor in sensors)]

    @property
    def safe_kw(self) -> float | None:
        """What it is left at when control ends; None leaves it as it is."""
        state = self.device.switch.safe_state or self.usual_safe_state
        return {"on": self.actuator.most_kw, "off": 0.0}.get(state)

    @property
    def can_wait(self) -> bool:
        """Whether it may be held back to keep the home's import limit."""
        return True

    @property
    def measured_kw(self) -> float | None:
        return self._measured_kw if self._measured_age_s <= _POWER_LASTS_S else None

    @property
    def drawn_kw(self) -> float | None:
        """As measured, or else as set."""
        if self._context.is_live and self.measured_kw is not None:
            return self.measured_kw
        return self.actuator.power_kw

    def receive(self, packet: Packet, now: float) -> None:
        if packet.topic in self.actuator.topics:
            was_kw = self.actuator.power_kw
            self.actuator.receive(packet, now)
            self._after_switching(was_kw)
        power = self.device.power
        if power and not packet.retain and (power_kw := power.read_kw(packet)) is not None:
            self._measured_kw, self._measured_age_s = power_kw, 0.0
        self._sense(packet)

    def drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        was_kw = self.actuator.power_kw
        packets = self.actuator.drive(wanted_kw, now)
        self._after_switching(was_kw)
        return packets

    def elapse(self, moment: Moment) -> None:
        """Count what it drew since the last moment. What was not seen is taken as not drawn."""
        self._count((self.drawn_kw or 0.0) * moment.elapsed_s / 3600, moment)
        self._measured_age_s += moment.elapsed_s
        self.actuator.elapse(moment.elapsed_s)

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        self.plan.lay(horizon, plan.power_kw)
        self.is_own_plan = is_own

    def next_start_s(self, at_s: float) -> float | None:
        """When the plan next turns it on."""
        was_on = True
        for step in self.plan.between(at_s, math.inf):
            if (is_on := abs(step.value) > IDLE_KW) and not was_on:
                return step.start_s
            was_on = is_on
        return None

    def planning_end_s(self, at_s: float) -> float:
        """How far ahead it plans alone: as far as the plan that it mends, or else a day."""
        return self.plan.end_s if self.plan.at(at_s) else at_s + 86400

    @abstractmethod
    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """What there is to plan over a horizon. `at_s` is the time, if it is known."""

    @abstractmethod
    def wanted_kw(self, moment: Moment) -> float | None:
        """None leaves it as it is."""

    @abstractmethod
    def departs(self, moment: Moment, step: Step) -> bool:
        """Whether the plan, which is at this step, no longer fits what has happened."""

    @abstractmethod
    def _count(self, energy_kwh: float, moment: Moment) -> None: ...

    def _sense(self, packet: Packet) -> None:
        """A message that may be from one of its other sensors. A retained one counts."""

    def _after_switching(self, was_kw: float | None) -> None:
        if self._context.is_live and bool(was_kw) != bool(self.actuator.power_kw):
            self._measured_kw = None

    def _paced_kw(self, behind_kwh: float, step: Step, least_kw: float, at_s: float) -> float:
        """Keep up with the plan's energy, where the power is either nothing or `least_kw` or more.

        Under that power it runs once in a slot, until it has had the slot's share.
        """
        slot_s = step.end_s - step.start_s
        steady_kw = step.value + behind_kwh * 3600 / slot_s
        if steady_kw >= least_kw:
            return min(steady_kw, self.actuator.most_kw)
        run_s = (3600 * behind_kwh + step.value * (step.end_s - at_s)) / least_kw
        if self.actuator.power_kw:
            return least_kw if run_s > 0 else 0.0
        is_worth_it = run_s > 30 * max(self.device.switch.min_on_minutes, 1)
        is_time = at_s >= step.start_s + self._stagger * (slot_s - run_s)
        return least_kw if is_worth_it and is_time else 0.0
