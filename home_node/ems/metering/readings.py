"""The two ends of metering: spans from a meter's readings, and slots that wait for the utility."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from home_node.drivers.meters.reading import MeterReading

LONGEST_GAP_S = 960.0  # some meters report once a quarter-hour
MOST_UNREPORTED = 96 * 100  # slots; a hundred days of quarter-hours


class Spans:
    """The mean power since the reading before: by the totals where they tell, else by the power."""

    def __init__(self) -> None:
        self._last: tuple[float, float | None] | None = None  # when, and the net total then
        self._export_kwh: float | None = None
        self._power_kw: float | None = None
        self._fine_total_at_s = -math.inf
        self._has_exported = False
        self.net_kwh: float | None = None  # at the end of the last span, if the totals told

    def add(self, reading: MeterReading, steady_s: float) -> tuple[float, float] | None:
        """Take in a reading. Returns the length in seconds and the power of the span it ends."""
        held_kw = self._power_kw
        if reading.power_kw is not None:
            self._power_kw = reading.power_kw
            self._has_exported |= reading.power_kw < 0
        if reading.export_kwh is not None:
            self._last = None if self._export_kwh is None else self._last
            self._export_kwh = reading.export_kwh
        net_kwh = None
        if reading.import_kwh is not None:
            net_kwh = reading.import_kwh - (self._export_kwh or 0.0)
            if reading.import_kwh % 1:  # some meters show only whole kWh
                self._fine_total_at_s = steady_s
        totals_tell = self._power_kw is None or (
            steady_s - self._fine_total_at_s <= LONGEST_GAP_S
            and (self._export_kwh is not None or not self._has_exported)
        )
        if (net_kwh if totals_tell else reading.power_kw) is None:
            return None
        if self._last is not None and steady_s <= self._last[0]:
            return None
        last, self._last = self._last, (steady_s, net_kwh)
        if last is None:
            return None
        seconds, self.net_kwh = steady_s - last[0], net_kwh if totals_tell else None
        if totals_tell and net_kwh is not None and last[1] is not None:
            return seconds, 3600 * (net_kwh - last[1]) / seconds
        return None if held_kw is None else (seconds, held_kw)


class Agreed(NamedTuple):
    """The plan that was in force as a slot ran: its means, and the latest negotiation."""

    negotiation: str
    planned_kw: float
    price_per_kwh: float


class Unreported(NamedTuple):
    """A metered slot, with what was agreed for it if anything was."""

    start: datetime
    minutes: float
    load_kw: float
    agreed: Agreed | None = None


class Outbox:
    """The slots that the utility has not yet acknowledged, by their start in seconds.

    `added` and `removed` hold the changes that the disk has not yet seen.
    """

    def __init__(self, slots: Iterable[Unreported]) -> None:
        self.slots = {round(slot.start.timestamp()): slot for slot in slots}
        self.added: dict[int, Unreported] = {}
        self.removed: set[int] = set()

    def add(self, slot: Unreported) -> None:
        """Keep a slot, at the cost of the oldest if there are too many."""
        start_s = round(slot.start.timestamp())
        self.slots[start_s] = self.added[start_s] = slot
        if len(self.slots) > MOST_UNREPORTED:
            oldest_s = next(iter(self.slots))
            self.forget(oldest_s, oldest_s + 1)

    def forget(self, from_s: float, to_s: float) -> None:
        """Drop the slots that start in a span."""
        for start_s in [start_s for start_s in self.slots if from_s <= start_s < to_s]:
            del self.slots[start_s]
            self.added.pop(start_s, None)
            self.removed.add(start_s)
