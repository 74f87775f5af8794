"""A car follows its plan's energy, and charges whatever the plan once time is running out."""

import math
from collections.abc import Iterator

from home_node.devices.windows import SHARE_LEFT_FOR_LATER
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.car.jobs import CarJobs
from home_node.ems.controllers.car.sessions import expected_charging
from home_node.ems.controllers.car.wiring import WiredCar
from home_node.ems.controllers.power import DrawDetector
from home_node.ems.controllers.request import (
    IDLE_KW,
    NO_KWH,
    NOTABLE_KWH,
    ControlReason,
    PowerRequest,
    RestOfHome,
)
from home_node.ems.controllers.windowed import (
    MARGIN_S,
    NO_JOB,
    Parts,
    TimedJob,
)
from home_node.ems.state.model import ControllerState, ShortfallRecord
from home_node.ems.timeline import DAY_S, Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.horizon import Horizon
from protocol.node import Packet

_LEAST_SHARE = 0.1  # of its power: no charger trickles below that
_REST_MINUTES = 5.0  # for a charger that opens its contactor when it pauses
_READY_EARLY_S = 120.0
_NOT_WORTH_A_START_KWH = 0.01
_MOST_STARTS = 3  # of a relay in one job, however often that is planned again
_AWAY, _DONE, _WAITING = (
    PowerRequest(0.0, why)
    for why in (ControlReason.AWAY, ControlReason.DONE, ControlReason.WAITING)
)


class EvController(CarJobs):
    """Decides what a car asks for. `CarJobs` keeps its books."""

    settings = WiredCar
    learns_rating = is_car = True

    def __init__(self, device: WiredCar, state: ControllerState, context: ControlContext) -> None:
        super().__init__(device, state, context)
        actuator = self.actuator
        trickle_kw = _LEAST_SHARE * device.max_kw
        self.has_minimum = (
            not self.is_on_relay and max(actuator.least_kw, device.min_kw) > trickle_kw
        )
        actuator.least_kw = min(max(actuator.least_kw, device.min_kw, trickle_kw), actuator.most_kw)
        self._detector, self._was_on = DrawDetector(), bool(state.switch.was_on)
        self._lent = Timeline()  # what the plan has it give to the home, as a positive power

    @property
    def drawn_kw(self) -> float | None:
        """As measured; or else as set, unless its cable or the home's meter says that it is not."""
        if not self.is_plugged_in or (self._detector.is_idle and self.power.measured_kw is None):
            return 0.0
        return super().drawn_kw

    def check_against_meter(self, base_kw: float, usual_kw: float) -> None:
        """With no power sensor, only the meter can tell that the car is absent or full."""
        if self.actuator.power_kw is None:
            return  # as after a restart: the base load may hold the car, so it is no reference
        expected_kw = self.power.expected_kw or 0.0
        if expected_kw <= 0 or not self.is_plugged_in or self.power.measured_kw is not None:
            self._detector.note_off(base_kw)
        elif self.power.since_change_s >= 60 and self.context.is_live:
            self._detector.note_on(base_kw + (self.drawn_kw or 0.0), usual_kw, expected_kw)

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        """Take on a plan."""
        super().follow(horizon, plan, is_own=is_own)
        if self.device.discharge_kw:
            self._lent.keep(horizon.start.timestamp() - DAY_S, horizon.start.timestamp())
            self._lent.lay(horizon, [max(-kw, 0.0) for kw in plan.power_kw])

    def drive(self, power_kw: float | None, now: float, *, at_once: bool = False) -> list[Packet]:
        """Have it draw a power, and count its starts."""
        is_on = bool(self.state.switch.was_on)
        self.state.car.starts += is_on and not self._was_on
        self._was_on = is_on
        return super().drive(power_kw, now, at_once=at_once)

    def runs(self, from_s: float, to_s: float) -> list[Step]:
        """Full power comes first where it was asked for. Expected sessions are left out."""
        if (
            hurried_kwh := max(self.state.charge_now_kwh, self.state.car.overdue_kwh)
            * self.is_plugged_in
        ):
            end_s = from_s + 3600 * hurried_kwh / self.power.rating_kw
            is_all = self.job.is_open(from_s) and hurried_kwh >= self.state.due_kwh - NOTABLE_KWH
            later = super().runs(max(end_s, self.job.closes_s if is_all else end_s), to_s)
            return [Step(from_s, end_s, hurried_kwh), *(later if self.device.has_timetable else ())]
        if not self.device.has_timetable:
            to_s = from_s if self.job is NO_JOB else min(to_s, self.job.closes_s)
        return super().runs(from_s, to_s)

    def request(self, moment: Moment) -> PowerRequest:
        """The plan's power, unless the householder or the deadline asks for more."""
        state, car, at_s, most_kw = self.state, self.state.car, moment.at_s, self.power.rating_kw
        if state.charge_now_kwh:
            return PowerRequest(most_kw, ControlReason.CHARGE_NOW, most_kw, -math.inf)
        if not self.is_plugged_in:
            return _AWAY
        if car.overdue_kwh:
            return PowerRequest(most_kw, ControlReason.OVERDUE, most_kw, MARGIN_S)
        if not self.job.is_open(at_s):
            return _WAITING if state.due_kwh > 0 else _DONE
        step = self.plan.at(at_s)
        slack_s = self.job.open_s(at_s) - 3600 * state.due_kwh / most_kw - moment.lag_s
        if step is not None and step.value < -IDLE_KW and self._can_lend(slack_s):
            return PowerRequest(
                step.value, ControlReason.SUPPLYING, lowest_kw=-self.device.discharge_kw
            )
        if state.due_kwh <= (0.0 if self.actuator.power_kw else _NOT_WORTH_A_START_KWH):
            return _DONE
        if self.is_refusing:
            return PowerRequest(
                most_kw, ControlReason.NOT_DRAWING
            )  # it stays on, for when the car wakes up
        if (
            car.job_kwh - state.due_kwh < self.device.at_once_kwh - NO_KWH
            and self.device.at_once_kwh
        ):
            return PowerRequest(most_kw, ControlReason.AT_ONCE, most_kw, min(slack_s, MARGIN_S))
        wanted_kw = most_kw if step is None else self._planned_kw(step, at_s)
        if slack_s <= MARGIN_S and not self._fits_in_later_windows(at_s):
            left_s = max(self.job.open_s(at_s) - _READY_EARLY_S - 2 * moment.lag_s, 1.0)
            needed_kw = min(max(3600 * state.due_kwh / left_s, self.power.least_kw), most_kw)
            return PowerRequest(
                max(wanted_kw, needed_kw), ControlReason.DEADLINE, needed_kw, slack_s, most_kw
            )
        reason = ControlReason.PLAN if wanted_kw else ControlReason.WAITING
        return PowerRequest(wanted_kw, reason, 0.0, slack_s, most_kw)

    def store_range_kw(self, request: PowerRequest, home: RestOfHome) -> tuple[float, float, float]:
        """It gives the home what it uses, and nothing to the grid."""
        lowest_kw = max(request.lowest_kw, -max(home.rest_kw, 0.0))
        covers_all = home.planned_kw <= IDLE_KW
        return lowest_kw, lowest_kw if covers_all else max(request.wanted_kw or 0.0, lowest_kw), 0.0

    def departs(self, moment: Moment, step: Step) -> bool:
        """Whether it is further ahead of its plan or behind it than a slot or two can mend."""
        at_s, most_kw = moment.at_s, self.power.rating_kw
        slack_s = self.job.open_s(at_s) - 3600 * self.state.due_kwh / most_kw
        if not self.is_plugged_in or self.is_refusing or slack_s <= MARGIN_S + moment.lag_s:
            return False
        if self.job is NO_JOB:
            return False
        play_s = step.end_s - step.start_s + max(self.actuator.min_on_s, self.actuator.min_off_s)
        known_kwh = self._plan_shortfalls_kwh.get("energy_kwh", 0.0)
        play_kwh = most_kw * (play_s + moment.lag_s) / 3600
        if self.reason is ControlReason.MONTHLY_PEAK:
            # A slightly higher peak chosen early costs less than a sprint at the deadline.
            play_kwh = min(play_kwh, max(self._planned_kwh(self.job, at_s) / 10, NOTABLE_KWH))
        return abs(self._behind_kwh(at_s) - known_kwh) > play_kwh

    def planning_end_s(self, at_s: float) -> float:
        """With no session there is only a day of expected ones to plan."""
        return at_s + DAY_S if self.job is NO_JOB else super().planning_end_s(at_s)

    def restated(self, horizon: Horizon, at_s: float | None) -> Parts:
        """Its known jobs, and after them the sessions that its past suggests."""
        jobs = super().restated(horizon, at_s)
        if not self.device.has_timetable:
            busy_s = self.state.closes_s if self.has_need else 0.0
            from_s = max(at_s or 0.0, horizon.start.timestamp(), busy_s)
            sessions, most_kw = self.state.car.sessions, self.power.rating_kw
            if expected := expected_charging(sessions, horizon, from_s, most_kw):
                jobs.parts.append(expected)
        return jobs

    def shortfalls(self, at_s: float) -> Iterator[ShortfallRecord]:
        """What it will lack at its deadline, even at full power or within the home's limit."""
        state, car, job = self.state, self.state.car, self.job
        if job is NO_JOB or car.is_full or (self.has_need and car.is_guess):
            return
        missing_kwh = state.due_kwh - self.power.rating_kw * job.open_s(at_s) / 3600
        cause = "too little time is left"
        if not self.is_plugged_in:
            cause = "it is not plugged in"
        elif self.is_refusing:
            cause = "it takes no power"
        elif (unplanned_kwh := self._unplanned_kwh(at_s)) > max(missing_kwh, 0.0) + NOTABLE_KWH:
            missing_kwh, cause = unplanned_kwh, "the home's import limit leaves too little room"
        if missing_kwh > NOTABLE_KWH:
            yield ShortfallRecord(self.id, job.closes_s, round(missing_kwh, 1), cause)

    def problems(self) -> Iterator[str]:
        """That it is late, or that it should be charging and is not."""
        yield from super().problems()
        car = self.state.car
        if car.overdue_kwh > NOTABLE_KWH and not car.is_guess:
            yield f"It was not ready in time, and charges on for {car.overdue_kwh:.0f} kWh more."
        elif self.is_refusing and not car.has_drawn and self.state.due_kwh > NOTABLE_KWH:
            yield "It is switched on but takes no power; is it plugged in?"

    def usual_time_s(self, at_s: float) -> float:
        """With no control it charges at full power from its arrival."""
        if not self.job.is_open(at_s):
            return at_s
        had_kwh = max(self.state.car.job_kwh - self.state.due_kwh, 0.0)
        return min(self.job.opens_s + 3600 * had_kwh / self.power.rating_kw, at_s)

    def _least_minutes(self) -> tuple[float | None, float | None]:
        # Its long runs come from the plan. Holding the relay as long would overcharge it.
        device = self.device
        pauses = device.is_on_relay or not hasattr(device.switch, "payload")
        return device.min_on_minutes, device.min_off_minutes or (_REST_MINUTES if pauses else None)

    def _planned_kw(self, step: Step, at_s: float) -> float:
        """The plan's power. What it is behind is spread over the rest, so there is no rebound."""
        power, behind_kwh = self.power, self._behind_kwh(at_s)
        if self._unplanned_kwh(at_s) > NOTABLE_KWH:
            return power.rating_kw  # the forecast left no room for it, but the meter may
        to_come_kwh = self._planned_kwh(self.job, at_s) + self._lent_kwh(at_s)
        if to_come_kwh < NO_KWH:
            if behind_kwh <= (0.0 if self.actuator.power_kw else NO_KWH):
                return 0.0
            soon_kw = behind_kwh * 3600 / (step.end_s - step.start_s)
            return min(max(soon_kw, power.least_kw, power.expected_kw or 0.0), power.rating_kw)
        if (
            -behind_kwh > max(step.value * (step.end_s - at_s) / 3600, NOTABLE_KWH)
            and not self.is_on_relay
        ):
            return 0.0  # it has had this slot's energy early
        steady_kw = step.value * (1 + behind_kwh / to_come_kwh)
        if steady_kw >= power.least_kw and not self.is_on_relay:
            return min(steady_kw, power.rating_kw)
        if self.has_minimum and step.value >= 0.99 * power.least_kw:
            return power.least_kw  # it finishes a little early, rather than pause in each slot
        if (
            self.is_on_relay
            and behind_kwh > NOTABLE_KWH
            and not self._can_catch_up_later(behind_kwh, step)
        ):
            return power.rating_kw
        if self.is_on_relay and step.value > IDLE_KW and step.end_s >= self.job.closes_s:
            return power.rating_kw  # a late start in the last slot would leave no time to give way
        return self.power.paced_kw(self.plan, step, behind_kwh, at_s)

    def _can_catch_up_later(self, behind_kwh: float, step: Step) -> bool:
        """A relay makes up for lost time by running on after its next run, if its window lasts."""
        steps = self.plan.between(step.start_s, self.job.closes_s)
        start_s = next((each.start_s for each in steps if each.value > IDLE_KW), step.start_s)
        run_s = 3600 * (behind_kwh + self._planned_kwh(self.job, start_s)) / self.power.rating_kw
        return run_s + MARGIN_S <= self.job.open_s(start_s)

    def _fits_in_later_windows(self, at_s: float) -> bool:
        later_s = sum(end - begin for begin, end in self.job.spans if begin > at_s)
        return later_s > 0 and self.state.due_kwh <= self.power.rating_kw * later_s / 3600 + NO_KWH

    def _can_lend(self, slack_s: float) -> bool:
        lent_kwh = self.state.due_kwh - self.state.car.job_kwh
        return slack_s > 2 * MARGIN_S and lent_kwh < (self.device.spare_kwh or 0.0)

    def _lent_kwh(self, at_s: float) -> float:
        return self._lent.energy_kwh(at_s, self.job.closes_s) if self.device.discharge_kw else 0.0

    def _behind_kwh(self, at_s: float) -> float:
        """What is due and not in the plan, less what a later plan can be left to do."""
        due_kwh = self.state.due_kwh
        if self.plan.end_s < self.job.closes_s:
            due_kwh = max(due_kwh - self._later_kwh(self.job, self.plan.end_s), 0.0)
        lost_kwh = self._lent_kwh(at_s) * (1 / self.device.round_trip_efficiency - 1)
        return due_kwh + lost_kwh - self._planned_kwh(self.job, at_s)

    def _unplanned_kwh(self, at_s: float) -> float:
        """What the home's import limit kept out of the plan, and is still due."""
        short_kwh = self.context.has_import_limit and self._plan_shortfalls_kwh.get("energy_kwh")
        return min(short_kwh, self._behind_kwh(at_s)) if short_kwh else 0.0

    def _later_kwh(self, job: TimedJob, end_s: float) -> float:
        later_s = job.later_s(end_s)
        later_kwh = SHARE_LEFT_FOR_LATER * self.power.rating_kw * later_s / 3600
        if job.energy_kwh is not None and later_s:
            # A stay of several days takes its part of each day's cheap hours.
            later_kwh = min(later_kwh, job.energy_kwh * later_s / job.open_s(job.opens_s))
        return later_kwh

    def _to_plan(
        self, job: TimedJob, before_kwh: float, horizon: Horizon, at_s: float | None
    ) -> WiredCar | None:
        device, state, car = self.device, self.state, self.state.car
        update = self._as_switched(horizon, at_s if job.closes_s == state.closes_s else None)
        due_kwh = job_kwh = device.energy_kwh if job.energy_kwh is None else job.energy_kwh
        if job.closes_s == state.closes_s:
            has_left = not self.is_plugged_in and car.has_come and len(job.spans) == 1
            if car.is_full or has_left:
                return None
            due_kwh, job_kwh = state.due_kwh, car.job_kwh
        had_kwh = job_kwh - due_kwh + before_kwh
        due_kwh -= before_kwh + self._later_kwh(job, horizon.end.timestamp())
        if due_kwh < NO_KWH and not device.discharge_kw:
            return None
        least_kw = (
            self.power.least_kw if self.has_minimum else min(device.min_kw, self.power.rating_kw)
        )
        if (
            self.is_on_relay
            and car.starts
            and job.closes_s == state.closes_s
            and device.min_on_minutes is None
        ):
            run_minutes = 60 * due_kwh / self.power.rating_kw / max(_MOST_STARTS - car.starts, 1)
            update.setdefault("min_on_minutes", max(run_minutes, device.usual_on_minutes))
        update |= {"energy_kwh": max(due_kwh, 0.0) + had_kwh, "delivered_kwh": had_kwh}
        return device.model_copy(update=update | {"min_kw": least_kw})
