"""A car's table, and the sensors that only a car has."""

from datetime import datetime
from typing import Literal, Self

from pydantic import Field, model_validator

from home_node.devices.ev import ElectricVehicle
from home_node.drivers.payloads import read
from home_node.drivers.switches.sensors import Energy, Flag, Level, Sensor
from home_node.drivers.switches.settings import SetPoint
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState
from protocol.horizon import instant_of
from protocol.node import Packet
from protocol.settings import NonNegative, Positive

_REPEAT_ENDS_S = 6 * 3600.0  # the same level after this much silence is a new report
_LEAST_YIELD = 0.9  # of the charge that the measured energy should have given


class SessionSensor(Sensor):
    """A topic on which a car or an app says `{"energy_kwh": 8.2, "by": TIME}`."""

    def read_need(self, packet: Packet, timezone: str) -> tuple[float, float] | None:
        """The energy in kWh and the deadline in seconds since 1970, if the message has them."""
        said = read(packet.payload, self.path)
        try:
            assert isinstance(said, dict)
            by = instant_of(datetime.fromisoformat(said["by"]), timezone)
            return float(said["energy_kwh"]), by.timestamp()
        except (AssertionError, KeyError, ValueError, TypeError, OverflowError):
            return None


class WiredCar(Wired, ElectricVehicle):
    """A car on a relay, a set-point or a charger."""

    kind: Literal["ev"] = "ev"
    energy_kwh: NonNegative = 0.0
    plugged_in: Flag | None = None
    level: Level | None = None
    energy: Energy | None = None
    session: SessionSensor | None = None
    capacity_kwh: Positive | None = None
    target_percent: float = Field(default=80, gt=0, le=100)
    charging_efficiency: float = Field(default=0.9, ge=0.5, le=1)

    @property
    def has_timetable(self) -> bool:
        """False for a car whose sessions are known only once it is plugged in."""
        return self.closes is not None or bool(self.sessions)

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if not self.has_timetable and (self.energy_kwh or "plugged_in" not in self.sensors):
            raise ValueError(
                "'by' is missing; say when it must be charged, like by = '07:00' (a car with no "
                "fixed hours needs plugged_in, and no energy_kwh)"
            )
        if self.closes is not None and "energy_kwh" not in self.model_fields_set:
            raise ValueError("'energy_kwh' is missing; say how much it needs each time")
        if self.level is not None and self.capacity_kwh is None:
            raise ValueError("a level needs the size of the car's battery; add capacity_kwh")
        if self.discharge_kw and not isinstance(self.switch, SetPoint):
            raise ValueError(
                "only a set_point can discharge a car; use one, or remove discharge_kw"
            )
        return self


class CarLevel:
    """The charge in a car in kWh: the last new report, plus what it has been given since.

    A car's online service repeats its last value for hours while the car charges. So only a value
    that has changed is news, unless the car has been away or the service silent.
    """

    def __init__(self, state: ControllerState, efficiency: float) -> None:
        self._state, self._efficiency = state, efficiency
        self._silent_s = 0.0
        self._lowest_kwh: float | None = None  # by measured energy, since the first report

    def report(self, level_kwh: float, *, is_live: bool) -> bool:
        """Take in a report, and say whether it was news."""
        state = self._state
        is_repeat = level_kwh == state.reported_level
        was_silent, self._silent_s = is_live and self._silent_s > _REPEAT_ENDS_S, 0.0
        if is_repeat and not was_silent:
            return False
        has_fallen = state.reported_level is None or level_kwh <= state.reported_level
        if has_fallen or self._lowest_kwh is None:
            self._lowest_kwh = level_kwh
        # A rising value may still lag behind what the car has been seen to take.
        state.level, state.reported_level = max(level_kwh, self._lowest_kwh), level_kwh
        return True

    def count(self, energy_kwh: float, seconds: float, *, is_measured: bool) -> None:
        """Add what the car drew in so many seconds."""
        self._silent_s += seconds
        if energy_kwh and self._state.level is not None:
            self._state.level += self._efficiency * energy_kwh
            if self._lowest_kwh is not None and (is_measured or energy_kwh < 0):
                share = _LEAST_YIELD if energy_kwh > 0 else 1 / _LEAST_YIELD
                self._lowest_kwh += share * self._efficiency * energy_kwh

    def outdate(self, *, has_left: bool) -> None:
        """The car may have been driven. If it `has_left`, even the same value is news."""
        self._state.level = self._lowest_kwh = None
        if has_left:
            self._state.reported_level = None
