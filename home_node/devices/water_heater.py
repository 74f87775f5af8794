"""An electric hot-water tank."""

from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.simulation import Draw
from home_node.devices.thermal import Heater, Temperatures, ThermalMass
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import MAX_MAGNITUDE, NonNegative, NonNegativeProfile, per_slot

WATER_KWH_PER_LITRE_C = 4.186 / 3600
_USUAL_DAILY_KWH = 6.0
# A made-up household's hot water, in percent for each hour from midnight.
_HOURLY_USE = np.array(
    [0, 0, 0, 0, 0, 0, 10, 18, 10, 3, 2, 2, 4, 4, 2, 2, 2, 3, 7, 10, 10, 8, 3, 0]
)


class WaterHeater(Heater):
    """A fully mixed tank: capacity * dT/dt = p - demand_kw - loss_kw_per_c * (T - ambient_c).

    `demand_kw` is the heat that leaves through the taps. Without it, `daily_kwh` is spread over a
    morning and an evening peak.
    """

    usual_setpoint_c: ClassVar[float] = 60.0

    kind: str = "water_heater"
    tank_litres: float = Field(default=200.0, ge=1, le=MAX_MAGNITUDE)
    demand_kw: NonNegativeProfile | None = None
    daily_kwh: NonNegative | None = None
    loss_kw_per_c: NonNegative = 0.0015
    ambient_c: Temperatures = 18.0
    min_c: Temperatures = 45.0
    max_c: Temperatures = 70.0

    @model_validator(mode="after")
    def _has_one_demand(self) -> Self:
        if self.demand_kw is not None and self.daily_kwh is not None:
            raise ValueError("demand_kw and daily_kwh are both given; keep one")
        return self

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        return {
            "max_kw": draw.among(2.0, 3.0),
            "tank_litres": draw.among(120.0, 200.0, 300.0),
            "daily_kwh": draw.between(3, 8),
        }

    def thermal_mass(self, horizon: Horizon) -> ThermalMass:
        return ThermalMass(
            self.tank_litres * WATER_KWH_PER_LITRE_C,
            self.loss_kw_per_c,
            ambient_c=per_slot(self.ambient_c, horizon, "ambient_c"),
            gains_kw=-self._demand_kw(horizon),
            cop=np.ones(horizon.slots),
        )

    def _demand_kw(self, horizon: Horizon) -> Floats:
        if self.demand_kw is not None:
            return per_slot(self.demand_kw, horizon, "demand_kw")
        daily_kwh = _USUAL_DAILY_KWH if self.daily_kwh is None else self.daily_kwh
        return daily_kwh * _shares_of_a_day(horizon) / horizon.slot_hours


@lru_cache(maxsize=4)  # every tank of a fleet asks the same
def _shares_of_a_day(horizon: Horizon) -> Floats:
    starts = np.array([start.hour + start.minute / 60 for start in horizon.local_starts()])
    # Two days of it, for slots that run past midnight.
    hours, used = np.arange(49), np.cumsum([0, *_HOURLY_USE, *_HOURLY_USE]) / _HOURLY_USE.sum()
    before, after = np.interp([starts, starts + horizon.slot_hours], hours, used)
    shares: Floats = after - before
    return shares
