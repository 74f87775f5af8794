"""A car's books: what it is due by when, and what becomes of energy that it misses.

The rules:
- The householder's own need takes the place of the daily job.
- A car that misses its deadline charges on until it has had the rest, is full or leaves.
- What it then still lacks of a daily job is added to its next one, as in `--control plan`. That
  does not hold for a car that was full or never came, or one that tells its level.
"""

import logging
from collections.abc import Iterator

from home_node.drivers.switches.sensors import Energy, Level, Sensor
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.car.sessions import (
    LONGEST_NEED_S,
    MOST_NEED_KWH,
    MOST_SESSIONS,
    REMEMBERED_S,
    likely_need,
)
from home_node.ems.controllers.car.wiring import CarLevel, SessionSensor, WiredCar
from home_node.ems.controllers.request import NOTABLE_KWH
from home_node.ems.controllers.windowed import NO_JOB, TimedJob, WindowedController
from home_node.ems.state.model import CarSession, ControllerState
from protocol.common.errors import InputError
from protocol.node import Packet

_REFUSAL_S = 600.0  # a car that is offered power and takes none for this long is full or absent
_STANDBY_KW = 0.1
_log = logging.getLogger("gridparley.home")


class CarJobs(WindowedController[WiredCar]):
    """The half of a car's controller that counts. `EvController` is the half that decides."""

    def __init__(self, device: WiredCar, state: ControllerState, context: ControlContext) -> None:
        super().__init__(device, device.max_kw, state, context)
        self.is_plugged_in = device.has_timetable or bool(
            state.car.plugged_at_s
        )  # until it is heard
        self._level = CarLevel(state, device.charging_efficiency)
        self._refused_s = 0.0
        self._unheard_need: tuple[float, float] | None = None  # it waits for the clock
        car = state.car
        if car.setting_kwh not in (None, device.energy_kwh) and self._follows_setting:
            more_kwh = device.energy_kwh - (car.setting_kwh or 0.0)
            state.due_kwh = max(state.due_kwh + more_kwh, 0.0)
            car.job_kwh, self.news = max(car.job_kwh + more_kwh, 0.0), "settings"
        car.setting_kwh = device.energy_kwh
        car.job_kwh = car.job_kwh or max(device.energy_kwh, state.due_kwh)
        self._follow_level()  # its target may have been changed

    @property
    def is_charging_now(self) -> bool:
        """Whether the householder has asked for full power."""
        return self.state.charge_now_kwh > 0

    @property
    def has_need(self) -> bool:
        """Whether its present job is one that the householder or the car asked for."""
        need = self.state.car.need
        return need is not None and need.end_s == self.state.closes_s

    @property
    def is_refusing(self) -> bool:
        """Whether it has long been offered power and has taken none."""
        return self._refused_s >= _REFUSAL_S

    def charge_now(self, on: bool) -> None:
        """Start or end full power, for what it lacks or else for one night's energy."""
        state = self.state
        if on and not self.is_charging_now:
            usual_kwh = self.device.energy_kwh or 8 * self.power.rating_kw
            state.charge_now_kwh = self._lacking_kwh or state.due_kwh or usual_kwh
            state.charge_now_left_s = 2 * 3600 * state.charge_now_kwh / self.power.rating_kw
            state.switch.override_left_s = 0.0
        elif not on:
            state.charge_now_kwh = 0.0

    def need(self, energy_kwh: float, by_s: float) -> None:
        """Charge `energy_kwh` from now until `by_s`. Raises InputError if that makes no sense."""
        if self.at_s is None:
            raise InputError("The home's clock has not been set yet; try again in a few minutes.")
        if not 0 <= energy_kwh <= MOST_NEED_KWH:
            raise InputError(f"The energy must be from 0 to {MOST_NEED_KWH:g} kWh.")
        if not self.at_s < by_s <= self.at_s + LONGEST_NEED_S:
            raise InputError("The time must lie in the next 30 days.")
        self._take_need(CarSession(self.at_s, by_s, energy_kwh), is_guess=False)

    def cancel_need(self) -> None:
        """Go back to the daily job. What the car has had for the need counts towards it."""
        if self.has_need and self.at_s is not None:
            had_kwh = self.state.car.job_kwh - self.state.due_kwh
            self.state.car.need, self.state.due_kwh, self.state.closes_s = None, 0.0, -1.0
            self._choose_job(self.at_s)
            if self.job.is_open(self.at_s) and self.state.level is None:
                self.state.due_kwh = max(self.state.due_kwh - had_kwh, 0.0)
            self.news = "wish"

    def remember_session(self, start_s: float, end_s: float, energy_kwh: float) -> None:
        """Add a past stay, from which later ones are expected."""
        car = self.state.car
        if end_s > start_s and energy_kwh > NOTABLE_KWH:
            recent = [each for each in car.sessions if each.start_s > end_s - REMEMBERED_S]
            car.sessions = sorted([*recent, CarSession(start_s, end_s, energy_kwh)])[
                -MOST_SESSIONS:
            ]

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """Take in its power, its cable, its level or its charger's total."""
        super().sense(key, value, is_live=is_live)
        if key == "plugged_in":
            self._plug(bool(value))
        elif key == "power" and is_live and value > 5 * _STANDBY_KW and self.measured_kw:
            self._plug(True)  # whatever the cable's sensor last said
        elif key == "level" and self._level.report(value, is_live=is_live):
            self._follow_level()
        elif key == "energy" and is_live and value != self.state.car.total_kwh:
            self._correct_by_total(value)

    def _correct_by_total(self, total_kwh: float) -> None:
        """The charger's own meter also has what the car took while the home was down."""
        car = self.state.car
        rise_kwh = -1.0 if car.total_kwh is None else total_kwh - car.total_kwh
        missed_kwh = rise_kwh - car.counted_kwh
        # A job that is done is not opened again for a rounding of the total.
        is_rounding = not self.state.due_kwh and abs(missed_kwh) < NOTABLE_KWH
        if rise_kwh > 0 and missed_kwh <= 24 * self.device.max_kw and not is_rounding:
            self._deliver(missed_kwh, 0.0)
        car.total_kwh, car.counted_kwh = total_kwh, 0.0

    def _read(self, sensor: Sensor, packet: Packet) -> float | None:
        capacity_kwh = self.device.capacity_kwh
        if isinstance(sensor, Level):
            return sensor.read_kwh(packet, capacity_kwh) if capacity_kwh else None
        if isinstance(sensor, Energy):
            return sensor.read_kwh(packet)
        if isinstance(sensor, SessionSensor):
            self._hear_need(sensor.read_need(packet, self.context.timezone))
        return super()._read(sensor, packet)

    def _hear_need(self, said: tuple[float, float] | None) -> None:
        self._unheard_need = said if self.at_s is None else None
        if said is not None and said != self.state.car.said and self.at_s is not None:
            try:
                self.need(*said)
                self.state.car.said = said  # said again, it would be charged again
            except InputError as error:
                _log.warning("%s: its session is not used. %s", self.id, error)

    @property
    def _follows_setting(self) -> bool:
        return self.state.level is None and not self.has_need and self.state.closes_s > 0

    @property
    def _lacking_kwh(self) -> float | None:
        """What it must draw to reach its target, if its level is known."""
        device, level_kwh = self.device, self.state.level
        if level_kwh is None or device.capacity_kwh is None:
            return None
        room_kwh = device.capacity_kwh * device.target_percent / 100 - level_kwh
        return max(room_kwh, 0.0) / device.charging_efficiency

    def _follow_level(self) -> None:
        state, car, lacking_kwh = self.state, self.state.car, self._lacking_kwh
        if lacking_kwh is None or (self.has_need and not car.is_guess):
            return
        car.overdue_kwh = min(car.overdue_kwh, lacking_kwh)
        more_kwh = lacking_kwh - car.overdue_kwh - state.due_kwh
        state.due_kwh, car.job_kwh = state.due_kwh + more_kwh, max(car.job_kwh + more_kwh, 0.0)
        if abs(more_kwh) > self.power.rating_kw / 2:
            self.news = "wish"

    def _take_need(self, need: CarSession, *, is_guess: bool) -> None:
        state, car = self.state, self.state.car
        car.need, car.is_guess, car.overdue_kwh = need, is_guess, 0.0
        state.due_kwh, state.closes_s = 0.0, -1.0  # the job that it replaces is not missed
        self._choose_job(need.start_s)
        self.news = self.news or "wish"

    def _plug(self, is_in: bool) -> None:
        car, at_s = self.state.car, self.at_s
        if is_in == self.is_plugged_in:
            return
        self.is_plugged_in, self._refused_s, car.is_full = is_in, 0.0, False
        if is_in:
            # A car with a timetable is in the plan already, unless it comes late.
            if not self.device.has_timetable or (at_s or 0.0) > self.job.opens_s + 900:
                self.news = "car_arrived"
            return
        self.charge_now(False)
        self._end_overdue()
        had_level = self.state.level is not None
        self._level.outdate(has_left=True)
        if self.state.due_kwh > NOTABLE_KWH and at_s is not None and self.job.is_open(at_s):
            self.news = "car_left"
        elif had_level and not self.has_need and self.job is not NO_JOB:
            # Until its level is heard again, it is due what a day's driving usually takes.
            self.state.due_kwh = car.job_kwh = max(self.state.due_kwh, self.device.energy_kwh)
        self._note_stay()

    def _note_stay(self) -> None:
        """Begin or end the session of a car that has no timetable."""
        car, at_s = self.state.car, self.at_s
        if (
            self.device.has_timetable
            or at_s is None
            or self.is_plugged_in == bool(car.plugged_at_s)
        ):
            return
        if not self.is_plugged_in:
            self.remember_session(car.plugged_at_s, at_s, car.stay_kwh)
            car.need, car.plugged_at_s, self.state.due_kwh = None, 0.0, 0.0
            self._choose_job(at_s)
            return
        car.plugged_at_s, car.stay_kwh = at_s, 0.0
        if not self.has_need:
            need = likely_need(car.sessions, at_s, self._lacking_kwh, self.power.rating_kw)
            self._take_need(need, is_guess=True)

    def _end_overdue(self) -> None:
        car = self.state.car
        if car.owes_overdue and not car.is_full:
            self.state.due_kwh += car.overdue_kwh
            car.job_kwh += car.overdue_kwh
        car.overdue_kwh = 0.0

    def _jobs(self, after_s: float) -> Iterator[TimedJob]:
        need = self.state.car.need
        if need is not None and need.end_s > after_s:
            yield TimedJob(((need.start_s, need.end_s),), need.start_s, need.end_s, need.energy_kwh)
        for job in super()._jobs(after_s) if self.device.has_timetable else ():
            if need is None or job.opens_s >= need.end_s:
                yield job
            elif job.open_s(need.end_s) > job.open_s(job.opens_s) / 2:
                # A need for this afternoon leaves the night's job standing.
                spans = tuple(job.cut(need.end_s, job.closes_s))
                yield job._replace(spans=spans, opens_s=spans[0][0])

    def _begin_job(self, *, follows_another: bool) -> None:
        state, car = self.state, self.state.car
        missed_kwh = state.due_kwh if state.due_kwh > NOTABLE_KWH and not car.is_full else 0.0
        has_ended = 0 < state.closes_s <= (self.at_s or 0.0) < state.closes_s + 12 * 3600
        if missed_kwh and has_ended:
            _log.warning("%s: its window closed with %.1f kWh still due", self.id, missed_kwh)
        if missed_kwh and has_ended and (car.has_drawn or not self.is_refusing) and car.has_come:
            car.overdue_kwh, car.owes_overdue = missed_kwh, not self.has_need
        elif follows_another and "plugged_in" not in self._sensors:
            self._level.outdate(has_left=False)  # last night's says nothing of the day's driving
        # A job that takes over from one in progress, as after a new `by`, counts what that had.
        at_s = self.at_s or 0.0
        takes_over = state.closes_s > at_s and self.job.is_open(at_s) and not follows_another
        had_kwh = max(car.job_kwh - state.due_kwh, 0.0) * takes_over
        is_need = car.need is not None and car.need.end_s == self.job.closes_s
        due_kwh = self.device.energy_kwh if self.job.energy_kwh is None else self.job.energy_kwh
        if (
            (lacking_kwh := self._lacking_kwh) is not None
            and not is_need
            and self.job is not NO_JOB
        ):
            due_kwh, had_kwh = max(lacking_kwh - car.overdue_kwh, 0.0), 0.0
        state.due_kwh, car.job_kwh, car.starts = max(due_kwh - had_kwh, 0.0), due_kwh, 0
        car.has_come = car.has_drawn = car.is_full = False
        if not (follows_another or takes_over):
            car.total_kwh = None  # what it took while the home was down may be of an earlier job
        self._refused_s = 0.0
        if not self.is_plugged_in:
            self._end_overdue()

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        state, car, seconds = self.state, self.state.car, moment.elapsed_s
        if state.charge_now_kwh:
            state.charge_now_left_s = max(state.charge_now_left_s - seconds, 0.0)
            self.charge_now(state.charge_now_left_s > 0)
        car.counted_kwh += energy_kwh
        self._deliver(energy_kwh, seconds)
        if seconds:  # not at the instant of plugging in, when its need may be on the way
            self._note_stay()
            self._hear_need(self._unheard_need)
        if not (self.is_plugged_in and moment.is_trusted and seconds):
            return
        is_open = self.job.is_open(moment.at_s)
        if 3600 * abs(energy_kwh) > _STANDBY_KW * seconds:
            if self.is_refusing:
                self.news = "car_arrived"
            self._refused_s, car.is_full = 0.0, False
            car.has_drawn |= is_open and self.power.since_change_s > 120
        elif self.actuator.power_kw:
            self._refused_s += seconds
            car.is_full = car.has_drawn and self.is_refusing
        car.has_come |= is_open
        if car.overdue_kwh and (is_open or self.is_refusing):
            car.owes_overdue &= is_open
            self._end_overdue()

    def _deliver(self, energy_kwh: float, seconds: float) -> None:
        """Book energy that the car drew. It is negative for a discharge or a correction."""
        state, car = self.state, self.state.car
        if seconds and energy_kwh < 0:
            energy_kwh = (
                energy_kwh / self.device.round_trip_efficiency * bool(self.device.discharge_kw)
            )
        self._level.count(energy_kwh, seconds, is_measured=self.measured_kw is not None)
        if not energy_kwh:
            return
        car.stay_kwh += energy_kwh
        if state.charge_now_kwh:
            state.charge_now_kwh = max(state.charge_now_kwh - energy_kwh, 0.0)
        if car.overdue_kwh:
            car.overdue_kwh = max(car.overdue_kwh - energy_kwh, 0.0)
        # Without a level, a charge by day was for driving, and takes nothing from the night's.
        elif state.level is not None or (
            self.at_s is not None and self.job.is_open(self.at_s - seconds)
        ):
            state.due_kwh = max(state.due_kwh - energy_kwh, 0.0)
