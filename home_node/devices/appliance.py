"""An appliance whose programme runs without a break."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import States
from home_node.devices.simulation import Draw, SimulatedDevice, SimulatedJobs
from home_node.devices.state import DeviceState
from home_node.devices.windows import Job, Scheduled
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats, Ints
from protocol.horizon import MAX_SLOTS, Horizon
from protocol.settings import NonNegative, Positive

MAX_RUNS = 24
_ROUNDING = 1e-9


class Appliance(Scheduled):
    """Runs `minutes` at `power_kw`, or through the equal steps of `profile_kw`, inside its window.

    One 0-or-1 variable for each possible start of each of its `runs`; a slot that is partly used
    draws in part. Each hour that a run starts later than it could costs `delay_cost_per_hour`.
    Once `minutes_run` is above zero that run carries on to its end, whatever the window.
    """

    kind: str = "appliance"
    power_kw: Positive | None = None
    profile_kw: list[NonNegative] | None = Field(default=None, min_length=1, max_length=MAX_SLOTS)
    minutes: Positive
    minutes_run: NonNegative = 0.0
    delay_cost_per_hour: NonNegative = 0.0
    runs: int = Field(default=1, ge=1, le=MAX_RUNS)  # in each window, one after another
    runs_done: int = Field(default=0, ge=0)  # in the first window, before any that is running
    is_loaded: bool = Field(default=True, alias="loaded")

    @model_validator(mode="after")
    def _has_one_power(self) -> Self:
        if self.power_kw is not None and self.profile_kw is not None:
            raise ValueError("power_kw and profile_kw are both given; keep one")
        if not any(self.steps_kw):
            raise ValueError("it draws no power; give power_kw, or profile_kw with a list of steps")
        return self

    @property
    def steps_kw(self) -> list[float]:
        """The power in each of the run's equal steps."""
        return self.profile_kw or [self.power_kw or 0.0]

    @property
    def energy_kwh(self) -> float:
        """The energy of one run."""
        return float(np.mean(self.steps_kw)) * self.minutes / 60

    @property
    def is_on_off(self) -> bool:
        return True

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        return {
            "power_kw": draw.between(1, 2.2),
            "minutes": draw.among(60, 70, 90, 120),
            "from": draw.clock(18, 21),
            "by": draw.clock(6, 7),
        }

    def restated(self, state: DeviceState) -> Self:
        return self._with(minutes_run=state.minutes_run, runs_done=state.runs_done)

    def end_state(
        self,
        horizon: Horizon,
        power_kw: Floats,
        states: States,
        shortfalls_kwh: Mapping[str, float],
    ) -> DeviceState:
        """Each window has new loads to run. One that is still open remembers those it has had."""
        jobs, runs_done = self.jobs_in(horizon), 0
        if jobs and jobs[-1].runs_on:
            drawn_kwh = horizon.slot_hours * power_kw[jobs[-1].shares(horizon) > 0].sum()
            runs_done = round(drawn_kwh / self.energy_kwh) + self.runs_done * (len(jobs) == 1)
        return DeviceState(minutes_run=0.0, runs_done=runs_done)

    def simulated(self, horizon: Horizon) -> SimulatedDevice[Any]:
        return SimulatedAppliance(self, horizon)

    def build(self, model: Model) -> None:
        if self.minutes_run:
            model.draw_fixed(self.run_kw(self.minutes_run, model.horizon.slot_minutes, model.slots))
        if not self.is_loaded:
            model.note("it is not loaded, so no run is planned")
            return
        self._note_jobs(model)
        for positions, runs in self.runs_due(model.horizon):
            self._plan_runs(model, positions, runs)

    def runs_due(self, horizon: Horizon) -> Iterator[tuple[Floats, int]]:
        """For each job with runs in this horizon: where one may start, in slots, and how many."""
        left_slots = (self.minutes - self.minutes_run) / horizon.slot_minutes
        free_from = math.ceil(left_slots - _ROUNDING) if self.minutes_run else 0.0
        for number, job in enumerate(self.jobs_in(horizon) if self.is_loaded else ()):
            done = (self.runs_done + bool(self.minutes_run)) * (number == 0)
            later = sum(int(60 * hours / self.minutes) for hours in job.hours_later(horizon))
            if (runs := self.runs - done - later) > 0:
                yield self._positions(horizon, job, free_from), runs

    def started_kw(self, late: float, slot_minutes: float) -> Floats:
        """The mean power in each slot of a run that starts `late`, a share of its first slot."""
        used = max(1, math.ceil(late + self.minutes / slot_minutes - _ROUNDING))
        return self.run_kw(-late * slot_minutes, slot_minutes, used)

    def run_kw(self, minutes_in: float, slot_minutes: float, slots: int) -> Floats:
        """The mean power in each of some slots, the first of which begins so far into the run."""
        steps_kw = self.steps_kw
        step_ends = np.linspace(0, self.minutes, len(steps_kw) + 1)
        kw_minutes = np.cumsum([0, *steps_kw]) * self.minutes / len(steps_kw)
        edges = minutes_in + slot_minutes * np.arange(slots + 1)
        run_kw: Floats = np.diff(np.interp(edges, step_ends, kw_minutes)) / slot_minutes
        return run_kw

    def _positions(self, horizon: Horizon, job: Job, free_from: float) -> Floats:
        """Where a run may start, counted in slots."""
        length, found = self.minutes / horizon.slot_minutes, [np.zeros(0)]
        for opens, closes in job.positions(horizon):
            opens = max(opens, free_from)
            starts = np.arange(math.ceil(opens), math.floor(closes - length + _ROUNDING) + 1.0)
            if not len(starts) and opens + length <= closes + _ROUNDING:
                starts = np.array([opens])  # it fits only by starting within a slot
            found.append(starts)
        return np.concatenate(found)

    def _plan_runs(self, model: Model, positions: Floats, runs: int) -> None:
        length = self.minutes / model.horizon.slot_minutes - _ROUNDING
        earliest = _packed(positions, length)[:runs]
        latest = (-_packed(-positions[::-1], length)[: len(earliest)])[::-1]
        # Each run keeps to the starts that leave room for those before it and after it.
        options = [
            positions[(positions >= first) & (positions <= last)]
            for first, last in zip(earliest, latest, strict=True)
        ]
        groups = [self._one_run(model, each) for each in options]
        starts = np.concatenate([np.zeros(0, dtype=np.int64), *groups])
        if len(groups) > 1:
            begins = np.concatenate(options)
            for at in positions:
                if len(running := starts[(begins <= at) & (begins > at - length)]) > 1:
                    model.constrain([(1.0, running[None, :])], at_most=1.0)
            for group in groups:
                model.constrain([(1.0, group[None, :])], at_most=1.0)
        done = model.total(starts, 1.0, upper=float(runs))
        model.wish("run", done, at_least=float(runs), kwh_per_unit=self.energy_kwh)

    def _one_run(self, model: Model, positions: Floats) -> Ints:
        """The 0-or-1 variables of one run's starts."""
        slot_minutes = model.horizon.slot_minutes
        delay_cost = self.delay_cost_per_hour * model.slot_hours * (positions - positions[0])
        is_first = 1.0 * (positions == positions[0])
        starts = model.variables(len(positions), upper=1.0, cost=delay_cost, uncontrolled=is_first)
        for late in np.unique(positions % 1).tolist():
            alike = positions % 1 == late
            used = len(run_kw := self.started_kw(late, slot_minutes))
            slots = positions[alike].astype(int)[:, None] + np.arange(used)
            model.draw(
                np.minimum(slots, model.slots - 1).ravel(),
                np.repeat(starts[alike], used),
                np.tile(run_kw, alike.sum()),
            )
        model.one_of(starts)
        return starts


def _packed(positions: Floats, length: float) -> Floats:
    """The starts of as many runs as fit one after another, each as early as it can be."""
    starts: list[float] = []
    for at in positions.tolist():
        if not starts or at >= starts[-1] + length:
            starts.append(at)
    return np.array(starts)


class SimulatedAppliance(SimulatedJobs[Appliance]):
    """It starts when it has a load and power, and pauses if the power is cut."""

    def __init__(self, device: Appliance, horizon: Horizon) -> None:
        super().__init__(device, horizon)
        self._minutes_run = device.minutes_run if device.minutes_run < device.minutes else 0.0
        self._runs_done = device.runs_done + bool(device.minutes_run)

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        device, power_kw = self.device, 0.0
        span = self._span_at(at_s, at_s + seconds)
        if command_kw is None or command_kw > 0:
            starts = not self._minutes_run and span is not None and self._runs_left > 0
            if starts and span and command_kw is None:
                starts = at_s + 60 * device.minutes <= span[1]
            if starts and self.job:
                self._runs_done, self.starts = self._runs_done + 1, self.starts + 1
                waited_h = max(at_s - self.job.opens.timestamp(), 0) / 3600
                before_h = (self._runs_done - 1) * device.minutes / 60
                self.own_cost += device.delay_cost_per_hour * max(waited_h - before_h, 0)
            if starts or self._minutes_run:
                power_kw = self._mean_kw(seconds / 60)
                self._minutes_run += seconds / 60
                self._minutes_run *= self._minutes_run < device.minutes - _ROUNDING
        self._pass(at_s + seconds)
        return power_kw

    def sensors(self) -> dict[str, float]:
        return {"loaded": float(self._runs_left > 0 or self._minutes_run > 0)}

    def _mean_kw(self, minutes: float) -> float:
        device, begun = self.device, self._minutes_run
        steps_kw = device.steps_kw
        step = int(begun * len(steps_kw) / device.minutes)
        if begun + minutes <= (step + 1) * device.minutes / len(steps_kw):
            return steps_kw[step]
        return float(device.run_kw(begun, minutes, 1)[0])

    @property
    def _runs_left(self) -> int:
        return max(self.device.runs - self._runs_done, 0) * self.device.is_loaded

    def _close(self) -> None:
        self._lost_kwh += self._runs_left * self.device.energy_kwh
        self._runs_done = 0
