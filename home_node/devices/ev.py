"""An electric vehicle."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from home_node.devices.base import States
from home_node.devices.parts.charging import Charging
from home_node.devices.relay import Switchable
from home_node.devices.simulation import Draw, SimulatedDevice, SimulatedJobs
from home_node.devices.state import DeviceState
from home_node.devices.windows import DatedTime, Job, Scheduled, Span, touching
from home_node.optimisation.model import Model
from home_node.optimisation.program import TOLERANCE
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon, instant_of
from protocol.settings import MAX_MAGNITUDE, NonNegative, Positive, Settings

MAX_SESSIONS = 10_000


class PlannedSession(Settings):
    """A stay at home between two dated times, with a need of its own."""

    opens: DatedTime = Field(alias="from")
    closes: DatedTime = Field(alias="by")
    energy_kwh: NonNegative


class ElectricVehicle(Scheduled, Switchable):
    """Draws `energy_kwh` from the home's supply inside its window, less `delivered_kwh`.

    It charges at c[t] = 0 or min_kw <= c[t] <= max_kw, for the part of the slot that lies in the
    window. It may instead give d[t] <= discharge_kw to the home, but not while the home exports.
    level[t] = level[t-1] + h * (c[t] - d[t] / round_trip_efficiency) starts at `delivered_kwh`,
    stays above -spare_kwh and ends at `energy_kwh`. It takes the first `at_once_kwh` at full power.
    """

    usual_on_minutes: ClassVar[float] = 60.0

    kind: str = "ev"
    energy_kwh: NonNegative
    max_kw: Positive
    min_kw: NonNegative = 0.0
    delivered_kwh: float = Field(default=0.0, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)
    delay_cost_per_kwh_hour: NonNegative = 0.0
    discharge_kw: NonNegative = 0.0
    spare_kwh: NonNegative | None = None  # how far it may fall below the charge that it came with
    round_trip_efficiency: float = Field(default=0.85, ge=0.01, le=1)
    wear_per_kwh: NonNegative = 0.0  # on what it gives to the home
    at_once_kwh: NonNegative = 0.0
    sessions: list[PlannedSession] | None = Field(default=None, max_length=MAX_SESSIONS)

    @model_validator(mode="before")
    @classmethod
    def _sessions_have_the_needs(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("sessions") is None:
            return table
        for key in ("from", "by", "energy_kwh", "days", "repeat"):
            if table.get(key):
                raise ValueError(f"sessions and {key} are both given; each session has its own")
        return {"energy_kwh": 0.0} | table

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw; lower it or raise max_kw")
        if self.discharge_kw and self.spare_kwh is None:
            raise ValueError(
                "discharge_kw needs spare_kwh; say how much the car may lend of the charge that "
                "it came with"
            )
        if self.discharge_kw and self.relay:
            raise ValueError("a relay cannot discharge a car; remove relay or discharge_kw")
        if (self.min_on_minutes or self.min_off_minutes) and not (self.relay or self.min_kw):
            raise ValueError(
                "least run and rest times need a least power; add min_kw, or relay = true"
            )
        if self.at_once_kwh > self.energy_kwh > 0:
            raise ValueError("at_once_kwh is a part of energy_kwh; lower it or raise energy_kwh")
        return self

    @property
    def least_kw(self) -> float:
        """The least that it draws while it charges."""
        return self.max_kw if self.relay else self.min_kw

    @property
    def carried_shortfalls(self) -> tuple[str, ...]:
        """What it misses is added to its next job, if it has one every day."""
        return () if self.sessions is not None or self.is_dated else ("energy_kwh",)

    @classmethod
    def drawn(cls, draw: Draw) -> dict[str, Any]:
        return {
            "energy_kwh": draw.between(6, 20),
            "max_kw": draw.among(3.7, 7.0, 7.0, 11.0),
            "from": draw.clock(17, 20),
            "by": draw.clock(6, 8),
        }

    def jobs(self, timezone: str, after: datetime) -> Iterator[Job]:
        if self.sessions is None:
            yield from super().jobs(timezone, after)
            return
        stays = sorted(
            (instant_of(each.opens, timezone), instant_of(each.closes, timezone), each.energy_kwh)
            for each in self.sessions
        )
        for number, (opens, closes, energy_kwh) in enumerate(stays):
            if opens > closes or (number and opens < stays[number - 1][1]):
                raise InputError(
                    f"the session from {opens:%Y-%m-%d %H:%M} UTC ends before it begins, or "
                    "overlaps another; correct its times"
                )
            if closes > after:
                yield Job(((opens, closes),), energy_kwh)

    def jobs_in(self, horizon: Horizon) -> list[Job]:
        if self.sessions is None:
            return super().jobs_in(horizon)
        return touching(self.jobs(horizon.timezone, horizon.start), horizon)

    def within(self, spans: Iterable[Span]) -> Self:
        return super().within(spans).model_copy(update={"sessions": None})

    def need_kwh(self, job: Job) -> float:
        """The energy that a job asks for."""
        return self.energy_kwh if job.energy_kwh is None else job.energy_kwh

    def restated(self, state: DeviceState) -> Self:
        return self._with(delivered_kwh=state.delivered_kwh)._switched_as(state)

    def chargings(self, horizon: Horizon) -> list[Charging]:
        """Its jobs laid on a horizon, less any that can be left to a later one."""
        jobs = self.jobs_in(horizon)
        laid = [Charging.of(self, horizon, job, is_first=job is jobs[0]) for job in jobs]
        return [
            each for each, job in zip(laid, jobs, strict=True) if each.due_kwh or not job.runs_on
        ]

    def stranded_kwh(self, horizon: Horizon) -> float:
        """What it is still owed, if it has no job in this horizon in which to get it."""
        is_owed = self.delivered_kwh < 0 and self.carried_shortfalls
        return -self.delivered_kwh if is_owed and not self.jobs_in(horizon) else 0.0

    def build(self, model: Model) -> None:
        self._note_jobs(model)
        if self.spare_kwh and "discharge_kw" not in self.model_fields_set:
            model.note("spare_kwh has no effect without discharge_kw")
        for charging in self.chargings(model.horizon):
            charging.build(model)
        if owed_kwh := self.stranded_kwh(model.horizon):
            model.wish("energy_kwh", model.variables(1, upper=0.0), at_least=owed_kwh)

    def end_state(
        self,
        horizon: Horizon,
        power_kw: Floats,
        states: States,
        shortfalls_kwh: Mapping[str, float],
    ) -> DeviceState:
        """It is still owed what it missed, and an open job keeps what it has had."""
        jobs, missed_kwh = self.jobs_in(horizon), shortfalls_kwh.get("energy_kwh", 0.0)
        had_kwh = 0.0 if jobs or self.carried_shortfalls else self.delivered_kwh
        if jobs and jobs[-1].runs_on:
            last = Charging.of(self, horizon, jobs[-1], is_first=len(jobs) == 1)
            got_kwh = horizon.slot_hours * float(self._stored_kw(power_kw[last.slots]).sum())
            had_kwh = last.delivered_kwh + got_kwh
            missed_kwh = max(missed_kwh - max(last.due_kwh - got_kwh, 0.0), 0.0)
        owed_kwh = missed_kwh if self.carried_shortfalls else 0.0
        state = DeviceState(delivered_kwh=had_kwh - owed_kwh)
        return self._with_switching(state, horizon, power_kw)

    def carried_out(
        self, horizon: Horizon, planned_kw: Floats, rest_kw: Floats
    ) -> tuple[Floats, float]:
        """It gives no more than the home really uses, and so is full sooner than planned."""
        if not self.discharge_kw:
            return planned_kw, 0.0
        hours, power_kw = horizon.slot_hours, np.maximum(planned_kw, np.minimum(-rest_kw, 0))
        for number, job in enumerate(self.jobs_in(horizon)):
            room_kwh = max(self.need_kwh(job) - self.delivered_kwh * (number == 0), 0.0)
            for slot in np.flatnonzero(job.shares(horizon)):
                power_kw[slot] = min(power_kw[slot], max(room_kwh, 0) / hours)
                room_kwh -= hours * float(self._stored_kw(power_kw[slot]))
        kept_kw = np.minimum(power_kw, 0) - np.minimum(planned_kw, 0)
        return power_kw, -self.wear_per_kwh * hours * float(kept_kw.sum())

    def simulated(self, horizon: Horizon) -> SimulatedDevice[Any]:
        return SimulatedCar(self, horizon)

    def _stored_kw(self, power_kw: Floats) -> Floats:
        return np.where(power_kw > 0, power_kw, power_kw / self.round_trip_efficiency)


class SimulatedCar(SimulatedJobs[ElectricVehicle]):
    """It takes what it is offered while it is at home, until it has what it came for."""

    def __init__(self, device: ElectricVehicle, horizon: Horizon) -> None:
        super().__init__(device, horizon)
        self._credit_kwh = device.delivered_kwh  # for the next job; negative if it is owed more
        self._most_due_kwh = self._waited_hours = 0.0
        self._is_plugged_in = False

    @property
    def missed_kwh(self) -> float:
        return self._lost_kwh + max(-self._credit_kwh, 0.0)

    def step(
        self,
        at_s: float,
        seconds: float,
        command_kw: float | None,
        rest_kw: float = 0.0,
        cool: bool | None = None,
    ) -> float:
        car, energy_kwh = self.device, 0.0
        if span := self._span_at(at_s, at_s + seconds):
            hours = (min(at_s + seconds, span[1]) - max(at_s, span[0])) / 3600
            power_kw = car.max_kw if command_kw is None else min(command_kw, car.max_kw)
            if power_kw > 0 and power_kw >= car.min_kw - TOLERANCE:
                energy_kwh = min(power_kw * hours, self.due_kwh)
                self.due_kwh -= energy_kwh
                self.own_cost += car.delay_cost_per_kwh_hour * energy_kwh * self._waited_hours
            elif power_kw < 0:
                spare_kwh = (self._most_due_kwh - self.due_kwh) * car.round_trip_efficiency
                given_kw = min(-power_kw, car.discharge_kw, max(rest_kw, 0.0))
                energy_kwh = -max(min(given_kw * hours, spare_kwh), 0.0)
                self.due_kwh -= energy_kwh / car.round_trip_efficiency
                self.own_cost -= car.wear_per_kwh * energy_kwh
            self._waited_hours += hours
        self._switched(energy_kwh > 0)
        self._is_plugged_in = span is not None and span[1] > at_s + seconds
        self._pass(at_s + seconds)
        return energy_kwh * 3600 / seconds

    def sensors(self) -> dict[str, float]:
        return {"plugged_in": float(self._is_plugged_in)}

    def _open(self, job: Job) -> None:
        need_kwh = self.device.need_kwh(job)
        self.due_kwh, self._credit_kwh = max(need_kwh - self._credit_kwh, 0.0), 0.0
        self._most_due_kwh, self._waited_hours = need_kwh + (self.device.spare_kwh or 0.0), 0.0

    def _close(self) -> None:
        if self.device.carried_shortfalls:
            self._credit_kwh = -self.due_kwh
        else:
            self._lost_kwh += self.due_kwh
        self.due_kwh = 0.0
