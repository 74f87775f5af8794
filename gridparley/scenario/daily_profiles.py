"""Settings that are listed by slot, as habits that repeat by the clock on other days."""

from pydantic import BaseModel

from home_node.devices.windows import Scheduled
from protocol.common.arrays import Floats
from protocol.horizon import Horizon, same_slots
from protocol.profiles import DAY_LENGTHS, ClockSchedule
from protocol.settings import ProfileValue, Table, with_lists


def moved(table: Table, listed_for: Horizon, horizon: Horizon) -> Table:
    """A home, or any other table, with each value by slot laid on another horizon's slots.

    A slot takes the value of its own instant if that is listed, or else of the nearest clock time.
    """
    if horizon == listed_for:
        return table
    slots = same_slots(horizon, listed_for)

    def move(_key: str, values: Floats) -> ProfileValue:
        if len(values) == listed_for.slots:
            return values[slots]
        # A day's list must stay one, even if the other horizon happens to have as many slots.
        return ClockSchedule.of_day(values) if len(values) in DAY_LENGTHS else values

    return with_lists(table, move, lambda each: _anchored(each, listed_for))


def _anchored(table: BaseModel, horizon: Horizon) -> BaseModel:
    return table.anchored(horizon) if isinstance(table, Scheduled) else table
