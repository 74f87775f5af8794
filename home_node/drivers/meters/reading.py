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
    """What one frame or message said. A value is None if it was absent or not believable.

    Attributes:
        import_kwh: The total energy taken from the grid over all tariffs, in kWh.
        export_kwh: The total energy fed into the grid over all tariffs, in kWh.
        power_kw: The power now, in kW: import less export.
        meter_time: The time by the meter's own clock, in UTC.
    """

    import_kwh: float | None = None
    export_kwh: float | None = None
    power_kw: float | None = None
    meter_time: datetime | None = None

    @property
    def is_empty(self) -> bool:
        """Whether it holds neither a total nor a power."""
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

    def feed(self, data: bytes) -> list[MeterReading | Fault]:
        """Take the next bytes, and return the readings and faults of the frames that they end."""


class Meter(Protocol):
    """A source of readings whose totals never fall or leap, so that differences are energy.

    Attributes:
        faults: How often each kind of fault has happened since the meter was opened.
    """

    faults: Counter[Fault]

    def readings(self) -> AsyncGenerator[MeterReading, None]:
        """Yield each reading as it comes. Close the generator to let go of the meter."""
