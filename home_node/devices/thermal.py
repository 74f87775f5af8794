"""What a heated or cooled room and a hot-water tank share: a temperature to keep in a band."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from home_node.devices.base import States
from home_node.devices.parts.thermostat import Band, Cycling, modulating
from home_node.devices.parts.thermostat import ThermalMass as ThermalMass
from home_node.devices.relay import Switchable
from home_node.devices.simulation import SimulatedDevice
from home_node.devices.state import DeviceState
from home_node.optimisation.model import Model, Terms
from home_node.optimisation.runs import Store
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.settings import NonNegative, Positive, Profile, bound_per_slot, per_slot

_COLDEST_C, _HOTTEST_C = -90, 100
_NOTABLE_C = 0.05


def _in_celsius(profile: float | Floats) -> float | Floats:
    if np.min(profile) < _COLDEST_C or np.max(profile) > _HOTTEST_C:
        raise ValueError(f"give degrees Celsius, from {_COLDEST_C} to {_HOTTEST_C}")
    return profile


Temperatures = Annotated[Profile, AfterValidator(_in_celsius)]


class Heater(Switchable, ABC):
    """Draws 0 <= p[t] <= max_kw to keep a body from `min_c` to `max_c` at the end of each slot.

    With no control a thermostat holds `setpoint_c`. A plan ends no colder than that thermostat
    would, so it gains nothing by leaving the next day a cold house. Each degree under the setpoint
    costs `discomfort_per_c_hour`. For a device that cools, all of this is mirrored.
    """

    usual_setpoint_c: ClassVar[float] = -np.inf  # brought into the band

    max_kw: Positive
    min_c: Temperatures
    max_c: Temperatures
    setpoint_c: Temperatures | None = None
    initial_c: float | None = Field(default=None, ge=_COLDEST_C, le=_HOTTEST_C)
    discomfort_per_c_hour: NonNegative = 0.0

    @model_validator(mode="after")
    def _has_relay_for_run_times(self) -> Self:
        if (self.min_on_minutes or self.min_off_minutes) and not self.relay:
            raise ValueError("least run and rest times are for a relay; add relay = true")
        return self

    @property
    def heats(self) -> bool:
        """Whether it can raise the temperature."""
        return True

    @property
    def cools(self) -> bool:
        """Whether it can lower the temperature."""
        return False

    @abstractmethod
    def thermal_mass(self, horizon: Horizon) -> ThermalMass:
        """The body that it heats or cools, with its surroundings in each slot."""

    def kwh_per_c(self, horizon: Horizon) -> float:
        """The electricity that moves the temperature by a degree."""
        body = self.thermal_mass(horizon)
        return body.capacity_kwh_per_c / float(body.cop.mean())

    def band(self, horizon: Horizon) -> Band:
        """The band and the setpoints for the end of each slot."""
        lowest_c = per_slot(self.min_c, horizon, "min_c")
        highest_c = per_slot(self.max_c, horizon, "max_c")
        if (lowest_c > highest_c).any():
            raise InputError("min_c is above max_c; lower the one or raise the other")
        min_c = bound_per_slot(self.min_c, horizon, "min_c", is_lower=True)
        max_c = bound_per_slot(self.max_c, horizon, "max_c", is_lower=False)
        # Where one period's band ends and another's begins, the bound that it can keep wins.
        min_c, max_c = (
            (min_c, np.maximum(min_c, max_c)) if self.heats else (np.minimum(min_c, max_c), max_c)
        )

        def setpoint(key: str | None, usual_c: float, *, is_lower: bool) -> Floats:
            if key is None:
                return np.full(horizon.slots, -np.inf if is_lower else np.inf)
            if (given := getattr(self, key)) is None:
                return np.minimum(np.maximum(min_c, usual_c), max_c)
            mean_c = per_slot(given, horizon, key)
            if (mean_c < lowest_c).any() or (mean_c > highest_c).any():
                raise InputError(f"{key} is outside min_c to max_c; move it or widen the band")
            return np.clip(bound_per_slot(given, horizon, key, is_lower=is_lower), min_c, max_c)

        heating_key = "setpoint_c" if self.heats else None
        heat_to_c = setpoint(heating_key, self.usual_setpoint_c, is_lower=True)
        cool_to_c = setpoint(self._cooling_key if self.cools else None, np.inf, is_lower=False)
        if (heat_to_c > cool_to_c).any():
            raise InputError("setpoint_c is above cooling_setpoint_c; lower it, or raise that")
        return Band(min_c, max_c, heat_to_c, cool_to_c)

    def restated(self, state: DeviceState) -> Self:
        return self._with(initial_c=state.temperature_c)._switched_as(state)

    def end_state(
        self,
        horizon: Horizon,
        power_kw: Floats,
        states: States,
        shortfalls_kwh: Mapping[str, float],
    ) -> DeviceState:
        state = super().end_state(horizon, power_kw, states, shortfalls_kwh)
        return self._with_switching(state, horizon, power_kw)

    def simulated(self, horizon: Horizon) -> SimulatedDevice[Any]:
        return SimulatedHeater(self, horizon)

    def start_c(self, body: ThermalMass, band: Band) -> float:
        """The temperature at the horizon's start: `initial_c`, or else the thermostat's."""
        if self.initial_c is not None:
            return self.initial_c
        if self.heats and self.cools:
            return float(np.clip(body.ambient_c[0], band.heat_to_c[0], band.cool_to_c[0]))
        return float((band.heat_to_c if self.heats else band.cool_to_c)[0])

    def build(self, model: Model) -> None:
        body, band = self.thermal_mass(model.horizon), self.band(model.horizon)
        initial_c = self.start_c(body, band)
        kept, up, down, drift_c = body.step(model.slot_hours)
        heats, cools = self.heats, self.cools
        held_kw, held_c = modulating(self.max_kw, initial_c, (kept, up, down, drift_c), band)
        lower_kw, upper_kw = np.zeros(model.slots), np.full(model.slots, self.max_kw)
        if self.relay:
            # A relay cannot change the mode, so it keeps the one that the thermostat needs more.
            cools = cools and (not heats or held_kw.sum() < 0)
            heats = not cools
            held_on, held_off = self.held_slots(model, self.least_on_minutes)
            lower_kw[:held_on], upper_kw[:held_off] = self.max_kw, 0.0
            added_c = self.max_kw * (up if heats else -down)
            times = (model.whole_slots(m) for m in (self.least_on_minutes, self.least_off_minutes))
            is_on, held_c = Cycling(kept, added_c, drift_c, band, *times).course(
                initial_c, self.on_for_minutes is not None, held_on + held_off
            )
            held_kw = np.sign(added_c) * self.max_kw * is_on

        flows: Terms = []
        for is_used, sign, c_per_kw in ((heats, 1.0, up), (cools, -1.0, -down)):
            if is_used:
                own_kw = np.maximum(sign * held_kw, 0)
                power = model.variables(
                    model.slots, lower=lower_kw, upper=upper_kw, uncontrolled=own_kw
                )
                model.draw(np.arange(model.slots), power)
                flows.append((-c_per_kw, power))
        start = model.variables(1, lower=initial_c, upper=initial_c, uncontrolled=initial_c)
        # What even the thermostat cannot avoid, on the side where it has no say, is no shortfall.
        temperature = model.variables(
            model.slots,
            lower=-np.inf if heats else np.minimum(band.min_c, held_c),
            upper=np.inf if cools else np.maximum(band.max_c, held_c),
            uncontrolled=held_c,
        )
        before = np.concatenate([start, temperature[:-1]])
        model.equate([(1.0, temperature), (-kept, before), *flows], drift_c)
        model.report("temperature_c", temperature)
        if heats and cools:
            model.never_both(flows[0][1], flows[1][1])
        if cools and self.heats:
            model.report("cooling_kw", flows[-1][1])
        if self.relay:
            model.run_times(
                power,
                self.max_kw,
                min_on_minutes=self.least_on_minutes,
                min_off_minutes=self.least_off_minutes,
                was_on=self.on_for_minutes is not None,
                store=Store(temperature, initial_c, kept, added_c / self.max_kw, drift_c),
            )
        kwh_per_c = body.capacity_kwh_per_c / float(body.cop.mean())
        for sign, is_used in ((1.0, heats), (-1.0, cools)):
            if is_used:
                self._keep_comfort(model, sign, band, temperature, held_c, kwh_per_c)
        if not cools and (held_c - band.max_c).max() > _NOTABLE_C:
            model.note("the temperature will be above max_c at times, and it cannot cool")
        if not heats and (band.min_c - held_c).max() > _NOTABLE_C:
            model.note("the temperature will be below min_c at times, and it cannot heat")

    @property
    def _cooling_key(self) -> str:
        return "cooling_setpoint_c" if self.heats else "setpoint_c"

    def _keep_comfort(
        self,
        model: Model,
        sign: float,
        band: Band,
        temperature: Ints,
        held_c: Floats,
        kwh_per_c: float,
    ) -> None:
        """The wishes on the cold side of the band if `sign` is 1, and on the warm side if -1."""
        if sign > 0:
            keys, edge_c, setpoint_c = ("min_c", "setpoint_c"), band.min_c, band.heat_to_c
        else:
            keys, edge_c, setpoint_c = ("max_c", self._cooling_key), band.max_c, band.cool_to_c

        def wish(key: str, variables: Ints, bound_c: float | Floats) -> None:
            at_least, at_most = (bound_c, np.inf) if sign > 0 else (-np.inf, bound_c)
            model.wish(key, variables, at_least=at_least, at_most=at_most, kwh_per_unit=kwh_per_c)

        wish(keys[0], temperature, edge_c)
        final_c = sign * min(sign * setpoint_c[-1], sign * held_c[-1])
        if sign * final_c > sign * edge_c[-1]:
            wish(keys[1], temperature[-1:], final_c)
        if cost := model.slot_hours * self.discomfort_per_c_hour:
            model.excess([(-sign, temperature)], above=-sign * setpoint_c, upper=np.inf, cost=cost)


class SimulatedHeater(SimulatedDevice[Heater]):
    """Its own thermostat cuts it out just past the band, whatever it is told."""

    _CUT_OUT_C = 0.5
    _temperature_c: float | None = None
    _held_until_s = -math.inf

    def renew(self, device: Heater, horizon: Horizon) -> None:
        super().renew(device, horizon)
        body, band = device.thermal_mass(horizon), device.band(horizon)
        cooling_cop = body.cop if body.cooling_cop is None else body.cooling_cop
        # The band binds at a slot's ends, so within one the looser of the two counts.
        min_c = np.minimum(band.min_c, np.append(band.min_c[0], band.min_c[:-1]))
        max_c = np.maximum(band.max_c, np.append(band.max_c[0], band.max_c[:-1]))
        inputs = (body.ambient_c, body.gains_kw, body.cop, cooling_cop, min_c, max_c, *band[2:])
        self._inputs = np.column_stack(inputs).tolist()
        self._body, self._outdoor_c = body, float(body.ambient_c[0])
        self._heats, self._cools = device.heats, device.cools
        if self._temperature_c is None:
            self._temperature_c = device.start_c(body, band)

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        device, body, now_c, hours = self.device, self._body, self._temperature_c, seconds / 3600
        assert now_c is not None
        inputs = self._inputs[self._slot(at_s)]
        self._outdoor_c, gains_kw, cop, cooling_cop, min_c, max_c, heat_to_c, cool_to_c = inputs
        decay = hours * body.loss_kw_per_c / body.capacity_kwh_per_c
        c_per_kw = hours / body.capacity_kwh_per_c * (-math.expm1(-decay) / decay if decay else 1)
        idle_c = now_c + c_per_kw * (gains_kw - body.loss_kw_per_c * (now_c - self._outdoor_c))
        if not (self._heats and self._cools):
            cool = self._cools
        elif cool is None or command_kw is None:
            cool = idle_c > cool_to_c or (idle_c > now_c and idle_c >= heat_to_c)
        c_per_kw *= -cooling_cop if cool else cop
        if command_kw is None:
            command_kw = ((cool_to_c if cool else heat_to_c) - idle_c) / c_per_kw
            if device.relay:
                command_kw = math.inf if self._cycled(at_s, command_kw > 0) else 0.0
        self._switched(command_kw > 0)
        far_c = min_c - self._CUT_OUT_C if cool else max_c + self._CUT_OUT_C
        power_kw: float = max(min(command_kw, device.max_kw, (far_c - idle_c) / c_per_kw), 0.0)
        self._temperature_c = now_c = idle_c + c_per_kw * power_kw
        outside_c = max(self._heats * (min_c - now_c), self._cools * (now_c - max_c), 0.0)
        self.discomfort_c_hours += hours * outside_c
        off_setpoint_c = max(heat_to_c - now_c, now_c - cool_to_c, 0.0)
        self.own_cost += hours * device.discomfort_per_c_hour * off_setpoint_c
        return power_kw

    def sensors(self) -> dict[str, float]:
        assert self._temperature_c is not None
        return {"temperature": self._temperature_c, "outdoor": self._outdoor_c}

    def _cycled(self, at_s: float, wants_on: bool) -> bool:
        """Whether its own thermostat has it on, given its least run and rest times."""
        if at_s < self._held_until_s or wants_on == self._was_on:
            return self._was_on
        device = self.device
        minutes = device.least_on_minutes if wants_on else device.least_off_minutes
        self._held_until_s = at_s + 60 * minutes
        return wants_on
