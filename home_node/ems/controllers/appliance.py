"""An appliance starts once in its window, and then has power until it has finished."""

import logging
import math

from home_node.devices.base import Device
from home_node.devices.state import DeviceState
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import IDLE_KW, ControlContext
from home_node.ems.controllers.windowed import NO_KWH, WindowedController
from home_node.ems.controllers.windows import Window, WindowJobs
from home_node.ems.settings import WiredAppliance
from home_node.ems.state import ControllerState
from home_node.ems.timeline import Step
from protocol.horizon import Horizon
from protocol.node import Packet

_PAUSE_S = 600.0  # a programme may soak this long and still not be over
_OVERRUN_S = 900.0  # past its window, for a start that comes a little late
_log = logging.getLogger("gridparley.home")


class ApplianceController(WindowedController[WiredAppliance]):
    """Any time with power counts as a run, whoever switched it on.

    `is_done` says that this window has had its run, or is having it.
    """

    usual_safe_state = "keep"  # on would start it

    def __init__(
        self, device: WiredAppliance, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, max(device.steps_kw), state, context)
        # After a restart its sensor gets time to speak.
        self._quiet_s = 0.0 if device.power and state.minutes_run else math.inf

    @property
    def is_running(self) -> bool:
        minutes_run = self.state.minutes_run
        if self.actuator.power_kw and (not minutes_run or self._quiet_s < _PAUSE_S):
            return True
        return 0 < minutes_run < self.device.minutes

    @property
    def can_wait(self) -> bool:
        return not self.is_running

    @property
    def safe_kw(self) -> float | None:
        return None if self.is_running or self.actuator.power_kw is None else super().safe_kw

    @property
    def drawn_kw(self) -> float | None:
        if not self.actuator.power_kw or (self._context.is_live and self.measured_kw is not None):
            return super().drawn_kw
        steps_kw = self.device.steps_kw
        step = int(len(steps_kw) * self.state.minutes_run / self.device.minutes)
        return steps_kw[step] if step < len(steps_kw) else 0.0

    def receive(self, packet: Packet, now: float) -> None:
        was_on, was_by_hand = self.actuator.power_kw, self.actuator.is_overridden
        super().receive(packet, now)
        is_by_hand = was_by_hand or self.actuator.is_overridden
        if was_on and self.actuator.power_kw == 0 and is_by_hand:
            # A run that its owner stops is not resumed. On and off again by hand is how a
            # programme is set, so that run is still to come.
            if self.state.minutes_run < self.device.minutes:
                self.state.is_done = self.state.is_done and not was_by_hand
            self.state.minutes_run = 0.0

    def wanted_kw(self, moment: Moment) -> float | None:
        if self.is_running or self._is_time(moment):
            return self.actuator.most_kw
        # Unless the relay has said that it is idle, the owner may have started something.
        return None if self.actuator.power_kw is None else 0.0

    def departs(self, moment: Moment, step: Step) -> bool:
        is_for_later = 60 * self._hours_after(self.plan.end_s, self.window) >= self.device.minutes
        is_waiting = not (self.state.is_done or self.is_running or is_for_later)
        return is_waiting and self._fits(moment) and self._planned_kwh(moment.at_s) < NO_KWH

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        jobs = super().restated(horizon, at_s)
        if self.is_running and at_s is not None and isinstance(jobs, WindowJobs):
            ahead_minutes = (horizon.start.timestamp() - at_s) / 60
            minutes_run = max(self.state.minutes_run + ahead_minutes, 1e-6)
            running = self.device.restated(DeviceState(minutes_run=minutes_run))
            jobs.jobs.append((Window(at_s, at_s), running))
        return jobs

    def _is_time(self, moment: Moment) -> bool:
        state = self.state
        if state.is_done or state.minutes_run or not self._is_open(moment.at_s):
            return False
        planned_kw = self.plan.value_at(moment.at_s)
        is_planned = planned_kw is None or planned_kw > IDLE_KW
        is_due = is_planned or self._is_last_chance(60 * self.device.minutes, moment)
        return is_due and self._fits(moment)

    def _fits(self, moment: Moment) -> bool:
        latest_end_s = self.window.closes_s + _OVERRUN_S + moment.lag_s
        return moment.at_s + 60 * self.device.minutes <= latest_end_s

    def _job(self, window: Window, before_kwh: float, hours_after: float) -> Device | None:
        is_done = self.state.is_done and window.closes_s == self.state.closes_s
        if is_done or before_kwh > NO_KWH or 60 * hours_after >= self.device.minutes:
            return None
        return self.device.restated(DeviceState(minutes_run=0))

    def _begin_job(self, *, follows_another: bool) -> None:
        if follows_another and not self.state.is_done:
            _log.warning("%s: its window closed without a run", self.id)
        self.state.is_done = False

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        state, relay_kw = self.state, self.actuator.power_kw
        if self._context.is_live and (self.measured_kw or 0.0) > IDLE_KW:
            self._quiet_s = 0.0
        elif relay_kw is not None:
            self._quiet_s += moment.elapsed_s
        if relay_kw:
            if not state.minutes_run and moment.is_trusted and self._is_open(moment.at_s):
                state.is_done = True
            state.minutes_run += moment.elapsed_s / 60
        elif relay_kw == 0 and state.minutes_run >= self.device.minutes:
            state.minutes_run = 0.0
