"""A scenario's `[[event]]` tables: times at which the feeder's limit is lower."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from gridparley.scenario.clock_times import DateAndTime
from protocol.common.arrays import Ints
from protocol.common.errors import InputError
from protocol.horizon import Horizon, instant_of
from protocol.settings import NonNegative, Settings
from utility_node.market.limits import Limits


class EventTable(Settings):
    """A curtailment. Without `announced`, it is known from the start."""

    announced: DateAndTime | None = None
    start: DateAndTime = Field(alias="from")
    end: DateAndTime = Field(alias="until")
    import_limit_kw: NonNegative | None = None
    export_limit_kw: NonNegative | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.import_limit_kw is None and self.export_limit_kw is None:
            raise ValueError("it limits nothing; give import_limit_kw, export_limit_kw or both")
        return self

    def in_zone(self, timezone: str) -> Self:
        """The same event with its clock times as instants. The other methods need that."""
        start, end = instant_of(self.start, timezone), instant_of(self.end, timezone)
        announced = self.announced and instant_of(self.announced, timezone)
        if end <= start:
            raise InputError("until is not after from; move it later")
        if announced and announced >= end:
            raise InputError("it is announced only when it is over; move announced earlier")
        return self.model_copy(update={"announced": announced, "start": start, "end": end})

    def is_known(self, now: datetime) -> bool:
        """Whether it has been announced by this instant."""
        return self.announced is None or self.announced <= now

    def slots(self, horizon: Horizon, count: int, *, whole: bool = False) -> Ints:
        """Of `count` slots from the horizon's start, those that it touches, or covers `whole`."""
        begin, end = horizon.position(self.start), horizon.position(self.end)
        first, stop = (
            (math.ceil(begin), math.floor(end)) if whole else (math.floor(begin), math.ceil(end))
        )
        return np.arange(max(first, 0), min(stop, count))


def curtailed(
    limits: Limits, events: Iterable[EventTable], horizon: Horizon, *, whole: bool = False
) -> Limits:
    """The limits of a horizon's slots, lowered where events touch them, or cover them `whole`."""
    lowest_kw, highest_kw = limits.lowest_kw.copy(), limits.highest_kw.copy()
    for event in events:
        slots = event.slots(horizon, horizon.slots, whole=whole)
        own = Limits.of(len(slots), event.import_limit_kw, event.export_limit_kw)
        lowest_kw[slots] = np.maximum(lowest_kw[slots], own.lowest_kw)
        highest_kw[slots] = np.minimum(highest_kw[slots], own.highest_kw)
    return Limits(lowest_kw, highest_kw)
