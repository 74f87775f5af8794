"""What all devices share, and how a `kind` finds its class."""

import re
from abc import ABC, abstractmethod
from datetime import time
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny

from home_node.optimisation.model import Model
from protocol.common import plugins
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.settings import Settings

BUILT_IN = {
    "appliance": "home_node.devices.appliance:Appliance",
    "battery": "home_node.devices.battery:Battery",
    "deferrable": "home_node.policy_devices.deferrable:Deferrable",
    "elastic": "home_node.devices.elastic:Elastic",
    "ev": "home_node.devices.ev:ElectricVehicle",
    "flexible_block": "home_node.policy_devices.flexible_block:FlexibleBlock",
    "heat_pump": "home_node.devices.heat_pump:HeatPump",
    "jobs": "home_node.policy_devices.jobs:Jobs",
    "pv": "home_node.devices.pv:SolarPanels",
    "random_appliance": "home_node.policy_devices.random_appliance:RandomAppliance",
    "random_choice": "home_node.policy_devices.random_choice:RandomChoice",
    "shiftable": "home_node.devices.elastic:Shiftable",
    "task_queue": "home_node.policy_devices.task_queue:TaskQueue",
    "water_heater": "home_node.devices.water_heater:WaterHeater",
}
_CLOCK = re.compile(r"(\d{1,2})(?:[:.](\d\d))?(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)


def _clock_time(value: Any) -> time:
    if isinstance(value, time):
        return value.replace(tzinfo=None)
    match = _CLOCK.fullmatch(value.strip()) if isinstance(value, str) else None
    if match:
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4] and 1 <= hour <= 12:
            hour = hour % 12 + 12 * (match[4].lower() == "pm")
        if (hour, minute, second) <= (24, 0, 0) and max(minute, second) < 60:
            return time(hour % 24, minute, second)
    raise ValueError(f'{value!r} is no clock time; write it like "18:30"')


ClockTime = Annotated[time, BeforeValidator(_clock_time)]


class Device(Settings, ABC):
    """A device's settings, and the variables, constraints and cost that they stand for."""

    kind: str = ""
    name: str = Field(default="", max_length=200)

    @abstractmethod
    def build(self, model: Model) -> None:
        """State the device's variables, constraints and cost."""


class WindowedDevice(Device):
    """A device that may run only between two clock times; by default, at any time."""

    opens: ClockTime | None = Field(default=None, alias="from")
    closes: ClockTime | None = Field(default=None, alias="by")


def device_class(kind: str) -> type[Device]:
    found = plugins.find(kind, "device", BUILT_IN)
    if not (isinstance(found, type) and issubclass(found, Device)):
        raise InputError(f"{kind} is not a device; make it a subclass of gridparley.Device")
    return found


def _device(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    if not isinstance(table.get("kind"), str):
        raise ValueError(f"a device needs a kind; use one of: {', '.join(BUILT_IN)}")
    try:
        kind = device_class(table["kind"])
        with plugins.blamed(kind, ValueError):
            return kind.model_validate(table)
    except InputError as error:
        raise ValueError(str(error)) from None


AnyDevice = Annotated[SerializeAsAny[Device], BeforeValidator(_device)]


def at_once(amount: float, most_per_slot: float | Floats, slots: int) -> Floats:
    """Spread an amount over the earliest slots: what a device does with no control."""
    most = most_per_slot * np.ones(slots)
    return np.clip(amount - (np.cumsum(most) - most), 0, most)
