"""A node's SQLite file: opened with care, versioned by part, and written sparingly.

    METER = Schema("meter", ["CREATE TABLE energy (start_s INTEGER PRIMARY KEY, kwh REAL)"])
    store.database.adopt(METER)
    with store.database.writing(durable=False) as sql:
        sql.executemany("REPLACE INTO energy VALUES (?, ?)", batch)
    store.database.rows("SELECT kwh FROM energy WHERE start_s >= ?", since_s)

Every failure is a StoreError that names the file and the remedy, and leaves what was stored.
"""

import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocol.common.errors import InputError

IN_MEMORY = ":memory:"  # in place of a path: a database that ends with the process
_APPLICATION_ID = int.from_bytes(b"gply")
_HEADER = b"SQLite format 3\0"
_BUSY_TIMEOUT_S = 2.0
_DAMAGED = "it is damaged ({}); restore it from a backup, or move it away to start afresh"
_FOREIGN = "it is no gridparley state file; name another file, or move this one away"
_PROBLEMS = {
    sqlite3.SQLITE_FULL: "the disk is full; free some space (what was stored is intact)",
    sqlite3.SQLITE_IOERR: "the disk failed or is full; check it (what was stored is intact)",
    sqlite3.SQLITE_BUSY: "another program has locked it; end that program, or name another file",
    sqlite3.SQLITE_READONLY: "it cannot be written; check its permissions and its folder's",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened; check its permissions and its folder's",
}


class StoreError(InputError):
    """A state file cannot be read or written."""


class StoreLockedError(StoreError):
    """Another process has the state file open for writing."""


@dataclass(frozen=True)
class Schema:
    """One part's tables. Its version is the number of steps, so never change one: add one.

    Step n is the SQL, statements apart by `;`, that turns version n - 1 into version n. It may
    also be a function, for what SQL cannot do.
    """

    name: str
    steps: Sequence[str | Callable[[sqlite3.Connection], None]]


class Database:
    """The file of the node that `schema` names. Any thread may use it.

    One process writes, and a second is refused; any number may open it `read_only` meanwhile.
    A reader of a file from an earlier release gets a private copy, brought up to date.
    """

    def __init__(self, path: Path | str, schema: Schema, *, read_only: bool = False) -> None:
        self.path = Path(path)
        self._read_only = read_only
        self._turn = threading.RLock()
        with ExitStack() as opened, self._explained():
            self._opened = opened
            self._sql = self._open(schema)
            if read_only and not self._version(self._sql, schema):
                raise self._error(f"its {schema.name} tables are missing; start the node once")
            self.adopt(schema)
            self._opened = opened.pop_all()

    def close(self) -> None:
        """Close the file, and release it for another writer."""
        with self._turn:
            self._opened.close()

    def adopt(self, schema: Schema) -> None:
        """Create a part's tables or bring them up to date, all or nothing."""
        with self._turn, self._explained():
            version = self._version(self._sql, schema)
        if version == len(schema.steps):
            return
        if self._read_only:
            self._switch_to_a_copy()
        with self.writing() as sql, self._parsing():
            sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            sql.execute("CREATE TABLE IF NOT EXISTS schemas (name TEXT PRIMARY KEY, version INT)")
            for step in schema.steps[version:]:
                if callable(step):
                    step(sql)
                else:
                    for statement in step.split(";"):
                        sql.execute(statement)
            sql.execute("REPLACE INTO schemas VALUES (?, ?)", (schema.name, len(schema.steps)))
        if self._read_only:
            self.rows("PRAGMA query_only = ON")

    def rows(self, query: str, *parameters: object) -> list[Any]:
        """All rows of a query."""
        with self._turn, self._explained():
            return self._sql.execute(query, parameters).fetchall()

    def each_row(self, query: str, *parameters: object) -> Iterator[Any]:
        """The rows of a query that may have millions. Use it within `reading`."""
        return self._sql.execute(query, parameters)

    def rewrite(self) -> None:
        """Write the file anew and empty its log, so that nothing that was deleted is left."""
        self.rows("VACUUM")
        ((is_held_up, _, _),) = self.rows("PRAGMA wal_checkpoint(TRUNCATE)")
        if is_held_up:
            raise StoreLockedError(
                f"{self.path}: another program is reading it, so deleted data is still in the "
                "file; end that program, and do this again"
            )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The `rows` within see one state, and a stored value that will not parse is damage."""
        with self._transaction("BEGIN"), self._parsing():
            yield

    @contextmanager
    def writing(self, *, durable: bool = True) -> Iterator[sqlite3.Connection]:
        """One transaction, which survives kill -9 once the block ends.

        Only a `durable` one waits for the disk, and so is sure to survive a power cut too.
        """
        level = "FULL" if durable else "NORMAL"
        with self._transaction(f"PRAGMA synchronous = {level}", "BEGIN IMMEDIATE"):
            yield self._sql

    @contextmanager
    def _transaction(self, *opening: str) -> Iterator[None]:
        with self._turn, self._explained():
            for statement in opening:
                self._sql.execute(statement)
            with self._sql:
                yield

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, KeyError):
            raise self._error(_DAMAGED.format("a record cannot be read")) from None

    def _open(self, schema: Schema) -> sqlite3.Connection:
        if str(self.path) == IN_MEMORY:
            sql = self._opened.enter_context(closing(_connect(IN_MEMORY)))
            sql.execute("PRAGMA foreign_keys = ON")
            return sql
        if self._read_only or (self.path.exists() and self.path.stat().st_size):
            self._inspect(schema)
        if self._read_only:
            return self._opened.enter_context(closing(self._connect_to_read()))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._opened.enter_context(closing(self._lock()))
        return self._opened.enter_context(closing(self._connect_to_write()))

    def _switch_to_a_copy(self) -> None:
        """SQLite keeps a database with no name in a temporary file, and deletes it on closing."""
        with self._turn, self._explained():
            copy = self._opened.enter_context(closing(_connect("")))
            self._sql.backup(copy)
            self._sql = copy

    def _inspect(self, schema: Schema) -> None:
        """Done without the right to write, so that a file that is refused stays as it is."""
        with self.path.open("rb") as file:
            if file.read(len(_HEADER)) != _HEADER:
                raise self._error(f"it is damaged, or {_FOREIGN}")
        with closing(self._connect_to_read()) as sql:
            if (verdict := sql.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self._error(_DAMAGED.format(verdict.splitlines()[-1]))
            if not sql.execute("SELECT 1 FROM sqlite_master").fetchone():
                return
            if sql.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise self._error(_FOREIGN)
            if not self._version(sql, schema):
                raise self._error(f"it is not a {schema.name}'s; give each node a file of its own")

    def _version(self, sql: sqlite3.Connection, schema: Schema) -> int:
        if not sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'schemas'").fetchone():
            return 0
        query = "SELECT CAST(total(version) AS INT) FROM schemas WHERE name = ?"
        version: int = sql.execute(query, (schema.name,)).fetchone()[0]
        if version > len(schema.steps):
            raise self._error(
                f"its {schema.name} tables are of version {version} and this gridparley knows "
                f"{len(schema.steps)}; upgrade gridparley, or name another file"
            )
        return version

    def _lock(self) -> sqlite3.Connection:
        """SQLite's lock on an empty file beside ours: portable, and it ends with the process."""
        lock = _connect(f"{self.path.resolve().as_uri()}-lock", timeout_s=0.2)
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error:
            lock.close()
            raise
        return lock

    def _connect_to_write(self) -> sqlite3.Connection:
        sql = _connect(self.path.resolve().as_uri())
        # A write-ahead log appends in place of rewriting, and lets others read meanwhile.
        sql.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 4000000;"
            "PRAGMA foreign_keys = ON; PRAGMA cache_size = -200"  # in KiB; the system caches too
        )
        return sql

    def _connect_to_read(self) -> sqlite3.Connection:
        path = self.path.resolve()
        sql = _connect(f"{path.as_uri()}?mode=ro")
        try:
            sql.execute("SELECT 1 FROM sqlite_master").fetchone()
        except sqlite3.Error as error:
            sql.close()
            is_barred = _code(error) in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
            if not is_barred or Path(f"{path}-wal").exists():
                raise
            # The folder is another user's, and with no log there is no writer to watch for.
            return _connect(f"{path.as_uri()}?immutable=1")
        return sql

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.ProgrammingError, sqlite3.IntegrityError):
            raise
        except sqlite3.Error as error:
            kind = StoreLockedError if _code(error) == sqlite3.SQLITE_BUSY else StoreError
            problem = _PROBLEMS.get(_code(error), _DAMAGED.format(error))
            raise kind(f"{self.path}: {problem}") from None
        except OSError as error:
            raise self._error(f"{error.strerror}; check the path of the state file") from None

    def _error(self, problem: str) -> StoreError:
        return StoreError(f"{self.path}: {problem}")


def _connect(uri: str, timeout_s: float = _BUSY_TIMEOUT_S) -> sqlite3.Connection:
    return sqlite3.connect(
        uri, timeout=timeout_s, isolation_level=None, check_same_thread=False, uri=True
    )


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
