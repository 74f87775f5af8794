"""Settings that are listed by slot, as habits that repeat by the clock on other days."""

from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from protocol.horizon import Horizon, same_slots

Table = TypeVar("Table", bound=BaseModel)


def moved(table: Table, listed_for: Horizon, horizon: Horizon) -> Table:
    """A home, or any other table, with each value by slot laid on another horizon's slots.

    A slot takes the value of its own instant if that is listed, or else of the nearest clock time.
    """
    if horizon == listed_for:
        return table
    slots = same_slots(horizon, listed_for)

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
