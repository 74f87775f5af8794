"""Restate a device from where it stands now: measured in the field, or carried from a plan."""

from abc import ABC, abstractmethod
from typing import Self

from home_node.devices.base import Device
from protocol.settings import NonNegative, Settings


class DeviceState(Settings):
    """A device at the start of a horizon. None leaves the device's own setting as it is."""

    level_kwh: float | None = None  # in a battery
    temperature_c: float | None = None  # of a room or a tank
    delivered_kwh: float | None = None  # to a car in this window; negative if it is owed more
    minutes_run: NonNegative | None = None  # by an appliance in this window


class Stateful(Device, ABC):
    """A device whose next plan depends on what it has done so far."""

    @abstractmethod
    def restated(self, state: DeviceState) -> Self:
        """The same device and wishes, starting from this state."""

    def _with(self, **settings: float | None) -> Self:
        known = {key: value for key, value in settings.items() if value is not None}
        return self.model_copy(update=known)


def restated(device: Device, state: DeviceState | None) -> Device:
    """Any device from a state; it takes the parts that concern it, which may be none."""
    return device.restated(state) if state and isinstance(device, Stateful) else device
