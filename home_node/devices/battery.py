"""A home battery."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import at_once
from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model, Terms
from protocol.common.arrays import Floats, Ints
from protocol.settings import NonNegative, Positive


class Battery(Stateful):
    """Charges at c[t] or discharges at d[t], never both, each up to `max_kw` on the home's side.

    level[t] = level[t-1] + h * (efficiency * c[t] - d[t] / efficiency), from `min_kwh` to
    `capacity_kwh`, and at least `final_kwh` at the end. Wear costs h * wear_per_kwh * (c + d).
    """

    kind: str = "battery"
    capacity_kwh: Positive
    max_kw: Positive
    efficiency: float = Field(default=0.95, ge=0.01, le=1)
    initial_kwh: NonNegative = 0.0
    final_kwh: NonNegative | None = None
    min_kwh: NonNegative = 0.0
    wear_per_kwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        for key in ("initial_kwh", "min_kwh"):
            if getattr(self, key) > self.capacity_kwh:
                raise ValueError(f"{key} is above capacity_kwh; lower it or raise the capacity")
        return self

    @property
    def _final_kwh(self) -> float:
        return self.initial_kwh if self.final_kwh is None else self.final_kwh

    def restated(self, state: DeviceState) -> Self:
        if state.level_kwh is None:
            return self
        level_kwh = min(max(state.level_kwh, 0.0), self.capacity_kwh)
        return self._with(initial_kwh=level_kwh, final_kwh=self._final_kwh)

    def build(self, model: Model) -> None:
        final_kwh = self._final_kwh
        gain = model.slot_hours * self.efficiency
        lacking_kwh = min(max(final_kwh, self.min_kwh), self.capacity_kwh) - self.initial_kwh
        eager_kw = at_once(lacking_kwh / gain, self.max_kw, model.slots)
        start = model.variables(
            1, lower=self.initial_kwh, upper=self.initial_kwh, uncontrolled=self.initial_kwh
        )
        level = model.variables(
            model.slots,
            lower=min(self.min_kwh, self.initial_kwh),
            upper=self.capacity_kwh,
            uncontrolled=self.initial_kwh + gain * np.cumsum(eager_kw),
        )
        before = np.concatenate([start, level[:-1]])
        model.equate([(-1.0, level), (1.0, before), *self._flows(model, before, eager_kw)])
        model.wish("min_kwh", level, at_least=self.min_kwh)
        model.wish("final_kwh", level[-1:], at_least=final_kwh)
        model.report("level_kwh", level)

    def _flows(self, model: Model, before: Ints, eager_kw: Floats) -> Terms:
        """The terms by which the level changes in each slot."""
        slots, hours = np.arange(model.slots), model.slot_hours
        if self.efficiency == 1 and self.wear_per_kwh == 0:
            # With nothing lost either way, one signed power says it all.
            power = model.variables(
                model.slots, lower=-self.max_kw, upper=self.max_kw, uncontrolled=eager_kw
            )
            model.draw(slots, power)
            return [(hours, power)]
        wear = hours * self.wear_per_kwh
        charge = model.variables(model.slots, upper=self.max_kw, cost=wear, uncontrolled=eager_kw)
        discharge = model.variables(model.slots, upper=self.max_kw, cost=wear)
        model.draw(slots, charge)
        model.draw(slots, discharge, -1.0)
        gain, loss = hours * self.efficiency, hours / self.efficiency
        model.never_both(charge, discharge)
        model.cut([(gain, charge), (1.0, before)], at_most=self.capacity_kwh)
        model.cut([(loss, discharge), (-1.0, before)], at_most=-min(self.min_kwh, self.initial_kwh))
        return [(gain, charge), (-loss, discharge)]
