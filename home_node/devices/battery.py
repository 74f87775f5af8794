"""A home battery."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import States, at_once
from home_node.devices.simulation import Draw, SimulatedDevice
from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model, Terms
from protocol.common.arrays import Floats, Ints
from protocol.horizon import Horizon
from protocol.settings import NonNegative, NonNegativeProfile, Positive, bound_per_slot


class Battery(Stateful):
    """Charges at c[t] <= max_kw or discharges at d[t] <= discharge_kw, on the home's side.

    level[t] = level[t-1] + h * (efficiency * c[t] - d[t] / efficiency), from `min_kwh` to
    `max_kwh`, and at least `final_kwh` at the end. Wear costs h * wear_per_kwh * (c + d). A level
    above `max_kwh` may stay there, but is not reached by charging.
    """

    is_behind_inverter: ClassVar[bool] = True

    kind: str = "battery"
    capacity_kwh: Positive
    max_kw: Positive
    discharge_kw: NonNegative | None = None
    efficiency: float = Field(default=0.95, ge=0.01, le=1)
    initial_kwh: NonNegative = 0.0
    final_kwh: NonNegative | None = None
    min_kwh: NonNegativeProfile = 0.0
    max_kwh: Positive | None = None
    wear_per_kwh: NonNegative = 0.0
    grid_charging: bool = True  # whether it may charge while the home imports
    export: bool = True  # whether it may discharge while the home exports
    feed_car: bool = True  # whether it may give more than the rest uses while a car charges

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        for key in ("initial_kwh", "min_kwh", "max_kwh"):
            if (level_kwh := getattr(self, key)) is not None and (
                np.max(level_kwh) > self.capacity_kwh
            ):
                raise ValueError(f"{key} is above capacity_kwh; lower it or raise the capacity")
        for key, level_kwh in (("min_kwh", np.max(self.min_kwh)), ("final_kwh", self.final_kwh)):
            if self.max_kwh is not None and (level_kwh or 0.0) > self.max_kwh:
                raise ValueError(f"{key} is above max_kwh; lower the one or raise the other")
        return self

    @property
    def most_discharge_kw(self) -> float:
        """The most that it gives: `discharge_kw`, or else `max_kw`."""
        return self.max_kw if self.discharge_kw is None else self.discharge_kw

    @property
    def ceiling_kwh(self) -> float:
        """The level that it is not charged past: `max_kwh`, or else its capacity."""
        return self.max_kwh or self.capacity_kwh

    @property
    def wanted_final_kwh(self) -> float:
        """The least level at the horizon's end: `final_kwh`, or else what it began with."""
        return min(self.initial_kwh, self.ceiling_kwh) if self.final_kwh is None else self.final_kwh

    @property
    def idle_kwh(self) -> float:
        """The level that it charges to with no control."""
        wanted_kwh = max(self.wanted_final_kwh, float(np.max(self.min_kwh)))
        return min(wanted_kwh, self.ceiling_kwh) * self.grid_charging

    @property
    def is_lossless(self) -> bool:
        """Whether cycling it costs nothing, in energy or in wear."""
        return self.efficiency == 1 and self.wear_per_kwh == 0

    @property
    def is_unrestricted(self) -> bool:
        """Whether only its powers and its levels limit when it charges and discharges."""
        is_free = self.grid_charging and self.export and self.feed_car
        return is_free and self.initial_kwh <= self.ceiling_kwh

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        capacity_kwh = draw.among(5.0, 7.5, 10.0, 13.5)
        return {
            "capacity_kwh": capacity_kwh,
            "max_kw": round(capacity_kwh / 3, 1),
            "initial_kwh": capacity_kwh / 2,
            "wear_per_kwh": 0.05 * draw.price_level_per_kwh,
        }

    def restated(self, state: DeviceState) -> Self:
        if state.level_kwh is None:
            return self
        level_kwh = min(max(state.level_kwh, 0.0), self.capacity_kwh)
        return self._with(initial_kwh=level_kwh, final_kwh=self.wanted_final_kwh)

    def build(self, model: Model) -> None:
        min_kwh = bound_per_slot(self.min_kwh, model.horizon, "min_kwh", is_lower=True)
        gain = model.slot_hours * self.efficiency
        room_kw = model.inverter_room_kw(self.max_kw)
        lacking_kwh = self.idle_kwh - self.initial_kwh
        eager_kw = model.share_inverter(at_once(lacking_kwh / gain, room_kw, model.slots))
        lowest_kwh = min(float(min_kwh.min()), self.initial_kwh)
        highest_kwh = max(self.ceiling_kwh, self.initial_kwh)
        start = model.variables(
            1, lower=self.initial_kwh, upper=self.initial_kwh, uncontrolled=self.initial_kwh
        )
        level = model.variables(
            model.slots,
            lower=lowest_kwh,
            upper=highest_kwh,
            uncontrolled=self.initial_kwh + gain * np.cumsum(eager_kw),
        )
        before = np.concatenate([start, level[:-1]])
        flows = self._flows(model, before, level, eager_kw, (lowest_kwh, highest_kwh))
        model.equate([(-1.0, level), (1.0, before), *flows])
        model.wish("min_kwh", level, at_least=min_kwh)
        model.wish("final_kwh", level[-1:], at_least=self.wanted_final_kwh)
        model.report("level_kwh", level)

    def _flows(
        self,
        model: Model,
        before: Ints,
        level: Ints,
        eager_kw: Floats,
        range_kwh: tuple[float, float],
    ) -> Terms:
        """The terms by which the level changes in each slot."""
        slots, hours = np.arange(model.slots), model.slot_hours
        over_kwh = self.initial_kwh - self.ceiling_kwh
        if self.is_lossless and self.is_unrestricted:
            # With nothing lost either way, one signed power says it all.
            power = model.variables(
                model.slots, lower=-self.most_discharge_kw, upper=self.max_kw, uncontrolled=eager_kw
            )
            model.draw(slots, power)
            return [(hours, power)]
        wear = hours * self.wear_per_kwh
        charge = model.variables(model.slots, upper=self.max_kw, cost=wear, uncontrolled=eager_kw)
        discharge = model.variables(model.slots, upper=self.most_discharge_kw, cost=wear)
        (model.draw if self.grid_charging else model.draw_surplus)(slots, charge)
        if self.export:
            model.draw(slots, discharge, -1.0)
        else:
            model.supply_home(slots, discharge)
        if not self.feed_car:
            model.keep_from_cars(discharge)
        gain, loss = hours * self.efficiency, hours / self.efficiency
        if self.most_discharge_kw:
            model.never_both(charge, discharge)
            model.cut([(gain, charge), (1.0, before)], at_most=range_kwh[1])
            model.cut([(loss, discharge), (-1.0, before)], at_most=-range_kwh[0])
        if over_kwh > 1e-6:
            above = model.excess([(1.0, level)], above=self.ceiling_kwh, upper=over_kwh)
            model.never_both(charge, above)
            model.cut([(1.0, above[1:]), (-1.0, above[:-1])], at_most=0.0)
        return [(gain, charge), (-loss, discharge)]

    def carried_out(
        self, horizon: Horizon, planned_kw: Floats, rest_kw: Floats
    ) -> tuple[Floats, float]:
        """It keeps `grid_charging` and `export` at the real meter, and so may fill or empty."""
        if self.grid_charging and self.export:
            return planned_kw, 0.0
        most_kw = np.inf if self.grid_charging else np.maximum(-rest_kw, 0)
        least_kw = -np.inf if self.export else np.minimum(-rest_kw, 0)
        battery, seconds = SimulatedBattery(self, horizon), 60 * horizon.slot_minutes
        battery.lowest_kwh = min(float(np.min(self.min_kwh)), self.initial_kwh)
        allowed_kw = np.clip(planned_kw, least_kw, most_kw).tolist()
        power_kw = np.array([battery.step(0.0, seconds, kw) for kw in allowed_kw])
        planned_wear = horizon.slot_hours * self.wear_per_kwh * float(np.abs(planned_kw).sum())
        return power_kw, battery.own_cost - planned_wear

    def end_state(
        self,
        horizon: Horizon,
        power_kw: Floats,
        states: States,
        shortfalls_kwh: Mapping[str, float],
    ) -> DeviceState:
        if self.grid_charging and self.export:
            return super().end_state(horizon, power_kw, states, shortfalls_kwh)
        stored_kw = power_kw * np.where(power_kw > 0, self.efficiency, 1 / self.efficiency)
        return DeviceState(level_kwh=self.initial_kwh + horizon.slot_hours * float(stored_kw.sum()))

    def simulated(self, horizon: Horizon) -> SimulatedDevice[Any]:
        return SimulatedBattery(self, horizon)


class SimulatedBattery(SimulatedDevice[Battery]):
    """It follows a signed set-point until it is full or empty. Any other rule is its owner's."""

    def __init__(self, device: Battery, horizon: Horizon) -> None:
        super().__init__(device, horizon)
        self.lowest_kwh, self._level_kwh, self._idle_kwh = 0.0, device.initial_kwh, device.idle_kwh

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        device, hours = self.device, seconds / 3600
        if command_kw is None or command_kw > 0:
            full_kwh = self._idle_kwh if command_kw is None else device.ceiling_kwh
            room_kw = max(full_kwh - self._level_kwh, 0.0) / device.efficiency / hours
            power_kw = min(command_kw or device.max_kw, device.max_kw, room_kw)
            self._level_kwh += hours * power_kw * device.efficiency
        else:
            held_kw = max(self._level_kwh - self.lowest_kwh, 0.0) * device.efficiency / hours
            power_kw = -min(-command_kw, device.most_discharge_kw, held_kw)
            self._level_kwh += hours * power_kw / device.efficiency
        self.own_cost += hours * device.wear_per_kwh * abs(power_kw)
        return power_kw

    def sensors(self) -> dict[str, float]:
        return {"level": self._level_kwh}
