"""An appliance that runs once, without a break."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import WindowedDevice, at_once
from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats
from protocol.horizon import MAX_SLOTS
from protocol.settings import NonNegative, Positive

_ROUNDING = 1e-9


class Appliance(WindowedDevice, Stateful):
    """Runs `minutes` at `power_kw`, or through the equal steps of `profile_kw`, inside its window.

    One 0-or-1 variable for each possible start; a slot that is partly used draws in part. Each
    hour that it starts later than it could costs `delay_cost_per_hour`. Once `minutes_run` is
    above zero it carries on to the end, whatever the window.
    """

    kind: str = "appliance"
    power_kw: Positive | None = None
    profile_kw: list[NonNegative] | None = Field(default=None, min_length=1, max_length=MAX_SLOTS)
    minutes: Positive
    minutes_run: NonNegative = 0.0
    delay_cost_per_hour: NonNegative = 0.0

    @model_validator(mode="after")
    def _has_one_power(self) -> Self:
        if self.power_kw is not None and self.profile_kw is not None:
            raise ValueError("power_kw and profile_kw are both given; keep one")
        if not any(self.steps_kw):
            raise ValueError("it draws no power; give power_kw, or profile_kw with a list of steps")
        return self

    @property
    def steps_kw(self) -> list[float]:
        return self.profile_kw or [self.power_kw or 0.0]

    @property
    def energy_kwh(self) -> float:
        return float(np.mean(self.steps_kw)) * self.minutes / 60

    def restated(self, state: DeviceState) -> Self:
        return self._with(minutes_run=state.minutes_run)

    def build(self, model: Model) -> None:
        slot_minutes = model.horizon.slot_minutes
        if self.minutes_run:
            model.draw_fixed(self._run_kw(self.minutes_run, slot_minutes, model.slots))
            return
        length = self.minutes / slot_minutes
        opens, closes = model.span(self.opens, self.closes)
        positions = np.arange(math.ceil(opens), math.floor(closes - length + _ROUNDING) + 1.0)
        if not len(positions) and opens + length <= closes + _ROUNDING:
            positions = np.array([opens])  # it fits only by starting within a slot
        count = len(positions)
        starts = model.variables(
            count,
            upper=1.0,
            cost=self.delay_cost_per_hour * model.slot_hours * np.arange(count, dtype=np.float64),
            uncontrolled=at_once(1, 1, count),
        )
        if count:
            late = positions[0] % 1
            used = max(1, math.ceil(late + length - _ROUNDING))
            run_kw = self._run_kw(-late * slot_minutes, slot_minutes, used)
            slots = np.minimum(positions.astype(int)[:, None] + np.arange(used), model.slots - 1)
            model.draw(slots.ravel(), np.repeat(starts, used), np.tile(run_kw, count))
            model.one_of(starts)
        runs = model.total(starts, 1.0, upper=1.0)
        model.wish("run", runs, at_least=1.0, kwh_per_unit=self.energy_kwh)

    def _run_kw(self, minutes_in: float, slot_minutes: int, slots: int) -> Floats:
        """The mean power in each of some slots, the first of which begins so far into the run."""
        steps_kw = self.steps_kw
        step_ends = np.linspace(0, self.minutes, len(steps_kw) + 1)
        kw_minutes = np.cumsum([0, *steps_kw]) * self.minutes / len(steps_kw)
        edges = minutes_in + slot_minutes * np.arange(slots + 1)
        run_kw: Floats = np.diff(np.interp(edges, step_ends, kw_minutes)) / slot_minutes
        return run_kw
