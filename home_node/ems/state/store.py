"""A household's part of the home's SQLite file, and when it is written.

An event is written at once, and everything else in a batch now and then, to spare an SD card.
"""

import logging
from typing import Any

from pydantic import TypeAdapter

from home_node.ems.clock_check import Moment
from home_node.ems.metering.readings import Agreed, Unreported
from home_node.ems.metering.slots import KEPT_QUARTERS, SlotMetering
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state.model import ControllerState, HouseholdState
from home_node.ems.timeline import instant
from home_node.planning.forecast import SlotMean
from protocol.common.database import Database, Schema, StoreError

SAVE_EVERY_S = 300.0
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
# A part of its own, so that the release can still open the file.
_OUTBOX_SCHEMA = Schema(
    "outbox",
    [
        """
        CREATE TABLE outbox (
            start_s INTEGER PRIMARY KEY, minutes INT NOT NULL, load_kw REAL NOT NULL,
            negotiation TEXT, planned_kw REAL, price_per_kwh REAL
        )
        """
    ],
)
_log = logging.getLogger("gridparley.home")


class Checkpointer:
    """Reads the state, and writes it back. Raises StoreError if the file cannot be read.

    A disk that fails later is reported in `problem`, and the devices are still looked after.
    """

    def __init__(self, database: Database, settings: HouseholdSettings, every_s: float) -> None:
        database.adopt(_SCHEMA)
        database.adopt(_OUTBOX_SCHEMA)
        self._database, self._every_s = database, every_s
        with database.reading():
            rows = database.rows("SELECT state FROM household")
            self.state = _suited(_STATE.validate_json(rows[0][0]) if rows else None, settings)
            self.metering = SlotMetering(
                history=[
                    SlotMean(instant(start_s), 15, float(load_kw))
                    for start_s, load_kw in database.rows("SELECT * FROM base_load ORDER BY 1")
                ],
                unreported=map(_unreported, database.rows("SELECT * FROM outbox ORDER BY 1")),
                mark=self.state.meter,
            )
        self.problem: str | None = None
        self._events = self._what_has_happened()
        self._saved_after_s = 0.0

    def keep(self, moment: Moment, *, at_once: bool = False) -> None:
        """Write the state if something has happened, or if a batch is due."""
        events = self._what_has_happened()
        at_once |= events != self._events
        waited_s = moment.run_s - self._saved_after_s
        if not at_once and (waited_s < self._every_s or waited_s < 4 * moment.lag_s):
            return
        self._events, self._saved_after_s = events, moment.run_s
        if moment.is_trusted:
            self.state.saved_at_s = moment.at_s
        try:
            self._save(durable=at_once)
        except StoreError as error:
            if self.problem is None:
                _log.error("%s", error)
            self.problem = str(error)
        else:
            self.problem = None

    def _save(self, *, durable: bool) -> None:
        metering, outbox = self.metering, self.metering.outbox
        self.state.meter = metering.mark()
        quarters = [(round(start.timestamp()), load_kw) for start, _, load_kw in metering.unsaved]
        with self._database.writing(durable=durable) as sql:
            state = _STATE.dump_json(self.state).decode()
            sql.execute("REPLACE INTO household VALUES (1, ?)", (state,))
            if quarters:
                sql.executemany("REPLACE INTO base_load VALUES (?, ?)", quarters)
                oldest_s = quarters[-1][0] - 900 * KEPT_QUARTERS
                sql.execute("DELETE FROM base_load WHERE start_s <= ?", (oldest_s,))
            sql.executemany("DELETE FROM outbox WHERE start_s = ?", zip(outbox.removed))
            sql.executemany(
                "REPLACE INTO outbox VALUES (?, ?, ?, ?, ?, ?)", map(_row, outbox.added.values())
            )
        metering.unsaved.clear()
        outbox.added.clear()
        outbox.removed.clear()

    def _what_has_happened(self) -> object:
        return self.state.opt_out_left_s > 0, [
            (
                each.switch.was_on,
                each.switch.awaited,
                each.switch.override_left_s > 0,
                each.charge_now_kwh > 0,
                each.minutes_run > 0,
                each.is_done,
                each.car.need,
            )
            for each in self.state.loads.values()
        ]


def _row(slot: Unreported) -> tuple[object, ...]:
    start, minutes, load_kw, agreed = slot
    return round(start.timestamp()), round(minutes), load_kw, *(agreed or [None] * 3)


def _unreported(row: tuple[Any, ...]) -> Unreported:
    start_s, minutes, load_kw, negotiation, planned_kw, price_per_kwh = row
    agreed = negotiation and Agreed(str(negotiation), float(planned_kw), float(price_per_kwh))
    return Unreported(instant(start_s), int(minutes), float(load_kw), agreed or None)


def _suited(stored: HouseholdState | None, settings: HouseholdSettings) -> HouseholdState:
    """The stored state, less all that belongs to another configuration."""
    is_live = settings.control.enabled
    state = stored or HouseholdState(is_live)
    if state.is_live != is_live:
        state.loads, state.savings = {}, 0.0
    kept, state.is_live, state.loads = state.loads, is_live, {}
    for device in settings.devices:
        known = kept.get(device.id)
        is_same = known is not None and known.kind == device.kind
        state.loads[device.id] = known if known and is_same else ControllerState(device.kind)
    return state
