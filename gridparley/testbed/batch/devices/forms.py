"""Which devices a batch can hold, and which of them can share their columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gridparley.testbed.batch.devices.heaters import build_heaters
from gridparley.testbed.batch.devices.jobs import build_appliances, build_cars
from gridparley.testbed.batch.devices.stores import build_batteries, build_panels
from gridparley.testbed.batch.model import BatchModel
from home_node.devices.appliance import Appliance
from home_node.devices.base import Device
from home_node.devices.battery import Battery
from home_node.devices.ev import ElectricVehicle
from home_node.devices.heat_pump import AirConditioner, HeatPump
from home_node.devices.pv import SolarPanels
from home_node.devices.thermal import Heater
from home_node.devices.water_heater import WaterHeater


class _Kind(NamedTuple):
    fits: Callable[[Any], bool]
    build: Callable[[BatchModel, Sequence[Any]], None]
    work: float  # the solver's, in variables for each slot


def _car_fits(car: ElectricVehicle) -> bool:
    has_runs = car.relay or car.min_kw or car.min_on_minutes or car.min_off_minutes
    return not (has_runs or car.discharge_kw or car.at_once_kwh)


def _heater_fits(heater: Heater) -> bool:
    return not heater.relay and heater.heats != heater.cools


def _appliance_fits(appliance: Appliance) -> bool:
    return appliance.runs == 1 and not isinstance(appliance.opens, list)


# By the exact class, since a plugin's subclass may state anything.
_KINDS: dict[type[Device], _Kind] = {
    ElectricVehicle: _Kind(_car_fits, build_cars, 0.6),
    Battery: _Kind(lambda battery: battery.is_unrestricted, build_batteries, 3),
    SolarPanels: _Kind(lambda panels: True, build_panels, 0.5),
    Appliance: _Kind(_appliance_fits, build_appliances, 2),
    HeatPump: _Kind(_heater_fits, build_heaters, 2.5),
    AirConditioner: _Kind(_heater_fits, build_heaters, 2.5),
    WaterHeater: _Kind(_heater_fits, build_heaters, 2.5),
}


def device_fits(device: Device) -> bool:
    """Whether a batch can hold this device."""
    kind = _KINDS.get(type(device))
    return kind is not None and kind.fits(device)


def form_of(device: Device) -> str:
    """Devices of one form have the same variables, states and wishes."""
    form = f"{type(device).__name__} {device.kind}"
    return f"{form} lossless" if type(device) is Battery and device.is_lossless else form


def work_of(device: Device) -> float:
    """About how much the device adds to a solve, where a home's load alone counts as 1."""
    return _KINDS[type(device)].work


def build_devices(model: BatchModel, devices: Sequence[Device]) -> None:
    """State devices of one form to the model."""
    _KINDS[type(devices[0])].build(model, devices)
