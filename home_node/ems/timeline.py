"""A value over time, laid down a plan at a time. Times are seconds since 1970."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon


class Step(NamedTuple):
    start_s: float
    end_s: float
    value: float


def edges_s(horizon: Horizon) -> list[float]:
    start_s, slot_s = horizon.start.timestamp(), 60 * horizon.slot_minutes
    return [start_s + slot * slot_s for slot in range(horizon.slots + 1)]


class Timeline:
    def __init__(self) -> None:
        self._steps: list[Step] = []

    def lay(self, horizon: Horizon, values: Iterable[float]) -> None:
        """The new values replace whatever lay in their span."""
        edges = edges_s(horizon)
        new = [Step(*span, value) for span, value in zip(pairwise(edges), values, strict=True)]
        self._steps = [*self.between(-np.inf, edges[0]), *new, *self.between(edges[-1], np.inf)]

    def keep(self, from_s: float, to_s: float) -> None:
        self._steps = list(self.between(from_s, to_s))

    def between(self, from_s: float, to_s: float) -> Iterator[Step]:
        """The steps, cut to a span."""
        for step in self._steps[self._first_ending_after(from_s) :]:
            if step.start_s >= to_s or from_s >= to_s:
                return
            if from_s <= step.start_s and step.end_s <= to_s:
                yield step
            else:
                yield Step(max(step.start_s, from_s), min(step.end_s, to_s), step.value)

    def at(self, at_s: float) -> Step | None:
        index = self._first_ending_after(at_s)
        is_inside = index < len(self._steps) and self._steps[index].start_s <= at_s
        return self._steps[index] if is_inside else None

    def value_at(self, at_s: float) -> float | None:
        step = self.at(at_s)
        return None if step is None else step.value

    @property
    def end_s(self) -> float:
        return self._steps[-1].end_s if self._steps else -np.inf

    def energy_kwh(self, from_s: float, to_s: float) -> float:
        """Of a timeline of powers."""
        return sum(kw * (end - start) for start, end, kw in self.between(from_s, to_s)) / 3600

    def means(self, horizon: Horizon) -> Floats:
        """Gaps count as zero."""
        hours = horizon.slot_hours
        return np.array([self.energy_kwh(*span) / hours for span in pairwise(edges_s(horizon))])

    def _first_ending_after(self, at_s: float) -> int:
        return bisect_right(self._steps, at_s, key=lambda step: step.end_s)
