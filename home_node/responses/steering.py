"""What `threshold` and `decentralized` share: they steer jobs, slot after slot.

The papers' jobs draw their energy at once, at some time before a deadline. An appliance's run is
such a job. A car is not, so its charge is cut into jobs of one slot at full power, or of its least
run on a relay. Each of those gets its own part of the window, with an equal share of the spare
time, so that no two of them can fall together. A home's other devices follow the wholesale price.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from home_node.home import Home
from home_node.optimisation.program import TOLERANCE, DevicePart, Program
from home_node.planning.schedule import HomeSchedule, schedule_of
from home_node.policy_devices.day import NEGOTIATED, PolicyDevice
from home_node.responses.base import Offer, Response
from protocol.common.arrays import Floats, Ints

Steered = TypeVar("Steered", bound=PolicyDevice)
_CAR, _APPLIANCE = "ev", "appliance"
_ELSEWHERE_FACTOR = 1000  # times the dearest price: what a kWh costs outside a job's chosen slots


class DeadlineJob(NamedTuple):
    """A run of an ordinary device that may start in any slot from `earliest` to `latest`."""

    earliest: int
    latest: int
    power_kw: Floats  # in each slot of the run


def steered(home: Home, kind: type[Steered]) -> dict[int, Steered]:
    """The home's devices of this kind that follow no policy of their own, by their numbers."""
    return {
        number: device
        for number, device in enumerate(home.devices)
        if isinstance(device, kind) and getattr(device, "policy", None) == NEGOTIATED
    }


def lacking(homes: Sequence[Home], kind: type[PolicyDevice], example: str) -> str | None:
    """A remedy that names the `example` file, if no home has a device that could be steered."""
    has_jobs = (device.kind in (_CAR, _APPLIANCE) for home in homes for device in home.devices)
    if any(has_jobs) or any(steered(home, kind) for home in homes):
        return None
    name = kind.model_fields["kind"].default
    return (
        f"no home has a car, an appliance or a negotiated `{name}` device; add one, as in "
        f"examples/{example}"
    )


class SteeringResponse(Response):
    """A home whose jobs start when the mechanism says."""

    _planned: tuple[dict[int, list[int]], Floats] | None = None  # the last starts, and their plan

    @cached_property
    def jobs(self) -> dict[int, list[DeadlineJob]]:
        """The jobs of each car and appliance that has some, by the device's number."""
        program, found = self.planner.program, {}
        for number, (device, part) in enumerate(
            zip(self.home.devices, program.devices, strict=True)
        ):
            run_slots = getattr(device, "least_on_minutes", 0) / self.horizon.slot_minutes
            most_slots = max(math.ceil(run_slots), 1) if part.kind == _CAR else program.slots
            if part.kind in (_CAR, _APPLIANCE) and (jobs := [*_jobs(program, part, most_slots)]):
                found[number] = jobs
        return found

    def steer(
        self, offer: Offer, choices: Mapping[int, Floats], starts: dict[int, list[int]]
    ) -> tuple[HomeSchedule, Floats]:
        """The home's plan, and the load of what is not steered.

        `choices` has the variables of the papers' own devices, and `starts` the first slot of each
        of `jobs`, both by the device's number. The home's own limits and rules outrank `starts`.
        """
        program = self.planner.program
        if self._planned is None or self._planned[0] != starts:
            wholesale = offer.profiles.get("wholesale_per_kwh", offer.price_per_kwh)
            elsewhere_per_kwh = _ELSEWHERE_FACTOR * (np.abs(wholesale).max() or 1.0)
            extra_cost = elsewhere_per_kwh * self._energy_elsewhere_kwh(starts)
            self._planned = starts, self.planner.alone(wholesale, extra_cost)
        values, steered_kw = self._planned[1].copy(), np.zeros(program.slots)
        for number, chosen in choices.items():
            values[program.devices[number].power.columns] = chosen
        for number in (*choices, *starts):
            steered_kw += np.maximum(program.devices[number].power.times(values), 0)
        schedule = schedule_of(program, program.completed(values))
        return schedule, schedule.load_kw - steered_kw

    def _energy_elsewhere_kwh(self, starts: dict[int, list[int]]) -> Floats:
        """For one unit of each variable, what it draws outside its device's chosen slots."""
        program = self.planner.program
        energy_kwh = np.zeros(len(program.cost))
        for number, own in starts.items():
            power = program.devices[number].power
            is_chosen = load_of(self.jobs[number], own, program.slots) > 0
            drawn_kw = np.maximum(power.values, 0) * ~is_chosen[power.rows]
            np.add.at(energy_kwh, power.columns, program.slot_hours * drawn_kw)
        return energy_kwh


def load_of(jobs: Sequence[DeadlineJob], starts: Sequence[int], slots: int) -> Floats:
    """The power by slot of jobs that start in these slots."""
    load_kw = np.zeros(slots)
    for job, start in zip(jobs, starts, strict=True):
        load_kw[start : start + len(job.power_kw)] = job.power_kw
    return load_kw


def _jobs(program: Program, part: DevicePart, most_slots: int) -> Iterator[DeadlineJob]:
    """Cut what the device would draw with no control into runs, within each of its windows."""
    power, eager_kw = part.power, part.power.times(program.uncontrolled)
    may_draw: Ints = np.unique(
        power.rows[(power.values > 0) & (program.box.upper[power.columns] > 0)]
    )
    for window in np.split(may_draw, np.flatnonzero(np.diff(may_draw) > 1) + 1):
        if not len(used := window[eager_kw[window] > TOLERANCE]):
            continue
        firsts = range(used[0], used[-1] + 1, most_slots)
        spare = np.linspace(0, window[-1] - used[-1], len(firsts) + 1).astype(int)
        for first, before, after in zip(firsts, spare, spare[1:], strict=False):
            run_kw = eager_kw[first : min(first + most_slots, used[-1] + 1)]
            yield DeadlineJob(int(first + before), int(first + after), run_kw)
