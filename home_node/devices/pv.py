"""Rooftop solar panels."""

import numpy as np

from home_node.devices.base import Device
from home_node.optimisation.model import Model
from protocol.settings import NonNegativeProfile


class SolarPanels(Device):
    """Feeds in `available_kw`, or any part of it if curtailable: -available[t] <= p[t] <= 0."""

    kind: str = "pv"
    available_kw: NonNegativeProfile
    curtailable: bool = True

    def build(self, model: Model) -> None:
        available_kw = model.per_slot(self.available_kw, "available_kw")
        if not self.curtailable:
            model.draw_fixed(-available_kw)
            return
        sunny = np.flatnonzero(available_kw)
        most_kw = available_kw[sunny]
        model.draw(sunny, model.variables(len(sunny), upper=most_kw, uncontrolled=most_kw), -1.0)
