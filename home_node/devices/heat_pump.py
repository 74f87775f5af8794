"""A heat pump in a building with one thermal mass."""

import numpy as np

from home_node.devices.thermal import Heater, Temperatures, ThermalMass
from home_node.optimisation.model import Model
from protocol.common.errors import InputError
from protocol.settings import NonNegative, NonNegativeProfile, Positive


class HeatPump(Heater):
    """capacity_kwh_per_c * dT/dt = cop * p + gains_kw - loss_kw_per_c * (T - outdoor_c).

    The thermostat is set to `min_c` unless told otherwise, so that a plan saves by moving heat
    and not by keeping a colder house.
    """

    kind: str = "heat_pump"
    outdoor_c: Temperatures
    cop: NonNegativeProfile = 3.0
    loss_kw_per_c: NonNegative = 0.2
    capacity_kwh_per_c: Positive = 8.0
    gains_kw: NonNegativeProfile = 0.0
    min_c: Temperatures = 20.0
    max_c: Temperatures = 23.0

    def build(self, model: Model) -> None:
        if not 0.1 <= np.min(self.cop) <= np.max(self.cop) <= 20:
            raise InputError("cop is the heat given per unit of electricity; use 0.1 to 20")
        building = ThermalMass(
            self.capacity_kwh_per_c,
            self.loss_kw_per_c,
            ambient_c=model.per_slot(self.outdoor_c, "outdoor_c"),
            gains_kw=model.per_slot(self.gains_kw, "gains_kw"),
            cop=model.per_slot(self.cop, "cop"),
        )
        self._heat(model, building, usual_c=-np.inf)
