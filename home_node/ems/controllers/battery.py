"""A battery follows its plan, and the meter wherever the plan was about the home's own power.

Where a kWh sold earns less than a kWh bought costs, charging that was meant as solar takes only
the real surplus, and discharging that was meant for the home gives only what the home uses.
"""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from home_node.devices.base import Device
from home_node.devices.battery import Battery
from home_node.devices.state import DeviceState
from home_node.drivers.switches.sensors import Level, Sensor
from home_node.drivers.switches.settings import SetPoint
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import NEVER, ControlContext
from home_node.ems.controllers.levels import LevelController, first_miss
from home_node.ems.controllers.request import IDLE_KW, ControlReason, PowerRequest, RestOfHome
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState, ShortfallRecord
from home_node.ems.timeline import Lookup
from home_node.planning.schedule import DevicePlan
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.node import Packet
from protocol.settings import bound_per_slot

_LEVEL_PLAY = 0.1  # of its capacity
_FLOOR_PLAY = 0.02  # likewise; a level is reported in whole percent


class WiredBattery(Wired, Battery):
    """A battery whose inverter takes a signed power."""

    kind: Literal["battery"] = "battery"
    level: Level | None = None

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if not isinstance(self.switch, SetPoint):
            raise ValueError('a battery needs a signed power; use a switch of kind "set_point"')
        return self


class BatteryController(LevelController[WiredBattery]):
    """Between reports, or with no sensor at all, its level is reckoned from its power."""

    settings = WiredBattery
    usual_safe_state = "off"
    level_name = "level_kwh"
    is_store = True

    def __init__(
        self, device: WiredBattery, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, max(device.max_kw, device.most_discharge_kw), state, context)
        self._floor = Lookup(self._floors_kwh, context.timezone)

    @property
    def is_coupled(self) -> bool:
        """Its plan depends on the car's if it may not feed that."""
        return not self.device.feed_car

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """A level from the broker's store counts only if it has not been heard before."""
        super().sense(key, value, is_live=is_live)
        if key == "level" and (is_live or value != self.state.reported_level):
            self.state.level = self.state.reported_level = value

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """The battery at the level that it will have when the horizon starts."""
        state = DeviceState(level_kwh=self._level_at_start(horizon, at_s))
        device = self.forecasts.applied(self.device, horizon).restated(state)
        return device.model_copy(update={"name": self.id})

    def request(self, moment: Moment) -> PowerRequest:
        """The plan's power, and the range that its level allows."""
        device, level_kwh, floor_kwh = self.device, self._level_kwh, self._floor.at(moment.at_s)
        highest_kw = device.max_kw if level_kwh < device.ceiling_kwh else 0.0
        lowest_kw = -device.most_discharge_kw if level_kwh > floor_kwh else 0.0
        planned_kw = self.plan.value_at(moment.at_s) or 0.0
        if level_kwh < floor_kwh - _FLOOR_PLAY * device.capacity_kwh and planned_kw > IDLE_KW:
            needed_kw = min(planned_kw, highest_kw)
            return PowerRequest(needed_kw, ControlReason.DEADLINE, needed_kw, 0.0, highest_kw)
        if abs(planned_kw) < IDLE_KW:
            return PowerRequest(
                0.0, ControlReason.WAITING, highest_kw=highest_kw, lowest_kw=lowest_kw
            )
        reason = ControlReason.PLAN if planned_kw > 0 else ControlReason.SUPPLYING
        wanted_kw = min(max(planned_kw, lowest_kw), highest_kw)
        return PowerRequest(wanted_kw, reason, highest_kw=highest_kw, lowest_kw=lowest_kw)

    def store_range_kw(self, request: PowerRequest, home: RestOfHome) -> tuple[float, float, float]:
        """What its owner's rules allow now, and what it prefers within that."""
        device, wanted_kw = self.device, request.wanted_kw or 0.0
        surplus_kw, use_kw = max(-home.rest_kw, 0.0), max(home.rest_kw, 0.0)
        lowest_kw, highest_kw = request.lowest_kw, request.highest_kw
        if not device.grid_charging:
            highest_kw = min(highest_kw, surplus_kw)
        if not device.export:
            lowest_kw = max(lowest_kw, -use_kw)
        if not device.feed_car and home.cars_kw > IDLE_KW:
            lowest_kw = max(lowest_kw, -max(home.rest_kw - home.cars_kw, 0.0))
        if home.is_export_cheap and not request.needed_kw:
            import_kw, export_kw = max(home.planned_kw, 0.0), max(-home.planned_kw, 0.0)
            if wanted_kw < 0:
                for_grid_kw = min(-wanted_kw, export_kw)
                for_home_kw = use_kw if import_kw < IDLE_KW else min(use_kw, -wanted_kw)
                wanted_kw = -for_grid_kw - for_home_kw
            else:
                from_grid_kw = min(wanted_kw, import_kw)
                solar_kw = surplus_kw if export_kw < IDLE_KW else min(surplus_kw, wanted_kw)
                wanted_kw = from_grid_kw + solar_kw
        return lowest_kw, min(max(wanted_kw, lowest_kw), highest_kw), highest_kw

    def shortfalls(self, at_s: float) -> Iterator[ShortfallRecord]:
        """Only `min_kwh` is the householder's concern; the level at a plan's end is not."""
        if "min_kwh" in self._plan_shortfalls_kwh:
            yield from super().shortfalls(at_s)

    def usual_time_s(self, at_s: float) -> float:
        """With no control it would stand idle."""
        return NEVER

    @property
    def _level_kwh(self) -> float:
        return self.device.initial_kwh if self.state.level is None else self.state.level

    def _first_miss(self, horizon: Horizon, plan: DevicePlan) -> datetime:
        device = self.forecasts.applied(self.device, horizon)
        least_kwh = bound_per_slot(device.min_kwh, horizon, "min_kwh", is_lower=True)
        return first_miss(horizon, least_kwh - plan.states[self.level_name])

    def _floors_kwh(self, horizon: Horizon) -> Floats:
        """The least level at the start of each slot from which `min_kwh` can still be kept."""
        device = self.forecasts.applied(self.device, horizon)
        least_kwh = bound_per_slot(device.min_kwh, horizon, "min_kwh", is_lower=True)
        gain_kwh = device.max_kw * device.efficiency * horizon.slot_hours * np.arange(horizon.slots)
        floors_kwh: Floats = np.maximum.accumulate((least_kwh - gain_kwh)[::-1])[::-1] + gain_kwh
        return floors_kwh

    def _play(self, slot_hours: float, at_s: float) -> float:
        return _LEVEL_PLAY * self.device.capacity_kwh + self.device.max_kw * slot_hours / 2

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        device = self.device
        stored_kwh = energy_kwh * (device.efficiency if energy_kwh > 0 else 1 / device.efficiency)
        self.state.level = min(max(self._level_kwh + stored_kwh, 0.0), device.capacity_kwh)

    def _read(self, sensor: Sensor, packet: Packet) -> float | None:
        if isinstance(sensor, Level):
            return sensor.read_kwh(packet, self.device.capacity_kwh)
        return super()._read(sensor, packet)
