"""Keep glitches and counter resets out of the totals.

A total that falls, or rises faster than the connection allows, is withheld. If the meter then
returns to its old count, that was a glitch. If it keeps counting from the new value, that was a
reset, and the totals carry on from where they were.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from home_node.drivers.meters.reading import Fault, MeterReading

RESET_READINGS = 3
RESET_SECONDS = 60.0
# Some meters show whole kWh only, or update their totals less often than they send them.
STEP_ALLOWANCE_KWH = 2.0


@dataclass(frozen=True)
class _Sample:
    kwh: float
    seconds: float

    def follows(self, earlier: "_Sample", max_kw: float) -> bool:
        most_kwh = max_kw * (self.seconds - earlier.seconds) / 3600 + STEP_ALLOWANCE_KWH
        return 0 <= self.kwh - earlier.kwh <= most_kwh


class _Total:
    def __init__(self, max_kw: float, faults: Counter[Fault]) -> None:
        self._max_kw, self._faults = max_kw, faults
        self._believed: _Sample | None = None
        self._offset_kwh = 0.0
        self._doubted: tuple[_Sample, _Sample, int] | None = None  # first, last, how many

    def check(self, kwh: float | None, seconds: float) -> float | None:
        if kwh is None:
            return None
        sample = _Sample(kwh, seconds)
        if self._believed is None or sample.follows(self._believed, self._max_kw):
            if self._doubted:
                self._faults[Fault.COUNTER_GLITCH] += 1
        elif restart := self._doubt(sample):
            self._faults[Fault.COUNTER_RESET] += 1
            self._offset_kwh += self._believed.kwh - restart.kwh
        else:
            return None
        self._believed, self._doubted = sample, None
        return round(kwh + self._offset_kwh, 8)

    def _doubt(self, sample: _Sample) -> _Sample | None:
        """Withhold a sample. Once a new count is established, return where it began."""
        first, count = sample, 1
        if self._doubted and sample.follows(self._doubted[1], self._max_kw):
            first, count = self._doubted[0], self._doubted[2] + 1
        elif self._doubted:
            self._faults[Fault.COUNTER_GLITCH] += 1
        self._doubted = (first, sample, count)
        lasted = count >= RESET_READINGS and sample.seconds - first.seconds >= RESET_SECONDS
        return first if lasted else None


class Guard:
    """Stands between a decoder and the home, and counts all that it holds back."""

    def __init__(self, max_kw: float) -> None:
        self.faults: Counter[Fault] = Counter()
        self._max_kw = max_kw
        self._imported = _Total(max_kw, self.faults)
        self._exported = _Total(max_kw, self.faults)

    def sift(
        self, events: Iterable[MeterReading | Fault], seconds: float
    ) -> Iterator[MeterReading]:
        """Yield the believable part of what arrived at the monotonic time `seconds`."""
        for event in events:
            if isinstance(event, Fault):
                self.faults[event] += 1
            elif event.is_empty:
                self.faults[Fault.NO_VALUES] += 1
            elif not (reading := self._check(event, seconds)).is_empty:
                yield reading

    def _check(self, sent: MeterReading, seconds: float) -> MeterReading:
        import_kwh = self._imported.check(sent.import_kwh, seconds)
        export_kwh = self._exported.check(sent.export_kwh, seconds)
        power_kw = sent.power_kw
        if power_kw is not None and abs(power_kw) > self._max_kw:
            self.faults[Fault.IMPLAUSIBLE_POWER] += 1
            power_kw = None
        if sent.import_kwh == 0 and import_kwh is None and power_kw == 0:
            power_kw = None  # a reader that has just started sends zero for everything
        return replace(sent, import_kwh=import_kwh, export_kwh=export_kwh, power_kw=power_kw)
