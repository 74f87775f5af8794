"""From meter readings to slot means: the home's whole load, and its load without the devices."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.clock_check import Moment
from home_node.ems.metering.live import LiveBaseLoad
from home_node.ems.metering.readings import LONGEST_GAP_S, Agreed, Outbox, Spans, Unreported
from home_node.ems.state.model import MeterMark
from home_node.ems.timeline import instant
from home_node.planning.forecast import DAYS_USED, SlotMean
from protocol.horizon import Horizon

KEPT_QUARTERS = 96 * DAYS_USED
# The totals bridge half an hour after the last save. A longer gap would be too much of a guess.
_LONGEST_RESTART_S = 1800.0 + 300.0
_MOST_BRIDGED_KW = 100.0  # more than that is another meter
_MOST_OUTGOING_SLOTS = 96
_LEAST_COVERED = 0.8
_SHORTEST_MEAN_S = 30.0  # totals count whole watt-hours, which is 0.12 kW over this span
_OWN_POWER_LASTS_S = 360.0


class Means:
    """Adds up power over the slots of a grid. A slot that was seen too little gives no mean."""

    def __init__(self, minutes: int = 15, origin_s: float = 0.0) -> None:
        self._slot_s = 60 * minutes
        self._origin_s = origin_s % self._slot_s
        self.grid = minutes, self._origin_s
        self.open: dict[float, list[float]] = {}  # by its start: kW seconds, and seconds

    def add(self, from_s: float, to_s: float, power_kw: float) -> None:
        """Count a steady power over a span."""
        while from_s < to_s:
            start_s = self._start_s(from_s)
            until_s = min(to_s, start_s + self._slot_s)
            sums = self.open.get(start_s) or self.open.setdefault(start_s, [0.0, 0.0])
            sums[0] += power_kw * (until_s - from_s)
            sums[1] += until_s - from_s
            from_s = until_s

    def so_far(self, at_s: float) -> tuple[float, float]:
        """The kW seconds and the seconds that have been counted in the slot of an instant."""
        total, covered_s = self.open.get(self._start_s(at_s), (0.0, 0.0))
        return total, covered_s

    def next_end_s(self, at_s: float) -> float:
        """When the slot of an instant ends."""
        return self._start_s(at_s) + self._slot_s

    def close(self, before_s: float) -> Iterator[SlotMean]:
        """Give up the slots that ended by an instant."""
        for start_s in sorted(self.open):
            if start_s + self._slot_s > before_s:
                return
            total, covered_s = self.open.pop(start_s)
            if covered_s >= _LEAST_COVERED * self._slot_s:
                yield SlotMean(instant(start_s), self.grid[0], total / covered_s)

    def clear(self) -> None:
        """Forget the open slots."""
        self.open.clear()

    def _start_s(self, at_s: float) -> float:
        return self._origin_s + (at_s - self._origin_s) // self._slot_s * self._slot_s


class SlotMetering:
    """Turns readings into the base load's history, the utility's slots and the power now."""

    def __init__(
        self,
        history: Iterable[SlotMean],
        unreported: Iterable[Unreported] = (),
        mark: MeterMark | None = None,
    ) -> None:
        self._restart_mark = mark
        self.history = deque(history, maxlen=KEPT_QUARTERS)  # the base load, by quarter-hour
        self.unsaved: deque[SlotMean] = deque(maxlen=KEPT_QUARTERS)
        self.outbox = Outbox(unreported)
        self.base_load = LiveBaseLoad()
        self.quarters = Means()  # of the whole load
        self.readings = 0
        self.silent_s = 0.0
        self.power_kw: float | None = None  # the meter's own, or else a mean from its totals
        self._horizon: Horizon | None = None
        self._spans = Spans()
        self._metered_to_s = self._own_power_at_s = self._closes_at_s = -math.inf
        self._mean_kws = self._mean_s = 0.0
        self._devices, self._guessed = Means(), Means()
        self._reported = Means(*mark.grid) if mark else Means()
        self._outgoing: Means | None = None  # the slots from before the utility changed them
        self._changes_at_s = -math.inf

    def report_in(self, horizon: Horizon) -> None:
        """Use the slots of the utility's plan for what is reported to it."""
        if horizon is self._horizon:
            return
        self._horizon, minutes, origin_s = horizon, horizon.slot_minutes, horizon.start.timestamp()
        if (wanted := Means(minutes, origin_s)).grid == self._reported.grid:
            return
        if self._metered_to_s > -math.inf and self._outgoing is None:
            # The old slots go on up to an edge that both share, so that no time is left out.
            old, edges_s = self._reported, [self._metered_to_s]
            for _ in range(_MOST_OUTGOING_SLOTS):
                edges_s.append(old.next_end_s(edges_s[-1]))
            shared_s = (at_s for at_s in edges_s[1:] if wanted.next_end_s(at_s - 1) == at_s)
            self._outgoing, self._changes_at_s = old, next(shared_s, edges_s[1])
        self._reported, self._closes_at_s = wanted, -math.inf

    def add_reading(
        self, reading: MeterReading, steady_s: float, age_s: float, moment: Moment
    ) -> None:
        """Take in a reading that came `age_s` ago, at `steady_s` on the monotonic clock."""
        self.readings += 1
        self.silent_s = age_s
        read_at_s = moment.run_s - age_s
        if reading.power_kw is not None:
            self.power_kw, self._own_power_at_s = reading.power_kw, read_at_s
            self.base_load.note_meter(reading.power_kw, read_at_s, read_at_s, moment.lag_s)
        if (span := self._spans.add(reading, steady_s)) is None:
            return
        seconds, power_kw = span
        if seconds > LONGEST_GAP_S + 8 * moment.lag_s:
            return
        if read_at_s - self._own_power_at_s > _OWN_POWER_LASTS_S:
            self._add_to_mean(seconds, power_kw, read_at_s, moment)
        if moment.is_trusted:
            to_s = self._metered_to_s = moment.at_s - age_s
            if self._restart_mark is not None:
                self._resume(self._restart_mark, to_s - seconds, power_kw * seconds / 3600)
            self.quarters.add(to_s - seconds, to_s, power_kw)
            self._reported.add(max(to_s - seconds, self._changes_at_s), to_s, power_kw)
            if self._outgoing is not None:
                self._outgoing.add(to_s - seconds, min(to_s, self._changes_at_s), power_kw)

    def add_devices(self, power_kw: float | None, guessed_kw: float, moment: Moment) -> None:
        """What they drew since the last moment, if known, and how much of that no sensor saw."""
        self.silent_s += moment.elapsed_s
        if not moment.is_trusted:
            self._closes_at_s = self._changes_at_s = -math.inf
            self._outgoing = None
            for means in (self.quarters, self._devices, self._guessed, self._reported):
                means.clear()
        elif power_kw is not None:
            self._devices.add(moment.at_s - moment.elapsed_s, moment.at_s, power_kw)
            if guessed_kw:
                self._guessed.add(moment.at_s - moment.elapsed_s, moment.at_s, guessed_kw)

    def close_slots(
        self, moment: Moment, agreed_for: Callable[[SlotMean], Agreed | None]
    ) -> list[SlotMean]:
        """File the slots that have ended, and return the whole load of each quarter-hour."""
        if moment.at_s < self._closes_at_s:
            return []
        given_up_s = moment.at_s - LONGEST_GAP_S - 8 * moment.lag_s
        before_s = min(max(self._metered_to_s, given_up_s), moment.at_s)
        self._closes_at_s = min(m.next_end_s(before_s) for m in (self.quarters, self._reported))
        if self._outgoing is not None:
            for slot in self._outgoing.close(before_s):
                self.outbox.add(Unreported(*slot, agreed_for(slot)))
            self._outgoing = self._outgoing if before_s < self._changes_at_s else None
        for slot in self._reported.close(before_s):
            self.outbox.add(Unreported(*slot, agreed_for(slot)))
        devices_kw = {quarter.start: quarter.load_kw for quarter in self._devices.close(before_s)}
        quarters = list(self.quarters.close(before_s))
        for whole in quarters:
            if whole.start not in devices_kw:
                continue
            base = whole._replace(load_kw=whole.load_kw - devices_kw[whole.start])
            # A relay that is on for a full car draws nothing, and would look like solar panels.
            if base.load_kw >= 0 or not self._guessed.so_far(whole.start.timestamp())[1]:
                self.history.append(base)
                self.unsaved.append(base)
        list(self._guessed.close(before_s))
        return quarters

    def base_so_far_kw(self, at_s: float) -> float | None:
        """The mean base load of the quarter-hour in progress, once it has lasted a few minutes."""
        (whole, whole_s), (devices, devices_s) = (
            self.quarters.so_far(at_s),
            self._devices.so_far(at_s),
        )
        return whole / whole_s - devices / devices_s if min(whole_s, devices_s) >= 180 else None

    def mark(self) -> MeterMark | None:
        """Where it stands, for the next process to go on from."""
        if self._restart_mark is not None or self._metered_to_s == -math.inf:
            return self._restart_mark
        slots = [(start_s, sums[0], sums[1]) for start_s, sums in self._reported.open.items()]
        return MeterMark(self._metered_to_s, self._spans.net_kwh, self._reported.grid, slots)

    def _resume(self, mark: MeterMark, from_s: float, since_kwh: float) -> None:
        """Join the first span, from `from_s` and of `since_kwh`, to what the last process saw."""
        self._restart_mark, gap_s, net_kwh = None, from_s - mark.at_s, self._spans.net_kwh
        if mark.grid != self._reported.grid or gap_s < 0:
            return
        self._reported.open |= {
            start_s: [kws, seconds] for start_s, kws, seconds in mark.open_slots
        }
        self._closes_at_s = -math.inf
        if 0 < gap_s <= _LONGEST_RESTART_S and net_kwh is not None and mark.net_kwh is not None:
            gap_kw = 3600 * (net_kwh - since_kwh - mark.net_kwh) / gap_s
            if abs(gap_kw) <= _MOST_BRIDGED_KW:
                self._reported.add(mark.at_s, from_s, gap_kw)

    def _add_to_mean(self, seconds: float, power_kw: float, to_s: float, moment: Moment) -> None:
        self._mean_kws += power_kw * seconds
        self._mean_s += seconds
        if self._mean_s >= _SHORTEST_MEAN_S:
            self.power_kw = self._mean_kws / self._mean_s
            self.base_load.note_meter(self.power_kw, to_s - self._mean_s, to_s, moment.lag_s)
            self._mean_kws = self._mean_s = 0.0
