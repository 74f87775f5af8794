"""When a household's state is written: at once if something has happened, else now and then."""

import logging
from collections import deque

from home_node.ems.clock_check import Moment
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state import ControllerState, HouseholdState, HouseholdStore
from home_node.planning.forecast import SlotMean
from protocol.common.database import Database, StoreError

_EVERY_S = 300.0
_log = logging.getLogger("gridparley.home")


class Checkpointer:
    """A disk that fails is reported, and the devices are still looked after."""

    def __init__(self, database: Database, settings: HouseholdSettings) -> None:
        self._store = HouseholdStore(database)
        self.history = self._store.history
        self.state = _suited(self._store.state(), settings)
        self.problem: str | None = None
        self._events = self._what_has_happened()
        self._saved_after_s = 0.0

    def keep(self, moment: Moment, quarters: deque[SlotMean], *, at_once: bool = False) -> None:
        """The quarter-hours that get stored are taken from `quarters`."""
        events = self._what_has_happened()
        at_once |= events != self._events
        if not at_once and moment.run_s - self._saved_after_s < max(_EVERY_S, 4 * moment.lag_s):
            return
        self._events, self._saved_after_s = events, moment.run_s
        if moment.is_trusted:
            self.state.saved_at_s = moment.at_s
        try:
            self._store.save(self.state, list(quarters), durable=at_once)
        except StoreError as error:
            if self.problem is None:
                _log.error("%s", error)
            self.problem = str(error)
        else:
            self.problem = None
            quarters.clear()

    def _what_has_happened(self) -> object:
        return self.state.opt_out_left_s > 0, [
            (
                load.switch.was_on,
                load.switch.awaited,
                load.switch.override_left_s > 0,
                load.charge_now_kwh > 0,
                load.minutes_run > 0,
                load.is_done,
            )
            for load in self.state.loads.values()
        ]


def _suited(stored: HouseholdState | None, settings: HouseholdSettings) -> HouseholdState:
    """The stored state, less all that belongs to another configuration."""
    is_live = settings.control.enabled
    state = stored or HouseholdState(is_live)
    kept = state.loads if state.is_live == is_live else {}
    state.is_live, state.loads = is_live, {}
    for device in settings.devices:
        load = kept.get(device.id)
        state.loads[device.id] = (
            load if load and load.kind == device.kind else ControllerState(device.kind)
        )
    return state
