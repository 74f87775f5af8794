"""A device of your own: a freezer that cools ahead while power is cheap.

gridparley run examples/freezers.toml
"""

import numpy as np
from pydantic import Field, model_validator

from gridparley import Stateful


class Freezer(Stateful):
    """Draws p[t] from 0 to `max_kw`, and would hold its temperature at `holding_kw`.

    temperature[t] = temperature[t-1] + h * (holding_kw - p[t]) / kwh_per_degree, from `coldest_c`
    to `warmest_c`.
    """

    kind: str = "freezer"
    max_kw: float = Field(gt=0)
    holding_kw: float = Field(gt=0)
    kwh_per_degree: float = Field(gt=0)
    coldest_c: float = -26
    warmest_c: float = -18
    initial_c: float = -18

    @model_validator(mode="after")
    def _can_keep_cold(self):
        if self.holding_kw > self.max_kw or not self.coldest_c <= self.initial_c <= self.warmest_c:
            raise ValueError("it cannot keep its temperatures; check max_kw and initial_c")
        return self

    @classmethod
    def drawn(cls, draw):
        """The settings of one freezer in a `[population]`."""
        max_kw = draw.between(2, 4)
        return {"max_kw": max_kw, "holding_kw": 0.3 * max_kw, "kwh_per_degree": 0.2 * max_kw}

    def restated(self, state):
        """Tomorrow starts where today ends."""
        known = {} if state.temperature_c is None else {"initial_c": state.temperature_c}
        return self.model_copy(update=known)

    def build(self, model):
        # `uncontrolled` is what the thermostat would do alone: the no-control baseline.
        power = model.variables(model.slots, upper=self.max_kw, uncontrolled=self.holding_kw)
        model.draw(np.arange(model.slots), power)

        initial = self.initial_c
        start = model.variables(1, lower=initial, upper=initial, uncontrolled=initial)
        after = model.variables(
            model.slots, lower=self.coldest_c, upper=self.warmest_c, uncontrolled=initial
        )
        before = np.concatenate([start, after[:-1]])
        degrees_per_kw = model.slot_hours / self.kwh_per_degree
        model.equate(
            [(1.0, after), (-1.0, before), (degrees_per_kw, power)],
            degrees_per_kw * self.holding_kw,
        )
        model.report("temperature_c", after)
