"""What a battery and a heater share: a level, which the plan foresees and a sensor corrects."""

import math
from abc import abstractmethod
from datetime import datetime
from typing import ClassVar

import numpy as np

from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext, DeviceController, Wiring
from home_node.ems.state.model import ControllerState
from home_node.ems.timeline import DAY_S, Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_NOTABLE_MISS = 0.05  # kWh or degrees
_SOON_S = 2 * 3600.0  # a departure from the plan is mended before a horizon that starts later


def first_miss(horizon: Horizon, outside: Floats) -> datetime:
    """The end of the first slot whose level is `outside` its bounds, or else of the horizon."""
    slots = np.flatnonzero(outside > _NOTABLE_MISS)
    return horizon.slot_start(int(slots[0]) + 1) if len(slots) else horizon.end


class LevelController(DeviceController[Wiring]):
    """A device whose `state.level` is planned for the end of each slot."""

    level_name: ClassVar[str]  # in a plan, and in a DeviceState

    def __init__(
        self, device: Wiring, most_kw: float, state: ControllerState, context: ControlContext
    ) -> None:
        super().__init__(device, most_kw, state, context)
        self._ends, self._starts = Timeline(), Timeline()  # the planned levels, by slot
        self._assumed: dict[float, float] = {}  # the level that a plan starts from, by its start

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        """Take on a plan and its levels."""
        super().follow(horizon, plan, is_own=is_own)
        if levels := plan.states.get(self.level_name):
            start_s = horizon.start.timestamp()
            first = self._assumed.get(start_s, self._ends.value_at(start_s - 1))
            self._ends.lay(horizon, levels)
            self._starts.lay(horizon, [levels[0] if first is None else first, *levels[:-1]])
            for timeline in (self._ends, self._starts):
                timeline.keep(start_s - 2 * DAY_S, horizon.end.timestamp())

    def departs(self, moment: Moment, step: Step) -> bool:
        """Whether the level is too far from the planned one."""
        level, planned = self.state.level, self._planned_level(moment.at_s)
        if level is None or planned is None:
            return False
        return abs(level - planned) > self._play((step.end_s - step.start_s) / 3600, moment.at_s)

    @abstractmethod
    def _play(self, slot_hours: float, at_s: float) -> float:
        """How far the level may be from the planned one."""

    def _planned_level(self, at_s: float) -> float | None:
        end, start = self._ends.at(at_s), self._starts.at(at_s)
        if end is None or start is None:
            return None
        share = (at_s - end.start_s) / (end.end_s - end.start_s)
        return start.value + share * (end.value - start.value)

    def _level_at_start(self, horizon: Horizon, at_s: float | None) -> float | None:
        """The level now, moved on by the plan in force if the horizon starts later."""
        level, start_s = self.state.level, horizon.start.timestamp()
        planned = self._planned_level(start_s - 1e-3)
        if at_s is not None and at_s < start_s and planned is not None:
            now = self._planned_level(at_s)
            is_soon = start_s - at_s <= _SOON_S
            level = planned + (
                level - now if is_soon and level is not None and now is not None else 0
            )
        self._assumed = {
            key: each for key, each in self._assumed.items() if key > (at_s or math.inf) - DAY_S
        }
        if level is not None:
            self._assumed[start_s] = level
        return level
