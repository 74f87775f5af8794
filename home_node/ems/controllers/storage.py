"""Devices that hold a level: a battery's charge, and the warmth of a tank or a room."""

from abc import abstractmethod
from typing import TypeVar

import numpy as np

from home_node.devices.base import Device
from home_node.devices.state import DeviceState
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import IDLE_KW, ControlContext, DeviceController
from home_node.ems.settings import WiredBattery, WiredHeatPump, WiredWaterHeater
from home_node.ems.state import ControllerState
from home_node.ems.timeline import Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.horizon import Horizon
from protocol.node import Packet

WiredHeater = WiredWaterHeater | WiredHeatPump
Storing = TypeVar("Storing", bound=WiredBattery | WiredHeater)
_LEVEL_PLAY = 0.1  # of a battery's capacity
_BAND_PLAY, _BAND_HYSTERESIS = 0.25, 0.1  # of a heater's band
_LEAST_BAND_C = 2.0
_SENSOR_WAIT_S, _TEMPERATURE_LASTS_S = 600.0, 3 * 3600.0


class _Store(DeviceController[Storing]):
    level_name: str  # in a plan, and in a DeviceState

    def __init__(self, device: Storing, state: ControllerState, context: ControlContext) -> None:
        super().__init__(device, device.max_kw, state, context)
        self._levels = Timeline()  # planned, for the end of each step

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        super().follow(horizon, plan, is_own=is_own)
        if self.level_name in plan.states:
            self._levels.lay(horizon, plan.states[self.level_name])
            self._levels.keep(horizon.start.timestamp() - 2 * 86400, horizon.end.timestamp())

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        level, start_s = self.state.level, horizon.start.timestamp()
        if at_s is not None and at_s < start_s and (planned := self._levels.at(start_s - 1)):
            level = planned.value
        device = self.device.restated(DeviceState.model_validate({self.level_name: level}))
        return device.model_copy(update={"name": self.id})

    def departs(self, moment: Moment, step: Step) -> bool:
        level, planned = self.state.level, self._levels.value_at(moment.at_s)
        if level is None or planned is None:
            return False
        return abs(level - planned) > self._play((step.end_s - step.start_s) / 3600)

    @abstractmethod
    def _play(self, slot_hours: float) -> float:
        """How far the level may be from the one planned for the end of the slot."""


class BatteryController(_Store[WiredBattery]):
    """Between reports, or with no sensor at all, its level is reckoned from its power."""

    usual_safe_state = "off"
    level_name = "level_kwh"

    def wanted_kw(self, moment: Moment) -> float:
        planned_kw, level_kwh = self.plan.value_at(moment.at_s) or 0.0, self._level_kwh
        is_full, is_empty = level_kwh >= self.device.capacity_kwh, level_kwh <= self.device.min_kwh
        if abs(planned_kw) < IDLE_KW or (is_full if planned_kw > 0 else is_empty):
            return 0.0
        return planned_kw

    @property
    def _level_kwh(self) -> float:
        return self.device.initial_kwh if self.state.level is None else self.state.level

    def _play(self, slot_hours: float) -> float:
        return _LEVEL_PLAY * self.device.capacity_kwh + self.device.max_kw * slot_hours

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        device = self.device
        stored_kwh = energy_kwh * (device.efficiency if energy_kwh > 0 else 1 / device.efficiency)
        self.state.level = min(max(self._level_kwh + stored_kwh, 0.0), device.capacity_kwh)

    def _sense(self, packet: Packet) -> None:
        sensor, capacity_kwh = self.device.level, self.device.capacity_kwh
        if sensor and (level_kwh := sensor.read_kwh(packet, capacity_kwh)) is not None:
            self.state.level = level_kwh


class HeaterController(_Store[WiredHeater]):
    """Comfort comes before the plan. With no temperature, its own thermostat takes over."""

    level_name = "temperature_c"

    def __init__(
        self, device: WiredHeater, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, state, context)
        state.level = None  # as old as the restart was long
        self._level_age_s = self._behind_kwh = 0.0
        self._is_recovering = False

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        super().follow(horizon, plan, is_own=is_own)
        self._behind_kwh = 0.0

    def wanted_kw(self, moment: Moment) -> float | None:
        level_c, step, device = self.state.level, self.plan.at(moment.at_s), self.device
        if level_c is None or step is None:
            return self.safe_kw if self._level_age_s > _SENSOR_WAIT_S else None
        # A plan may rest on the very edge of the band, so only a clear miss overrules it.
        hysteresis_c = _BAND_HYSTERESIS * self._band_c
        lowest_c = device.min_c - (0.0 if self._is_recovering else hysteresis_c)
        self._is_recovering = level_c < lowest_c
        if self._is_recovering or level_c > device.max_c:
            self._behind_kwh = 0.0
            return self.actuator.most_kw if self._is_recovering else 0.0
        return self._paced_kw(self._behind_kwh, step, self.actuator.least_kw, moment.at_s)

    @property
    def _band_c(self) -> float:
        return max(float(self.device.max_c - self.device.min_c), _LEAST_BAND_C)

    def _play(self, slot_hours: float) -> float:
        return _BAND_PLAY * self._band_c

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        self._level_age_s += moment.elapsed_s
        if self._level_age_s > _TEMPERATURE_LASTS_S:
            self.state.level = None
        if moment.is_trusted and (step := self.plan.at(moment.at_s)):
            planned_kwh = self.plan.energy_kwh(moment.at_s - moment.elapsed_s, moment.at_s)
            # What its own thermostat refused is not owed for ever.
            most_kwh = self.actuator.most_kw * max(step.end_s - step.start_s, 1800) / 3600
            behind_kwh = self._behind_kwh + planned_kwh - energy_kwh
            self._behind_kwh = float(np.clip(behind_kwh, -most_kwh, most_kwh))

    def _sense(self, packet: Packet) -> None:
        device = self.device
        if (level_c := device.temperature.read_c(packet)) is not None:
            self.state.level, self._level_age_s = level_c, 0.0
        outdoor = device.outdoor if isinstance(device, WiredHeatPump) else None
        if outdoor and (outdoor_c := outdoor.read_c(packet)) is not None:
            self.device = device.model_copy(update={"outdoor_c": outdoor_c})
