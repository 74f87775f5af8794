"""Restate a device from where it stands now: measured in the field, or carried from a plan."""

from abc import ABC, abstractmethod
from typing import Self

from home_node.devices.base import Device
from home_node.devices.base import DeviceState as DeviceState


class Stateful(Device, ABC):
    """A device whose next plan depends on what it has done so far.

    It reports a `level_kwh` or a `temperature_c` to its model, and takes it up in `restated`.
    """

    @abstractmethod
    def restated(self, state: DeviceState) -> Self:
        """Return the same device with `state` as its initial condition.

        Args:
            state: Its `level_kwh` (state of charge), `temperature_c` and so on. A part that is None
                leaves the device's own setting as it is.
        """

    def _with(self, **settings: float | None) -> Self:
        known = {key: value for key, value in settings.items() if value is not None}
        return self.model_copy(update=known)


def restated(device: Device, state: DeviceState | None) -> Device:
    """Any device from a state; it takes the parts that concern it, which may be none."""
    return device.restated(state) if state and isinstance(device, Stateful) else device
