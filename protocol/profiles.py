"""Values that follow the clock: a day's list, or periods by clock time and weekday."""

import re
from dataclasses import dataclass
from datetime import time
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from protocol.common.arrays import Floats, Ints
from protocol.common.key_hints import key_hint
from protocol.horizon import Horizon

DAY_LENGTHS = (24, 48, 96)
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MAX_PERIODS = 200
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY, _WEEK = 1440, 7 * 1440  # in minutes
_CLOCK = re.compile(r"(\d{1,2})(?:[:.](\d\d))?(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)
_PERIOD_KEYS = ("value", "from", "until", "days")


def clock_time(value: Any) -> time:
    """Read a clock time as people write one, such as "18:30", "6.30 pm" or "24:00"."""
    if isinstance(value, time):
        return value.replace(tzinfo=None)
    match = _CLOCK.fullmatch(value.strip()) if isinstance(value, str) else None
    if match:
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4] and 1 <= hour <= 12:
            hour = hour % 12 + 12 * (match[4].lower() == "pm")
        if (hour, minute, second) <= (24, 0, 0) and max(minute, second) < 60:
            return time(hour % 24, minute, second)
    raise ValueError(f'{value!r} is no clock time; write it like "18:30"')


def weekdays(value: Any) -> list[str]:
    """Read weekdays, or ranges of them such as "mon-fri", as their three-letter names in order."""
    words = value if isinstance(value, list | tuple) else [value]
    if not words:
        raise ValueError('it names no day; give some, like ["mon", "tue"], or remove it')
    chosen: set[int] = set()
    for word in words:
        first, dash, last = str(word).partition("-")
        begin, end = _weekday(first), _weekday(last if dash else first)
        chosen.update((begin + step) % 7 for step in range((end - begin) % 7 + 1))
    return [WEEKDAYS[day] for day in sorted(chosen)]


def _weekday(word: str) -> int:
    name = word.strip().lower()
    for day, full_name in enumerate(_FULL_NAMES):
        if len(name) >= 3 and full_name.startswith(name):
            return day
    raise ValueError(f"{word[:40]!r} is no weekday; use {', '.join(WEEKDAYS)}, or a range of them")


ClockTime = Annotated[time, BeforeValidator(clock_time)]
Weekdays = Annotated[list[str], BeforeValidator(weekdays)]


@dataclass(frozen=True)
class ClockSchedule:
    """A value for each minute of the local week, which suits any horizon.

    Attributes:
        starts: The minutes from Monday 00:00 at which the value changes; the first is 0.
        values: The value from each of those minutes on.
        written: The list that the user gave: a day's numbers, or tables of periods.
    """

    starts: tuple[int, ...]
    values: tuple[float, ...]
    written: list[Any]

    @classmethod
    def of_day(cls, values: Floats) -> "ClockSchedule":
        """A day's equal steps from midnight, the same on every day."""
        starts = range(0, _WEEK, _DAY // len(values))
        return cls(tuple(starts), tuple(values.tolist() * 7), values.tolist())

    @classmethod
    def of_periods(cls, periods: list[Any]) -> "ClockSchedule":
        """Tables with a `value`, and `from`, `until` and `days`. Later ones overrule earlier."""
        if len(periods) > MAX_PERIODS:
            raise ValueError(f"there are {len(periods)} periods; give at most {MAX_PERIODS}")
        week, written = np.full(_WEEK, np.nan), []
        for number, period in enumerate(periods, start=1):
            try:
                written.append(_lay(period, week))
            except ValueError as error:
                raise ValueError(f"period {number}: {error}") from None
        if np.isnan(week).any():
            day, minute = divmod(int(np.isnan(week).argmax()), _DAY)
            raise ValueError(
                f"no period covers {WEEKDAYS[day]} {minute // 60:02}:{minute % 60:02}; "
                "begin the list with { value = ... } for all other times"
            )
        starts = np.flatnonzero(np.diff(week, prepend=np.inf))
        return cls(tuple(starts.tolist()), tuple(week[starts].tolist()), written)

    def min(self, **_: object) -> float:
        """The lowest value. `np.min` calls this."""
        return min(self.values)

    def max(self, **_: object) -> float:
        """The highest value. `np.max` calls this."""
        return max(self.values)

    def means(self, horizon: Horizon) -> Floats:
        """The mean over each slot."""
        by_minute = self._at(_minutes_of_week(horizon))
        # A steady value must come out exact, which a sum of minutes would not.
        means: Floats = by_minute[:, 0] + (by_minute - by_minute[:, :1]).mean(axis=1)
        return means

    def at_slot_ends(self, horizon: Horizon, *, highest: bool) -> Floats:
        """A bound for the end of each slot, which is met by the time that a period begins.

        It is the highest, or the lowest, value from just before that instant until the next such.
        A day's list has no periods to begin, so each of its values bounds its own slots.
        """
        if not isinstance(self.written[0], dict):
            return self.means(horizon)
        longer = horizon.model_copy(update={"slots": horizon.slots + 1})
        by_minute = self._at(_minutes_of_week(longer))
        around = np.column_stack([by_minute[:-1, -1], by_minute[1:]])
        bounds: Floats = around.max(axis=1) if highest else around.min(axis=1)
        return bounds

    def _at(self, minutes: Ints) -> Floats:
        return np.array(self.values)[np.searchsorted(self.starts, minutes, side="right") - 1]


def _lay(period: Any, week: Floats) -> dict[str, Any]:
    """Write one period into the week, and return it as a file would spell it."""
    if not isinstance(period, dict):
        raise ValueError('write it like { from = "06:00", until = "22:00", value = 0.12 }')
    for key in period:
        if key not in _PERIOD_KEYS:
            raise ValueError(f"unknown key {key!r}; {key_hint(str(key), _PERIOD_KEYS)}")
    value = period.get("value")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError("it needs a `value` that is a finite number, with no quotes")
    times = {key: clock_time(period[key]) for key in ("from", "until") if key in period}
    begin, end = (
        60 * at.hour + at.minute for at in (times.get("from", time()), times.get("until", time()))
    )
    days = weekdays(period.get("days", WEEKDAYS))
    minutes = begin + np.arange((end - begin) % _DAY or _DAY)
    for day in days:
        week[(_DAY * WEEKDAYS.index(day) + minutes) % _WEEK] = value
    spelled: dict[str, Any] = {key: f"{at:%H:%M}" for key, at in times.items()}
    return spelled | ({"days": days} if "days" in period else {}) | {"value": float(value)}


@lru_cache(maxsize=8)  # every home of a fleet asks the same
def _minutes_of_week(horizon: Horizon) -> Ints:
    """The local minute of the week for each minute of each slot."""
    starts = [_DAY * at.weekday() + 60 * at.hour + at.minute for at in horizon.local_starts()]
    minutes: Ints = (np.array(starts)[:, None] + np.arange(horizon.slot_minutes)) % _WEEK
    return minutes
