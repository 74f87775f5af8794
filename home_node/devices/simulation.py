"""What only a testbed asks of a device: its random draws, and how it behaves within a slot."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import time
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from home_node.devices.base import Device
from home_node.devices.state import restated
from home_node.devices.windows import Job, Scheduled, touching
from home_node.optimisation.model import Model
from home_node.optimisation.power_range import PowerRange
from home_node.optimisation.program import Program
from home_node.optimisation.solvers.quadratic import QuadraticSolver
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

Kind = TypeVar("Kind", bound=Device)
Timed = TypeVar("Timed", bound=Scheduled)
_SENSED_STATES = {"level_kwh": "level", "temperature_c": "temperature"}


@dataclass
class Draw:
    """The random draws for one kind of device in a `[population]`.

    Attributes:
        rng: The kind's own stream, so that one kind's share moves no other kind's draws.
        price_level_per_kwh: The mean absolute price, which keeps drawn costs in its unit.
    """

    rng: np.random.Generator
    price_level_per_kwh: float
    _solar_kw_per_kwp: Callable[[], Floats]
    _outdoor_c: Callable[[], Floats]

    def between(self, low: float, high: float) -> float:
        """A number from `low` to `high`, to one decimal place."""
        return round(self.rng.uniform(low, high), 1)

    def among(self, *choices: float) -> float:
        """One of the choices."""
        return choices[self.rng.integers(len(choices))]

    def clock(self, first_hour: int, last_hour: int) -> time:
        """A whole or half hour of the day from `first_hour` to `last_hour`."""
        hour, half = divmod(int(self.rng.integers(2 * first_hour, 2 * last_hour + 1)), 2)
        return time(hour, 30 * half)

    @cached_property
    def solar_kw_per_kwp(self) -> Floats:
        """What panels give in each slot, for each kW of their peak power."""
        return self._solar_kw_per_kwp()

    @cached_property
    def outdoor_c(self) -> Floats:
        """The outdoor temperature in each slot."""
        return self._outdoor_c()


class SimulatedDevice(ABC, Generic[Kind]):
    """A device in a simulated house, which keeps its state from one horizon to the next.

    Attributes:
        discomfort_c_hours: Degrees times hours outside its band, so far.
        own_cost: Its wear, delay and discomfort so far, in the currency of the prices.
        starts: How often it has been switched on.
        job: The window that is open now, for a car.
        due_kwh: What that car still needs.
    """

    def __init__(self, device: Kind, horizon: Horizon) -> None:
        self.discomfort_c_hours = self.own_cost = self.due_kwh = self._lost_kwh = 0.0
        self.starts = 0
        self.job: Job | None = None
        self._was_on = False
        self.renew(device, horizon)

    @property
    def missed_kwh(self) -> float:
        """What its owner asked for by a time that has passed, and has still not had."""
        return self._lost_kwh

    def renew(self, device: Kind, horizon: Horizon) -> None:
        """Go on over the next `horizon`, with the same `device` as it is laid on those slots."""
        self.device, self.horizon = device, horizon
        self._start_s, self._slot_s = horizon.start.timestamp(), 60.0 * horizon.slot_minutes
        self._last_slot = horizon.slots - 1

    @abstractmethod
    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        """Live through a step, and return the mean power drawn in it, in kW.

        Args:
            at_s: When the step begins, in seconds since 1970.
            seconds: Its length, at most a slot.
            command_kw: The set-point. A closed relay is infinity, and None is no control at all.
            rest_kw: What the rest of the home draws meanwhile.
            cool: The mode of a device that can heat or cool; None leaves it to the device.
        """

    def sensors(self) -> dict[str, float]:
        """What its sensors read now, by their keys in a field home."""
        return {}

    def _slot(self, at_s: float) -> int:
        return min(max(int((at_s - self._start_s) / self._slot_s + 1e-9), 0), self._last_slot)

    def _switched(self, is_on: bool) -> None:
        self.starts += is_on and not self._was_on
        self._was_on = is_on


class SimulatedByModel(SimulatedDevice[Device]):
    """Any device, through its model. Its states are those of the plan nearest to what it drew."""

    _program: Program
    _values: Floats | None = None

    def renew(self, device: Device, horizon: Horizon) -> None:
        if self._values is not None:
            part, values = self._program.devices[0], self._fitted(self.horizon.slots)
            states = {name: values[variables] for name, variables in part.states.items()}
            power_kw, missed_kwh = values[: self.horizon.slots], part.missed_kwh(values)
            state = self.device.end_state(self.horizon, power_kw, states, missed_kwh)
            device = restated(device, state)
        super().renew(device, horizon)
        model, nothing = Model(horizon), np.zeros(horizon.slots)
        model.begin_device(device.kind, device.name)
        device.build(model)
        self._program = program = model.compile(
            nothing, nothing - np.inf, nothing + np.inf, nothing
        )
        bounds = np.array([program.box.lower, program.box.upper])
        reach = PowerRange.of(program.power, program.fixed_kw, bounds)
        self._least_kw, self._most_kw = reach.least_kw().tolist(), reach.most_kw().tolist()
        self._solver = QuadraticSolver(program.rows, program.box)
        self._values, self._fitted_slots = program.uncontrolled, 0
        self._drawn_kw, self._slots_over = nothing, 0

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        slot, program = self._slot(at_s), self._program
        if command_kw is None:
            command_kw = float(program.uncontrolled[slot])
        power_kw: float = min(max(command_kw, self._least_kw[slot]), self._most_kw[slot])
        self._switched(power_kw > 0)
        self._drawn_kw[slot] += power_kw * seconds / self._slot_s
        was_over = self._slots_over == program.slots
        self._slots_over = min(int((at_s + seconds - self._start_s) / self._slot_s), program.slots)
        if self._slots_over == program.slots and not was_over:
            values = self._fitted(program.slots)
            self.own_cost += program.own_cost(values)
            self._lost_kwh += max(program.devices[0].missed_kwh(values).values(), default=0.0)
        return power_kw

    def sensors(self) -> dict[str, float]:
        values, slot = self._fitted(self._slots_over), max(self._slots_over - 1, 0)
        return {
            _SENSED_STATES[name]: float(values[variables[min(slot, len(variables) - 1)]])
            for name, variables in self._program.devices[0].states.items()
            if name in _SENSED_STATES and len(variables)
        }

    def _fitted(self, slots: int) -> Floats:
        """The plan whose first slots come nearest to what was drawn in them."""
        program = self._program
        if slots != self._fitted_slots:
            weights = np.zeros(len(program.cost))
            weights[:slots] = 1.0
            # A little of the device's own cost keeps its helper variables from drifting.
            cost = 1e-4 * program.cost / (np.abs(program.cost).max() or 1.0)
            cost[:slots] -= self._drawn_kw[:slots]
            found = self._solver.solve(cost, weights, program.box)
            self._values, self._fitted_slots = self._values if found is None else found, slots
        assert self._values is not None
        return self._values


class SimulatedJobs(SimulatedDevice[Timed], ABC):
    """A device that lives through one job after another, as it would in the field."""

    def renew(self, device: Timed, horizon: Horizon) -> None:
        super().renew(device, horizon)
        jobs = touching(device.jobs(horizon.timezone, horizon.start), horizon)
        self._coming = [
            (job, [(begin.timestamp(), end.timestamp()) for begin, end in job.spans])
            for job in (jobs or (device.jobs_in(horizon) if device.closes is None else []))
        ][::-1]

    def _span_at(self, from_s: float, to_s: float) -> tuple[float, float] | None:
        """The span that a step touches, if any. This opens the job that the step reaches."""
        self._pass(from_s)
        if not self._coming or self._coming[-1][1][0][0] >= to_s:
            return None
        job, spans = self._coming[-1]
        if self.job is None:
            self.job = job
            self._open(job)
        for span in spans:
            if span[0] < to_s and span[1] > from_s:
                return span
        return None

    def _pass(self, at_s: float) -> None:
        """Close each job whose deadline has come."""
        while self._coming and self._coming[-1][1][-1][1] <= at_s:
            job, _ = self._coming.pop()
            if self.job is None:
                self._open(job)
            self.job = None
            self._close()

    def _open(self, job: Job) -> None:
        """A job's window opens."""

    @abstractmethod
    def _close(self) -> None:
        """The open job's deadline passes."""
