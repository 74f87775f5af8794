"""Heating, hot water and cooling. Comfort comes before the plan.

Between two reports the temperature is reckoned from the plan, and from the energy that the device
took beyond it. With no temperature for three hours, the device's own thermostat takes over.
"""

import math
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from home_node.devices.base import Device
from home_node.devices.heat_pump import AirConditioner, HeatPump
from home_node.devices.state import DeviceState
from home_node.devices.water_heater import WaterHeater
from home_node.drivers.switches.sensors import Temperature
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.levels import LevelController, first_miss
from home_node.ems.controllers.request import ControlReason, PowerRequest
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState, ShortfallRecord
from home_node.ems.timeline import DAY_S, Lookup, Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_BAND_PLAY, _BAND_HYSTERESIS = 0.25, 0.05  # of the band
_LEAST_BAND_C = 2.0
_SENSOR_WAIT_S, _TEMPERATURE_LASTS_S = 600.0, 3 * 3600.0
_STORED_AGE_S = 2 * 3600.0  # assumed for a value from the broker's store
_CATCH_UP_HOURS = 1.0
_COMFORT_KEYS = {"min_c": "warm", "max_c": "cool"}


class WiredWaterHeater(Wired, WaterHeater):
    """A hot-water tank with a thermometer."""

    kind: Literal["water_heater"] = "water_heater"
    temperature: Temperature


class WiredHeatPump(Wired, HeatPump):
    """A heat pump, with a thermometer in the room and perhaps one outdoors."""

    kind: Literal["heat_pump"] = "heat_pump"
    temperature: Temperature
    outdoor: Temperature | None = None


class WiredAirConditioner(Wired, AirConditioner):
    """An air conditioner, with a thermometer in the room and perhaps one outdoors."""

    kind: Literal["air_conditioner"] = "air_conditioner"
    temperature: Temperature
    outdoor: Temperature | None = None


WiredHeater = WiredWaterHeater | WiredHeatPump | WiredAirConditioner


class HeaterController(LevelController[WiredHeater]):
    """Controls a tank. Its subclasses control a room."""

    settings: ClassVar[type[Wired]] = WiredWaterHeater
    level_name = "temperature_c"
    learns_rating = True

    def __init__(
        self, device: WiredHeater, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, device.max_kw, state, context)
        state.level = None  # as old as the restart was long
        self._level_age_s = self._outdoor_age_s = 0.0
        self._outdoor_c: float | None = None
        self._is_recovering = False
        self._last_chance_c = {
            sign: Lookup(partial(self._last_chances_c, sign), context.timezone)
            for sign in (1.0, -1.0)
        }
        self._cooling = Timeline()  # above zero where the plan cools
        self._min_c, self._max_c, self._kwh_per_c = (
            Lookup(values, context.timezone)
            for values in (self._lowest_c, self._highest_c, self._energies_kwh_per_c)
        )

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """A temperature from the broker's store is used once, and only for want of a live one."""
        super().sense(key, value, is_live=is_live)
        state = self.state
        if key == "temperature":
            is_first = state.level is None and self._level_age_s < _TEMPERATURE_LASTS_S
            if is_live or is_first or value != state.reported_level:
                state.level = state.reported_level = value
                self._level_age_s = 0.0 if is_live else _STORED_AGE_S
        elif key == "outdoor" and (is_live or value != self._outdoor_c):
            self._outdoor_c, self._outdoor_age_s = value, 0.0 if is_live else _STORED_AGE_S

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        """Take on a plan, with the slots in which it cools."""
        super().follow(horizon, plan, is_own=is_own)
        if "cooling_kw" in plan.states:
            self._cooling.keep(horizon.start.timestamp() - DAY_S)
            self._cooling.lay(horizon, plan.states["cooling_kw"])

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """The device at the temperature that it will have, in the weather that is expected."""
        state = DeviceState(temperature_c=self._level_at_start(horizon, at_s))
        device = self.forecasts.applied(self.device, horizon).restated(state)
        update = self._as_switched(horizon, at_s)
        is_fresh = self._outdoor_c is not None and self._outdoor_age_s <= DAY_S
        if is_fresh and "outdoor_c" not in self.forecasts.timelines:
            update["outdoor_c"] = self._outdoor_c
        return device.model_copy(update=update)

    def request(self, moment: Moment) -> PowerRequest:
        """The plan's power, corrected for the real temperature."""
        at_s, level_c, most_kw = moment.at_s, self.state.level, self.power.rating_kw
        step = self.plan.at(at_s)
        if level_c is None or step is None:
            safe_kw = self.safe_kw if self._level_age_s > _SENSOR_WAIT_S else None
            return PowerRequest(safe_kw and most_kw, ControlReason.NO_TEMPERATURE, most_kw, 0.0)
        min_c, max_c, sign = self._min_c.at(at_s), self._max_c.at(at_s), self._sign(level_c, at_s)
        # How far it is from the edge that it must defend, and from the one that it may fill up to.
        spare_c, room_c = level_c - min_c, max_c - level_c
        if sign < 0:
            spare_c, room_c = room_c, spare_c
        # A plan may rest on the very edge of the band, so only a clear miss overrules it.
        edge_c = _BAND_HYSTERESIS * max(max_c - min_c, _LEAST_BAND_C)
        self._is_recovering = spare_c < (0.0 if self._is_recovering else -edge_c)
        # A band that tightens later is a deadline, which it must start on in time.
        is_late = self._lead_c(sign, level_c, at_s) < 0 < room_c
        if self._is_recovering or is_late:
            return PowerRequest(most_kw, ControlReason.COMFORT, most_kw, 0.0, most_kw)
        spare_c = min(spare_c, sign * (level_c - self._last_chance_c[sign].at(at_s)))
        if room_c < 0:
            return PowerRequest(0.0, ControlReason.COMFORT)
        kwh_per_c, planned_c = self._kwh_per_c.at(at_s), self._planned_level(at_s)
        behind_kwh = 0.0 if planned_c is None else sign * (planned_c - level_c) * kwh_per_c
        wanted_kw = self._planned_kw(behind_kwh, step, at_s, is_at_edge=spare_c <= edge_c)
        needed_kw = wanted_kw * min(max(1 - spare_c / edge_c, 0.0), 1.0)
        if self.is_on_relay:
            needed_kw = wanted_kw * (spare_c <= 0)
        slack_s = 3600 * max(spare_c, 0.0) * kwh_per_c / (0.5 * most_kw)
        reason = ControlReason.PLAN if wanted_kw else ControlReason.WAITING
        return PowerRequest(wanted_kw, reason, needed_kw, slack_s, most_kw * (room_c > 2 * edge_c))

    def shortfalls(self, at_s: float) -> Iterator[ShortfallRecord]:
        """Where even its best plan leaves the band."""
        for key, word in _COMFORT_KEYS.items():
            if (missing_kwh := round(self._plan_shortfalls_kwh.get(key, 0.0), 1)) >= 0.5:
                cause = f"it cannot keep as {word} as its {key}"
                yield ShortfallRecord(self.id, self._short_by_s, missing_kwh, cause)

    def problems(self) -> Iterator[str]:
        """That its thermometer is silent."""
        yield from super().problems()
        if self.state.level is None and self._level_age_s > _SENSOR_WAIT_S:
            yield "Its temperature is not being reported, so its own thermostat decides."

    def usual_time_s(self, at_s: float) -> None:
        """A thermostat draws at all hours."""

    def _planned_kw(self, behind_kwh: float, step: Step, at_s: float, *, is_at_edge: bool) -> float:
        if self.is_on_relay:
            return self.power.paced_kw(self.plan, step, behind_kwh, at_s)
        # In a slot that the plan leaves empty, only the edge of the band is worth any power.
        if not step.value and not is_at_edge:
            return 0.0
        wanted_kw = min(step.value + behind_kwh / _CATCH_UP_HOURS, self.power.rating_kw)
        if wanted_kw >= self.power.least_kw:
            return wanted_kw
        return self.power.paced_kw(self.plan, step, behind_kwh, at_s) if wanted_kw > 0 else 0.0

    def _sign(self, level_c: float, at_s: float) -> float:
        """1 while power warms, and -1 while it cools."""
        device = self.device
        if not (device.heats and device.cools):
            return 1.0 if device.heats else -1.0
        min_c, max_c = self._min_c.at(at_s), self._max_c.at(at_s)
        if min_c <= level_c <= max_c and (self.plan.value_at(at_s) or 0.0) > 1e-3:
            return -1.0 if (self._cooling.value_at(at_s) or 0.0) > 1e-3 else 1.0
        return -1.0 if level_c > (min_c + max_c) / 2 else 1.0

    def _least_minutes(self) -> tuple[float | None, float | None]:
        device = self.device.model_copy(
            update={"relay": self.device.relay or self.device.is_on_relay}
        )
        return device.least_on_minutes or None, device.least_off_minutes or None

    def _play(self, slot_hours: float, at_s: float) -> float:
        return _BAND_PLAY * max(self._max_c.at(at_s) - self._min_c.at(at_s), _LEAST_BAND_C)

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        state, at_s, seconds = self.state, moment.at_s, moment.elapsed_s
        self._level_age_s += seconds
        self._outdoor_age_s += seconds
        if self._level_age_s > _TEMPERATURE_LASTS_S:
            state.level = None
        if state.level is None or not moment.is_trusted:
            return
        at_s -= seconds / 2
        end, start, step = self._ends.at(at_s), self._starts.at(at_s), self.plan.at(at_s)
        if end and start and step:
            beyond_kwh = energy_kwh - step.value * seconds / 3600
            state.level += (end.value - start.value) * seconds / (end.end_s - end.start_s)
            state.level += self._sign(state.level, at_s) * beyond_kwh / self._kwh_per_c.at(at_s)

    def _first_miss(self, horizon: Horizon, plan: DevicePlan) -> datetime:
        band = self.forecasts.applied(self.device, horizon).band(horizon)
        planned_c = np.array(plan.states[self.level_name])
        too_cold_c, too_warm_c = band.min_c - planned_c, planned_c - band.max_c
        return first_miss(
            horizon, np.maximum(too_cold_c * self.device.heats, too_warm_c * self.device.cools)
        )

    def _lead_c(self, sign: float, level_c: float, at_s: float) -> float:
        """How far the temperature is ahead of the last chance to meet a later band."""
        last_chance_c = self._last_chance_c[sign]
        if math.isinf(end_c := last_chance_c.at(at_s)):
            return math.inf
        if math.isinf(start_c := last_chance_c.at(at_s - 900)):
            start_c = (self._min_c if sign > 0 else self._max_c).at(at_s)
        return sign * (level_c - start_c - (end_c - start_c) * (at_s % 900) / 900)

    def _last_chances_c(self, sign: float, horizon: Horizon) -> Floats:
        """For each slot's end, the temperature from which full power just meets a later band.

        It is infinitely far off where the band does not tighten ahead. `sign` is -1 for cooling.
        """
        device = self.forecasts.applied(self.device, horizon)
        kept, up, down, drift_c = device.thermal_mass(horizon).step(horizon.slot_hours)
        band = device.band(horizon)
        edge_c = sign * (band.min_c if sign > 0 else band.max_c)
        gain_c = self.power.rating_kw * (up if sign > 0 else down) + sign * drift_c
        before_c = np.concatenate([edge_c[:1], edge_c[:-1]])
        ends_c, needed_c = np.empty(horizon.slots), -np.inf
        for slot in reversed(range(horizon.slots)):
            if edge_c[slot] > before_c[slot]:
                needed_c = max(needed_c, edge_c[slot])
            ends_c[slot] = needed_c
            needed_c = (needed_c - gain_c[slot]) / max(kept, 1e-6)
            needed_c = needed_c if needed_c > before_c[slot] else -np.inf
        return sign * ends_c

    def _lowest_c(self, horizon: Horizon) -> Floats:
        return self._held(
            self.forecasts.applied(self.device, horizon).band(horizon).min_c, np.minimum
        )

    def _highest_c(self, horizon: Horizon) -> Floats:
        return self._held(
            self.forecasts.applied(self.device, horizon).band(horizon).max_c, np.maximum
        )

    @staticmethod
    def _held(at_ends_c: Floats, wider: np.ufunc) -> Floats:
        """A band is for the ends of slots. Within a slot, the wider of its two ends holds."""
        held_c: Floats = wider(at_ends_c, np.concatenate([at_ends_c[:1], at_ends_c[:-1]]))
        return held_c

    def _energies_kwh_per_c(self, horizon: Horizon) -> Floats:
        device = self.forecasts.applied(self.device, horizon)
        return device.kwh_per_c(horizon) * np.ones(horizon.slots)


class HeatPumpController(HeaterController):
    """Controls a heat pump, whose compressor must not be stopped early for the feeder."""

    settings: ClassVar[type[Wired]] = WiredHeatPump
    has_compressor = True


class AirConditionerController(HeatPumpController):
    """Controls an air conditioner."""

    settings = WiredAirConditioner
