"""A table's time cells as the file's own clock shows them, before any zone is applied."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridparley.data.options import ReadOptions, ask
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.time_columns import TimeColumns, period_number
from gridparley.data.times.dates import DAY_SECONDS, day_numbers
from gridparley.data.times.spacing import commonest_step
from gridparley.data.times.stamps import LONGEST_DAY_SECONDS, Stamp, parse_stamp, split_range
from protocol.common.arrays import Bools, Ints

NONE = -(10**15)  # in place of a missing integer
_PERIOD_MINUTES = {24: 60, 48: 30, 96: 15, 144: 10, 288: 5, 1440: 1}  # by periods in a day


@dataclass
class ClockTimes:
    """A table's distinct stamps as arrays, with `NONE` where a part is missing."""

    day: Ints  # since 1970
    seconds: Ints  # since midnight
    offset_seconds: Ints
    length_seconds: Ints  # 0 where the file does not say
    counted: bool = False  # from numbered periods
    whole_days: Bools | None = None  # the stamps that are a date alone, beside that day's times

    @property
    def readable(self) -> Bools:
        """Which stamps have both a day and a time."""
        return np.asarray((self.day != NONE) & (self.seconds != NONE))

    @property
    def wall(self) -> Ints:
        """Seconds since 1970 on the file's clock."""
        return self.day * DAY_SECONDS + self.seconds

    @property
    def has_offsets(self) -> bool:
        """Whether every stamp states its offset from UTC."""
        return bool((self.offset_seconds != NONE).all())

    def take(self, stamps: Ints) -> "ClockTimes":
        """Only the stamps at these places."""
        arrays = (self.day, self.seconds, self.offset_seconds, self.length_seconds)
        day, seconds, offsets, lengths = (array[stamps] for array in arrays)
        return ClockTimes(day, seconds, offsets, lengths, self.counted)


def read_clock_times(
    labels: Sequence[tuple[str, ...]],
    columns: TimeColumns,
    publisher: Publisher,
    options: ReadOptions,
    notes: list[str],
) -> ClockTimes:
    """One stamp for each label, or for each label and each column that is named by a time."""
    cells = _cells_by_role(labels, columns)
    starts, ends = _parse(cells["date"])
    if "end" in cells:
        ends = _parse(cells["end"])[0]
    dates = list(dict.fromkeys(s.day for s in starts + ends if isinstance(s.day, str)))
    is_american = any(re.search(r"(?i)\d ?[ap]m\b", " ".join(label)) for label in labels[:1])
    is_american |= (options.timezone or "").startswith(("America/", "US/"))
    known = day_numbers(dates, options.date_order, publisher.date_order, notes, is_american)
    day, end_day = (
        _ints([known[s.day] if isinstance(s.day, str) else s.day for s in stamps])
        for stamps in (starts, ends)
    )
    if "period" in cells:
        return _count_periods(day, cells, columns.hourly, options, notes)
    if "time" in cells:
        starts, range_ends = _parse(_plain_times(cells["time"]))
        ends = ends if "end" in cells else range_ends
    times = _with_lengths(day, starts, end_day, ends, cells.get("zone"))
    ends_of_intervals = np.where(times.readable, times.seconds + times.length_seconds, 0)
    if (ends_of_intervals == LONGEST_DAY_SECONDS).any() and times.seconds.max() >= DAY_SECONDS:
        return _counted_to_25(times, notes)
    times.seconds[times.seconds > DAY_SECONDS] = NONE
    closing, midnights = _closing_midnights(times), times.seconds == 0
    # One such midnight could be a row out of order, unless times are known to be ends.
    fewest = 1 if columns.marks_end or options.stamps == "end" else 2
    if not times.length_seconds.any() and closing.sum() >= max(fewest, midnights.sum() / 2):
        times.seconds[midnights] = DAY_SECONDS
    return times


def _counted_to_25(times: ClockTimes, notes: list[str]) -> ClockTimes:
    """Times that run to 25:00 count the hours since midnight. Without ranges, they are ends."""
    notes.append("The times run to 25:00, so they are read as hours since midnight.")
    if not times.length_seconds.any():
        times.length_seconds[:] = step = commonest_step(times.seconds[times.readable])
        times.seconds[times.readable] -= step
    return replace(times, counted=True)


def _ints(values: Sequence[int | None]) -> Ints:
    return np.array([NONE if value is None else value for value in values], dtype=np.int64)


def _cells_by_role(labels: Sequence[tuple[str, ...]], columns: TimeColumns) -> dict[str, list[str]]:
    roles = list(columns.roles)
    if columns.across:
        has_date = "date" in roles or "year" in roles
        roles.append("period" if columns.numbered else "time" if has_date else "date")
        labels = [(*cells, name) for cells in labels for name in columns.across.values()]
    cells = {role: [label[place] for label in labels] for place, role in enumerate(roles)}
    if "year" in cells:
        parts = zip(cells["year"], cells["month"], cells["day"], strict=True)
        cells["date"] = ["-".join(part.strip() for part in date) for date in parts]
    return cells


def _count_periods(
    day: Ints, cells: dict[str, list[str]], hourly: bool, options: ReadOptions, notes: list[str]
) -> ClockTimes:
    number = _ints([period_number(cell) for cell in cells["period"]])
    known = (number != NONE) & (day != NONE)
    first = 0 if (number[known] == 0).any() or "minute" in cells else 1
    length = 60 * _period_minutes(int(number[known].max(initial=0)) + 1 - first, hourly, options)
    seconds = np.where(known, number - first, 0) * length
    if within := cells.get("minute") or cells.get("part"):
        inner = _ints([period_number(cell) for cell in within])
        known &= (inner != NONE) & (inner < 60)
        length = 0 if "minute" in cells else length // int(inner[known].max(initial=1))
        seconds += inner * 60 if "minute" in cells else (inner - 1) * length
    elif known.any():
        notes.append(f"Period {first} is read as the first {length // 60} minutes of a day.")
    seconds[~known | (seconds >= DAY_SECONDS + 3600)] = NONE
    return ClockTimes(day, seconds, np.full_like(day, NONE), np.full_like(day, length), True)


def _period_minutes(count: int, hourly: bool, options: ReadOptions) -> int:
    for periods, minutes in _PERIOD_MINUTES.items():
        if abs(count - periods) <= periods // 24 or (hourly and count <= 25):
            return minutes
    if options.interval_minutes is None:
        longest = next((m for periods, m in _PERIOD_MINUTES.items() if periods >= count), 1)
        problem = f"its {count} periods a day do not tell their length"
        raise ask(problem, "interval_minutes", longest, "If they are shorter, give their minutes")
    return options.interval_minutes


def _parse(cells: Sequence[str]) -> tuple[list[Stamp], list[Stamp]]:
    """Each cell's start, and its end if it is a range."""
    nothing = Stamp(None)
    parsed = {}
    for cell in dict.fromkeys(cells):
        start, end = split_range(cell)
        parsed[cell] = parse_stamp(start) or nothing, (parse_stamp(end) if end else None) or nothing
    return [parsed[cell][0] for cell in cells], [parsed[cell][1] for cell in cells]


def _plain_times(cells: Sequence[str]) -> list[str]:
    """In a column of times alone, 00:00-01:00 is a range, and 30 beside 2330 is 00:30."""
    width = 4 if any(len(cell) == 4 and cell.isdecimal() for cell in cells) else 0
    padded = (cell.zfill(width) if cell.isdecimal() else cell for cell in cells)
    return [re.sub(r"^(\s*\d\d?(?:[:.]\d\d)?)\s*-\s*", r"\1 - ", cell) for cell in padded]


def _closing_midnights(times: ClockTimes) -> Bools:
    """The stamps of 00:00 that stand beside their own date's last hours."""
    is_late = times.seconds >= DAY_SECONDS - 3600
    same_day = times.day[1:] == times.day[:-1]
    beside_late = np.r_[False, same_day & is_late[:-1]] | np.r_[same_day & is_late[1:], False]
    return np.asarray(beside_late & (times.seconds == 0))


def _with_lengths(
    day: Ints, starts: list[Stamp], end_day: Ints, ends: list[Stamp], zones: list[str] | None
) -> ClockTimes:
    seconds, end = _ints([s.seconds for s in starts]), _ints([s.seconds for s in ends])
    offsets = _ints([s.offset_seconds for s in starts])
    # No zone has so many offsets: the -01:00 in '2025-01-15 00:00-01:00' is an end.
    if len(np.unique(offsets[(offsets != NONE) & (offsets <= 0)])) > 3:
        end, offsets = np.where(offsets == NONE, NONE, -offsets), np.full_like(offsets, NONE)
    if zones:
        offsets = _ints([s.offset_seconds for s in _parse([f"0:00 {z}" for z in zones])[0]])
    whole_days = np.zeros(len(day), dtype=np.bool_)
    if (seconds != NONE).any():  # spreadsheets leave midnight out; beside one, a date is a total's
        bare = np.array([isinstance(s.day, str) and s.seconds is None for s in starts])
        whole_days = bare & np.isin(day, day[seconds == 0])
        seconds[bare & ~whole_days] = 0
    dated = (end_day != NONE) & (day != NONE)
    end[dated & (end == NONE) & (end_day > day)] = 0
    days = np.where(dated, end_day - day, 0)
    lengths = np.where(dated, days * DAY_SECONDS + end - seconds, (end - seconds) % DAY_SECONDS)
    end_offsets = _ints([s.offset_seconds for s in ends])
    lengths += np.where((offsets != NONE) & (end_offsets != NONE), offsets - end_offsets, 0)
    lengths += lengths % 60 == 59  # an end may be the last second or minute that is included
    lengths += 60 * (lengths % 300 == 240)
    lengths = np.where((end != NONE) & (lengths > 0), lengths, 0)
    return ClockTimes(day, seconds, offsets, lengths, whole_days=whole_days)
