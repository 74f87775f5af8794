"""A load file's meters as the base loads of a population."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from gridparley.data.series import LoadTable
from protocol.arrays import Floats
from protocol.calendar import Horizon, instant_of


@dataclass(frozen=True)
class MeteredLoads:
    """A load file, and how far its readings are moved in time to lie on the scenario's days."""

    table: LoadTable
    shift: timedelta
    notes: list[str]

    @classmethod
    def align(
        cls, table: LoadTable, load_start: datetime | None, horizon: Horizon
    ) -> "MeteredLoads":
        notes = []
        if load_start is not None:
            start = instant_of(load_start, table.timezone)
        elif table.dated and table.start <= horizon.start and horizon.end <= table.end:
            start = horizon.start
        else:
            start = _same_time_of_week(table, horizon)
            clock = start.astimezone(ZoneInfo(table.timezone))
            when = f"{clock:%A %Y-%m-%d %H:%M}" if table.dated else f"the first {clock:%A %H:%M}"
            notes.append(
                f"{table.source} does not cover the horizon's dates, so its readings from {when} "
                "stand in; choose others with load_start"
            )
        filled = table.filled(start, horizon.slot_minutes, horizon.slots)
        if filled:
            notes.append(
                f"{table.source}: {sum(filled.values())} missing readings of {len(filled)} "
                "homes were estimated from their neighbours in time"
            )
        return cls(table, start - horizon.start, notes)

    def base_loads_kw(self, horizon: Horizon, count: int | None) -> dict[str, Floats]:
        """By home id. Past the file's number of meters, they are used again in turn."""
        rows = self.table.mean_kw(horizon.start + self.shift, horizon.slot_minutes, horizon.slots)
        loads: dict[str, Floats] = {}
        for index in range(count or len(rows)):
            turn, meter = divmod(index, len(rows))
            name = re.sub(r"[^A-Za-z0-9_-]+", "_", self.table.home_ids[meter])[:48].strip("_")
            home_id = f"{name or 'home'}-{turn + 1}" if turn else name or "home"
            while home_id in loads:
                home_id = f"{name}-{index + 1}" if home_id == name else f"{home_id}_"
            loads[home_id] = rows[meter]
        return loads


def _same_time_of_week(table: LoadTable, horizon: Horizon) -> datetime:
    """The first reading at the horizon's clock time, on its weekday if the file is long enough."""
    wanted = horizon.local_starts()[0]
    first_day = table.start.astimezone(ZoneInfo(table.timezone)).date()
    days = [first_day + timedelta(days=number) for number in range(8)]
    days.sort(key=lambda day: day.weekday() != wanted.weekday())
    starts = (instant_of(datetime.combine(day, wanted.time()), table.timezone) for day in days)
    last = table.end - (horizon.end - horizon.start)
    return next((start for start in starts if table.start <= start <= last), table.start)
