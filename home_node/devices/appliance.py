"""An appliance that runs once, without a break."""

import math

import numpy as np

from home_node.devices.base import WindowedDevice, at_once
from home_node.model import Model
from protocol.settings import Positive


class Appliance(WindowedDevice):
    """Starts with one slot and runs `minutes` at `power_kw`, wholly inside its window.

    One 0-or-1 variable for each possible start. A last slot that is partly used draws in part.
    """

    kind: str = "appliance"
    power_kw: Positive
    minutes: Positive

    def build(self, model: Model) -> None:
        length = self.minutes / model.horizon.slot_minutes
        first, end = model.window(self.opens, self.closes)
        start_slots = np.arange(first, math.floor(end - length + 1e-9) + 1)
        count = len(start_slots)
        starts = model.variables(count, upper=1.0, uncontrolled=at_once(1, 1, count))
        if count:
            run_kw = self.power_kw * at_once(length, 1, math.ceil(length - 1e-9))
            slots = start_slots[:, None] + np.arange(len(run_kw))
            model.draw(slots.ravel(), np.repeat(starts, len(run_kw)), np.tile(run_kw, count))
            model.one_of(starts)
        runs = model.total(starts, 1.0, upper=1.0)
        model.wish("run", runs, at_least=1.0, kwh_per_unit=self.power_kw * self.minutes / 60)
