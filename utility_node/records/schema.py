"""The tables of the utility's state file. Columns that end in `_s` are seconds since 1970."""

import json
import sqlite3

from protocol.common.database import Schema
from protocol.messages import Announcement, Status
from utility_node.records.archive import add_planned_load, archive_plans
from utility_node.records.negotiations import supply_from

_NEGOTIATIONS = """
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
# A reading's `member` is the home, and `via` the aggregator that passed it up, if one did.
# A plan's `load_kw` is little-endian doubles, cut off where the member's next plan took over.
_ARCHIVE = """
    ALTER TABLE readings ADD COLUMN via TEXT;
    ALTER TABLE readings ADD COLUMN planned_kw REAL;
    ALTER TABLE readings ADD COLUMN price_per_kwh REAL;
    CREATE TABLE plans (
        id INTEGER PRIMARY KEY, member TEXT NOT NULL, negotiation TEXT NOT NULL,
        start_s INT NOT NULL, minutes INT NOT NULL, homes INT NOT NULL, load_kw BLOB NOT NULL);
    CREATE INDEX plans_of_members ON plans (member, id);
    CREATE TABLE negotiated_slots (
        start_s INTEGER PRIMARY KEY, minutes INT NOT NULL, negotiation TEXT NOT NULL,
        wholesale_per_kwh REAL NOT NULL, slope REAL NOT NULL, price_per_kwh REAL NOT NULL,
        import_limit_kw REAL, export_limit_kw REAL);
    CREATE TABLE published_prices (
        start_s INTEGER PRIMARY KEY, minutes INT NOT NULL, per_kwh REAL NOT NULL);
    CREATE TABLE terms (id INTEGER PRIMARY KEY, since_s REAL NOT NULL, terms TEXT NOT NULL);
    CREATE TABLE events (
        id TEXT NOT NULL, source TEXT NOT NULL, start_s REAL NOT NULL, end_s REAL NOT NULL,
        import_limit_kw REAL, export_limit_kw REAL, announced_s REAL NOT NULL, cancelled_s REAL);
    CREATE INDEX events_by_id ON events (id);
    CREATE TABLE overloads (
        start_s REAL, feeder TEXT, end_s REAL NOT NULL, peak_excess_kw REAL NOT NULL,
        PRIMARY KEY (start_s, feeder)) WITHOUT ROWID;
    CREATE TABLE overrides (
        member TEXT, since_s INT, kind TEXT, device TEXT, until_s INT, heard_s REAL NOT NULL,
        PRIMARY KEY (member, since_s, kind, device)) WITHOUT ROWID;
    CREATE TABLE shortfalls (
        member TEXT, due_s INT, device TEXT, missing_kwh REAL NOT NULL, warned_kwh REAL NOT NULL,
        cause TEXT NOT NULL, heard_s REAL NOT NULL,
        PRIMARY KEY (member, due_s, device)) WITHOUT ROWID;
    CREATE TABLE erasures (first_s INT NOT NULL, last_s INT NOT NULL)
"""


def _archive_earlier_negotiations(sql: sqlite3.Connection) -> None:
    """Copy into the archive the plans and prices that a file from before it still holds."""
    committed = sql.execute(
        "SELECT announcement, supply, decision FROM negotiations WHERE status != ? "
        "ORDER BY sequence",
        (Status.NO_QUORUM.value,),
    )
    for announced, supply, decision in committed:
        announcement = Announcement.model_validate_json(announced)
        stored = sql.execute(
            "SELECT member, plan FROM commitments WHERE negotiation = ?",
            (announcement.negotiation,),
        )
        reports = ((member, json.loads(plan)) for member, plan in stored.fetchall())
        archive_plans(
            sql,
            announcement,
            supply_from(supply, announcement.horizon),
            json.loads(decision)["price_per_kwh"],
            [(member, plan.get("homes", 1), plan["load_kw"]) for member, plan in reports],
        )
    if sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'prices'").fetchone():
        sql.execute("INSERT INTO published_prices SELECT * FROM prices WHERE per_kwh NOT NULL")


def _add_plans_to_earlier_readings(sql: sqlite3.Connection) -> None:
    query = "SELECT member, min(start_s), max(start_s + 60 * minutes) FROM readings GROUP BY member"
    for home, start_s, end_s in sql.execute(query).fetchall():
        add_planned_load(sql, home, start_s, end_s)


SCHEMA = Schema(
    "utility",
    [_NEGOTIATIONS, _ARCHIVE, _archive_earlier_negotiations, _add_plans_to_earlier_readings],
)
