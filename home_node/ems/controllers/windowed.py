"""What a car and an appliance share: one job in each day's window."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TypeVar

from home_node.devices.base import Device
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.controllers.windows import Window, WindowJobs, windows
from home_node.ems.settings import WiredAppliance, WiredCar
from home_node.ems.state import ControllerState
from protocol.horizon import Horizon

Daily = TypeVar("Daily", bound=WiredCar | WiredAppliance)
NO_KWH = 1e-3  # a solver's rounding
_MARGIN_S = 600.0
_SHARE_LEFT_FOR_LATER = 0.75


class WindowedController(DeviceController[Daily]):
    def __init__(
        self, device: Daily, most_kw: float, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, most_kw, state, context)
        self.window = Window(math.inf, math.inf)  # until the clock is trusted

    def elapse(self, moment: Moment) -> None:
        super().elapse(moment)
        # Two days ahead is a window from before the clock was set back.
        is_current = moment.at_s < self.window.closes_s < moment.at_s + 2 * 86400
        if moment.is_trusted and not is_current:
            follows_another = self.window.closes_s < math.inf
            self.window = next(self._windows(moment.at_s))
            if self.window.closes_s != self.state.closes_s:
                self._begin_job(follows_another=follows_another)
                self.state.closes_s = self.window.closes_s

    def planning_end_s(self, at_s: float) -> float:
        return self.window.closes_s

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        start_s, end_s = horizon.start.timestamp(), horizon.end.timestamp()
        from_s = at_s if at_s is not None and start_s < at_s < end_s else start_s
        jobs = []
        for window in self._windows(from_s):
            if window.opens_s >= end_s:
                break
            # Until the horizon starts, the plan in force will have done its part.
            before_kwh = (
                0.0 if at_s is None else self.plan.energy_kwh(max(at_s, window.opens_s), start_s)
            )
            job = self._job(window, before_kwh, self._hours_after(end_s, window))
            if job is not None:
                jobs.append((Window(max(window.opens_s, from_s), window.closes_s), job))
        return WindowJobs(kind=self.device.kind, name=self.id, jobs=jobs)

    @abstractmethod
    def _begin_job(self, *, follows_another: bool) -> None:
        """`follows_another` is false for the first window since the process started."""

    @abstractmethod
    def _job(self, window: Window, before_kwh: float, hours_after: float) -> Device | None:
        """What must be planned now, given the hours that a later plan can use."""

    def _windows(self, after_s: float) -> Iterator[Window]:
        return windows(self.device.opens, self.device.closes, self._context.timezone, after_s)

    def _hours_after(self, end_s: float, window: Window) -> float:
        """The part of a window beyond a plan's end that may be counted on."""
        return _SHARE_LEFT_FOR_LATER * max(window.closes_s - max(end_s, window.opens_s), 0) / 3600

    def _is_open(self, at_s: float) -> bool:
        return self.window.opens_s <= at_s < self.window.closes_s

    def _planned_kwh(self, at_s: float) -> float:
        """What the plan still holds for this window."""
        return self.plan.energy_kwh(max(at_s, self.window.opens_s), self.window.closes_s)

    def _is_last_chance(self, needed_s: float, moment: Moment) -> bool:
        return moment.at_s + needed_s + _MARGIN_S + moment.lag_s >= self.window.closes_s
