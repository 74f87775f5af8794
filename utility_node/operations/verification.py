"""What the meters measured in the last day, against the plans and the limits."""

import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.limits import Limits
from utility_node.operations.timetable import Timetable, local
from utility_node.records import feeder
from utility_node.records.feeder import FeederTotals, SlotGrid
from utility_node.store import UtilityStore

_log = logging.getLogger("gridparley.utility")
_SILENCE = timedelta(hours=2)


@dataclass(frozen=True)
class PlanDeviation:
    """The metered slots of the last 24 hours. Without any, all is zero."""

    slots: int = 0
    planned_kwh: float = 0.0
    metered_kwh: float = 0.0
    deviation_ratio: float = 0.0  # the sum of each slot's deviation over that of its plan, in size
    # Of the latest slot, unless the meters have been silent for over two hours.
    homes: int = 0
    planned_kw: float = 0.0
    metered_kw: float = 0.0
    overload_kw: float = 0.0
    # Of all the slots again.
    unplanned_kwh: float = 0.0  # the part of metered_kwh for which a home had no plan
    overload_minutes: int = 0
    worst_overload_kw: float = 0.0


@dataclass(frozen=True)
class MeteredSlots:
    """The feeder in some slots, as the homes' readings have it."""

    grid: SlotGrid
    totals: FeederTotals
    limits: Limits

    @cached_property
    def overload_kw(self) -> Floats:
        """How far the metered load lay outside the limits in each slot."""
        return feeder.excess_kw(self.limits, self.totals.metered_kw)

    def summary(self) -> PlanDeviation:
        """The slots in a few figures."""
        grid, (homes, metered_kw, planned_kw, deviation_kw) = self.grid, self.totals
        if not (reported := np.flatnonzero(homes)).size:
            return PlanDeviation()
        day = PlanDeviation(
            slots=len(reported),
            planned_kwh=grid.hours * float(planned_kw.sum()),
            metered_kwh=grid.hours * float(metered_kw.sum()),
            deviation_ratio=float(np.abs(deviation_kw).sum() / max(np.abs(planned_kw).sum(), 1e-3)),
            unplanned_kwh=round(
                grid.hours * float((metered_kw - planned_kw - deviation_kw).sum()), 6
            ),
            overload_minutes=grid.minutes * int(np.count_nonzero(self.overload_kw)),
            worst_overload_kw=float(self.overload_kw.max()),
        )
        last = int(reported[-1])
        if (grid.count - 1 - last) * timedelta(minutes=grid.minutes) > _SILENCE:
            return day
        return replace(
            day,
            homes=round(homes[last]),
            planned_kw=float(planned_kw[last]),
            metered_kw=float(metered_kw[last]),
            overload_kw=float(self.overload_kw[last]),
        )


class Verification:
    """Reads the archive, so that it outlasts a restart and takes in readings however late."""

    def __init__(self, store: UtilityStore, timetable: Timetable) -> None:
        self._store, self._timetable = store, timetable
        self._slot_s = 60 * timetable.slot_minutes
        self._origin_s = int(timetable.horizon(datetime.now().astimezone()).start.timestamp())
        self._logged_s: int | None = None
        self._last_day: tuple[tuple[int, int], MeteredSlots] | None = None

    def review(self, now: datetime) -> None:
        """Log a slot once its readings have had time to come."""
        end_s = self._settled_until_s(now)
        if end_s == self._logged_s or not _log.isEnabledFor(logging.WARNING):
            return
        self._logged_s = end_s
        slots = self._slots(end_s, 1)
        if (slot := slots.summary()).homes:
            level = logging.WARNING if slot.overload_kw else logging.INFO
            start = local(slots.grid.start(0), self._timetable.timezone)
            _log.log(level, "metered at %s: %s", start, _verdict(slot))

    def last_day(self, now: datetime) -> MeteredSlots:
        """A day of the slots that ended at least a slot ago."""
        key = (self._settled_until_s(now), self._store.archive.batches_of_readings)
        if self._last_day is None or self._last_day[0] != key:
            self._last_day = key, self._slots(key[0], 86400 // self._slot_s)
        return self._last_day[1]

    def _settled_until_s(self, now: datetime) -> int:
        now_s = int(now.timestamp())
        return now_s - (now_s - self._origin_s) % self._slot_s - self._slot_s

    def _slots(self, end_s: int, count: int) -> MeteredSlots:
        timetable, database = self._timetable, self._store.database
        start_s = end_s - count * self._slot_s
        grid = SlotGrid(start_s, timetable.slot_minutes, count, timetable.timezone)
        with database.reading():
            totals, limits = (
                feeder.feeder_totals(database, grid),
                feeder.limits_over(database, grid),
            )
        return MeteredSlots(grid, totals, limits)


def _verdict(slot: PlanDeviation) -> str:
    over = f", {slot.overload_kw:.2f} kW outside the limit" if slot.overload_kw else ""
    if not slot.planned_kw:
        return f"{slot.metered_kw:.2f} kW with nothing planned, from {slot.homes} home(s){over}"
    return (
        f"{slot.metered_kw:.2f} kW against a plan of {slot.planned_kw:.2f} kW "
        f"({slot.metered_kw - slot.planned_kw:+.2f}) from {slot.homes} home(s){over}"
    )
