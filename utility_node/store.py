"""The utility's history in SQLite. A decision is on the disk before any home hears of it.

    with closing(UtilityStore(path)) as store:
        utility = Utility(..., observers=(store,), last_sequence=store.last_sequence)
        if (last := store.load()) and last.pending:
            utility.resume(last.announcement, last.pending)  # observers hear `closed` after it
        ...
        utility.open(replace(task, warm_start=store.warm_start(task.horizon)))

To look at it, even while the utility runs: `UtilityStore(path, read_only=True).load()`. A failed
write raises StoreError out of the node, so that nothing is promised that was not stored. Further
tables go through `store.database`.
"""

import json
import sqlite3
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from protocol.common.database import Database, Schema
from protocol.horizon import Horizon
from protocol.messages import (
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Demand,
    Plan,
    Reading,
    Report,
    Status,
    listed,
)
from utility_node import records
from utility_node.leader.group import commitments_for
from utility_node.pricing.base import WarmStart
from utility_node.records import NegotiationEntry, NegotiationRecord
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.utility import Observer

KEPT_NEGOTIATIONS = 1000
_KEPT_PLANS = 500_000  # so that among thousands of homes, fewer negotiations are kept
_READING_MARGIN_S = timedelta(days=7).total_seconds()
_REPORT: TypeAdapter[Plan | Aggregate] = TypeAdapter(Plan | Aggregate)
_ENTRY = "name, opened_s, status, announcement"
SCHEMA = Schema(
    "utility",
    [
        """
        CREATE TABLE negotiations (
            sequence INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, opened_s REAL NOT NULL,
            start_s REAL NOT NULL, end_s REAL NOT NULL, members INT NOT NULL DEFAULT 0,
            status TEXT, announcement TEXT NOT NULL, supply TEXT NOT NULL, decision TEXT);
        CREATE INDEX spans ON negotiations (start_s, end_s);
        CREATE TABLE rounds (
            negotiation TEXT REFERENCES negotiations (name) ON DELETE CASCADE, round INT,
            demand TEXT NOT NULL, PRIMARY KEY (negotiation, round));
        CREATE TABLE commitments (
            negotiation TEXT REFERENCES negotiations (name) ON DELETE CASCADE, member TEXT,
            unacknowledged TEXT NOT NULL, plan TEXT NOT NULL, PRIMARY KEY (negotiation, member));
        CREATE TABLE readings (
            start_s INT, member TEXT, minutes INT NOT NULL, load_kw REAL NOT NULL,
            PRIMARY KEY (start_s, member)) WITHOUT ROWID
        """
    ],
)


class StoredReading(NamedTuple):
    """A home's mean power over one slot, as its meter measured it."""

    member: str
    start: datetime
    minutes: int
    load_kw: float


class UtilityStore(Observer):
    """Raises StoreError if the file cannot be used. The latest `keep` negotiations are kept."""

    def __init__(
        self, path: Path | str, *, keep: int = KEPT_NEGOTIATIONS, read_only: bool = False
    ) -> None:
        self.database = Database(path, SCHEMA, read_only=read_only)
        self._keep = max(keep, 1)
        # Acks come in a burst and share one write. One that a crash loses is just asked for again.
        self._acks: list[tuple[str, str, str]] = []
        self._is_committing = False

    def close(self) -> None:
        """Close the file, and release it for another writer."""
        self.database.close()

    @property
    def last_sequence(self) -> int:
        """The sequence number of the latest negotiation, or 0 if there is none."""
        return int(self.database.rows("SELECT max(sequence) FROM negotiations")[0][0] or 0)

    def entries(self, count: int = KEPT_NEGOTIATIONS) -> list[NegotiationEntry]:
        """The latest negotiations, newest first."""
        query = f"SELECT {_ENTRY} FROM negotiations ORDER BY sequence DESC LIMIT ?"
        with self.database.reading():
            return [_entry(*row) for row in self.database.rows(query, count)]

    def load(self, negotiation: str | None = None) -> NegotiationRecord | None:
        """The negotiation of this id; by default, the last that was decided. None if none is."""
        return self._load("name = ?", negotiation) if negotiation else self._load("status NOT NULL")

    def in_force(self) -> NegotiationRecord | None:
        """The last negotiation that committed a plan."""
        return self._load("status != ?", Status.NO_QUORUM.value)

    def warm_start(self, horizon: Horizon) -> WarmStart | None:
        """The plan in force as a starting point for these slots, or None if there is none."""
        record = self.in_force()
        return record.warm_start(horizon) if record else None

    def readings(self, start: datetime, end: datetime) -> list[StoredReading]:
        """The metered slots that begin in this span, in order of time and member."""
        query = "SELECT * FROM readings WHERE start_s >= ? AND start_s < ? ORDER BY 1, 2"
        with self.database.reading():
            rows = self.database.rows(query, start.timestamp(), end.timestamp())
            return [
                StoredReading(member, datetime.fromtimestamp(start_s, UTC), minutes, load_kw)
                for start_s, member, minutes, load_kw in rows
            ]

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        """Store a new negotiation, and forget the oldest beyond those to keep."""
        horizon = announcement.horizon
        head = (announcement.sequence, announcement.negotiation, time.time())
        span = (horizon.start.timestamp(), horizon.end.timestamp())
        texts = (announcement.model_dump_json(), records.supply_json(task.supply))
        with self.database.writing() as sql:
            sql.execute(
                "INSERT INTO negotiations VALUES (?, ?, ?, ?, ?, 0, NULL, ?, ?, NULL)",
                (*head, *span, *texts),
            )
            self._forget_oldest(sql)

    def round_closed(self, demand: Demand) -> None:
        """Store the round's totals."""
        row = (demand.negotiation, demand.round, demand.model_dump_json())
        with self.database.writing(durable=False) as sql:
            sql.execute("REPLACE INTO rounds VALUES (?, ?, ?)", row)

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        """Store the decision and each member's plan, durably."""
        name = decision.announcement.negotiation
        plans = [
            (name, member, json.dumps([member] * (member in commitments)), plan.model_dump_json())
            for member, plan in decision.reports.items()
        ]
        with self.database.writing() as sql:
            sql.execute(
                "UPDATE negotiations SET status = ?, members = ?, decision = ? WHERE name = ?",
                (decision.status.value, len(plans), records.decision_json(decision), name),
            )
            sql.executemany("INSERT INTO commitments VALUES (?, ?, ?, ?)", plans)
        self._is_committing = True

    def acknowledged(self, name: str, ack: Ack) -> None:
        """Store an acknowledgement. During a commit it waits for `closed`."""
        self._acks.append((json.dumps(ack.unacknowledged), ack.negotiation, name))
        if not self._is_committing:
            self._write_acks()

    def closed(self, unacknowledged: list[str]) -> None:
        """Store the acknowledgements that came during the commit."""
        self._is_committing = False
        self._write_acks()

    def metered(self, name: str, reading: Reading) -> None:
        """Slots far from every stored horizon are dropped, so that no home can fill the disk."""
        first_s, step_s = int(reading.start.timestamp()) // 60 * 60, 60 * reading.slot_minutes
        with self.database.writing(durable=False) as sql:
            span = sql.execute("SELECT min(start_s), max(end_s) FROM negotiations").fetchone()
            rows = [
                (start_s, name, reading.slot_minutes, load_kw)
                for slot, load_kw in enumerate(reading.load_kw)
                if span[0] is not None
                and span[0] <= (start_s := first_s + slot * step_s) < span[1] + _READING_MARGIN_S
            ]
            sql.executemany("REPLACE INTO readings VALUES (?, ?, ?, ?)", rows)

    def _write_acks(self) -> None:
        with self.database.writing(durable=False) as sql:
            update = (
                "UPDATE commitments SET unacknowledged = ? WHERE negotiation = ? AND member = ?"
            )
            sql.executemany(update, self._acks)
        self._acks.clear()

    def _forget_oldest(self, sql: sqlite3.Connection) -> None:
        """The plan in force stays, however many negotiations have failed since."""
        sql.execute(
            """
            DELETE FROM negotiations WHERE sequence IN (
                SELECT sequence FROM (
                    SELECT sequence, count() OVER newer AS place, sum(members) OVER newer AS plans
                    FROM negotiations WINDOW newer AS (ORDER BY sequence DESC))
                WHERE place > ? OR plans > ?
            ) AND sequence IS NOT (SELECT max(sequence) FROM negotiations WHERE status != ?)
            """,
            (self._keep, _KEPT_PLANS, Status.NO_QUORUM.value),
        )
        sql.execute("DELETE FROM readings WHERE start_s < (SELECT min(start_s) FROM negotiations)")

    def _load(self, condition: str, *parameters: str) -> NegotiationRecord | None:
        query = f"SELECT {_ENTRY}, supply, decision FROM negotiations WHERE {condition}"
        with self.database.reading():
            rows = self.database.rows(f"{query} ORDER BY sequence DESC LIMIT 1", *parameters)
            return self._record(_entry(*rows[0][:-2]), *rows[0][-2:]) if rows else None

    def _record(
        self, entry: NegotiationEntry, supply: str, decided: str | None
    ) -> NegotiationRecord:
        of_it = "WHERE negotiation = ? ORDER BY 1"
        rounds = self.database.rows(f"SELECT round, demand FROM rounds {of_it}", entry.negotiation)
        members = self.database.rows(
            f"SELECT member, unacknowledged, plan FROM commitments {of_it}", entry.negotiation
        )
        reports: dict[str, Report] = {
            name: _REPORT.validate_json(plan) for name, _, plan in members
        }
        waiting = {name: json.loads(names) for name, names, _ in members}
        decision, pending = None, {}
        if decided is not None:
            decision = records.decision_from(decided, entry.announcement, reports)
            owed = {name: report for name, report in reports.items() if waiting[name]}
            pending = commitments_for(owed, decision.status, listed(decision.price_per_kwh))
        return NegotiationRecord(
            **vars(entry),
            supply=records.supply_from(supply, entry.announcement.horizon),
            history=[Demand.model_validate_json(demand) for _, demand in rounds],
            decision=decision,
            pending=pending,
            unacknowledged=sorted(name for names in waiting.values() for name in names),
        )


def _entry(name: str, opened_s: float, status: str | None, announcement: str) -> NegotiationEntry:
    return NegotiationEntry(
        name,
        datetime.fromtimestamp(opened_s, UTC),
        Status(status) if status else None,
        Announcement.model_validate_json(announcement),
    )
