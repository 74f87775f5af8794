"""Write a pilot's record: readings, plans, prices, events, overloads, overrides and shortfalls.

Nothing here is ever forgotten, except by erasing a home. Storing a thing twice changes nothing.
"""

import math
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import repeat
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from protocol.common.arrays import Floats
from protocol.common.database import Database
from protocol.messages import Announcement, HomeStatus, MeterData, Override, Shortfall
from protocol.topics import UTILITY
from utility_node.market.supply import Supply

SHED = "shed"  # the source of an event that records a shedding, and sets no limit
PLAN_DTYPE = np.dtype("<f8")
# These bounds keep a faulty home from filling the disk.
_OLDEST_READING, _EARLIEST_READING = timedelta(days=400), timedelta(days=1)
_MOST_NOTES_A_DAY = 500


class Terms(BaseModel, frozen=True):
    """What the configuration says of the feeder. Each list divides the local day equally."""

    timezone: str
    currency: str
    slot_minutes: int
    slope: list[float]
    import_limit_kw: list[float] | None
    export_limit_kw: list[float] | None


class StoredEvent(NamedTuple):
    """A limit on the feeder for a span, or a shedding if its source is `SHED`."""

    id: str
    source: str
    start: datetime
    end: datetime
    import_limit_kw: float | None
    export_limit_kw: float | None


class Archive:
    """The part of the utility's store that is kept for good. Each method may raise StoreError."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.batches_of_readings = 0  # since it was opened
        self.refused_readings = 0  # in slots
        self._notes: dict[str, tuple[list[Override], list[Shortfall]]] = {}  # as last stored

    def add_readings(self, readings: Iterable[tuple[str, MeterData]], now: datetime) -> int:
        """Store meter data durably, each with the member that it came from.

        Returns how many slots were refused for being over 400 days old or over a day ahead.
        """
        return self.add_readings_within(readings, now - _OLDEST_READING, now + _EARLIEST_READING)

    def add_readings_within(
        self,
        readings: Iterable[tuple[str, MeterData]],
        start: datetime,
        end: datetime,
        *,
        durable: bool = True,
    ) -> int:
        """As `add_readings`, but refuse the slots that do not begin in this span."""
        start_s, end_s = start.timestamp(), end.timestamp()
        readings = list(readings)
        rows = [row for member, data in readings for row in _reading_rows(member, data)]
        kept = [row for row in rows if start_s <= row[0] < end_s]
        with self._database.writing(durable=durable) as sql:
            sql.executemany("REPLACE INTO readings VALUES (?, ?, ?, ?, ?, ?, ?)", kept)
            for _, data in readings:
                # A released home never says what it had planned, and another may have forgotten.
                if data.planned_kw is None:
                    span_s = (_seconds(at) or 0 for at in (data.start, data.receipt().end))
                    add_planned_load(sql, data.home, *span_s)
        self.batches_of_readings += 1
        self.refused_readings += len(rows) - len(kept)
        return len(rows) - len(kept)

    def keep_prices(self, per_kwh: Mapping[datetime, float], slot_minutes: int) -> None:
        """Store published wholesale prices, by the start of their slot."""
        rows = [(int(at.timestamp()), slot_minutes, price) for at, price in per_kwh.items()]
        with self._database.writing(durable=False) as sql:
            sql.executemany("REPLACE INTO published_prices VALUES (?, ?, ?)", rows)

    def keep_terms(self, terms: Terms, now: datetime) -> None:
        """Note the terms that hold from now on, if they differ from the last."""
        text = terms.model_dump_json()
        with self._database.writing(durable=False) as sql:
            if sql.execute("SELECT terms FROM terms ORDER BY id DESC").fetchone() != (text,):
                sql.execute("INSERT INTO terms VALUES (NULL, ?, ?)", (now.timestamp(), text))

    def keep_event(self, event: StoredEvent, now: datetime) -> None:
        """Store an event. If its id has other values, those are kept too, as cancelled now.

        A shedding is simply brought up to date, since its end is known only afterwards.
        """
        name, source, start, end, *limits_kw = event
        row = (name, source, start.timestamp(), end.timestamp(), *limits_kw)
        with self._database.writing(durable=source != SHED) as sql:
            live = sql.execute(f"SELECT * FROM events {_NOT_CANCELLED}", (name,)).fetchone()
            if live and live[:6] == row:
                return
            if source == SHED:
                sql.execute("DELETE FROM events WHERE id = ? AND source = ?", (name, SHED))
            sql.execute(_CANCEL, (now.timestamp(), name))
            announced_s = (start if source == SHED else now).timestamp()
            sql.execute(
                "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, NULL)", (*row, announced_s)
            )

    def cancel_event(self, event_id: str, now: datetime) -> None:
        """End an event now. The record still shows how long it held."""
        with self._database.writing() as sql:
            sql.execute(_CANCEL, (now.timestamp(), event_id))

    def keep_overload(
        self, start: datetime, end: datetime, peak_excess_kw: float, feeder: str = UTILITY
    ) -> None:
        """Store an overload seen in live power. A later call with the same start updates it."""
        row = (start.timestamp(), feeder, end.timestamp(), peak_excess_kw)
        with self._database.writing(durable=False) as sql:
            sql.execute("REPLACE INTO overloads VALUES (?, ?, ?, ?)", row)

    def keep_status(self, status: HomeStatus, now: datetime) -> None:
        """Store the overrides and shortfalls that a home lists. An unchanged list costs nothing."""
        home, notes = status.home, (status.overrides, status.shortfalls)
        if self._notes.get(home, ([], [])) == notes:
            return
        now_s = now.timestamp()
        overrides = [
            (home, _seconds(each.since), each.kind, each.device, _seconds(each.until), now_s)
            for each in status.overrides
        ]
        shortfalls = [
            (home, _seconds(each.due), each.device, each.missing_kwh, each.cause, now_s)
            for each in status.shortfalls
        ]
        with self._database.writing(durable=False) as sql:
            if _has_room(sql, "overrides", home, now_s):
                sql.executemany(_KEEP_OVERRIDE, overrides)
            if _has_room(sql, "shortfalls", home, now_s):
                sql.executemany(_KEEP_SHORTFALL, shortfalls)
        self._notes[home] = notes


_NOT_CANCELLED = "WHERE id = ? AND cancelled_s IS NULL"
_CANCEL = f"UPDATE events SET cancelled_s = ? {_NOT_CANCELLED}"
_KEEP_OVERRIDE = """
    INSERT INTO overrides VALUES (?, ?, ?, ?, ?, ?)
    ON CONFLICT (member, since_s, kind, device)
    DO UPDATE SET until_s = coalesce(excluded.until_s, until_s)
"""
_KEEP_SHORTFALL = """
    INSERT INTO shortfalls VALUES (?1, ?2, ?3, ?4, ?4, ?5, ?6)
    ON CONFLICT (member, due_s, device)
    DO UPDATE SET missing_kwh = ?4, warned_kwh = max(warned_kwh, ?4), cause = ?5
"""


def archive_plans(
    sql: sqlite3.Connection,
    announcement: Announcement,
    supply: Supply,
    price_per_kwh: Sequence[float] | Floats,
    plans: Sequence[tuple[str, int, Sequence[float]]],
) -> None:
    """Store what was committed, within the caller's transaction.

    Each of `plans` is a member, its number of homes and its load in kW. A member's plan before
    this one is cut off where this one starts, so the archive grows with time and not with the
    number of negotiations.
    """
    horizon, name = announcement.horizon, announcement.negotiation
    start_s, minutes = int(horizon.start.timestamp()), horizon.slot_minutes
    latest = "id = (SELECT max(id) FROM plans WHERE member = ?2)"
    members = [(start_s, member) for member, _, _ in plans]
    sql.executemany(f"DELETE FROM plans WHERE {latest} AND start_s = ?1", members)
    sql.executemany(
        f"""UPDATE plans SET load_kw = substr(
            load_kw, 1, {PLAN_DTYPE.itemsize} * ((?1 - start_s - 1) / (60 * minutes) + 1))
        WHERE {latest} AND start_s < ?1""",
        members,
    )
    sql.executemany(
        "INSERT INTO plans VALUES (NULL, ?, ?, ?, ?, ?, ?)",
        (
            (member, name, start_s, minutes, homes, np.array(load_kw, PLAN_DTYPE).tobytes())
            for member, homes, load_kw in plans
        ),
    )
    end_s = int(horizon.end.timestamp())
    sql.execute("DELETE FROM negotiated_slots WHERE start_s >= ? AND start_s < ?", (start_s, end_s))
    limits_kw = (supply.limits.highest_kw.tolist(), (0.0 - supply.limits.lowest_kw).tolist())
    slots = zip(
        range(start_s, end_s, 60 * minutes),
        repeat(minutes),
        repeat(name),
        supply.price_per_kwh.tolist(),
        supply.slope.tolist(),
        map(float, price_per_kwh),
        *([kw if math.isfinite(kw) else None for kw in limit_kw] for limit_kw in limits_kw),
    )
    sql.executemany("INSERT INTO negotiated_slots VALUES (?, ?, ?, ?, ?, ?, ?, ?)", slots)


def add_planned_load(sql: sqlite3.Connection, home: str, start_s: int, end_s: int) -> None:
    """Give a home's readings in a span the load of the plan that was in force, if they lack it."""
    plans = sql.execute(
        f"""SELECT start_s, minutes, load_kw FROM plans WHERE member = ? AND start_s < ?
        AND start_s + 60 * minutes * length(load_kw) / {PLAN_DTYPE.itemsize} > ? ORDER BY id""",
        (home, end_s, start_s),
    ).fetchall()
    if not plans:
        return
    first_s = min(start_s - 60, *(plan[0] for plan in plans)) // 60 * 60
    by_minute = np.full((end_s - first_s) // 60 + 1, np.nan)
    for plan_start_s, minutes, load_kw in plans:
        later = by_minute[(plan_start_s - first_s) // 60 :]
        planned_kw = np.repeat(np.frombuffer(load_kw, PLAN_DTYPE), minutes)[: len(later)]
        later[: len(planned_kw)] = planned_kw
    lacking = sql.execute(
        "SELECT start_s, minutes FROM readings WHERE start_s > ? AND start_s < ? AND member = ? "
        "AND planned_kw IS NULL",
        (start_s - 60, end_s, home),
    ).fetchall()
    # SQLite stores the NaN of a slot that no plan covers as NULL.
    sql.executemany(
        "UPDATE readings SET planned_kw = ? WHERE start_s = ? AND member = ?",
        (
            (round(float(by_minute[(at_s - first_s) // 60 :][:minutes].mean()), 9), at_s, home)
            for at_s, minutes in lacking
        ),
    )


_ReadingRow = tuple[int, str, int, float, str | None, float | None, float | None]


def _reading_rows(member: str, data: MeterData) -> list[_ReadingRow]:
    first_s, minutes = int(data.start.timestamp()) // 60 * 60, data.slot_minutes
    via, absent = None if member == data.home else member, [None] * len(data.load_kw)
    values = zip(data.load_kw, data.planned_kw or absent, data.price_per_kwh or absent, strict=True)
    return [
        (first_s + 60 * minutes * slot, data.home, minutes, load_kw, via, planned_kw, price)
        for slot, (load_kw, planned_kw, price) in enumerate(values)
    ]


def _has_room(sql: sqlite3.Connection, table: str, home: str, now_s: float) -> bool:
    query = f"SELECT count(*) FROM {table} WHERE member = ? AND heard_s BETWEEN ? AND ?"
    count: int = sql.execute(query, (home, now_s - 86400, now_s)).fetchone()[0]
    return count < _MOST_NOTES_A_DAY


def _seconds(instant: datetime | None) -> int | None:
    return None if instant is None else int(instant.timestamp())
