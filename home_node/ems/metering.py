"""From meter readings to slot means: the home's whole load, and its load without the devices."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.clock_check import Moment
from home_node.ems.state import KEPT_QUARTERS
from home_node.planning.forecast import SlotMean

_LONGEST_GAP_S = 960.0  # some meters report once a quarter-hour
_LEAST_COVERED = 0.8


class Means:
    """Adds up power over the slots of a grid. A slot that was seen too little gives no mean."""

    def __init__(self, minutes: int = 15, origin_s: float = 0.0) -> None:
        self._slot_s = 60 * minutes
        self.grid = minutes, origin_s % self._slot_s
        self._open: dict[int, tuple[float, float]] = {}  # kW seconds, and seconds

    def add(self, from_s: float, to_s: float, power_kw: float) -> None:
        first, last = ((at_s - self.grid[1]) / self._slot_s for at_s in (from_s, to_s))
        for slot in range(math.floor(first), math.ceil(last)):
            seconds = (min(last, slot + 1) - max(first, slot)) * self._slot_s
            total, covered_s = self._open.get(slot, (0.0, 0.0))
            self._open[slot] = total + power_kw * seconds, covered_s + seconds

    def close(self, before_s: float) -> Iterator[SlotMean]:
        minutes, origin_s = self.grid
        for slot in sorted(self._open):
            if (start_s := origin_s + slot * self._slot_s) + self._slot_s > before_s:
                return
            total, covered_s = self._open.pop(slot)
            if covered_s >= _LEAST_COVERED * self._slot_s:
                yield SlotMean(datetime.fromtimestamp(start_s, UTC), minutes, total / covered_s)

    def clear(self) -> None:
        self._open.clear()


class Spans:
    """The mean power since the reading before: by the totals where they tell, else by the power."""

    def __init__(self) -> None:
        self._last: tuple[float, float | None] | None = None  # when, and the net total then
        self._export_kwh: float | None = None
        self._power_kw: float | None = None
        self._fine_total_at_s = -math.inf
        self._has_exported = False

    def add(self, reading: MeterReading, steady_s: float) -> tuple[float, float] | None:
        """The span's length in seconds, and its power."""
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
            steady_s - self._fine_total_at_s <= _LONGEST_GAP_S
            and (self._export_kwh is not None or not self._has_exported)
        )
        if (net_kwh if totals_tell else reading.power_kw) is None:
            return None
        if self._last is not None and steady_s <= self._last[0]:
            return None
        last, self._last = self._last, (steady_s, net_kwh)
        if last is None:
            return None
        seconds = steady_s - last[0]
        if totals_tell and net_kwh is not None and last[1] is not None:
            return seconds, 3600 * (net_kwh - last[1]) / seconds
        return None if held_kw is None else (seconds, held_kw)


class SlotMetering:
    def __init__(self, history: Iterable[SlotMean]) -> None:
        self.history = deque(history, maxlen=KEPT_QUARTERS)
        self.unsaved: deque[SlotMean] = deque(maxlen=KEPT_QUARTERS)
        self.unreported: deque[SlotMean] = deque(maxlen=KEPT_QUARTERS)
        self.readings = 0
        self.silent_s = 0.0
        self.power_kw: float | None = None
        self._spans = Spans()
        self._metered_to_s = -math.inf
        self._whole, self._devices, self._guessed, self._reported = (Means() for _ in range(4))

    def report_in(self, minutes: int, origin_s: float) -> None:
        """The utility wants the slots of its own plan."""
        if (wanted := Means(minutes, origin_s)).grid != self._reported.grid:
            self._reported = wanted

    def add_reading(
        self, reading: MeterReading, steady_s: float, age_s: float, moment: Moment
    ) -> None:
        self.readings += 1
        self.silent_s = age_s
        if (span := self._spans.add(reading, steady_s)) is None:
            return
        seconds, self.power_kw = span
        if moment.is_trusted and seconds <= _LONGEST_GAP_S + 8 * moment.lag_s:
            self._metered_to_s = moment.at_s - age_s
            for means in (self._whole, self._reported):
                means.add(self._metered_to_s - seconds, self._metered_to_s, self.power_kw)

    def add_devices(self, power_kw: float | None, guessed_kw: float, moment: Moment) -> None:
        """What they drew since the last moment, if known, and how much of that no sensor saw."""
        self.silent_s += moment.elapsed_s
        if not moment.is_trusted:
            for means in (self._whole, self._devices, self._guessed, self._reported):
                means.clear()
        elif power_kw is not None:
            self._devices.add(moment.at_s - moment.elapsed_s, moment.at_s, power_kw)
            self._guessed.add(moment.at_s - moment.elapsed_s, moment.at_s, guessed_kw)

    def close_slots(self, moment: Moment) -> None:
        given_up_s = moment.at_s - _LONGEST_GAP_S - 8 * moment.lag_s
        before_s = min(max(self._metered_to_s, given_up_s), moment.at_s)
        self.unreported.extend(self._reported.close(before_s))
        devices_kw, guessed_kw = (
            {quarter.start: quarter.load_kw for quarter in means.close(before_s)}
            for means in (self._devices, self._guessed)
        )
        for whole in self._whole.close(before_s):
            if whole.start not in devices_kw:
                continue
            base = whole._replace(load_kw=whole.load_kw - devices_kw[whole.start])
            # A relay that is on for a full car draws nothing, and would look like solar panels.
            if base.load_kw >= 0 or guessed_kw[whole.start] <= 0:
                self.history.append(base)
                self.unsaved.append(base)
