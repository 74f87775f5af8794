"""The one table of the kinds of device in the field, and how a plugin's kind finds its controller.

A kind with no row here gets `PluginController`. A plugin may instead name a `DeviceController` of
its own, in a class variable `controller` of its `Device`.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Union

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny

from home_node.devices.base import Device, device_class
from home_node.drivers.switches.sensors import Sensor
from home_node.ems.controllers.appliance import ApplianceController
from home_node.ems.controllers.base import DeviceController
from home_node.ems.controllers.battery import BatteryController
from home_node.ems.controllers.ev import EvController
from home_node.ems.controllers.heater import (
    AirConditionerController,
    HeaterController,
    HeatPumpController,
)
from home_node.ems.controllers.plugin import PluginController
from home_node.ems.controllers.pv import PanelsController
from home_node.ems.controllers.wiring import Wired
from protocol.common import plugins
from protocol.common.errors import InputError

Controller = type[Any]  # a DeviceController that is made from a device, its state and a context
# Among devices that are equally urgent, an earlier kind gets the connection's power first.
CONTROLLERS: dict[str, Controller] = {
    "appliance": ApplianceController,
    "heat_pump": HeatPumpController,
    "air_conditioner": AirConditionerController,
    "water_heater": HeaterController,
    "ev": EvController,
    "battery": BatteryController,
    "pv": PanelsController,
}
_BY_SETTINGS: dict[type[Wired], Controller] = {each.settings: each for each in CONTROLLERS.values()}


def controller_class(device: Wired) -> Callable[..., DeviceController[Any]]:
    """The class that controls a wired device."""
    return _BY_SETTINGS[type(device)]


def safe_state(device: Wired) -> str:
    """The state in which a device is left when control ends: "on", "off" or "keep"."""
    usual: str = _BY_SETTINGS[type(device)].usual_safe_state
    return (device.switch and device.switch.safe_state) or usual


def priority(device: Wired) -> int:
    """The device's place among those that are equally urgent. Plugins come first."""
    return list(CONTROLLERS).index(device.kind) if device.kind in CONTROLLERS else -1


@cache
def _wired_class(kind: type[Device]) -> type[Wired]:
    if kind.__module__.startswith("home_node.policy_devices"):
        raise InputError(
            f"kind {kind.model_fields['kind'].default!r} stands for a paper's model and has "
            f"nothing to switch; use one of: {', '.join(CONTROLLERS)}"
        )
    if (own := getattr(kind, "controller", None)) is not None:
        if not (isinstance(own, type) and issubclass(own, DeviceController)):
            raise InputError(f"{kind.__name__}.controller must be a subclass of DeviceController")
        _BY_SETTINGS[own.settings] = own
        return own.settings
    for controller in CONTROLLERS.values():
        if kind in controller.settings.__bases__:
            built_in: type[Wired] = controller.settings
            return built_in
    settings: type[Wired] = type(kind.__name__, (Wired, kind), {"__module__": kind.__module__})
    _BY_SETTINGS[settings] = PluginController
    return settings


def wired_class(device: Device | str) -> type[Wired]:
    """The class of the field's table for a device or a kind. Raises InputError if there is none."""
    return _wired_class(device_class(device) if isinstance(device, str) else type(device))


def sensors_of(device: Device | str) -> list[str]:
    """The keys of the sensors that a device of this kind may have."""
    return [
        key
        for key, field in wired_class(device).model_fields.items()
        for option in getattr(field.annotation, "__args__", [field.annotation])
        if isinstance(option, type) and issubclass(option, Sensor)
    ]


def wired(device: Device, device_id: str, **keys: Any) -> Wired:
    """A scenario's `device` as a field device called `device_id`, with further `keys` of its table.

    A list by slot becomes its mean, so give such a setting as a forecast too.
    """
    settings = wired_class(device)
    own = {key: getattr(device, key) for key in device.model_fields_set}
    if keys.get("switch") and settings is PanelsController.settings:
        own["max_kw"] = max(2 * float(np.max(getattr(device, "available_kw", 0.0))), 10.0)
    means = {
        key: float(value.mean()) for key, value in own.items() if isinstance(value, np.ndarray)
    }
    kind = device.kind or type(device).__name__
    return settings.model_validate(own | means | {"kind": kind, "id": device_id} | keys)


def _wired_device(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    if not isinstance(kind := table.get("kind"), str):
        raise ValueError(f"'kind' is missing; use one of: {', '.join(CONTROLLERS)}")
    try:
        settings = wired_class(kind)
        with plugins.blamed(settings, ValueError):
            return settings.model_validate(table)
    except InputError as error:
        raise ValueError(str(error)) from None


if TYPE_CHECKING:
    WiredDevice = Wired
else:
    _AnyKind = Union[(*_BY_SETTINGS, Any)]  # the last stands for plugins
    WiredDevice = Annotated[SerializeAsAny[_AnyKind], BeforeValidator(_wired_device)]
