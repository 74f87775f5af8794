"""Read from the archive what held on the feeder in each slot: its limits and its metered total."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from protocol.common.arrays import Floats, Ints
from protocol.common.database import Database
from utility_node.market.limits import Limits
from utility_node.records.archive import SHED, Terms

OVERLOAD_KW = 0.001  # a smaller excess is the rounding of the meters
_DAY_MINUTES = 1440


@dataclass(frozen=True)
class SlotGrid:
    """Equal slots, as in a horizon but of any number."""

    start_s: int
    minutes: int
    count: int
    timezone: str

    @property
    def hours(self) -> float:
        """The length of one slot."""
        return self.minutes / 60

    @property
    def end_s(self) -> int:
        """When the last slot ends."""
        return self.start_s + 60 * self.minutes * self.count

    def start(self, slot: int) -> datetime:
        """When a slot starts, by the local clock."""
        return datetime.fromtimestamp(
            self.start_s + 60 * self.minutes * slot, ZoneInfo(self.timezone)
        )

    def position(self, instant: datetime) -> float:
        """How many slots after the start an instant lies."""
        return (instant.timestamp() - self.start_s) / (60 * self.minutes)

    @cached_property
    def calendar(self) -> tuple[Ints, Ints]:
        """Each slot's local day, as an ordinal, and the minute of that day at which it starts."""
        starts = [self.start(slot) for slot in range(self.count)]
        days = np.array([start.toordinal() for start in starts], dtype=np.int64)
        return days, np.array([60 * at.hour + at.minute for at in starts], dtype=np.int64)

    def shares(self, start_s: Any, minutes: Any) -> tuple[Ints, Ints, Floats]:
        """How spans fall on the slots: for each overlap its span, its slot and its part of that."""
        first = (np.asarray(start_s, dtype=float) - self.start_s) / (60 * self.minutes)
        last = first + np.asarray(minutes, dtype=float) / self.minutes
        low = np.clip(np.floor(first + 1e-9), 0, self.count).astype(np.int64)
        counts = np.clip(np.ceil(last - 1e-9), 0, self.count).astype(np.int64) - low
        span = np.repeat(np.arange(len(low)), counts)
        slot = low[span] + np.arange(len(span)) - np.repeat(counts.cumsum() - counts, counts)
        return span, slot, np.minimum(last[span], slot + 1) - np.maximum(first[span], slot)

    def means(self, rows: list[Any], columns: int) -> Floats:
        """Each column's mean by slot, of rows that begin with a start and a length in minutes.

        A slot that the rows do not cover whole is NaN.
        """
        table = np.array(rows, dtype=float).reshape(-1, 2 + columns)
        span, slot, share = self.shares(table[:, 0], table[:, 1])
        cover = np.bincount(slot, share, self.count)
        sums = [np.bincount(slot, share * values[span], self.count) for values in table.T[2:]]
        return np.array(sums) / np.where(cover > 1 - 1e-6, cover, np.nan)


class HeldEvent(NamedTuple):
    """An event for as long as it really held: from when it was known until it was cancelled."""

    id: str
    source: str
    start: datetime
    end: datetime
    import_limit_kw: float | None
    export_limit_kw: float | None


class FeederTotals(NamedTuple):
    """Sums by slot over the homes that have reported, so a silent meter is no deviation."""

    homes: Floats
    metered_kw: Floats
    planned_kw: Floats  # of the homes that had a plan
    deviation_kw: Floats  # what those same homes drew, less that


def feeder_totals(database: Database, grid: SlotGrid) -> FeederTotals:
    """The metered and the planned load of all homes together."""
    rows = database.rows(
        """SELECT start_s, minutes, count(*), total(load_kw), total(planned_kw),
            total(load_kw - planned_kw)
        FROM readings WHERE start_s > ? AND start_s < ? GROUP BY start_s, minutes""",
        grid.start_s - 3600,  # no reading of a field home is longer than an hour
        grid.end_s,
    )
    table = np.array(rows, dtype=float).reshape(-1, 6)
    span, slot, share = grid.shares(table[:, 0], table[:, 1])
    sums = (np.bincount(slot, share * values[span], grid.count) for values in table.T[2:])
    return FeederTotals(*(each.astype(float) for each in sums))


def held_events(database: Database, grid: SlotGrid) -> list[HeldEvent]:
    """The events and the sheddings that held at some time within the slots, in order."""
    rows = database.rows(
        """SELECT * FROM (
            SELECT id, source, max(start_s, announced_s) AS since_s,
                min(end_s, coalesce(cancelled_s, end_s)) AS until_s,
                import_limit_kw, export_limit_kw
            FROM events)
        WHERE until_s > max(since_s, ?) AND since_s < ? ORDER BY since_s, id""",
        grid.start_s,
        grid.end_s,
    )
    return [
        HeldEvent(name, source, _instant(since_s), _instant(until_s), import_kw, export_kw)
        for name, source, since_s, until_s, import_kw, export_kw in rows
    ]


def live_overloads(database: Database, grid: SlotGrid) -> list[tuple[datetime, datetime, float]]:
    """The start, the end and the peak in kW of each overload that was seen in live power."""
    rows = database.rows(
        "SELECT start_s, end_s, peak_excess_kw FROM overloads WHERE end_s > ? AND start_s < ? "
        "ORDER BY 1",
        grid.start_s,
        grid.end_s,
    )
    return [
        (_instant(max(start_s, grid.start_s)), _instant(min(end_s, grid.end_s)), abs(peak_kw))
        for start_s, end_s, peak_kw in rows
    ]


def terms_over_time(database: Database) -> list[tuple[float, Terms]]:
    """Each set of terms with the instant from which it held, the oldest first."""
    rows = database.rows("SELECT since_s, terms FROM terms ORDER BY id")
    return [(since_s, Terms.model_validate_json(text)) for since_s, text in rows]


def limits_over(database: Database, grid: SlotGrid) -> Limits:
    """The true limits on each slot's mean load: the standing ones, lowered by the events.

    An event that holds for a part of a slot counts for that part.
    """
    by_minute = _standing_by_minute(database, grid)[:2]
    for event in held_events(database, grid):
        if event.source != SHED:
            first, stop = (
                max(round((at.timestamp() - grid.start_s) / 60), 0)
                for at in (event.start, event.end)
            )
            for limit_kw, event_kw in zip(by_minute, event[-2:], strict=True):
                if event_kw is not None:
                    limit_kw[first:stop] = np.minimum(limit_kw[first:stop], event_kw)
    import_kw, export_kw = by_minute.reshape(2, grid.count, grid.minutes).mean(axis=2)
    return Limits(-export_kw, import_kw)


def slope_over(database: Database, grid: SlotGrid) -> Floats:
    """By how much the price per kWh rose with each kW of the total, in each slot."""
    slope: Floats = _standing_by_minute(database, grid)[2].reshape(grid.count, -1).mean(axis=1)
    return slope


def excess_kw(limits: Limits, load_kw: Floats) -> Floats:
    """How far each load lies outside its limits, on either side."""
    excess: Floats = np.abs(limits.excess_kw(load_kw))
    return np.where(excess > OVERLOAD_KW, excess, 0.0)


def runs_of(mask: Any) -> list[tuple[int, int]]:
    """The first slot of each run of true values, and the slot after its last."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], mask, [0]])))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _standing_by_minute(database: Database, grid: SlotGrid) -> Floats:
    """The import limit, the export limit and the slope in each minute.

    Before the first terms, which a released service did not store, they are those negotiated.
    """
    history = terms_over_time(database)
    values = np.full((3, grid.count * grid.minutes), np.nan)
    if not history or history[0][0] > grid.start_s:
        values[:] = np.repeat(_as_negotiated(database, grid), grid.minutes, axis=1)
    minute_of_day = (grid.calendar[1][:, None] + np.arange(grid.minutes)).ravel() % _DAY_MINUTES
    for number, (since_s, terms) in enumerate(history):
        held = np.arange(len(minute_of_day)) >= (since_s - grid.start_s) // 60
        if number == 0:
            held |= np.isnan(values[0])
        for row, day in zip(
            values, (terms.import_limit_kw, terms.export_limit_kw, terms.slope), strict=True
        ):
            by_clock = np.array(day or [np.inf])
            row[held] = by_clock[minute_of_day[held] * len(by_clock) // _DAY_MINUTES]
    return np.where(np.isnan(values), np.array([[np.inf], [np.inf], [0]]), values)


def _as_negotiated(database: Database, grid: SlotGrid) -> Floats:
    """A slot that no plan covered, as in an outage, has the values of the day before."""
    days_before = timedelta(days=7) // timedelta(minutes=grid.minutes)
    start_s = grid.start_s - 60 * grid.minutes * days_before
    wider = SlotGrid(start_s, grid.minutes, grid.count + days_before, grid.timezone)
    rows = database.rows(
        """SELECT start_s, minutes, coalesce(import_limit_kw, 9e999),
            coalesce(export_limit_kw, 9e999), slope
        FROM negotiated_slots WHERE start_s > ? AND start_s < ?""",
        start_s - 86400,
        grid.end_s,
    )
    values, per_day = wider.means(rows, 3), max(_DAY_MINUTES // grid.minutes, 1)
    for slot in np.flatnonzero(np.isnan(values[0, per_day:])).tolist():
        values[:, slot + per_day] = values[:, slot]
    return values[:, days_before:]


def _instant(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
