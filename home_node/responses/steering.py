"""What responses share that steer one kind of device, slot after slot."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from home_node.home import Home
from home_node.planning.schedule import HomeSchedule, schedule_of
from home_node.policy_devices.day import NEGOTIATED, PolicyDevice
from home_node.responses.base import Offer, Response
from protocol.common.arrays import Floats

Steered = TypeVar("Steered", bound=PolicyDevice)


def steered(home: Home, kind: type[Steered]) -> dict[int, Steered]:
    """The home's devices of this kind that follow no policy of their own, by their numbers."""
    return {
        number: device
        for number, device in enumerate(home.devices)
        if isinstance(device, kind) and getattr(device, "policy", None) == NEGOTIATED
    }


def lacking(homes: Sequence[Home], kind: type[PolicyDevice], example: str) -> str | None:
    """A remedy that names the `example` file, if no home has a negotiated device of this kind."""
    if any(steered(home, kind) for home in homes):
        return None
    name = kind.model_fields["kind"].default
    return f"no home has a negotiated `{name}` device; add one, as in examples/{example}"


class SteeringResponse(Response):
    """The home's other devices follow the wholesale price alone."""

    _alone: Floats | None = None

    def steer(self, offer: Offer, choices: Mapping[int, Floats]) -> tuple[HomeSchedule, Floats]:
        """The plan in which these devices' variables have these values, and the others' load."""
        program = self.planner.program
        if self._alone is None:
            wholesale = offer.profiles.get("wholesale_per_kwh", offer.price_per_kwh)
            self._alone = self.planner.alone(wholesale)
        values, steered_kw = self._alone.copy(), np.zeros(program.slots)
        for number, chosen in choices.items():
            power = program.devices[number].power
            values[power.columns] = chosen
            steered_kw += power.times(values)
        schedule = schedule_of(program, program.completed(values))
        return schedule, schedule.load_kw - steered_kw
