"""A load file's meters as the base loads of a population."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.series import LoadTable, slot_means
from home_node.planning.forecast import DAYS_USED, SlotMean
from protocol.common.arrays import Floats
from protocol.horizon import Horizon, instant_of
from protocol.topics import UTILITY

_DAY = timedelta(days=1)
_FORECAST_STEP_SECONDS = 900  # a forecast has no use for finer readings


@dataclass(frozen=True)
class MeteredLoads:
    """A load file, and how far its readings are moved in time to lie on the scenario's days."""

    table: LoadTable
    shift: timedelta
    count: int  # of homes; past the file's number of meters, they are used again in turn
    notes: list[str]

    @classmethod
    def align(
        cls,
        table: LoadTable,
        load_start: datetime | None,
        count: int | None,
        horizon: Horizon,
        until: datetime,
    ) -> "MeteredLoads":
        """Choose the readings for the time from the horizon's start `until` a run ends."""
        notes, length, name = [], until - horizon.start, Path(table.source).name
        if load_start is not None:
            start = instant_of(load_start, table.timezone)
        elif table.dated and table.start <= horizon.start and horizon.end <= table.end:
            start = horizon.start
        else:
            start = _stand_in(table, horizon, length)
            notes.append(f"{name} {_stand_in_note(table, start)}")
        slots = min(length, table.end - start) // timedelta(minutes=horizon.slot_minutes)
        if filled := table.filled(start, horizon.slot_minutes, max(slots, horizon.slots)):
            notes.append(
                f"{name}: {sum(filled.values())} missing readings, in {len(filled)} of the "
                "homes, were estimated from their neighbours in time"
            )
        meters = len(table.home_ids)
        if count and count > meters:
            notes.append(f"{name}: {count} homes take turns with its meters ({meters})")
        return cls(table, start - horizon.start, count or meters, notes)

    @cached_property
    def meters(self) -> dict[str, int]:
        """Each home's row of the table, by an id that is safe in a topic."""
        meters: dict[str, int] = {}
        for index in range(self.count):
            turn, meter = divmod(index, len(self.table.home_ids))
            name = re.sub(r"[^A-Za-z0-9_-]+", "_", self.table.home_ids[meter])[:40].strip("_")
            home_id = (name or f"home-{meter + 1}") + (f"-{turn + 1}" if turn else "")
            while home_id in meters or home_id == UTILITY:
                home_id = f"{home_id}_{index + 1}"
            meters[home_id] = meter
        return meters

    def base_loads_kw(self, horizon: Horizon) -> dict[str, Floats]:
        """Each home's mean load in each slot, by its id."""
        rows = self.table.mean_kw(horizon.start + self.shift, horizon.slot_minutes, horizon.slots)
        return {home_id: rows[meter] for home_id, meter in self.meters.items()}

    def past(self, meter: int, now: datetime) -> list[SlotMean]:
        """What a meter had reported by then. Gaps stay open, as filling them looks ahead."""
        start, span, means_kw = self.pasts(slice(meter, meter + 1), now)
        return [
            SlotMean(start + number * span, span.total_seconds() / 60, mean_kw)
            for number, mean_kw in enumerate(means_kw[0].tolist())
        ]

    def pasts(self, meters: slice, now: datetime) -> tuple[datetime, timedelta, Floats]:
        """As `past`: the first span's start, each one's length, and a row in kW for each meter."""
        table = self.table
        step = timedelta(seconds=table.step_seconds)
        joined = math.ceil(_FORECAST_STEP_SECONDS / table.step_seconds)
        end = (now + self.shift - table.start) // step
        spans = min(end, DAYS_USED * _DAY // step) // joined
        if spans <= 0:
            return now, joined * step, table.values[meters, :0]
        first = end - spans * joined
        means_kw = slot_means(table.values[meters, first:end], joined * np.arange(spans + 1.0))
        return table.start - self.shift + first * step, joined * step, means_kw


def _stand_in(table: LoadTable, horizon: Horizon, length: timedelta) -> datetime:
    """A start at the horizon's clock time: on its weekday, then in its season, where they fit."""
    wanted = horizon.local_starts()[0]
    first_day = table.start.astimezone(ZoneInfo(table.timezone)).date()
    days = (first_day + number * _DAY for number in range((table.end - table.start).days + 2))
    starts = {day: instant_of(datetime.combine(day, wanted.time()), table.timezone) for day in days}
    needs_past = length > horizon.end - horizon.start

    def misfit(day: date) -> tuple[timedelta, bool, bool, int]:
        days_apart = abs((day.timetuple().tm_yday - wanted.timetuple().tm_yday + 182) % 365 - 182)
        return (
            max(starts[day] + length - table.end, timedelta()),
            day.weekday() != wanted.weekday(),
            needs_past and starts[day] - table.start < _DAY,
            days_apart if table.dated else 0,
        )

    return starts[min((day for day in starts if starts[day] >= table.start), key=misfit)]


def _stand_in_note(table: LoadTable, start: datetime) -> str:
    clock = start.astimezone(ZoneInfo(table.timezone))
    if not table.dated:
        return (
            f"has no dates, so it is taken to begin on a Monday at 00:00, and its "
            f"readings from {clock:%A %H:%M} are used"
        )
    return (
        f"does not cover the horizon's dates, so its readings from "
        f"{clock:%A %Y-%m-%d %H:%M} stand in; choose others with load_start in a scenario"
    )
