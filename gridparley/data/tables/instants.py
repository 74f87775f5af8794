"""Turn clock times into the instants at which intervals start, through both clock changes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions, ask
from gridparley.data.readings import Codes, Times
from gridparley.data.tables.clock_times import NONE, ClockTimes
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.time_columns import TimeColumns
from gridparley.data.times.dates import DAY_SECONDS
from gridparley.data.times.spacing import commonest_step, stretch_lengths
from gridparley.data.times.zones import is_fixed, utc_offsets, zone_with_offsets
from gridparley.data.units import Unit
from protocol.common.arrays import Bools, Ints

_ROWS_THAT_SHOW_THE_ORDER = 100_000


class _Placing(NamedTuple):
    """One way to read the clock: instants, `NONE` where skipped, and each reading's among them."""

    stamp: Codes
    instants: Ints

    def distinct_instants(self) -> int:
        used = self.instants[np.bincount(self.stamp, minlength=len(self.instants)) > 0]
        return len(np.unique(used[used != NONE]))


@dataclass
class ClockColumn:
    """Places a table's clock times in a zone, and notes what it had to assume."""

    columns: TimeColumns
    publisher: Publisher
    options: ReadOptions
    notes: list[str]
    whole_table: ClockTimes  # a series with many blanks shows too little of the clock by itself

    def place(
        self, times: ClockTimes, stamp: Codes, home: Codes, unit: Unit
    ) -> tuple[Times, Bools]:
        """The readings' instants, and which of the readings have one."""
        clock_zone, shown_zone = self._zones(times)
        times = _mended_at_clock_changes(times, clock_zone)
        ways = [_by_the_clock(times, stamp, home, clock_zone)]
        if times.counted:
            ways = [_best_by_day(times, _from_midnight(times, stamp, clock_zone), ways[0])]
        elif unit.measure != "counter" and self._marks_end(times, unit):
            length, ends = self._lengths_before(times), ways[0]
            starts = np.where(ends.instants == NONE, NONE, ends.instants - np.tile(length, 2))
            earlier = replace(times, seconds=times.seconds - length)
            ways = [_by_the_clock(earlier, stamp, home, clock_zone), _Placing(ends.stamp, starts)]
        # Publishers label the hours around a change in different ways: take the one that fits.
        stamp, instants = max(ways, key=_Placing.distinct_instants) if len(ways) > 1 else ways[0]
        exists = (instants != NONE)[stamp]
        if skipped := int((~exists).sum()):
            self.notes.append(
                f"Left out: {words.count(skipped, 'value')} at times that {clock_zone} skips in "
                "spring. If the file's clock never changes, give a fixed timezone such as UTC or "
                "Etc/GMT-1."
            )
        lengths = np.resize(times.length_seconds, len(instants))
        return Times(stamp, instants, lengths, shown_zone), exists

    def _zones(self, times: ClockTimes) -> tuple[str, str]:
        """The zone that clock times are read in, and the one that days are counted in."""
        given, usual = self.options.timezone, self.publisher.timezone
        if times.has_offsets:
            return "UTC", given or usual or zone_with_offsets(times.wall, times.offset_seconds)
        stated = self.columns.timezone or (usual if self.publisher.market_time else None)
        if stated and given and given.startswith("Etc/GMT") and not is_fixed(stated):
            stated = None  # 'CET' may mean winter time all year, and only the user can know
        zone = stated or given or usual
        if zone is None:
            is_american = "mdy" in (self.options.date_order, self.publisher.date_order)
            raise ask(
                "it does not say which zone its times are in",
                "timezone",
                "America/New_York" if is_american else "Europe/Berlin",
                "That is only an example, so name the zone of the meter or the market",
            )
        if given and given != zone and zone != "UTC":
            self.notes.append(f"The file's times are in {zone}; {given} only sets the days.")
        elif not given and not stated:
            self.notes.append(f"The file names no zone; {zone} is assumed for this publisher.")
        return zone, given or (usual if zone == "UTC" and usual else zone)

    def _marks_end(self, times: ClockTimes, unit: Unit) -> bool:
        if times.length_seconds.any() or self.publisher.changes_only:
            return False
        if self.options.stamps:
            return self.options.stamps == "end"
        if self.columns.marks_end or self.columns.marks_start:
            return self.columns.marks_end
        step = self._step(times)
        shifted = any(
            wall.min() % DAY_SECONDS == step > 0 and wall.max() % DAY_SECONDS == 0
            for wall in (times.wall, self.whole_table.wall)
        )
        # A day of hourly prices in Finland and the Baltic states does start at 01:00.
        shifted &= unit.kind == "loads" or step < 3600
        if self.publisher.ends_if_under_an_hour and 0 < step < 3600:
            ends, reason = True, "as this publisher means them in real-time files"
        elif self.publisher.stamps:
            ends, reason = self.publisher.stamps == "end", "as this publisher means them"
        elif (self.whole_table.seconds == DAY_SECONDS).any():
            ends, reason = True, "since they run to 24:00"
        elif shifted:
            ends, reason = True, "since the last is midnight and the first is one interval past it"
        else:
            ends, reason = False, "since nothing in the file says otherwise"
        side = "end" if ends else "start"
        self.notes.append(f"Times are read as each interval's {side}, {reason} (option stamps).")
        return ends

    def _step(self, times: ClockTimes) -> int:
        step = commonest_step(_comparable(times))
        return step if 0 < step <= 3600 else commonest_step(_comparable(self.whole_table))

    def _lengths_before(self, times: ClockTimes) -> Ints:
        """For stamps at the end: the step, or the longer one of a coarser stretch of the file."""
        step = self._step(times) or 60 * (self.options.interval_minutes or 0)
        instants, index = np.unique(_comparable(times), return_inverse=True)
        if len(instants) < 2:
            return np.full(len(index), step)
        return stretch_lengths(-instants[::-1], step)[::-1][index]


def _comparable(times: ClockTimes) -> Ints:
    return times.wall - times.offset_seconds if times.has_offsets else times.wall


def _mended_at_clock_changes(times: ClockTimes, zone: str) -> ClockTimes:
    """Give an interval that has its start and end on different clocks the others' length.

    In '02:00 to 01:15' the start is on the old clock, so it is moved to the new one.
    """
    lengths = times.length_seconds
    if times.counted or times.has_offsets or not lengths.any() or np.ptp(lengths) == 0:
        return times
    wall = times.wall
    change = utc_offsets(wall + 7200, zone)[1] - utc_offsets(wall - 7200, zone)[0]
    true_length = (lengths - change) % DAY_SECONDS
    crosses = (change != 0) & (true_length > 0) & (true_length <= 3600)
    crosses &= np.isin(true_length, lengths) & ((lengths == 0) | (lengths > 3600))
    (first, second), moved = utc_offsets(wall, zone), utc_offsets(wall + change, zone)
    on_old_clock = (first < second) | ((first == second) & (moved[0] > moved[1]))
    return replace(
        times,
        seconds=times.seconds + np.where(crosses & on_old_clock, change, 0),
        length_seconds=np.where(crosses, true_length, lengths),
    )


def _best_by_day(times: ClockTimes, counted: _Placing, by_clock: _Placing) -> _Placing:
    """Count each day's periods from midnight, unless they then outrun it and the clock's do not."""
    overrun = np.isin(times.day, times.day[counted.instants == NONE])
    stamp = np.where(overrun[counted.stamp], by_clock.stamp + len(times.day), counted.stamp)
    mixed = _Placing(stamp.astype(np.int32), np.r_[counted.instants, by_clock.instants])
    return max([counted, mixed, by_clock], key=_Placing.distinct_instants)


def _by_the_clock(times: ClockTimes, stamp: Codes, home: Codes, zone: str) -> _Placing:
    """Each stamp has two instants, which differ only in the hour that autumn repeats.

    Of one home's readings at such a time, the earlier half are in summer time.
    """
    wall, fixed = times.wall, times.offset_seconds != NONE
    first, second = (np.where(fixed, times.offset_seconds, o) for o in utc_offsets(wall, zone))
    instants = np.where(first < second, NONE, [wall - first, wall - second]).ravel()
    twice = np.flatnonzero((first > second)[stamp])
    if not twice.size:
        return _Placing(stamp, instants)
    twice = twice[np.lexsort((wall[stamp[twice]], home[twice]))]
    opens = np.r_[True, (np.diff(home[twice]) != 0) | (np.diff(wall[stamp[twice]]) != 0)]
    group = np.cumsum(opens) - 1
    rank, size = np.arange(len(twice)) - np.flatnonzero(opens)[group], np.bincount(group)[group]
    newest_first = np.sign(np.diff(wall[stamp[:_ROWS_THAT_SHOW_THE_ORDER]])).sum() < 0
    if newest_first:
        rank = size - 1 - rank
    stamp = stamp.copy()
    stamp[twice[2 * rank >= size]] += len(wall)
    return _Placing(stamp, instants)


def _from_midnight(times: ClockTimes, stamp: Codes, zone: str) -> _Placing:
    """Periods counted on from midnight, whatever the clocks do."""
    today, tomorrow = times.day * DAY_SECONDS, (times.day + 1) * DAY_SECONDS
    instants = today - utc_offsets(today, zone)[0] + times.seconds
    day_end = tomorrow - utc_offsets(tomorrow, zone)[0]
    return _Placing(stamp, np.where(instants < day_end, instants, NONE))
