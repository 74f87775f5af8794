"""What all devices share, and how a `kind` finds its class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny

from home_node.optimisation.model import Model
from protocol.common import plugins
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.profiles import ClockTime as ClockTime
from protocol.settings import NonNegative, Settings

if TYPE_CHECKING:
    from home_node.devices.simulation import Draw, SimulatedDevice

States = Mapping[str, Sequence[float] | Floats]

BUILT_IN = {
    "air_conditioner": "home_node.devices.heat_pump:AirConditioner",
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


class DeviceState(Settings):
    """A device at the start of a horizon. None leaves the device's own setting as it is."""

    level_kwh: float | None = None  # in a battery
    temperature_c: float | None = None  # of a room or a tank
    delivered_kwh: float | None = None  # to a car in this window; negative if it is owed more
    minutes_run: NonNegative | None = None  # by an appliance in its present run
    runs_done: int | None = Field(default=None, ge=0)  # by an appliance in this window
    on_for_minutes: NonNegative | None = None  # since a relay closed
    off_for_minutes: NonNegative | None = None  # since it opened
    others: dict[str, float] = Field(default={})  # any further state that the device reports


class Device(Settings, ABC):
    """A device's settings, and the variables, constraints and cost that they stand for.

    A subclass declares its settings as pydantic fields, and implements `build`.

    Attributes:
        kind: The word that selects the class in a scenario.
        name: Free text, for reports.
    """

    is_behind_inverter: ClassVar[bool] = False  # the one that a home's panels and batteries share

    kind: str = ""
    name: str = Field(default="", max_length=200)

    @abstractmethod
    def build(self, model: Model) -> None:
        """State the device's variables, constraints and cost to `model`."""

    @property
    def is_on_off(self) -> bool:
        """Whether a relay switches it, so that it cannot run at part power."""
        return False

    @property
    def carried_shortfalls(self) -> tuple[str, ...]:
        """The wishes whose misses pass to the next day, and so are not summed over days."""
        return ()

    @classmethod
    def drawn(cls, draw: "Draw") -> dict[str, Any]:
        """Return the settings of one such device in a `[population]`, taken from `draw`."""
        return {}

    def end_state(
        self,
        horizon: Horizon,
        power_kw: Floats,
        states: States,
        shortfalls_kwh: Mapping[str, float],
    ) -> DeviceState:
        """Return the state that the device takes into the next horizon.

        Args:
            horizon: The slots that are over.
            power_kw: What it drew in each of them.
            states: What it reported for the end of each, by name. The last values are carried.
            shortfalls_kwh: The wishes that it missed, by name.
        """
        ends = {name: float(values[-1]) for name, values in states.items() if len(values)}
        level_kwh, temperature_c = ends.pop("level_kwh", None), ends.pop("temperature_c", None)
        return DeviceState(level_kwh=level_kwh, temperature_c=temperature_c, others=ends)

    def carried_out(
        self, horizon: Horizon, planned_kw: Floats, rest_kw: Floats
    ) -> tuple[Floats, float]:
        """Return what it really draws by slot, and how much that adds to its planned own cost.

        Args:
            horizon: The slots of the plan.
            planned_kw: Its planned power in each.
            rest_kw: What the rest of the home really draws in each.
        """
        return planned_kw, 0.0

    def simulated(self, horizon: Horizon) -> "SimulatedDevice[Any]":
        """Return the device as it behaves from minute to minute over `horizon`, in a simulation.

        By default it draws what it is told to, and its states follow from its model.
        """
        from home_node.devices.simulation import SimulatedByModel

        return SimulatedByModel(self, horizon)


class WindowedDevice(Device):
    """A device that may run only between two clock times; by default, at any time.

    Attributes:
        opens: The local clock time at which its window opens; `from` in a scenario.
        closes: The local clock time by which it must be done; `by` in a scenario.
    """

    opens: ClockTime | None = Field(default=None, alias="from")
    closes: ClockTime | None = Field(default=None, alias="by")


def device_class(kind: str) -> type[Device]:
    """Find the class of a kind: built in, installed, or given as `path.py:Name`."""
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
        if "inverter_kw" in table.keys() - kind.model_fields.keys():
            raise ValueError("inverter_kw is shared by the home's devices; move it to the home")
        with plugins.blamed(kind, ValueError):
            return kind.model_validate(table)
    except InputError as error:
        raise ValueError(str(error)) from None


AnyDevice = Annotated[SerializeAsAny[Device], BeforeValidator(_device)]


def at_once(amount: float | Floats, most_per_slot: float | Floats, slots: int) -> Floats:
    """Spread an amount over the earliest slots: what a device does with no control."""
    most = most_per_slot * np.ones(slots)
    return np.clip(amount - (np.cumsum(most, axis=-1) - most), 0, most)
