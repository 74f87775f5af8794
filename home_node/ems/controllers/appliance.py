"""An appliance starts each run once in its window, and then has power until it has finished."""

import logging
import math
from collections.abc import Iterator
from typing import Literal, Self

from pydantic import model_validator

from home_node.devices.appliance import Appliance
from home_node.devices.state import DeviceState
from home_node.devices.windows import SHARE_LEFT_FOR_LATER
from home_node.drivers.switches.sensors import Flag
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.request import IDLE_KW, NO_KWH, ControlReason, PowerRequest
from home_node.ems.controllers.windowed import (
    MARGIN_S,
    Parts,
    TimedJob,
    WindowedController,
)
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState, ShortfallRecord
from home_node.ems.timeline import Step, instant
from protocol.horizon import Horizon
from protocol.node import Packet

_PAUSE_S = 600.0  # a programme may soak this long and still not be over
_OVERRUN_S = 900.0  # past its window, for a start that comes a little late
_PRESSED_ANEW_S = 3600.0  # a "loaded" that follows this much silence is a button, not a repeat
_ANY_WEEK_S = 1e9
_log = logging.getLogger("gridparley.home")


class WiredAppliance(Wired, Appliance):
    """A machine on a relay, which carries on with its programme when it gets power."""

    kind: Literal["appliance"] = "appliance"
    is_loaded: bool = True
    loaded: Flag | None = None

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if self.closes is None:
            raise ValueError("'by' is missing; say when it must have finished, like by = '06:00'")
        if not self.is_on_relay:
            raise ValueError("an appliance is on or off; give it a relay, not a set_point")
        job = next(self.jobs("UTC", instant(_ANY_WEEK_S)), None)
        if job and all(
            (end - begin).total_seconds() < 60 * self.minutes for begin, end in job.spans
        ):
            raise ValueError("its minutes do not fit between from and by; widen the window")
        return self


class ApplianceController(WindowedController[WiredAppliance]):
    """Any time with power counts as a run, whoever switched it on."""

    settings = WiredAppliance
    usual_safe_state = "keep"  # on would start it

    def __init__(
        self, device: WiredAppliance, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, max(device.steps_kw), state, context)
        # After a restart its sensor gets time to speak.
        self._quiet_s = 0.0 if device.power and state.minutes_run else math.inf
        self._says_loaded = device.is_loaded and device.loaded is None
        self._loaded_age_s = 0.0
        self._run_kwh = device.energy_kwh

    @property
    def is_running(self) -> bool:
        """Whether a programme has begun and is not over."""
        minutes_run = self.state.minutes_run
        if self.actuator.power_kw and (not minutes_run or self._quiet_s < _PAUSE_S):
            return True
        return 0 < minutes_run < self.device.minutes

    @property
    def can_wait(self) -> bool:
        """A running programme is never cut."""
        return not self.is_running

    @property
    def safe_kw(self) -> float | None:
        """A running programme is left as it is."""
        return None if self.is_running or self.actuator.power_kw is None else super().safe_kw

    @property
    def drawn_kw(self) -> float | None:
        """As measured, or else by the step of its programme."""
        if not self.actuator.power_kw or (self.context.is_live and self.measured_kw is not None):
            return super().drawn_kw
        steps_kw = self.device.steps_kw
        step = int(len(steps_kw) * self.state.minutes_run / self.device.minutes)
        return steps_kw[step] if step < len(steps_kw) else 0.0

    def receive(self, packet: Packet, now: float) -> None:
        """Take in a message, which may show that its owner has stopped a run."""
        was_on, was_by_hand = self.actuator.power_kw, self.actuator.is_overridden
        super().receive(packet, now)
        is_by_hand = was_by_hand or self.actuator.is_overridden
        if was_on and self.actuator.power_kw == 0 and is_by_hand:
            # A run that its owner stops is not resumed. On and off again by hand is how a
            # programme is set, so that run is still to come.
            state = self.state
            if was_by_hand and 0 < state.minutes_run < self.device.minutes:
                state.runs_done = max(state.runs_done - 1, 0)
                state.is_done = state.awaits_loading = False
            state.minutes_run = 0.0

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """A "loaded" that was already true for the last run says nothing of the next."""
        super().sense(key, value, is_live=is_live)
        if key == "loaded":
            was_loaded = self._is_loaded
            if not value or (is_live and self._loaded_age_s > _PRESSED_ANEW_S):
                self.state.awaits_loading = False
            self._says_loaded, self._loaded_age_s = bool(value), 0.0
            at_s = self.at_s or 0.0
            is_unplanned = self.job.is_open(at_s) and self._planned_kwh(self.job, at_s) < NO_KWH
            if self._is_loaded and not was_loaded and self._runs_left and is_unplanned:
                self.news = "wish"

    def request(self, moment: Moment) -> PowerRequest:
        """All or nothing: it starts when the plan says so, or when time is running out."""
        most_kw, at_s = self.actuator.most_kw, moment.at_s
        if self.is_running:
            return PowerRequest(most_kw, ControlReason.RUNNING, most_kw, 0.0)
        # Unless the relay has said that it is idle, the owner may have started something.
        idle_kw = None if self.actuator.power_kw is None else 0.0
        if not self._runs_left or self.state.minutes_run:
            return PowerRequest(idle_kw, ControlReason.DONE)
        if not self._is_loaded:
            return PowerRequest(idle_kw, ControlReason.NOT_LOADED)
        if self._fits_now(moment):
            slack_s = self._slack_s(at_s) - moment.lag_s
            if slack_s <= MARGIN_S:
                return PowerRequest(most_kw, ControlReason.DEADLINE, most_kw, slack_s)
            planned_kw = self.plan.value_at(at_s)
            # The plan may still be in the last slot of the run before.
            most_kwh = self._runs_left * self._run_kwh + NO_KWH
            # If the forecast left no room for a run, it takes any that the meter shows.
            if (
                planned_kw is None
                or self._plan_shortfalls_kwh
                or (planned_kw > IDLE_KW and self._planned_kwh(self.job, at_s) <= most_kwh)
            ):
                return PowerRequest(most_kw, ControlReason.PLAN, 0.0, slack_s)
        return PowerRequest(idle_kw, ControlReason.WAITING)

    def departs(self, moment: Moment, step: Step) -> bool:
        """Whether a run is still to come and the plan no longer holds it."""
        runs = self._runs_left - self._runs_after(self.job, self.plan.end_s)
        if runs <= 0 or self.is_running or not self._is_loaded or self._plan_shortfalls_kwh:
            return False
        is_missed = self._planned_kwh(self.job, moment.at_s) < (runs - 1) * self._run_kwh + NO_KWH
        return is_missed and self._slack_s(moment.at_s) >= -_OVERRUN_S

    def restated(self, horizon: Horizon, at_s: float | None) -> Parts:
        """The runs that are still to come, and the rest of one that has begun."""
        jobs = super().restated(horizon, at_s)
        if self.is_running and at_s is not None:
            ahead_minutes = (horizon.start.timestamp() - at_s) / 60
            minutes_run = max(self.state.minutes_run + ahead_minutes, 1e-6)
            once = self.device.model_copy(update={"runs": 1, "is_loaded": True})
            running = once.within([(horizon.start, horizon.end)])
            jobs.parts.append(running.restated(DeviceState(minutes_run=minutes_run)))
        return jobs

    def shortfalls(self, at_s: float) -> Iterator[ShortfallRecord]:
        """The runs that no longer fit before the deadline."""
        if not (self._runs_left and self._is_loaded and self.job.spans):
            return
        late_s = -self._slack_s(at_s) - _OVERRUN_S
        if late_s > 0:
            runs = min(math.ceil(late_s / 60 / self.device.minutes), self._runs_left)
            missing_kwh = round(runs * self._run_kwh, 1)
            cause = "too little time is left for its programme"
            yield ShortfallRecord(self.id, self.job.closes_s, missing_kwh, cause)

    def usual_time_s(self, at_s: float) -> float:
        """With no control it starts as its window opens."""
        state = self.state
        minutes = max(state.runs_done - 1, 0) * self.device.minutes + state.minutes_run
        return min(self.job.opens_s + 60 * minutes, at_s)

    @property
    def _is_loaded(self) -> bool:
        return self._says_loaded and not self.state.awaits_loading

    @property
    def _runs_left(self) -> int:
        return 0 if self.state.is_done else max(self.device.runs - self.state.runs_done, 0)

    def _slack_s(self, at_s: float) -> float:
        run_s, runs = 60 * self.device.minutes, self._runs_left
        spans_s = [end - max(begin, at_s) for begin, end in self.job.spans if end > at_s]
        usable_s = sum(each for each in spans_s[:-1] if each >= run_s) + sum(spans_s[-1:])
        return usable_s - runs * run_s - (runs - 1) * self.actuator.min_off_s

    def _fits_now(self, moment: Moment) -> bool:
        ends_s = moment.at_s + 60 * self.device.minutes - _OVERRUN_S - moment.lag_s
        return any(begin <= moment.at_s < end >= ends_s for begin, end in self.job.spans)

    def _runs_after(self, job: TimedJob, end_s: float) -> int:
        """How many runs can be left to a plan that starts at `end_s`."""
        return int(SHARE_LEFT_FOR_LATER * job.later_s(end_s) / 60 / self.device.minutes)

    def _to_plan(
        self, job: TimedJob, before_kwh: float, horizon: Horizon, at_s: float | None
    ) -> WiredAppliance | None:
        device, is_present = self.device, job.closes_s == self.state.closes_s
        runs = self._runs_left if is_present else device.runs
        runs -= math.ceil(before_kwh / self._run_kwh - NO_KWH) - (
            is_present and self.is_running and before_kwh > NO_KWH
        )
        runs -= self._runs_after(job, horizon.end.timestamp())
        # A machine that is empty at noon is still expected to be loaded by the evening.
        is_empty = not device.is_loaded or (
            is_present and at_s is not None and at_s >= job.opens_s and not self._is_loaded
        )
        if runs <= 0 or is_empty:
            return None
        return device.model_copy(update={"runs": runs, "minutes_run": 0.0})

    def _begin_job(self, *, follows_another: bool) -> None:
        if follows_another and self._runs_left and self._is_loaded:
            _log.warning("%s: its window closed without a run", self.id)
        self.state.is_done, self.state.runs_done = False, 0

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        state, relay_kw = self.state, self.actuator.power_kw
        self._loaded_age_s += moment.elapsed_s
        if self.context.is_live and (self.measured_kw or 0.0) > IDLE_KW:
            self._quiet_s = 0.0
        elif relay_kw is not None:
            self._quiet_s += moment.elapsed_s
        if relay_kw and moment.elapsed_s:
            if not state.minutes_run:
                state.awaits_loading = self.device.loaded is not None
                if moment.is_trusted and self.job.is_open(moment.at_s):
                    state.runs_done += 1
                    state.is_done = state.runs_done >= self.device.runs
            state.minutes_run += moment.elapsed_s / 60
        elif relay_kw == 0 and state.minutes_run >= self.device.minutes:
            state.minutes_run = 0.0
