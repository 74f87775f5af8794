"""Energy that may move anywhere in the horizon (Li et al.)."""

from typing import Literal, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from home_node.methods.blocks.unit_placement import ThresholdTariff, place_units
from home_node.methods.blocks.water_filling import water_fill
from home_node.optimisation.model import Model
from home_node.policy_devices.day import NEGOTIATED, PolicyDay, PolicyDevice, held
from protocol.common.arrays import Floats
from protocol.settings import NonNegativeProfile, Positive


class FlexibleBlock(PolicyDevice):
    """The energy of `request_kw` is drawn in any slots. The base load is the inflexible part.

    Water-filling levels the home's load. Unit placement levels it against `threshold_kw`, in
    whole steps of `unit_kw`.
    """

    kind: str = "flexible_block"
    policy: Literal["negotiated", "water-filling", "unit-placement", "no-control"] = "negotiated"
    request_kw: NonNegativeProfile
    threshold_kw: NonNegativeProfile | None = None
    unit_kw: Positive = 0.1
    _power_kw: Floats | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _has_threshold_if_needed(self) -> Self:
        if self.policy == "unit-placement" and self.threshold_kw is None:
            raise ValueError("the unit-placement policy needs threshold_kw; add it")
        return self

    def on_day(self, day: PolicyDay, number: int) -> Self:
        power_kw = day.per_slot(self.request_kw, "request_kw")
        if self.policy == "water-filling":
            power_kw = water_fill(day.base_load_kw, power_kw.sum()).flexible[0]
        elif self.policy == "unit-placement":
            assert self.threshold_kw is not None
            thresholds = np.rint(day.per_slot(self.threshold_kw, "threshold_kw") / self.unit_kw)
            # The unit shrinks a little where the request is no whole number of them.
            units = max(np.ceil(power_kw.sum() / self.unit_kw - 1e-9), 1)
            fixed = np.rint(day.base_load_kw / self.unit_kw)
            placed = place_units(fixed, units, ThresholdTariff(thresholds)).flexible[0]
            power_kw = placed * power_kw.sum() / units
        played = self.model_copy()
        played._power_kw = power_kw
        return played

    def build(self, model: Model) -> None:
        request_kw = model.per_slot(self.request_kw, "request_kw")
        if self.policy == NEGOTIATED:
            power = model.variables(model.slots, upper=request_kw.sum(), uncontrolled=request_kw)
            model.equate([(1.0, power[None])], request_kw.sum())
        elif self._power_kw is None:
            raise self._no_day()
        else:
            power = held(model, self._power_kw, request_kw)
        model.draw(np.arange(model.slots), power)
