"""When the utility negotiates, by the local clock, and which slots each negotiation plans."""

import math
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from protocol.horizon import Horizon, instant_of


@dataclass(frozen=True)
class Timetable:
    """A clock time that occurs twice counts once, and one that is skipped moves to the next."""

    timezone: str
    daily_at: time  # when the plan is extended by a day
    again_at: tuple[time, ...] = ()
    until: time = time(0)
    slot_minutes: int = 15

    def last_due(self, now: datetime) -> datetime:
        """The latest time in the timetable, up to and including `now`."""
        return max(at for at in self._around(now, self.daily_at, *self.again_at) if at <= now)

    def next_due(self, now: datetime) -> datetime:
        """The first time in the timetable after `now`."""
        return min(at for at in self._around(now, self.daily_at, *self.again_at) if at > now)

    def last_daily(self, now: datetime) -> datetime:
        """The latest `daily_at`, up to and including `now`."""
        return max(at for at in self._around(now, self.daily_at) if at <= now)

    def horizon(self, now: datetime) -> Horizon:
        """The slots whose prices should be out.

        They run from the one in progress to the first `until` that leaves no gap before the next
        daily negotiation.
        """
        next_daily = min(at for at in self._around(now, self.daily_at) if at > now)
        end = min(at for at in self._around(next_daily, self.until) if at >= next_daily)
        slot = timedelta(minutes=self.slot_minutes)
        slots = -((now - end) // slot)
        return Horizon(
            start=end - slots * slot,
            slot_minutes=self.slot_minutes,
            slots=slots,
            timezone=self.timezone,
        )

    def outlook(self, now: datetime) -> Horizon:
        """The slots to plan: those, and at least a day by the clock.

        A car that is due tomorrow morning must not be made to finish by midnight.
        """
        horizon = self.horizon(now)
        start = horizon.start.astimezone(ZoneInfo(self.timezone)).replace(tzinfo=None, fold=0)
        day_later = instant_of(start + timedelta(days=1), self.timezone)
        slots = max(horizon.slots, math.ceil(horizon.position(day_later)))
        return horizon.model_copy(update={"slots": slots})

    def _around(self, instant: datetime, *clock_times: time) -> tuple[datetime, ...]:
        day = instant.astimezone(ZoneInfo(self.timezone)).date()
        return _instants_around(day, clock_times, self.timezone)


@lru_cache(maxsize=16)  # the scheduler asks for the same few on every beat
def _instants_around(day: date, clocks: tuple[time, ...], timezone: str) -> tuple[datetime, ...]:
    return tuple(
        instant_of(datetime.combine(day + timedelta(days=shift), clock), timezone)
        for shift in (-1, 0, 1, 2)
        for clock in clocks
    )


def local(instant: datetime, timezone: str) -> str:
    """An instant as a date and a clock time in this zone, for messages."""
    return f"{instant.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M %Z}"


def span(horizon: Horizon) -> str:
    """A horizon's slots, start and end, for messages."""
    start, end = (local(at, horizon.timezone) for at in (horizon.start, horizon.end))
    return f"{horizon.slots} slots from {start} to {end}"
