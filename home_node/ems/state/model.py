"""What a home remembers across a restart. Waits count down, so no clock can cut them short.

It is stored as JSON. Every field added since the first release has a default, so old files open.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from home_node.drivers.switches.actuators import SwitchState


class CarSession(NamedTuple):
    """A stay of a car at its charger, and the energy that it needs in that time."""

    start_s: float
    end_s: float
    energy_kwh: float


@dataclass(slots=True)
class CarState:
    """What only a car has."""

    need: CarSession | None = None  # the householder's own wish, in place of the daily job
    is_guess: bool = False  # that need was made up from its past, as nobody gave one
    said: tuple[float, float] | None = None  # the last need that came from its `session` topic
    job_kwh: float = 0.0  # the whole of the present job
    setting_kwh: float | None = None  # the `energy_kwh` that the job was made from
    overdue_kwh: float = 0.0  # missed by the last deadline, and still being charged
    owes_overdue: bool = False  # what is left of that goes into the next job
    has_come: bool = False  # it was plugged in during this job, as far as is known
    has_drawn: bool = False
    starts: int = 0  # of its switch, in this job
    is_full: bool = False  # it stopped drawing while it was offered power
    total_kwh: float | None = None  # last seen on its charger's meter
    counted_kwh: float = 0.0  # from its power, since then
    plugged_at_s: float = 0.0  # when its present stay began, for a car with no timetable
    stay_kwh: float = 0.0
    sessions: list[CarSession] = field(default_factory=list)  # the recent ones, oldest first


@dataclass(slots=True)
class ControllerState:
    """One device's progress."""

    kind: str
    switch: SwitchState = field(default_factory=SwitchState)
    closes_s: float = 0.0  # the deadline of the job that `due_kwh` and `is_done` are about
    due_kwh: float = 0.0
    charge_now_kwh: float = 0.0
    charge_now_left_s: float = 0.0  # a car that is full takes nothing, however long it is given
    minutes_run: float = 0.0
    is_done: bool = False  # an appliance has had all its runs, or is having the last
    runs_done: int = 0
    awaits_loading: bool = False  # its "loaded" input still speaks of the last run
    level: float | None = None  # kWh in a battery or a car, or degrees Celsius
    reported_level: float | None = None  # the last one that a sensor gave
    rating_kw: float | None = None  # the power that it was measured to take when fully on
    planned_until_s: float = 0.0  # a plugin device's plan is settled up to here
    carried: dict[str, Any] | None = None  # and this is its DeviceState then
    is_agreed: bool = False  # it has had a plan from the utility
    car: CarState = field(default_factory=CarState)


@dataclass(slots=True)
class ShortfallRecord:
    """Energy that a device will not have by a deadline. Zero withdraws an earlier warning."""

    device: str
    due_s: float
    missing_kwh: float
    cause: str


@dataclass(slots=True)
class OverrideRecord:
    """A span in which the householder took control of a device, or of all (an empty name)."""

    kind: str
    device: str
    since_s: float
    until_s: float | None = None


@dataclass(slots=True)
class MeterMark:
    """How far the metering had come, so that a restart does not lose the slot in progress."""

    at_s: float
    net_kwh: float | None  # the meter's import less its export then, if its totals tell
    grid: tuple[int, float]  # of the slots that are reported: their minutes, and an origin
    open_slots: list[tuple[float, float, float]]  # each one's start, kW seconds and seconds


@dataclass(slots=True)
class HouseholdState:
    """The whole home's state."""

    is_live: bool  # what a dry run delivered was never delivered
    saved_at_s: float = 0.0
    opt_out_left_s: float = 0.0
    loads: dict[str, ControllerState] = field(default_factory=dict)  # by device id
    savings: float = 0.0  # an estimate, in the currency of the prices
    peak_month: str = ""  # such as "2026-01"
    peak_kw: float = 0.0  # the highest quarter-hour's import in that month
    meter: MeterMark | None = None
    shortfalls: list[ShortfallRecord] = field(default_factory=list)
    overrides: list[OverrideRecord] = field(default_factory=list)
