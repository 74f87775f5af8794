"""The last stretch of a node's connection, where messages are lost, doubled and held up."""

import heapq
import itertools
import random
from collections import Counter

from gridparley.testbed.faults.plan import FaultPlan
from protocol.node import Packet

_RETRIES_HELD_BACK = 2  # long enough for a repeat, or the next round, to overtake it
_MOST_IN_FLIGHT = 200_000


class LossyLink:
    """Each receiver has its own draws, so a broadcast is lost to some and reaches others."""

    def __init__(
        self, name: str, fault_plan: FaultPlan, slow_s: float, counts: Counter[str]
    ) -> None:
        self._faults = fault_plan.faults
        self._held_back_s = _RETRIES_HELD_BACK * fault_plan.timing.retry_s
        self._slow_s = slow_s
        self._counts = counts
        self._random = random.Random(f"{fault_plan.seed}/{name}")
        self._in_flight: list[tuple[float, int, Packet]] = []
        self._order = itertools.count()

    @property
    def wake_at(self) -> float | None:
        """When the next packet arrives."""
        return self._in_flight[0][0] if self._in_flight else None

    def send(self, packet: Packet, now: float) -> None:
        """Put a packet on its way, unless it is lost."""
        faults = self._faults
        self._counts["deliveries"] += 1
        if self._happens("dropped", faults.drop) or len(self._in_flight) >= _MOST_IN_FLIGHT:
            return
        for _ in range(1 + self._happens("duplicated", faults.duplicate)):
            delay_s = self._slow_s + self._random.uniform(0, faults.delay_ms / 1000)
            self._counts["delayed"] += delay_s > 0
            delay_s += self._held_back_s * self._happens("reordered", faults.reorder)
            heapq.heappush(self._in_flight, (now + delay_s, next(self._order), packet))

    def arrival(self, now: float) -> Packet | None:
        """Take the next packet that has arrived by now, if there is one."""
        is_due = self._in_flight and self._in_flight[0][0] <= now
        return heapq.heappop(self._in_flight)[2] if is_due else None

    def cut(self) -> None:
        """Lose every packet that is under way."""
        self._in_flight.clear()

    def _happens(self, fault: str, share: float) -> bool:
        happens = self._random.random() < share
        self._counts[fault] += happens
        return happens
