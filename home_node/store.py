"""A home's memory in SQLite: two writes for each negotiation, and one wait for the disk.

    with closing(HomeStore(path)) as store:
        controller = HomeController(name, topics, home_for, memory=store)

`store.committed` is the plan in force, and the next negotiation's warm start. Further tables go
through `store.database`.
"""

from pathlib import Path

from home_node.controller import PlanStore
from home_node.planning.schedule import CommittedPlan
from protocol.common.database import Database, Schema
from protocol.messages import Announcement

KEPT_PLANS = 200
SCHEMA = Schema(
    "home",
    [
        """
        CREATE TABLE progress (id INTEGER PRIMARY KEY CHECK (id = 1), last_sequence INT NOT NULL);
        CREATE TABLE plans (id INTEGER PRIMARY KEY, plan TEXT NOT NULL)
        """
    ],
)


class HomeStore(PlanStore):
    """Raises StoreError if the file cannot be used. Only the latest `keep` plans are kept."""

    def __init__(
        self, path: Path | str, *, keep: int = KEPT_PLANS, read_only: bool = False
    ) -> None:
        self.database = Database(path, SCHEMA, read_only=read_only)
        self._keep = max(keep, 1)
        try:
            self.committed = next(iter(self.history(1)), None)
            with self.database.reading():
                for (sequence,) in self.database.rows("SELECT last_sequence FROM progress"):
                    self.last_sequence = int(sequence)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.database.close()

    def history(self, count: int = KEPT_PLANS) -> list[CommittedPlan]:
        """The latest committed plans, newest first."""
        with self.database.reading():
            rows = self.database.rows("SELECT plan FROM plans ORDER BY id DESC LIMIT ?", count)
            return [CommittedPlan.model_validate_json(plan) for (plan,) in rows]

    def announced(self, announcement: Announcement) -> None:
        super().announced(announcement)
        with self.database.writing(durable=False) as sql:
            sql.execute("REPLACE INTO progress VALUES (1, ?)", (self.last_sequence,))

    def commit(self, committed: CommittedPlan) -> None:
        with self.database.writing() as sql:
            added = sql.execute(
                "INSERT INTO plans VALUES (NULL, ?)", (committed.model_dump_json(),)
            )
            sql.execute("DELETE FROM plans WHERE id <= ? - ?", (added.lastrowid, self._keep))
            sql.execute("REPLACE INTO progress VALUES (1, ?)", (self.open_sequence,))
        super().commit(committed)
