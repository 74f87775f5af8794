import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from protocol.common.database import Database, Schema, StoreError
from tests.support.environment import ROOT

FIRST = Schema("node", ["CREATE TABLE notes (text TEXT)"])
SECOND = Schema("node", [*FIRST.steps, "ALTER TABLE notes ADD mark INT DEFAULT 3"])


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new folder #1?" / "state.db"
    with closing(Database(path, FIRST)) as database, database.writing() as sql:
        sql.executemany("INSERT INTO notes VALUES (?)", [("x" * 100,)] * 300)
    return path


def count(path, schema=FIRST):
    with closing(Database(path, schema, read_only=True)) as database:
        return database.rows("SELECT count(*) FROM notes")[0][0]


def test_an_old_file_is_migrated_and_a_newer_one_refused(path):
    with closing(Database(path, SECOND)) as database:
        assert database.rows("SELECT sum(mark) FROM notes") == [(900,)]
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"version 2 .* upgrade gridparley"):
        Database(path, FIRST)
    assert path.read_bytes() == before


def test_a_failed_migration_changes_nothing(path):
    with pytest.raises(StoreError):
        Database(path, Schema("node", [*FIRST.steps, "DELETE FROM notes; DROP TABLE missing"]))
    assert count(path) == 300


def test_another_part_has_its_own_version(path):
    for _ in range(2):
        with closing(Database(path, FIRST)) as database:
            database.adopt(Schema("meter", ["CREATE TABLE energy (kwh REAL)"]))
            assert sorted(database.rows("SELECT * FROM schemas")) == [("meter", 1), ("node", 1)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"x",
        lambda data: b"id,kw\na,3\n" * 100,
        lambda data: data[:50],
        lambda data: data[: len(data) // 2],
        lambda data: data[:-8192] + b"\xff" * 8192,
    ],
)
def test_a_damaged_file_is_refused_and_left_as_it_is(path, damage):
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(StoreError, match=r"state\.db: it is damaged"):
        Database(path, FIRST)
    assert path.read_bytes() == damaged


def test_a_file_of_another_program_or_node_is_refused(path, tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE recipes (name)")
    with pytest.raises(StoreError, match="no gridparley state file"):
        Database(tmp_path / "other.db", FIRST)
    with pytest.raises(StoreError, match="not a utility's"):
        Database(path, Schema("utility", FIRST.steps))
    with pytest.raises(StoreError, match="Is a directory"):
        Database(tmp_path, FIRST)
    with pytest.raises(StoreError, match="No such file"):
        Database(tmp_path / "typo.db", FIRST, read_only=True)
    assert not (tmp_path / "typo.db").exists()


def test_one_writes_while_others_may_only_read(path):
    with closing(Database(path, FIRST)) as writer:
        with pytest.raises(StoreError, match="another program has locked it"):
            Database(path, FIRST)
        with writer.writing(durable=False) as sql:
            sql.execute("DELETE FROM notes")
            assert count(path) == 300
        assert count(path) == 0


def test_a_full_disk_loses_nothing_and_writing_goes_on_afterwards(path):
    with closing(Database(path, FIRST)) as database:
        database.rows("PRAGMA max_page_count = 1")
        with pytest.raises(StoreError, match="the disk is full"), database.writing() as sql:
            sql.execute("UPDATE notes SET text = zeroblob(5000)")
        assert database.rows("SELECT DISTINCT length(text) FROM notes") == [(100,)]
        database.rows("PRAGMA max_page_count = 100000")
        with database.writing() as sql:
            sql.execute("INSERT INTO notes VALUES (zeroblob(50000))")
    assert count(path) == 301


WRITER = f"""
import sys
from protocol.common.database import Database, Schema
database = Database(sys.argv[1], {FIRST!r})
while True:
    with database.writing() as sql:
        sql.executemany("INSERT INTO notes VALUES (?)", [("y" * 500,)] * 100)
    print(flush=True)
"""


def test_kill_9_at_any_moment_keeps_each_finished_write_whole(path):
    for pause_ms in range(8):
        before, command = count(path), [sys.executable, "-c", WRITER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as writer:
            assert writer.stdout.read(1)
            time.sleep(pause_ms / 1000)
            writer.kill()
            finished = 1 + len(writer.stdout.read())
        assert count(path) - before in (100 * finished, 100 * (finished + 1))
