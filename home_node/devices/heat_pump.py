"""A heat pump or an air conditioner, in a building with one thermal mass."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from home_node.devices.simulation import Draw
from home_node.devices.thermal import Heater, Temperatures, ThermalMass
from protocol.horizon import Horizon
from protocol.settings import NonNegative, NonNegativeProfile, Positive, per_slot


def _is_a_cop(profile: Any) -> Any:
    if not 0.1 <= np.min(profile) <= np.max(profile) <= 20:
        raise ValueError("a cop is the heat moved per unit of electricity; use 0.1 to 20")
    return profile


Cop = Annotated[NonNegativeProfile, AfterValidator(_is_a_cop)]


class RoomUnit(Heater):
    """capacity_kwh_per_c * dT/dt = ±cop * p + gains_kw - loss_kw_per_c * (T - outdoor_c)."""

    usual_on_minutes: ClassVar[float] = 30.0  # a compressor wears by starting

    outdoor_c: Temperatures
    cop: Cop = 3.0
    loss_kw_per_c: NonNegative = 0.2
    capacity_kwh_per_c: Positive = 8.0
    gains_kw: NonNegativeProfile = 0.0

    def thermal_mass(self, horizon: Horizon) -> ThermalMass:
        cooling_cop = getattr(self, "cooling_cop", None)
        return ThermalMass(
            self.capacity_kwh_per_c,
            self.loss_kw_per_c,
            ambient_c=per_slot(self.outdoor_c, horizon, "outdoor_c"),
            gains_kw=per_slot(self.gains_kw, horizon, "gains_kw"),
            cop=per_slot(self.cop, horizon, "cop"),
            cooling_cop=(
                None if cooling_cop is None else per_slot(cooling_cop, horizon, "cooling_cop")
            ),
        )


class HeatPump(RoomUnit):
    """Heats a building. With `cooling` it can also cool it, but never both in one slot.

    The thermostat is set to `min_c` unless told otherwise, so that a plan saves by moving heat
    and not by keeping a colder house. It cools at `cooling_setpoint_c`, by default `max_c`.
    """

    kind: str = "heat_pump"
    min_c: Temperatures = 20.0
    max_c: Temperatures = 23.0
    cooling: bool = False
    cooling_cop: Cop | None = None
    cooling_setpoint_c: Temperatures | None = None

    @model_validator(mode="after")
    def _cools_if_told_how(self) -> Self:
        for key in ("cooling_cop", "cooling_setpoint_c"):
            if getattr(self, key) is not None and not self.cooling:
                raise ValueError(f"{key} is for a heat pump that cools; add cooling = true")
        return self

    @property
    def cools(self) -> bool:
        return self.cooling

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        loss_kw_per_c = draw.between(1.2, 2.5) / 10
        min_c = draw.among(19.0, 20.0, 21.0)
        return {
            "max_kw": round(18 * loss_kw_per_c, 1),  # enough at -15 °C
            "outdoor_c": draw.outdoor_c,
            "cop": np.round(np.clip(3 + draw.outdoor_c / 15, 2, 5), 2),
            "loss_kw_per_c": loss_kw_per_c,
            "capacity_kwh_per_c": round(loss_kw_per_c * draw.between(30, 60), 1),
            "gains_kw": 0.4,
            "min_c": min_c,
            "max_c": min_c + 2,
        }


class AirConditioner(RoomUnit):
    """Cools a building. Its thermostat is set to `max_c` unless told otherwise."""

    kind: str = "air_conditioner"
    min_c: Temperatures = 22.0
    max_c: Temperatures = 25.0

    @property
    def heats(self) -> bool:
        return False

    @property
    def cools(self) -> bool:
        return True

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        loss_kw_per_c = draw.between(1.2, 2.5) / 10
        max_c = draw.among(24.0, 25.0, 26.0)
        return {
            "max_kw": round(10 * loss_kw_per_c, 1),  # enough at 40 °C
            "outdoor_c": draw.outdoor_c,
            "cop": np.round(np.clip(6.5 - draw.outdoor_c / 10, 2, 5), 2),
            "loss_kw_per_c": loss_kw_per_c,
            "capacity_kwh_per_c": round(loss_kw_per_c * draw.between(20, 40), 1),
            "gains_kw": np.round(0.4 + 1.5 * draw.solar_kw_per_kwp, 2),
            "min_c": max_c - 3,
            "max_c": max_c,
        }
