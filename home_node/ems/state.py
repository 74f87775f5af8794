"""A household's state and its base load by quarter-hour, in the home's SQLite file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from pydantic import TypeAdapter

from home_node.drivers.switches.actuators import SwitchState
from home_node.planning.forecast import DAYS_USED, SlotMean
from protocol.common.database import Database, Schema

KEPT_QUARTERS = 96 * DAYS_USED


@dataclass(slots=True)
class ControllerState:
    kind: str
    switch: SwitchState = field(default_factory=SwitchState)
    closes_s: float = 0.0  # the window that `due_kwh` and `is_done` are about
    due_kwh: float = 0.0
    charge_now_kwh: float = 0.0
    charge_now_left_s: float = 0.0  # a car that is full takes nothing, however long it is given
    minutes_run: float = 0.0
    is_done: bool = False
    level: float | None = None  # kWh in a battery, or degrees Celsius


@dataclass(slots=True)
class HouseholdState:
    is_live: bool  # what a dry run delivered was never delivered
    saved_at_s: float = 0.0
    opt_out_left_s: float = 0.0
    loads: dict[str, ControllerState] = field(default_factory=dict)


_STATE = TypeAdapter(HouseholdState)
_SCHEMA = Schema(
    "household",
    [
        """
        CREATE TABLE household (id INTEGER PRIMARY KEY CHECK (id = 1), state TEXT NOT NULL);
        CREATE TABLE base_load (start_s INTEGER PRIMARY KEY, load_kw REAL NOT NULL)
        """
    ],
)


class HouseholdStore:
    def __init__(self, database: Database) -> None:
        database.adopt(_SCHEMA)
        self._database = database

    def state(self) -> HouseholdState | None:
        with self._database.reading():
            rows = self._database.rows("SELECT state FROM household")
            return _STATE.validate_json(rows[0][0]) if rows else None

    def history(self) -> list[SlotMean]:
        with self._database.reading():
            return [
                SlotMean(datetime.fromtimestamp(start_s, UTC), 15, float(load_kw))
                for start_s, load_kw in self._database.rows("SELECT * FROM base_load ORDER BY 1")
            ]

    def save(self, state: HouseholdState, quarters: Sequence[SlotMean], *, durable: bool) -> None:
        rows = [(round(start.timestamp()), load_kw) for start, _, load_kw in quarters]
        with self._database.writing(durable=durable) as sql:
            sql.execute("REPLACE INTO household VALUES (1, ?)", (_STATE.dump_json(state).decode(),))
            sql.executemany("REPLACE INTO base_load VALUES (?, ?)", rows)
            if rows:
                oldest_s = rows[-1][0] - 900 * KEPT_QUARTERS
                sql.execute("DELETE FROM base_load WHERE start_s <= ?", (oldest_s,))
