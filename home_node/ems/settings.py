"""The `[control]`, `[home]` and `[[device]]` tables of a home in the field.

A device takes the keys that it has in a scenario, and those that wire it to the home's broker.
"""

from datetime import time
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.appliance import Appliance
from home_node.devices.base import ClockTime
from home_node.devices.battery import Battery
from home_node.devices.ev import ElectricVehicle
from home_node.devices.heat_pump import HeatPump
from home_node.devices.water_heater import WaterHeater
from home_node.drivers.kinds import one_kind_of
from home_node.drivers.payloads import Topic
from home_node.drivers.switches.sensors import Flag, Level, Power, Temperature
from home_node.drivers.switches.settings import Relay, SetPoint, SwitchSettings
from home_node.planning.forecast import USUAL_KW
from protocol.horizon import ZoneName
from protocol.settings import Id, NonNegative, Positive, Settings

MAX_DEVICES = 20


class Wired(Settings):
    id: Id
    name: str = Field(default="", max_length=200)
    switch: SwitchSettings
    power: Power | None = None

    @model_validator(mode="after")
    def _suits_any_horizon(self) -> Self:
        for key, value in self:
            if isinstance(value, np.ndarray):
                raise ValueError(
                    f"{key} is a list, but the utility chooses the slots; give a number"
                )
        return self


class WiredCar(Wired, ElectricVehicle):
    kind: Literal["ev"] = "ev"
    closes: ClockTime = Field(alias="by")
    plugged_in: Flag | None = None
    level: Level | None = None
    capacity_kwh: Positive | None = None
    target_percent: float = Field(default=80, gt=0, le=100)
    charging_efficiency: float = Field(default=0.9, ge=0.5, le=1)

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if self.level is not None and self.capacity_kwh is None:
            raise ValueError("a level needs the size of the car's battery; add capacity_kwh")
        if self.discharge_kw:
            raise ValueError("the service does not discharge a car; remove discharge_kw")
        return self


class WiredAppliance(Wired, Appliance):
    kind: Literal["appliance"] = "appliance"
    closes: ClockTime = Field(alias="by")

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if not isinstance(self.switch, Relay):
            raise ValueError("an appliance is on or off; give it a relay, not a set_point")
        window_minutes = (_minutes(self.closes) - _minutes(self.opens or self.closes)) % 1440
        if self.minutes > (window_minutes or 1440):
            raise ValueError("its minutes do not fit between from and by; widen the window")
        return self


def _minutes(clock: time) -> int:
    return 60 * clock.hour + clock.minute


class WiredBattery(Wired, Battery):
    kind: Literal["battery"] = "battery"
    level: Level | None = None

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if not isinstance(self.switch, SetPoint):
            raise ValueError('a battery needs a signed power; use a switch of kind "set_point"')
        return self


class WiredWaterHeater(Wired, WaterHeater):
    kind: Literal["water_heater"] = "water_heater"
    temperature: Temperature


class WiredHeatPump(Wired, HeatPump):
    kind: Literal["heat_pump"] = "heat_pump"
    temperature: Temperature
    outdoor: Temperature | None = None


WiredDevice = Annotated[
    WiredCar | WiredAppliance | WiredBattery | WiredWaterHeater | WiredHeatPump,
    Field(discriminator="kind"),
    one_kind_of("ev", "appliance", "battery", "water_heater", "heat_pump"),
]


class Control(Settings):
    enabled: bool = False
    trust_clock: bool = False  # with nothing to check it against
    safe_after_minutes: Positive | None = None  # of a clock that cannot be trusted


class Premises(Settings):
    name: str = Field(default="", max_length=200)
    timezone: ZoneName
    usual_kw: NonNegative = USUAL_KW
    import_limit_kw: Positive | None = None
    export_limit_kw: NonNegative | None = None
    import_fee_per_kwh: NonNegative = 0.0
    share_readings: bool = True


class HomeAssistant(Settings):
    discovery: bool = True
    prefix: Topic = "homeassistant"
    currency: str = Field(default="EUR", min_length=1, max_length=8)


class HouseholdSettings(Settings):
    home: Premises
    control: Control = Control()
    home_assistant: HomeAssistant = HomeAssistant()
    devices: list[WiredDevice] = Field(default=[], alias="device", max_length=MAX_DEVICES)

    @model_validator(mode="after")
    def _devices_are_distinct(self) -> Self:
        ids: set[str] = set()
        switched: dict[object, str] = {}
        for device in self.devices:
            if device.id in ids:
                raise ValueError(f"two devices have the id {device.id!r}; rename one")
            ids.add(device.id)
            other = switched.setdefault(device.switch.address, device.id)
            if other != device.id:
                raise ValueError(
                    f"{other!r} and {device.id!r} have the same switch; correct its topic or relay"
                )
        return self
