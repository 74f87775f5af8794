"""Erase one home from the utility's state file, so that nothing of it is left in the file."""

import json
import sqlite3
from typing import Any

from protocol.common.database import Database

# JSON that may name a home: among those left out or unacknowledged, or as an overloaded group.
_TEXTS = (
    ("commitments", "unacknowledged"),
    ("commitments", "plan"),
    ("negotiations", "decision"),
)


def rows_by_table(database: Database, home: str) -> dict[str, int]:
    """How many rows each table has of a home, for the tables that have any."""
    counts = {
        table: database.rows(f'SELECT count(*) FROM "{table}" WHERE member = ?', home)[0][0]
        for table in _tables_of_members(database)
    }
    return {table: count for table, count in counts.items() if count}


def erase(database: Database, home: str) -> None:
    """Delete a home's rows and each mention of its id, and then rewrite the file.

    SQLite leaves deleted text in free pages and in its log, so deleting alone would not do.
    """
    tables = _tables_of_members(database)
    with database.writing() as sql:
        sql.execute(
            "INSERT INTO erasures SELECT min(start_s), max(start_s + 60 * minutes) FROM readings "
            "WHERE member = ? GROUP BY member",
            (home,),
        )
        for table in tables:
            sql.execute(f'DELETE FROM "{table}" WHERE member = ?', (home,))
        sql.execute("UPDATE readings SET via = NULL WHERE via = ?", (home,))
        for table, column in _TEXTS:
            _remove_mentions(sql, table, column, home)
    database.rewrite()


def _tables_of_members(database: Database) -> list[str]:
    """Found by their `member` column, so that no table that another part adds is missed."""
    query = """SELECT tables.name
        FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
        WHERE tables.type = 'table' AND columns.name = 'member' ORDER BY 1"""
    return [name for (name,) in database.rows(query)]


def _remove_mentions(sql: sqlite3.Connection, table: str, column: str, home: str) -> None:
    query = f"SELECT rowid, {column} FROM {table} WHERE instr({column}, ?)"
    for rowid, text in sql.execute(query, (json.dumps(home),)).fetchall():
        cleaned = json.dumps(_without(json.loads(text), home))
        sql.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", (cleaned, rowid))


def _without(value: Any, home: str) -> Any:
    if isinstance(value, dict):
        by_home = {
            key: {name: each for name, each in value[key].items() if name != home}
            for key in ("home_prices", "plans")
            if value.get(key)
        }
        return {key: _without(each, home) for key, each in (value | by_home).items()}
    if isinstance(value, list):
        return [
            _without(each, home)
            for each in value
            if each != home and not (isinstance(each, dict) and each.get("group") == home)
        ]
    return value
