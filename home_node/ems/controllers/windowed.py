"""What a car and an appliance share: one job after another, each with its windows."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from home_node.devices.base import Device
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.state.model import ControllerState
from home_node.ems.timeline import DAY_S, instant
from home_node.optimisation.model import Model
from protocol.horizon import Horizon

if TYPE_CHECKING:
    from home_node.ems.controllers.appliance import WiredAppliance
    from home_node.ems.controllers.car.wiring import WiredCar

Windowed = TypeVar("Windowed", bound="WiredCar | WiredAppliance")
MARGIN_S = 600.0  # a job that has less slack than this no longer waits for anything
_AMPLE_S = 6 * 3600.0
_LONGEST_ALONE_S = 2 * DAY_S


class TimedJob(NamedTuple):
    """One need, and the spans in which it may be met, as seconds since 1970."""

    spans: tuple[tuple[float, float], ...]
    opens_s: float
    closes_s: float
    energy_kwh: float | None = None  # if it is not the device's usual amount

    def is_open(self, at_s: float) -> bool:
        """Whether an instant lies in one of its spans."""
        return self.opens_s <= at_s and any(begin <= at_s < end for begin, end in self.spans)

    def open_s(self, from_s: float) -> float:
        """For how many seconds it is still open after an instant."""
        return sum(end - max(begin, from_s) for begin, end in self.spans if end > from_s)

    def later_s(self, end_s: float) -> float:
        """The seconds after a plan's end that it may leave to a later plan.

        A short rest is not counted on, since all the cars of a street would then need it at once.
        """
        later_s = self.open_s(end_s)
        return later_s if later_s >= min(self.open_s(self.opens_s) / 2, _AMPLE_S) else 0.0

    def cut(self, from_s: float, to_s: float) -> list[tuple[float, float]]:
        """The parts of its spans that lie between two instants."""
        spans = [(max(begin, from_s), min(end, to_s)) for begin, end in self.spans]
        return [(begin, end) for begin, end in spans if begin < end]


NO_JOB = TimedJob((), math.inf, math.inf, 0.0)


class Parts(Device):
    """Several jobs that are planned as one device, since a horizon may hold parts of three."""

    parts: list[Device]

    def build(self, model: Model) -> None:
        """State each job in turn."""
        for part in self.parts:
            part.build(model)


class WindowedController(DeviceController[Windowed]):
    """Keeps `job` at the first one whose deadline has not passed."""

    def __init__(
        self, device: Windowed, most_kw: float, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, most_kw, state, context)
        self.job = NO_JOB  # until the clock is trusted
        self._chosen_at_s = math.inf

    def elapse(self, moment: Moment) -> float:
        """Count what it drew, and go on to the next job once a deadline has passed."""
        energy_kwh = super().elapse(moment)
        # An earlier time means that the clock has been set back.
        if moment.is_trusted and not self._chosen_at_s - 60 <= moment.at_s < self.job.closes_s:
            self._choose_job(moment.at_s)
        return energy_kwh

    def outlasts_plan(self, at_s: float) -> bool:
        """Whether its job is open, and has been left in part to a later plan."""
        end_s = self.plan.end_s
        return self.job.is_open(at_s) and end_s < at_s + DAY_S and self.job.later_s(end_s) > 0

    def planning_end_s(self, at_s: float) -> float:
        """Alone it plans as far as its deadline."""
        return min(self.job.closes_s, at_s + _LONGEST_ALONE_S)

    def restated(self, horizon: Horizon, at_s: float | None) -> Parts:
        """Each job that opens within the horizon, less what is done by the horizon's start."""
        start_s, end_s = horizon.start.timestamp(), horizon.end.timestamp()
        from_s = at_s if at_s is not None and start_s < at_s < end_s else start_s
        parts = []
        for job in self._jobs(from_s):
            if job.opens_s >= end_s:
                break
            # Until the horizon starts, the plan in force will have done its part.
            before_kwh = 0.0 if at_s is None else self._planned_kwh(job, at_s, start_s)
            device, spans = self._to_plan(job, before_kwh, horizon, at_s), job.cut(from_s, end_s)
            if device is not None and spans:
                parts.append(device.within([(instant(a), instant(b)) for a, b in spans]))
        return Parts(kind=self.device.kind, name=self.id, parts=parts)

    @abstractmethod
    def _begin_job(self, *, follows_another: bool) -> None:
        """Start on `job`. `follows_another` is false for the first since the process started."""

    @abstractmethod
    def _to_plan(
        self, job: TimedJob, before_kwh: float, horizon: Horizon, at_s: float | None
    ) -> Windowed | None:
        """The device with what this horizon must do of a job, or None if that is nothing."""

    def _choose_job(self, at_s: float) -> None:
        follows_another = self._chosen_at_s < math.inf
        self.job, self._chosen_at_s = next(self._jobs(at_s), NO_JOB), at_s
        closes_s = 0.0 if self.job is NO_JOB else self.job.closes_s
        if closes_s != self.state.closes_s:
            self._begin_job(follows_another=follows_another)
            self.state.closes_s = closes_s

    def _jobs(self, after_s: float) -> Iterator[TimedJob]:
        for job in self.device.jobs(self.context.timezone, instant(after_s)):
            spans = tuple((begin.timestamp(), end.timestamp()) for begin, end in job.spans)
            yield TimedJob(spans, spans[0][0], spans[-1][1], job.energy_kwh)

    def _planned_kwh(self, job: TimedJob, from_s: float, to_s: float = math.inf) -> float:
        """What the plan holds for a job between two instants."""
        return self.plan.energy_kwh(max(from_s, job.opens_s), min(to_s, job.closes_s))
