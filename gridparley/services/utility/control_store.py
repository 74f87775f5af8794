"""What live control keeps in the utility's file: events, shares, envelopes and forecast errors."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
from pydantic import TypeAdapter

from protocol.common.database import Schema, StoreError
from protocol.messages import MAX_NUMBER, listed
from utility_node.live.accounts import LiveStore, Spell
from utility_node.live.control import LiveControl, ServiceClock
from utility_node.live.events import KEPT, EventRecord
from utility_node.live.network.control import NetworkControl
from utility_node.live.reserve import KEPT_S
from utility_node.live.shares import MemberPlan
from utility_node.market.limits import Limits
from utility_node.records.archive import SHED, StoredEvent
from utility_node.store import UtilityStore

_log = logging.getLogger("gridparley.utility")
_SCHEMA = Schema(
    "control",
    [
        """
        CREATE TABLE member_plans (member TEXT PRIMARY KEY, plan TEXT NOT NULL);
        CREATE TABLE forecast_errors (start_s INTEGER PRIMARY KEY, error_kw REAL NOT NULL);
        CREATE TABLE curtailments (id TEXT PRIMARY KEY, end_s REAL NOT NULL, record TEXT NOT NULL);
        CREATE TABLE true_limits (
            negotiation TEXT PRIMARY KEY REFERENCES negotiations (name) ON DELETE CASCADE,
            bounds_kw TEXT NOT NULL)
        """
    ],
)
_NETWORK_SCHEMA = Schema(
    "network_control",
    [
        """
        CREATE TABLE home_plans (member TEXT PRIMARY KEY, plan TEXT NOT NULL);
        CREATE TABLE planned_network (fingerprint INTEGER);
        INSERT INTO planned_network VALUES (NULL);
        CREATE TABLE network_errors (
            start_s INTEGER PRIMARY KEY, voltage_pu REAL NOT NULL, loading REAL NOT NULL)
        """
    ],
)
_PLAN, _RECORD = TypeAdapter(MemberPlan), TypeAdapter(EventRecord)
_BOUNDS = TypeAdapter(list[list[float]])


class ControlStore(LiveStore):
    """An event or a share that cannot be stored is an error. A lost measurement is only logged."""

    def __init__(self, store: UtilityStore, clock: ServiceClock) -> None:
        self._database, self._archive, self._clock = store.database, store.archive, clock
        self._database.adopt(_SCHEMA)

    def restore(self, live: LiveControl) -> None:
        """Give live control what an earlier run stored, and store its events from now on."""
        rows, oldest_s = self._database.rows, (self._clock.now() - KEPT).timestamp()
        with self._database.reading():
            for member, plan in rows("SELECT member, plan FROM member_plans"):
                live.planner.plans.by_member[member] = _PLAN.validate_json(plan)
            for start_s, kw in rows("SELECT start_s, error_kw FROM forecast_errors ORDER BY 1"):
                live.planner.errors.by_start_s[start_s] = kw
            for name, text in rows("SELECT id, record FROM curtailments WHERE end_s > ?", oldest_s):
                live.limits.records[name] = _RECORD.validate_json(text)
        live.limits.on_change = self._keep_event
        if live.network is not None:
            self._restore_network(live.network)

    def keep_plans(self, plans: Mapping[str, MemberPlan]) -> None:
        self._replace_plans("member_plans", plans)

    def keep_home_plans(self, plans: Mapping[str, MemberPlan], fingerprint: int) -> None:
        self._replace_plans("home_plans", plans)
        with self._database.writing(durable=False) as sql:  # its loss costs only a negotiation
            sql.execute("UPDATE planned_network SET fingerprint = ?", (fingerprint,))

    def keep_network_errors(self, start_s: int, voltage_pu: float, loading: float) -> None:
        row = start_s, voltage_pu, loading
        with _if_possible(), self._database.writing(durable=False) as sql:
            sql.execute("REPLACE INTO network_errors VALUES (?, ?, ?)", row)
            sql.execute("DELETE FROM network_errors WHERE start_s < ?", (start_s - KEPT_S,))

    def keep_error(self, start_s: int, error_kw: float) -> None:
        with _if_possible(), self._database.writing(durable=False) as sql:
            sql.execute("REPLACE INTO forecast_errors VALUES (?, ?)", (start_s, error_kw))
            sql.execute("DELETE FROM forecast_errors WHERE start_s < ?", (start_s - KEPT_S,))

    def keep_delivery(self, record: EventRecord) -> None:
        with _if_possible():
            self._write(record, durable=False)

    def keep_spell(self, spell: Spell) -> None:
        with _if_possible():
            if spell.kind == "overload":
                self._archive.keep_overload(spell.start, spell.end, spell.peak_kw)
            else:
                name = f"shed-{spell.start:%Y%m%dT%H%M%SZ}"
                event = StoredEvent(name, SHED, spell.start, spell.end, None, None)
                self._archive.keep_event(event, spell.end)

    def keep_limits(self, negotiation: str, limits: Limits) -> None:
        """Store the true limits of a negotiation, whose own supply has them less the reserve."""
        text = _BOUNDS.dump_json([listed(limits.lowest_kw), listed(limits.highest_kw)]).decode()
        with self._database.writing(durable=False) as sql:
            sql.execute("INSERT INTO true_limits VALUES (?, ?)", (negotiation, text))

    def limits(self, negotiation: str) -> Limits | None:
        """What `keep_limits` stored, or None for a negotiation from before there was a reserve."""
        query = "SELECT bounds_kw FROM true_limits WHERE negotiation = ?"
        with self._database.reading():
            for (text,) in self._database.rows(query, negotiation):
                kw = np.array(_BOUNDS.validate_json(text))
                return Limits(*np.where(np.abs(kw) < MAX_NUMBER, kw, np.copysign(np.inf, kw)))
        return None

    def _restore_network(self, control: NetworkControl) -> None:
        self._database.adopt(_NETWORK_SCHEMA)
        rows = self._database.rows
        with self._database.reading():
            control.planned_for = rows("SELECT fingerprint FROM planned_network")[0][0]
            for home, plan in rows("SELECT member, plan FROM home_plans"):
                if home in control.network.home_ids:
                    control.plans.by_member[home] = _PLAN.validate_json(plan)
            for start_s, *errors in rows("SELECT * FROM network_errors ORDER BY 1"):
                control.errors.add(datetime.fromtimestamp(start_s, UTC), *errors)

    def _replace_plans(self, table: str, plans: Mapping[str, MemberPlan]) -> None:
        rows = [(member, _PLAN.dump_json(plan).decode()) for member, plan in plans.items()]
        with self._database.writing() as sql:
            sql.execute(f"DELETE FROM {table}")
            sql.executemany(f"INSERT INTO {table} VALUES (?, ?)", rows)

    def _keep_event(self, record: EventRecord) -> None:
        event = record.event
        self._write(record, durable=True)
        if record.cancelled:
            self._archive.cancel_event(event.id, record.cancelled)
        else:
            stored = StoredEvent(**{field: getattr(event, field) for field in StoredEvent._fields})
            self._archive.keep_event(stored, self._clock.now())

    def _write(self, record: EventRecord, *, durable: bool) -> None:
        row = (record.event.id, record.end.timestamp(), _RECORD.dump_json(record).decode())
        with self._database.writing(durable=durable) as sql:
            sql.execute("REPLACE INTO curtailments VALUES (?, ?, ?)", row)


@contextmanager
def _if_possible() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        _log.error("a measurement could not be stored: %s", error)
