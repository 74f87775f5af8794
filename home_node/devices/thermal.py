"""What a heated room and a hot-water tank share: one temperature, and a band to keep it in."""

from abc import ABC
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field

from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.settings import NonNegative, Positive, Profile

_COLDEST_C, _HOTTEST_C = -90, 100


def _in_celsius(profile: float | Floats) -> float | Floats:
    if np.min(profile) < _COLDEST_C or np.max(profile) > _HOTTEST_C:
        raise ValueError(f"give degrees Celsius, from {_COLDEST_C} to {_HOTTEST_C}")
    return profile


Temperatures = Annotated[Profile, AfterValidator(_in_celsius)]


@dataclass(frozen=True, slots=True)
class ThermalMass:
    """capacity * dT/dt = cop * p + gains - loss * (T - ambient), with inputs steady in a slot."""

    capacity_kwh_per_c: float
    loss_kw_per_c: float
    ambient_c: Floats
    gains_kw: Floats
    cop: Floats

    def step(self, hours: float) -> tuple[float, Floats, Floats]:
        """The exact solution: T[t] = kept * T[t-1] + c_per_kw[t] * p[t] + drift_c[t]."""
        decay = hours * self.loss_kw_per_c / self.capacity_kwh_per_c
        lost = float(-np.expm1(-decay))
        c_per_heat_kw = hours / self.capacity_kwh_per_c * (lost / decay if decay else 1.0)
        drift_c = lost * self.ambient_c + c_per_heat_kw * self.gains_kw
        return 1 - lost, c_per_heat_kw * self.cop, drift_c


class Heater(Stateful, ABC):
    """Draws 0 <= p[t] <= max_kw to keep a body from `min_c` to `max_c` at the end of each slot.

    With no control a thermostat holds `setpoint_c`. A plan ends no colder than that thermostat
    would, so it gains nothing by leaving the next day a cold house. Each degree under the setpoint
    costs `discomfort_per_c_hour`.
    """

    max_kw: Positive
    min_c: Temperatures
    max_c: Temperatures
    setpoint_c: Temperatures | None = None
    initial_c: float | None = Field(default=None, ge=_COLDEST_C, le=_HOTTEST_C)
    discomfort_per_c_hour: NonNegative = 0.0

    def restated(self, state: DeviceState) -> Self:
        return self._with(initial_c=state.temperature_c)

    def _heat(self, model: Model, body: ThermalMass, usual_c: float | Floats) -> None:
        """`usual_c`, brought into the band, is the setpoint if none is given."""
        min_c, max_c, setpoint_c = self._band(model, usual_c)
        initial_c = setpoint_c[0] if self.initial_c is None else self.initial_c
        kept, c_per_kw, drift_c = body.step(model.slot_hours)
        held_kw, held_c = np.empty((2, model.slots))
        now_c = initial_c
        for slot in range(model.slots):
            idle_c = kept * now_c + drift_c[slot]
            held_kw[slot] = min(max((setpoint_c[slot] - idle_c) / c_per_kw[slot], 0), self.max_kw)
            held_c[slot] = now_c = idle_c + c_per_kw[slot] * held_kw[slot]

        power = model.variables(model.slots, upper=self.max_kw, uncontrolled=held_kw)
        model.draw(np.arange(model.slots), power)
        start = model.variables(1, lower=initial_c, upper=initial_c, uncontrolled=initial_c)
        # A heater cannot cool, so warmth that even the thermostat cannot avoid is no fault.
        temperature = model.variables(
            model.slots, lower=-np.inf, upper=np.maximum(max_c, held_c), uncontrolled=held_c
        )
        before = np.concatenate([start, temperature[:-1]])
        model.equate([(1.0, temperature), (-kept, before), (-c_per_kw, power)], drift_c)
        kwh_per_c = body.capacity_kwh_per_c / float(body.cop.mean())
        model.wish("min_c", temperature, at_least=min_c, kwh_per_unit=kwh_per_c)
        final_c = min(setpoint_c[-1], held_c[-1])
        if final_c > min_c[-1]:
            model.wish("setpoint_c", temperature[-1:], at_least=final_c, kwh_per_unit=kwh_per_c)
        model.report("temperature_c", temperature)
        if self.discomfort_per_c_hour:
            chill = model.variables(
                model.slots,
                upper=np.inf,
                cost=model.slot_hours * self.discomfort_per_c_hour,
                uncontrolled=np.maximum(setpoint_c - held_c, 0),
            )
            model.constrain([(1.0, chill), (1.0, temperature)], at_least=setpoint_c)

    def _band(self, model: Model, usual_c: float | Floats) -> tuple[Floats, Floats, Floats]:
        min_c, max_c = model.per_slot(self.min_c, "min_c"), model.per_slot(self.max_c, "max_c")
        if (min_c > max_c).any():
            raise InputError("min_c is above max_c; lower the one or raise the other")
        if self.setpoint_c is None:
            return min_c, max_c, np.clip(usual_c, min_c, max_c)
        setpoint_c = model.per_slot(self.setpoint_c, "setpoint_c")
        if (setpoint_c < min_c).any() or (setpoint_c > max_c).any():
            raise InputError("setpoint_c is outside min_c to max_c; move it or widen the band")
        return min_c, max_c, setpoint_c
