"""When each car of a population is plugged in: as a user in a file was, or as drawn."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.behaviour.ev_sessions import ChargingSession, SessionTable
from gridparley.formatting import counted
from protocol.horizon import Horizon, instant_of

_DAY_S, _WEEK = 86400, timedelta(weeks=1)
_LONGEST_STAY = timedelta(days=14)  # a longer one is cut short
_REGULAR_WEEKS = 4  # a regular user has charged for so long, once a week or more


class CarSessions(ABC):
    """The sessions of the population's cars. They do not depend on which span is asked for."""

    def __init__(self, first: Horizon, seed: int) -> None:
        self.notes: list[str] = []
        self._zone, self._seed = ZoneInfo(first.timezone), seed
        self._start_s = first.start.timestamp()

    def between(self, car: int, from_s: float, to_s: float) -> list[ChargingSession]:
        """The sessions of the car with this number that touch a span, in seconds since 1970.

        One that is open when the run starts has had its share of the energy by then.
        """
        first = self._clock(from_s).date() - _LONGEST_STAY
        stays = sorted(self._stays(car, first, self._clock(to_s).date() + _LONGEST_STAY))
        sessions = []
        for stay, following in pairwise([*stays, ChargingSession(math.inf, math.inf, 0.0)]):
            latest_s = min(following.start_s, stay.start_s + _LONGEST_STAY.total_seconds())
            end_s = min(stay.end_s, latest_s)
            start_s = self._start_s if stay.start_s < self._start_s < end_s else stay.start_s
            if start_s < min(end_s, to_s) and from_s < end_s:
                share = (end_s - start_s) / (stay.end_s - stay.start_s)
                sessions.append(ChargingSession(start_s, end_s, round(share * stay.energy_kwh, 3)))
        return sessions

    @abstractmethod
    def _stays(self, car: int, first: date, last: date) -> Iterator[ChargingSession]:
        """At least the sessions that begin on these days. They may overlap."""

    def _clock(self, at_s: float) -> datetime:
        return datetime.fromtimestamp(at_s, self._zone).replace(tzinfo=None)

    def _instant_s(self, clock: datetime) -> float:
        return instant_of(clock, self._zone.key).timestamp()


class RecordedSessions(CarSessions):
    """Each car lives one user's sessions, on their own dates if the file has the run's first day.

    Otherwise a drawn week of that user stands for the first, with its weekdays and clock times,
    and after the user's last week comes the first again.
    """

    def __init__(self, table: SessionTable, path: Path, first: Horizon, seed: int) -> None:
        super().__init__(first, seed)
        users = list(table.by_user.values())
        present = [
            own
            for own in users
            if own[0].start_s - 7 * _DAY_S < self._start_s < own[-1].end_s + _DAY_S
        ]
        regular = [own for own in users if _REGULAR_WEEKS <= len(self._weeks(own)) <= len(own)]
        self._keeps_dates = bool(present)
        self._users = present or regular or users
        self._order = np.random.default_rng((seed, 4)).permutation(len(self._users))
        whose = counted(self._users, "user" if present or not regular else "regular user")
        moved = "" if present else ", moved by whole weeks"
        note = " ".join([*table.notes, f"The cars take the sessions of its {whose}{moved}"])
        self.notes.append(f"{path.name}: {note}")

    def _stays(self, car: int, first: date, last: date) -> Iterator[ChargingSession]:
        own = self._users[self._order[car % len(self._users)]]
        if self._keeps_dates:
            yield from own
            return
        weeks, run_week = self._weeks(own), _week_of(self._clock(self._start_s).date())
        drawn = int(np.random.default_rng((self._seed, 5, car)).integers(len(weeks)))
        by_week: dict[int, list[ChargingSession]] = {}
        for session in own:
            by_week.setdefault(_week_of(self._clock(session.start_s).date()), []).append(session)
        for week in range(_week_of(first), _week_of(last) + 1):
            source = weeks[(drawn + week - run_week) % len(weeks)]
            for session in by_week.get(source, ()):
                start_s, end_s = (
                    self._instant_s(self._clock(at_s) + (week - source) * _WEEK)
                    for at_s in session[:2]
                )
                yield ChargingSession(start_s, end_s, session.energy_kwh)

    def _weeks(self, own: list[ChargingSession]) -> range:
        first, last = (_week_of(self._clock(each.start_s).date()) for each in (own[0], own[-1]))
        return range(first, last + 1)


class DrawnSessions(CarSessions):
    """Sessions like those of the private chargers in Sørensen et al.'s data from Trondheim.

    See "Residential electric vehicle charging datasets from apartment buildings". Drivers differ in
    how often they charge and how much. A later arrival is more likely to stay the night.
    """

    def _stays(self, car: int, first: date, last: date) -> Iterator[ChargingSession]:
        driver = np.random.default_rng((self._seed, 6, car))
        per_day = driver.lognormal(math.log(4.1 / 7), 0.55)
        usual_kwh = driver.lognormal(math.log(10.5), 0.4) * (per_day / 0.6) ** -0.4
        for day in range(first.toordinal(), last.toordinal() + 1):
            rng = np.random.default_rng((self._seed, 7, car, day))
            midnight = datetime.combine(date.fromordinal(day), time())
            for _ in range(min(int(per_day + rng.random()), 3)):
                # After work, in the evening, or at any time of the day.
                mean, spread = ((16.2, 1.0), (19.8, 1.9), (13.5, 4.5))[
                    rng.choice(3, p=(0.33, 0.43, 0.24))
                ]
                arrives = rng.normal(mean, spread) % 24
                if rng.random() < np.interp(
                    arrives, (4, 10, 13, 20, 23), (0.03, 0.2, 0.4, 0.8, 0.97)
                ):
                    extra_days = rng.choice(3, p=(0.9, 0.07, 0.03))
                    leaves = 24 * (1 + extra_days) + 6.4 + min(rng.lognormal(0.75, 1.1), 14)
                else:
                    leaves = arrives + min(rng.lognormal(0.75, 0.9), 12)
                start_s, end_s = (
                    self._instant_s(midnight + timedelta(minutes=math.ceil(60 * hour)))
                    for hour in (arrives, leaves)
                )
                energy_kwh = min(rng.lognormal(math.log(usual_kwh), 0.65), 3.6 * (leaves - arrives))
                yield ChargingSession(start_s, end_s, min(energy_kwh, 70))


def _week_of(day: date) -> int:
    """Weeks begin on a Monday, as the first day of the calendar was one."""
    return (day.toordinal() - 1) // 7
