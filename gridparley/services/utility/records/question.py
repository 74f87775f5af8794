"""What `gridparley verify` is asked: a span, the peak hours, and what to take a baseline from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.services.utility.records.baselines import Mask
from gridparley.services.utility.records.opening import Calendar, calendar_of, parse_instant
from protocol.common.arrays import Ints
from protocol.common.database import Database
from protocol.common.errors import InputError
from protocol.horizon import instant_of
from utility_node.operations.timetable import local

PEAK_HOURS = "17:00-21:00"
_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*[-–]\s*(\d\d?)(?::([0-5]\d))?")
_MOST_DAYS = 120  # of comparable days


@dataclass(frozen=True)
class Question:
    """`comparable_days` is None if they are to be chosen from the days before the span."""

    calendar: Calendar
    start: datetime
    end: datetime
    peak_minutes: tuple[int, int] = (17 * 60, 21 * 60)  # of the local day; they may span midnight
    comparable_days: tuple[date, ...] | None = None
    control_homes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        database: Database,
        start: str | None = None,
        end: str | None = None,
        peak_hours: str = PEAK_HOURS,
        baseline: Sequence[str] = (),
        control: Sequence[str] = (),
    ) -> Self:
        """From the command's flags. Raises InputError.

        By default the span runs from the first reading under a plan to the last reading.
        """
        calendar = calendar_of(database)
        zone = calendar.timezone
        days = tuple(sorted({day for text in _items(baseline) for day in _days(text, zone)}))
        first, last = _metered_span(database)
        since = (
            parse_instant("--from", start, zone)
            if start
            else _default_start(database, first, days, zone)
        )
        until = parse_instant("--to", end, zone, is_end=True) if end else last
        if start and end and until <= since:
            raise InputError("--to is not after --from; swap them")
        if until <= first and not start:
            since = first
        if min(until, last) <= max(since, first):
            raise InputError(
                f"{database.path}: it has no reading in that span; its readings run from "
                f"{local(first, zone)} to {local(last, zone)}"
            )
        if len(days) > _MOST_DAYS:
            raise InputError(f"--baseline: over {_MOST_DAYS} days are too many; give fewer")
        span = (max(since, first), min(until, last))
        return cls(calendar, *span, _minutes(peak_hours), days or None, tuple(_items(control)))

    @property
    def peak_hours(self) -> str:
        """The peak hours as a user writes them."""
        return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in self.peak_minutes)

    def is_peak(self, minute_of_day: Ints) -> Mask:
        """Whether slots that start at these minutes lie in the peak hours."""
        first, stop = self.peak_minutes
        return np.asarray((minute_of_day - first) % 1440 < ((stop - first) % 1440 or 1440))


def midnight_of(day: date, timezone: str) -> datetime:
    """When a local day starts."""
    return instant_of(datetime.combine(day, time()), timezone)


def _metered_span(database: Database) -> tuple[datetime, datetime]:
    ((first_s, last_s),) = database.rows(
        "SELECT min(start_s), max(start_s + 60 * minutes) FROM readings"
    )
    if first_s is None:
        raise InputError(
            f"{database.path}: it holds no readings yet; try again when homes have metered"
        )
    return datetime.fromtimestamp(first_s, UTC), datetime.fromtimestamp(last_s, UTC)


def _default_start(
    database: Database, first: datetime, comparable_days: Sequence[date], zone: str
) -> datetime:
    """The days before control began, or those given as comparable, are the baseline's."""
    if comparable_days:
        after = midnight_of(comparable_days[-1] + timedelta(days=1), zone)
        if database.rows("SELECT 1 FROM readings WHERE start_s >= ? LIMIT 1", after.timestamp()):
            return after
    ((planned_s,),) = database.rows("SELECT min(start_s) FROM readings WHERE planned_kw NOT NULL")
    if planned_s is None:
        return first
    return midnight_of(datetime.fromtimestamp(planned_s, ZoneInfo(zone)).date(), zone)


def _items(texts: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(item for text in texts for item in re.split(r"[,\s]+", text) if item))


def _days(text: str, zone: str) -> list[date]:
    since, _, until = text.partition("..")
    first, last = (
        parse_instant("--baseline", each, zone).astimezone(ZoneInfo(zone)).date()
        for each in (since, until or since)
    )
    if last < first:
        raise InputError(f"--baseline: {text} runs backwards; write the earlier day first")
    return [first + timedelta(days=n) for n in range(min((last - first).days, _MOST_DAYS) + 1)]


def _minutes(text: str) -> tuple[int, int]:
    parts = (
        [int(part) for part in found.groups("0")]
        if (found := _HOURS.fullmatch(text.strip()))
        else []
    )
    minutes = (60 * parts[0] + parts[1], 60 * parts[2] + parts[3]) if parts else (0, 0)
    if minutes[0] == minutes[1] or max(minutes) > 1440:
        raise InputError(f"--peak-hours: {text!r:.40} is no span of the day; write {PEAK_HOURS}")
    return minutes
