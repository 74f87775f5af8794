"""What a run of several days returns. docs/rolling-days.md explains each key."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer

from gridparley.result import Array, HomeResult, Result
from gridparley.testbed.layout import ControlMode
from protocol.messages import Status

HOMES = "all homes"  # in place of a group, for the limits of the homes' own connections
LocalTime = Annotated[datetime, PlainSerializer(datetime.isoformat, when_used="json")]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class LimitExcess(_Part):
    """How the metered load kept one limit: the feeder's, an aggregator's or the homes' own."""

    group: str
    direction: Literal["import", "export"]
    slots: int  # whose mean is beyond the limit
    slots_beyond_1_percent: int
    energy_kwh: float
    worst_kw: float


class Metered(_Part):
    """What the meters showed, what it cost, and what the householders went without.

    A figure is None in a file from a release that did not record it.
    """

    cost: float
    peak_kw: float
    overload_kw: float  # the most by which it broke a limit of the feeder or an aggregator
    load_kw: Array
    minute_peak_kw: float | None = None
    missed_kwh: float | None = None
    comfort_lost_c_hours: float | None = None
    relay_starts: int | None = None
    over_limits: list[LimitExcess] | None = None
    minute_kw: Array | None = Field(default=None, exclude=True)


class EventOutcome(_Part):
    """What the feeder carried during one `[[event]]`."""

    start: LocalTime
    end: LocalTime
    import_limit_kw: float | None
    export_limit_kw: float | None
    is_held: bool  # in no slot is the mean over the event's minutes more than 1% beyond its limits
    peak_kw: float  # the highest such mean
    no_control_peak_kw: float
    delivered_kwh: float  # the energy that was not drawn, or not fed in, against no control


class Bill(_Part):
    """A home's share of the real cost, and what it would be if no home were controlled."""

    name: str = ""
    bill: float
    no_control_bill: float
    saving: float
    over_limit_kwh: float  # metered beyond the limits of its own connection


class Day(_Part):
    """One day of a run: how it was negotiated, and what the meters showed."""

    start: LocalTime
    status: Status
    rounds: int
    gap: float | None
    planned_cost: float
    planned_peak_kw: float
    forecast_error_kw: float  # the mean absolute error of the homes' total base load
    negotiations: int
    realised: Metered
    no_control: Metered
    bills: dict[str, Bill] = Field(exclude=True)
    plan: Result = Field(exclude=True)
    metered_homes: dict[str, HomeResult] = Field(exclude=True)
    log: list[str] = Field(default=[], exclude=True)  # what the nodes logged under live control


class MeteredResult(Result):
    """The days' plans end to end, and what came of them: all that a stored report needs."""

    realised: Metered
    no_control: Metered
    bills: dict[str, Bill]
    control: ControlMode = ControlMode.PLAN
    negotiations: int | None = None
    events: list[EventOutcome] = Field(default=[])
    metered_homes: dict[str, HomeResult] = Field(default={})


class DaysResult(MeteredResult):
    """What `run_days` returns: the whole run, and each of its `days`."""

    days: list[Day]
