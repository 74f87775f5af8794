"""Slots are equal spans between UTC instants; clock times matter only at the edges."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field

from protocol.common.arrays import Floats, Ints

MAX_SLOTS = 2016  # a week of five-minute slots


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone; use a name such as 'Europe/Berlin'") from None
    return name


def _in_utc(instant: datetime) -> datetime:
    if not 1970 <= instant.year <= 2200:
        raise ValueError("the year must be from 1970 to 2200")
    return instant.astimezone(UTC)


ZoneName = Annotated[str, Field(max_length=64), AfterValidator(_known_zone)]
Instant = Annotated[AwareDatetime, AfterValidator(_in_utc)]


def instant_of(clock_time: datetime, timezone: str) -> datetime:
    """The UTC instant of a clock time.

    A time that occurs twice is taken the first time. One that the clocks skip moves to the first
    time that exists.
    """
    if clock_time.tzinfo is not None:
        return clock_time.astimezone(UTC)
    zone = ZoneInfo(timezone)
    while True:
        instant = clock_time.replace(tzinfo=zone).astimezone(UTC)
        if instant.astimezone(zone).replace(tzinfo=None) == clock_time:
            return instant
        clock_time = clock_time.replace(second=0, microsecond=0) + timedelta(minutes=1)


class Horizon(BaseModel):
    """The slots that a negotiation plans."""

    model_config = ConfigDict(frozen=True)

    start: Instant
    slot_minutes: int = Field(ge=1, le=1440)
    slots: int = Field(ge=1, le=MAX_SLOTS)
    timezone: ZoneName = Field(default="UTC", description="The zone of the homes' clock times.")

    @property
    def slot_hours(self) -> float:
        """The length of a slot, in hours."""
        return self.slot_minutes / 60

    @property
    def end(self) -> datetime:
        """The instant at which the last slot ends."""
        return self.slot_start(self.slots)

    def slot_start(self, slot: int) -> datetime:
        """The instant at which a slot starts; the first is slot 0."""
        return self.start + timedelta(minutes=slot * self.slot_minutes)

    def local_starts(self) -> list[datetime]:
        """Each slot's start on the homes' clock."""
        return list(_local_starts(self))

    def position(self, instant: datetime) -> float:
        """How many slots after the start an instant lies; it may lie outside the horizon."""
        return (instant - self.start) / timedelta(minutes=self.slot_minutes)

    def window(self, opens: time | None, closes: time | None) -> tuple[datetime, datetime]:
        """The span that ends at the first `closes` after the start, from the `opens` before that.

        The span may reach outside the horizon. A missing time stands for the horizon's edge.
        """
        end = self.end
        if closes is not None:
            end = min(at for at in self._around(self.start, closes) if at > self.start)
        if opens is None:
            return self.start, end
        # The two may meet where the clocks skip both; only equal times mean a whole day.
        may_meet = closes is not None and opens < closes
        begins = self._around(end, opens)
        return max(at for at in begins if at < end or (may_meet and at == end)), end

    def clock_hours(self) -> Floats:
        """The local hour of the day at the middle of each slot."""
        starts = [start.hour + start.minute / 60 for start in self.local_starts()]
        return np.array([(start + self.slot_hours / 2) % 24 for start in starts])

    def recalled(self, values: Sequence[float] | Floats, earlier: "Horizon") -> Floats:
        """An earlier horizon's values on these slots, by `same_slots`."""
        return np.asarray(values, dtype=float)[same_slots(self, earlier)]

    def _around(self, instant: datetime, clock: time) -> tuple[datetime, ...]:
        day = instant.astimezone(ZoneInfo(self.timezone)).date()
        return _on_days_around(day, clock, self.timezone)


@lru_cache(maxsize=8)  # every home of a fleet asks the same
def _local_starts(horizon: Horizon) -> tuple[datetime, ...]:
    zone = ZoneInfo(horizon.timezone)
    return tuple(horizon.slot_start(slot).astimezone(zone) for slot in range(horizon.slots))


@lru_cache(maxsize=256)
def _on_days_around(day: date, clock: time, timezone: str) -> tuple[datetime, ...]:
    days = (day + timedelta(days=shift) for shift in (-1, 0, 1))
    return tuple(instant_of(datetime.combine(each, clock), timezone) for each in days)


def same_time_on(days_later: int, instant: datetime, timezone: str) -> datetime:
    """The instant at which the clock shows the same time, so many days later or earlier."""
    clock_time = instant.astimezone(ZoneInfo(timezone)).replace(tzinfo=None, fold=0)
    return instant_of(clock_time + timedelta(days=days_later), timezone)


@lru_cache(maxsize=16)  # every home of a fleet asks the same
def same_slots(horizon: Horizon, other: Horizon) -> Ints:
    """For each slot of `horizon`, the slot of `other` that stands for it.

    That is the slot of the same instant if `other` has one. If not, it is the one nearest by the
    clock, on the nearest day, so that habits and prices keep their hour when the clocks change.
    """
    middles = other.position(horizon.start) + (np.arange(horizon.slots) + 0.5) * (
        horizon.slot_minutes / other.slot_minutes
    )
    on_its_clock = horizon.model_copy(update={"timezone": other.timezone})
    apart_hours = on_its_clock.clock_hours()[:, None] - other.clock_hours()
    apart_s = np.rint(3600 * np.abs((apart_hours + 12) % 24 - 12))
    tie_break = np.arange(other.slots) / other.slots * np.where(middles < 0, 1, -1)[:, None]
    is_inside = (middles >= 0) & (middles < other.slots)
    slots = np.where(is_inside, middles, (apart_s + tie_break).argmin(axis=1)).astype(np.int64)
    slots.flags.writeable = False
    return slots
