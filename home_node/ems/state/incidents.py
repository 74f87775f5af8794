"""The last week's shortfalls and overrides, for the householder and for the utility."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any
from zoneinfo import ZoneInfo

from home_node.ems.controllers.base import DeviceController
from home_node.ems.state.model import HouseholdState, OverrideRecord, ShortfallRecord
from home_node.ems.timeline import DAY_S, instant
from protocol.messages import MAX_NOTES

_KEPT_S, _CHECK_EVERY_S = 7 * DAY_S, 300.0
_log = logging.getLogger("gridparley.home")


def _note_shortfalls(
    state: HouseholdState, expected: Iterable[ShortfallRecord], at_s: float
) -> None:
    """Bring the record up to date. A warning that is gone before its deadline is withdrawn."""
    records = {(each.device, each.due_s): each for each in state.shortfalls}
    for record in records.values():
        if record.due_s > at_s:
            record.missing_kwh = 0.0
    records |= {(each.device, each.due_s): each for each in expected}
    recent = [each for each in records.values() if each.due_s > at_s - _KEPT_S]
    state.shortfalls = recent[-MAX_NOTES:]


def _note_overrides(
    state: HouseholdState, active: Collection[tuple[str, str]], at_s: float
) -> None:
    """Open and close records, given the kind and the device of each override that is in force."""
    lasting = {(each.kind, each.device): each for each in state.overrides if each.until_s is None}
    for key, record in lasting.items():
        if key not in active:
            record.until_s = at_s
    recent = [each for each in state.overrides if (each.until_s or at_s) > at_s - _KEPT_S]
    recent += [OverrideRecord(*key, at_s) for key in active if key not in lasting]
    state.overrides = recent[-MAX_NOTES:]


class Incidents:
    """Watches the devices for shortfalls and overrides, records them, and words the warnings."""

    def __init__(
        self, state: HouseholdState, controllers: Sequence[DeviceController[Any]], timezone: str
    ) -> None:
        self.warnings: list[str] = []
        self._state, self._controllers, self._zone = state, controllers, ZoneInfo(timezone)
        self.looks = 0  # how often the records may have changed
        self._logged: set[object] = set()
        self._checked_at_s = -math.inf
        self._seen: object = None

    def keep_up(self, at_s: float, replans: int) -> None:
        """Look again if a plan or a device's reason has changed, and else every few minutes."""
        controllers, state = self._controllers, self._state
        seen = replans, state.opt_out_left_s > 0, [each.reason for each in controllers]
        if seen == self._seen and 0 <= at_s - self._checked_at_s < _CHECK_EVERY_S:
            return
        self._seen, self._checked_at_s, self.looks = seen, at_s, self.looks + 1
        overrides = [("opt_out", "")] if state.opt_out_left_s else []
        expected: list[ShortfallRecord] = []
        warnings: dict[object, str] = {}
        for each in controllers:
            if each.actuator.is_overridden:
                overrides.append(("switch", each.id))
            if each.state.charge_now_kwh:
                overrides.append(("charge_now", each.id))
            for record in () if state.opt_out_left_s else each.shortfalls(at_s):
                expected.append(record)
                warnings[each.id, record.due_s, record.cause] = (
                    f"{each.name}: It will be {record.missing_kwh:g} kWh short by "
                    f"{self._worded(record.due_s, at_s)}, as {record.cause}."
                )
            for problem in each.problems():
                warnings[each.id, problem[:25]] = f"{each.name}: {problem}"
        for key in warnings.keys() - self._logged:
            _log.warning("%s", warnings[key])
        self.warnings, self._logged = list(warnings.values()), set(warnings)
        if expected or state.shortfalls:
            _note_shortfalls(state, expected, at_s)
        if overrides or state.overrides:
            _note_overrides(state, overrides, at_s)

    def _worded(self, due_s: float, at_s: float) -> str:
        due, now = (instant(each).astimezone(self._zone) for each in (due_s, at_s))
        day = {0: "today", 1: "tomorrow"}.get((due.date() - now.date()).days, f"on {due:%A}")
        return f"{due:%H:%M} {day}"
