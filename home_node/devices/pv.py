"""Rooftop solar panels."""

import math
from typing import Any, ClassVar

import numpy as np

from home_node.devices.base import Device
from home_node.devices.simulation import Draw, SimulatedDevice
from home_node.optimisation.model import Model
from protocol.horizon import Horizon
from protocol.settings import NonNegativeProfile, per_slot


class SolarPanels(Device):
    """Feeds in `available_kw`, or any part of it if curtailable: -available[t] <= p[t] <= 0.

    A shared inverter clips even panels that cannot be curtailed.
    """

    is_behind_inverter: ClassVar[bool] = True

    kind: str = "pv"
    available_kw: NonNegativeProfile
    curtailable: bool = True

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        return {"available_kw": np.round(draw.between(3, 8) * draw.solar_kw_per_kwp, 3)}

    def build(self, model: Model) -> None:
        available_kw = model.per_slot(self.available_kw, "available_kw")
        passed_kw = -model.share_inverter(-available_kw)
        sure_kw = np.zeros(model.slots) if self.curtailable else passed_kw
        model.draw_fixed(-sure_kw)
        sunny = np.flatnonzero(available_kw > sure_kw)
        most_kw, own_kw = (available_kw - sure_kw)[sunny], (passed_kw - sure_kw)[sunny]
        model.draw(sunny, model.variables(len(sunny), upper=most_kw, uncontrolled=own_kw), -1.0)

    def simulated(self, horizon: Horizon) -> SimulatedDevice[Any]:
        return SimulatedPanels(self, horizon)


class SimulatedPanels(SimulatedDevice[SolarPanels]):
    """Its command is the most that it may feed in."""

    def renew(self, device: SolarPanels, horizon: Horizon) -> None:
        super().renew(device, horizon)
        self._available_kw = per_slot(device.available_kw, horizon, "available_kw").tolist()

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        most_kw = math.inf if command_kw is None else max(command_kw, 0.0)
        return -float(min(self._available_kw[self._slot(at_s)], most_kw))
