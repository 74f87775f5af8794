"""What the devices that a relay may switch have in common: least run and rest times."""

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from home_node.devices.state import DeviceState, Stateful
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import NonNegative

_IDLE_KW = 1e-6


class Switchable(Stateful):
    """A device that modulates its power, or with `relay` is either off or at `max_kw`.

    Attributes:
        relay: Whether it is planned as on or off in each slot.
        min_on_minutes: Its shortest run. On a relay, each kind has a default.
        min_off_minutes: Its shortest rest between runs, likewise.
        on_for_minutes: How long it has been on when the horizon starts, if it is on.
        off_for_minutes: How long it has been off then, if that is known.
    """

    usual_on_minutes: ClassVar[float] = 15.0
    usual_off_minutes: ClassVar[float] = 15.0

    relay: bool = False
    min_on_minutes: NonNegative | None = None
    min_off_minutes: NonNegative | None = None
    on_for_minutes: NonNegative | None = None
    off_for_minutes: NonNegative | None = None

    @model_validator(mode="after")
    def _is_on_or_off(self) -> Self:
        if self.on_for_minutes is not None and self.off_for_minutes is not None:
            raise ValueError("on_for_minutes and off_for_minutes are both given; keep one")
        return self

    @property
    def is_on_off(self) -> bool:
        return self.relay

    @property
    def least_on_minutes(self) -> float:
        """Its shortest run, with the default filled in."""
        if self.min_on_minutes is None:
            return self.usual_on_minutes * self.relay
        return self.min_on_minutes

    @property
    def least_off_minutes(self) -> float:
        """Its shortest rest, with the default filled in."""
        if self.min_off_minutes is None:
            return self.usual_off_minutes * self.relay
        return self.min_off_minutes

    def _switched_as(self, state: DeviceState) -> Self:
        """The same device, on or off as a state says if it says either."""
        if state.on_for_minutes is None and state.off_for_minutes is None:
            return self
        off_for_minutes = state.off_for_minutes if state.on_for_minutes is None else None
        since = {"on_for_minutes": state.on_for_minutes, "off_for_minutes": off_for_minutes}
        return self.model_copy(update=since)

    def held_slots(self, model: Model, on_minutes: float) -> tuple[int, int]:
        """For how many of the first slots it must stay on, and off. One of the two is 0."""
        if self.on_for_minutes is not None:
            return model.whole_slots(on_minutes - self.on_for_minutes), 0
        if self.off_for_minutes is not None:
            return 0, model.whole_slots(self.least_off_minutes - self.off_for_minutes)
        return 0, 0

    def _with_switching(
        self, state: DeviceState, horizon: Horizon, power_kw: Floats
    ) -> DeviceState:
        """A state at a horizon's end, with how long the device has by then been on or off."""
        if not (self.least_on_minutes or self.least_off_minutes):
            return state
        is_on = np.asarray(power_kw) > _IDLE_KW
        changes = np.flatnonzero(is_on != is_on[-1])
        minutes = float(horizon.slot_minutes * (len(is_on) - 1 - changes.max(initial=-1)))
        key = "on_for_minutes" if is_on[-1] else "off_for_minutes"
        return state.model_copy(update={key: minutes})
