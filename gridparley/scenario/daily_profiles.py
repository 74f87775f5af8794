"""Settings that are listed by slot, as habits that repeat by the clock on other days."""

from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from protocol.common.arrays import Floats, Ints
from protocol.horizon import Horizon

Table = TypeVar("Table", bound=BaseModel)


def moved(table: Table, listed_for: Horizon, horizon: Horizon) -> Table:
    """A home, or any other table, with each value by slot laid on another horizon's slots.

    A slot takes the value of its own instant if that is listed, or else of the nearest clock time.
    """
    if horizon == listed_for:
        return table
    slots = _same_slots(listed_for, horizon)

    def move(value: Any) -> Any:
        if isinstance(value, np.ndarray) and len(value) == listed_for.slots:
            return value[slots]
        if isinstance(value, BaseModel):
            return value.model_copy(update={key: move(each) for key, each in value})
        if isinstance(value, list):
            return [move(each) for each in value]
        return value

    copy: Table = move(table)
    return copy


def clock_hours(horizon: Horizon) -> Floats:
    """The local hour of the day at the middle of each slot."""
    starts = [start.hour + start.minute / 60 for start in horizon.local_starts()]
    return np.array([(start + horizon.slot_hours / 2) % 24 for start in starts])


def _same_slots(listed_for: Horizon, horizon: Horizon) -> Ints:
    middles = listed_for.position(horizon.start) + (np.arange(horizon.slots) + 0.5) * (
        horizon.slot_minutes / listed_for.slot_minutes
    )
    on_its_clock = horizon.model_copy(update={"timezone": listed_for.timezone})
    apart_hours = clock_hours(on_its_clock)[:, None] - clock_hours(listed_for)
    nearest = np.abs((apart_hours + 12) % 24 - 12).argmin(axis=1)
    is_listed = (middles >= 0) & (middles < listed_for.slots)
    return np.where(is_listed, middles, nearest).astype(np.int64)
