"""What measurement and verification finds. `gridparley verify --json` prints it as it stands."""

from datetime import date, datetime
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict

from gridparley.services.utility.records.layout import span_text
from protocol.common.arrays import Floats
from protocol.common.database import Database
from utility_node.records import feeder
from utility_node.records.feeder import SlotGrid


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class MeteredLoad(_Part):
    """All homes together. What is compared with a plan is only the readings that had one."""

    homes: int
    readings: int  # slots of homes
    missing_readings: int  # between each home's first reading and its last
    metered_kwh: float
    peak_kw: float
    peak_at: datetime
    planned_kwh: float
    metered_under_plan_kwh: float
    deviation_ratio: float | None  # the sum of each slot's deviation over that of its plan, in size


class OverloadSpan(_Part):
    """An unbroken span outside a limit."""

    start: datetime
    end: datetime
    worst_kw: float

    @classmethod
    def in_slots(cls, grid: SlotGrid, excess_kw: Floats) -> list[Self]:
        """The runs of slots that have an excess."""
        return [
            cls(start=grid.start(first), end=grid.start(stop), worst_kw=excess_kw[first:stop].max())
            for first, stop in feeder.runs_of(excess_kw > 0)
        ]

    @classmethod
    def in_live_power(cls, database: Database, grid: SlotGrid) -> list[Self]:
        """Those that the utility saw within the slots, as they happened."""
        zone = ZoneInfo(grid.timezone)
        return [
            cls(start=start.astimezone(zone), end=end.astimezone(zone), worst_kw=peak_kw)
            for start, end, peak_kw in feeder.live_overloads(database, grid)
        ]

    @property
    def minutes(self) -> float:
        """How long it lasted."""
        return (self.end.timestamp() - self.start.timestamp()) / 60

    def line(self) -> str:
        """When it was, and how bad."""
        return f"{span_text(self.start, self.end)}, by up to {self.worst_kw:,.2f} kW"


class TimeOverLimit(_Part):
    """By the slots' mean loads, and by the live power that the utility saw while it ran."""

    has_limit: bool
    minutes: int
    energy_kwh: float
    worst_kw: float
    spans: list[OverloadSpan]
    live_minutes: float
    live_spans: list[OverloadSpan]
    shed_minutes: float


class HomeBill(_Part):
    """A home's energy and its cost, with no fee, tax or standing charge. Export earns the price."""

    home: str
    readings: int
    missing_readings: int
    import_kwh: float
    export_kwh: float
    bill: float  # at each slot's average cost of supply, so that the bills add up to that cost
    negotiated_bill: float  # at the negotiated price, wherever there was one
    unpriced_kwh: float  # in slots with no known price, which neither bill includes
    overrides: int
    shortfall_kwh: float


class Reduction(_Part):
    """The baseline's energy less the metered, with its interval. A negative one is a rise."""

    metered_kwh: float
    baseline_kwh: float
    reduction_kwh: float
    low_kwh: float
    high_kwh: float


class Placebo(_Part):
    """Each comparable day treated as if it had been under control. The truth is no reduction."""

    days: int
    days_covered: int  # whose interval holds zero
    mean_absolute_error_kwh: float  # of one day's peak hours


class LoadShift(_Part):
    """The load moved out of the peak hours, and what became of the other hours."""

    method: Literal["comparable_days", "control_group", "difference_in_differences"]
    confidence: float
    peak_hours: str
    comparable_days: list[date]
    days_under_control: int  # of the comparable days
    control_homes: list[str]
    readings_left_out: int  # for lack of a baseline, as in a home that joined later
    peak: Reduction
    other_hours: Reduction | None
    whole_day: Reduction | None
    placebo: Placebo | None


class EventFinding(_Part):
    """A curtailment, in the whole slots within it. The reduction is against days with no event."""

    id: str
    source: str
    start: datetime
    end: datetime
    import_limit_kw: float | None
    export_limit_kw: float | None
    metered_minutes: int  # in whole slots that have readings
    minutes_over_limit: int | None  # of those; None if there are none
    live_minutes_over_limit: float  # by live power, which also sees a part of a slot
    reduction: Reduction | None


class Findings(_Part):
    """The report on one span."""

    version: Literal[1] = 1
    start: datetime
    end: datetime
    timezone: str
    slot_minutes: int
    currency: str
    load: MeteredLoad
    limit: TimeOverLimit
    shift: LoadShift | None
    no_shift_because: str | None
    events: list[EventFinding]
    bills: list[HomeBill]
    caveats: list[str]
