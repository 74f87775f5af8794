"""What every meter gives: readings, and a count of what went wrong."""

from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Protocol

Clock = Callable[[], float]  # monotonic seconds
Sleep = Callable[[float], Awaitable[object]]


@dataclass(frozen=True, slots=True)
class MeterReading:
    """One frame or message. A value is None where it was absent or could not be believed."""

    import_kwh: float | None = None
    export_kwh: float | None = None
    power_kw: float | None = None  # import less export
    meter_time: datetime | None = None  # UTC, by the meter's own clock

    @property
    def is_empty(self) -> bool:
        return self.import_kwh is None and self.export_kwh is None and self.power_kw is None


class Fault(StrEnum):
    """All reasons that are counted. The set is closed, so they can label a metric."""

    BAD_CHECKSUM = "bad_checksum"
    PARTIAL_FRAME = "partial_frame"
    MALFORMED = "malformed"
    GARBAGE = "garbage"
    NO_VALUES = "no_values"
    DISCONNECTED = "disconnected"
    SILENCE = "silence"
    OVERFLOW = "overflow"
    COUNTER_GLITCH = "counter_glitch"
    COUNTER_RESET = "counter_reset"
    IMPLAUSIBLE_POWER = "implausible_power"


class Decoder(Protocol):
    """Turns a byte stream, cut anywhere, into readings. It does no I/O and never raises."""

    def feed(self, data: bytes) -> list[MeterReading | Fault]: ...


class Meter(Protocol):
    """A source of readings whose totals never fall or leap, so that differences are energy."""

    faults: Counter[Fault]

    def readings(self) -> AsyncGenerator[MeterReading, None]: ...
