"""An electric vehicle."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import WindowedDevice, at_once
from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model, Terms
from home_node.optimisation.program import TOLERANCE
from protocol.common.arrays import Floats, Ints
from protocol.settings import MAX_MAGNITUDE, NonNegative, Positive


class ElectricVehicle(WindowedDevice, Stateful):
    """Draws `energy_kwh` from the home's supply inside its window, less `delivered_kwh`.

    It charges at c[t] = 0 or min_kw <= c[t] <= max_kw, for the part of the slot that lies in the
    window. It may instead give d[t] <= discharge_kw to the home, but not while the home exports.
    level[t] = level[t-1] + h * (c[t] - d[t] / round_trip_efficiency) starts at `delivered_kwh`,
    stays above -spare_kwh and ends at `energy_kwh`.
    """

    kind: str = "ev"
    energy_kwh: NonNegative
    max_kw: Positive
    min_kw: NonNegative = 0.0
    delivered_kwh: float = Field(default=0.0, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)
    delay_cost_per_kwh_hour: NonNegative = 0.0
    discharge_kw: NonNegative = 0.0
    spare_kwh: NonNegative | None = None  # how far it may fall below the charge that it came with
    round_trip_efficiency: float = Field(default=0.85, ge=0.01, le=1)
    wear_per_kwh: NonNegative = 0.0  # on what it gives to the home

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw; lower it or raise max_kw")
        if self.discharge_kw and self.spare_kwh is None:
            raise ValueError(
                "discharge_kw needs spare_kwh; say how much the car may lend of the charge that "
                "it came with"
            )
        return self

    def restated(self, state: DeviceState) -> Self:
        return self._with(delivered_kwh=state.delivered_kwh)

    def build(self, model: Model) -> None:
        slots, shares = model.shares_within(self.opens, self.closes)
        due_kwh = max(self.energy_kwh - self.delivered_kwh, 0.0)
        hours = model.slot_hours * shares
        eager_kwh = at_once(due_kwh, self.max_kw * hours, len(slots))
        delay_cost_per_kwh = self.delay_cost_per_kwh_hour * (np.cumsum(hours) - hours)
        eager_kwh, last_kwh = self._above_minimum(eager_kwh, hours)
        charge = model.variables(
            len(slots),
            upper=self.max_kw,
            cost=hours * delay_cost_per_kwh,
            uncontrolled=eager_kwh / hours,
        )
        model.draw(slots, charge, shares)
        flows: Terms = [(hours, charge)]
        if self.min_kw and len(slots):
            model.off_or_at_least(charge, self.min_kw)
        if last_kwh.any():
            # One slot takes the rest, and the charger stops part of the way through it.
            rest_kwh = last_kwh.max()
            stop = model.variables(
                len(slots),
                upper=np.where(self.max_kw * hours >= rest_kwh, 1.0, 0.0),
                cost=rest_kwh * delay_cost_per_kwh,
                uncontrolled=last_kwh / rest_kwh,
            )
            model.draw(slots, stop, rest_kwh / model.slot_hours)
            model.one_of(stop)
            model.total(stop, 1.0, upper=1.0)
            model.constrain([(1.0, charge), (self.max_kw, stop)], at_most=self.max_kw)
            flows.append((rest_kwh, stop))
        if self.discharge_kw and len(slots):
            received = self._lend(model, slots, shares, flows, due_kwh, eager_kwh + last_kwh)
        else:
            received = model.variables(1, upper=due_kwh, uncontrolled=(eager_kwh + last_kwh).sum())
            model.equate([(-1.0, received), *((kwh, each[None, :]) for kwh, each in flows)])
        model.wish("energy_kwh", received, at_least=due_kwh)

    def _above_minimum(self, eager_kwh: Floats, hours: Floats) -> tuple[Floats, Floats]:
        """Charging at once, with no slot under `min_kw`; and any rest too small for that."""
        used, rest_kwh = eager_kwh > TOLERANCE / 100, np.zeros(len(hours))
        least_kwh = self.min_kw * hours * used
        if (eager_kwh >= least_kwh).all():
            return eager_kwh, rest_kwh
        above_kwh = eager_kwh.sum() - least_kwh.sum()
        if above_kwh >= -TOLERANCE / 100:
            room_kwh = (self.max_kw - self.min_kw) * hours * used
            return least_kwh + at_once(above_kwh, room_kwh, len(hours)), rest_kwh
        last = np.flatnonzero(used)[-1]
        rest_kwh[last] = eager_kwh[last]
        return eager_kwh - rest_kwh, rest_kwh

    def _lend(
        self,
        model: Model,
        slots: Ints,
        shares: Floats,
        flows: Terms,
        due_kwh: float,
        eager_kwh: Floats,
    ) -> Ints:
        """Let it discharge. Returns the net energy that it has received when the window closes."""
        hours = model.slot_hours * shares
        discharge = model.variables(
            len(slots), upper=self.discharge_kw, cost=hours * self.wear_per_kwh
        )
        model.supply_home(slots, discharge, shares)
        for _, charging in flows:
            model.never_both(charging, discharge)
        lowest_kwh = min(-(self.spare_kwh or 0.0) - self.delivered_kwh, 0.0)
        start = model.variables(1, upper=0.0)
        level = model.variables(
            len(slots), lower=lowest_kwh, upper=due_kwh, uncontrolled=np.cumsum(eager_kwh)
        )
        before = np.concatenate([start, level[:-1]])
        loss = hours / self.round_trip_efficiency
        model.equate([(-1.0, level), (1.0, before), (-loss, discharge), *flows])
        model.cut([(1.0, before), *flows], at_most=due_kwh)
        model.cut([(loss, discharge), (-1.0, before)], at_most=-lowest_kwh)
        return level[-1:]
