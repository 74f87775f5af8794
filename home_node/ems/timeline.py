"""A value over time, laid down a plan at a time. Times are seconds since 1970."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon, same_time_on

DAY_S = 86400.0
_LOOKUP_SLOTS = 192


class Step(NamedTuple):
    """A span in which a value is constant."""

    start_s: float
    end_s: float
    value: float


_NO_STEP = Step(0.0, 0.0, 0.0)


def instant(at_s: float) -> datetime:
    """The UTC time of a number of seconds since 1970."""
    return datetime.fromtimestamp(at_s, UTC)


def edges_s(horizon: Horizon) -> list[float]:
    """When each slot of a horizon starts, and when the last one ends."""
    start_s, slot_s = horizon.start.timestamp(), 60 * horizon.slot_minutes
    return [start_s + slot * slot_s for slot in range(horizon.slots + 1)]


class Timeline:
    """Steps in order of time, which may leave gaps. Looking one up is cheap enough for a tick."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._ends_s: list[float] = []
        self._sums = [0.0]  # of value times seconds, before each step
        self._last_found = _NO_STEP
        self.end_s = -math.inf

    def lay(self, horizon: Horizon, values: Iterable[float], from_s: float = 0.0) -> None:
        """Give each slot a value, in place of whatever lay in the horizon from `from_s` on."""
        spans = zip(pairwise(edges_s(horizon)), values, strict=True)
        if steps := [
            Step(max(start, from_s), end, value) for (start, end), value in spans if end > from_s
        ]:
            self.lay_steps(steps)

    def lay_steps(self, steps: list[Step]) -> None:
        """Replace whatever lay between the start of the first step and the end of the last."""
        before, after = steps[0].start_s, steps[-1].end_s
        self._set([*self.between(-math.inf, before), *steps, *self.between(after, math.inf)])

    def keep(self, from_s: float, to_s: float = math.inf) -> None:
        """Forget all that lies outside a span."""
        self._set(list(self.between(from_s, to_s)))

    def between(self, from_s: float, to_s: float) -> Iterator[Step]:
        """The steps, cut to a span."""
        for step in self._steps[bisect_right(self._ends_s, from_s) :]:
            if step.start_s >= to_s or from_s >= to_s:
                return
            if from_s <= step.start_s and step.end_s <= to_s:
                yield step
            else:
                yield Step(max(step.start_s, from_s), min(step.end_s, to_s), step.value)

    def at(self, at_s: float) -> Step | None:
        """The step that holds an instant, if there is one."""
        step = self._last_found
        if step.start_s <= at_s < step.end_s:
            return step
        index = bisect_right(self._ends_s, at_s)
        if index == len(self._steps) or (step := self._steps[index]).start_s > at_s:
            return None
        self._last_found = step
        return step

    def value_at(self, at_s: float) -> float | None:
        """The value at an instant, or None in a gap."""
        step = self.at(at_s)
        return None if step is None else step.value

    def energy_kwh(self, from_s: float, to_s: float) -> float:
        """The energy in a span, for a timeline of powers in kW. Gaps count as zero."""
        return (self._sum_to(to_s) - self._sum_to(from_s)) / 3600 if to_s > from_s else 0.0

    def mean(self, from_s: float, to_s: float) -> float | None:
        """The mean over the part of a span that has values, or None if no part has."""
        seconds = sum(step.end_s - step.start_s for step in self.between(from_s, to_s))
        return 3600 * self.energy_kwh(from_s, to_s) / seconds if seconds else None

    def means(self, horizon: Horizon) -> Floats:
        """The mean in each slot. Gaps count as zero."""
        sums = np.array([self._sum_to(at_s) for at_s in edges_s(horizon)])
        means: Floats = np.diff(sums) / (60 * horizon.slot_minutes)
        return means

    def recalled(self, horizon: Horizon) -> Floats:
        """The value in the middle of each slot, or NaN where there is none.

        Past its end it is the value at the same clock time on the last day that it holds.
        """
        half_s, values = 30 * horizon.slot_minutes, np.full(horizon.slots, np.nan)
        for slot, start_s in enumerate(edges_s(horizon)[:-1] if self._steps else ()):
            at_s = start_s + half_s
            days_back = max(math.floor((at_s - self.end_s) / DAY_S), 0)
            while at_s >= self.end_s:
                earlier = same_time_on(-days_back, instant(start_s + half_s), horizon.timezone)
                at_s, days_back = earlier.timestamp(), days_back + 1
            if step := self.at(at_s):
                values[slot] = step.value
        return values

    def _set(self, steps: list[Step]) -> None:
        self._steps, self._last_found = steps, _NO_STEP
        self._ends_s = [step.end_s for step in steps]
        self._sums = [0.0, *accumulate(value * (end - start) for start, end, value in steps)]
        self.end_s = self._ends_s[-1] if steps else -math.inf

    def _sum_to(self, at_s: float) -> float:
        index = bisect_right(self._ends_s, at_s)
        if index == len(self._steps) or (step := self._steps[index]).start_s >= at_s:
            return self._sums[index]
        return self._sums[index] + step.value * (at_s - step.start_s)


class Lookup:
    """A value that can be worked out for any horizon, such as a limit that goes by the clock."""

    def __init__(self, values_over: Callable[[Horizon], Floats], timezone: str) -> None:
        self._values_over, self._timezone = values_over, timezone
        self._timeline = Timeline()

    def at(self, at_s: float) -> float:
        """The value in the quarter-hour of an instant."""
        if (step := self._timeline.at(at_s)) is not None:
            return step.value
        start = instant(at_s - at_s % 900 - 900)  # a caller may also look one slot back
        horizon = Horizon(
            start=start, slot_minutes=15, slots=_LOOKUP_SLOTS, timezone=self._timezone
        )
        # Only the first day is kept, so that each value can take the day after it into account.
        self._timeline = Timeline()
        self._timeline.lay(horizon, self._values_over(horizon).tolist())
        self._timeline.keep(-math.inf, start.timestamp() + DAY_S)
        return self.at(at_s)

    def forget(self) -> None:
        """Work the values out again, since what they depend on has changed."""
        self._timeline = Timeline()
