"""The utility's history in SQLite. A decision is on the disk before any home hears of it.

    with closing(UtilityStore(path)) as store:
        utility = Utility(..., observers=(store,), last_sequence=store.last_sequence)
        if (last := store.load()) and last.pending:
            utility.resume(last.announcement, last.pending)  # observers hear `closed` after it
        ...
        utility.open(replace(task, warm_start=store.warm_start(task.horizon)))

To look at it, even while the utility runs: `UtilityStore(path, read_only=True).load()`. A failed
write raises StoreError out of the node, so that nothing is promised that was not stored. What is
kept for good goes through `store.archive`, and further tables through `store.database`.
"""

import json
import sqlite3
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from protocol.common.database import Database
from protocol.horizon import Horizon
from protocol.messages import (
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Demand,
    MeterData,
    Plan,
    Reading,
    Report,
    Status,
)
from utility_node.market.supply import Supply
from utility_node.pricing.base import WarmStart
from utility_node.records import NegotiationEntry, NegotiationRecord, negotiations
from utility_node.records.archive import Archive, archive_plans
from utility_node.records.schema import SCHEMA
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.utility import Observer

KEPT_NEGOTIATIONS = 1000
_KEPT_PLANS = 500_000  # so that among thousands of homes, fewer negotiations are kept
_READING_MARGIN = timedelta(days=7)
_REPORT: TypeAdapter[Plan | Aggregate] = TypeAdapter(Plan | Aggregate)
_ENTRY = "name, opened_s, status, announcement"


class StoredReading(NamedTuple):
    """A home's mean power over one slot, as its meter measured it."""

    member: str
    start: datetime
    minutes: int
    load_kw: float


class UtilityStore(Observer):
    """The utility's state file. Raises StoreError if it cannot be used.

    The latest `keep` negotiations are kept whole, and the archive for good.
    """

    def __init__(
        self, path: Path | str, *, keep: int = KEPT_NEGOTIATIONS, read_only: bool = False
    ) -> None:
        self.database = Database(path, SCHEMA, read_only=read_only)
        self.archive = Archive(self.database)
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
        query = (
            "SELECT start_s, member, minutes, load_kw FROM readings "
            "WHERE start_s >= ? AND start_s < ? ORDER BY 1, 2"
        )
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
        texts = (announcement.model_dump_json(), negotiations.supply_json(task.supply))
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
                (decision.status.value, len(plans), negotiations.decision_json(decision), name),
            )
            sql.executemany("INSERT INTO commitments VALUES (?, ?, ?, ?)", plans)
            if commitments:
                supply = self._supply_of(sql, decision.announcement)
                loads = [
                    (member, getattr(report, "homes", 1), report.load_kw)
                    for member, report in decision.reports.items()
                ]
                archive_plans(sql, decision.announcement, supply, decision.price_per_kwh, loads)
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
        """Store a reading. With no clock to judge by, slots far from every horizon are dropped."""
        ((start_s, end_s),) = self.database.rows(
            "SELECT min(start_s), max(end_s) FROM negotiations"
        )
        if start_s is not None:
            start, end = (datetime.fromtimestamp(each, UTC) for each in (start_s, end_s))
            readings = [(name, MeterData.of(name, reading))]
            self.archive.add_readings_within(readings, start, end + _READING_MARGIN, durable=False)

    def _supply_of(self, sql: sqlite3.Connection, announcement: Announcement) -> Supply:
        query = "SELECT supply FROM negotiations WHERE name = ?"
        (text,) = sql.execute(query, (announcement.negotiation,)).fetchone()
        return negotiations.supply_from(text, announcement.horizon)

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
            decision = negotiations.decision_from(decided, entry.announcement, reports)
            pending = {name: each for name, each in decision.commitments().items() if waiting[name]}
        return NegotiationRecord(
            **vars(entry),
            supply=negotiations.supply_from(supply, entry.announcement.horizon),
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
