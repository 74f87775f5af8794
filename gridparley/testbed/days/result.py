"""What a run of several days returns. docs/rolling-days.md explains each key."""

from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer

from gridparley.result import Array, Result
from protocol.messages import Status


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class Metered(_Part):
    """What the feeder really carried, and what that cost the supply and the homes together."""

    cost: float
    peak_kw: float
    overload_kw: float  # the most by which it broke a limit of the feeder or an aggregator
    load_kw: Array


class Bill(_Part):
    """A home's share of the real cost, and what it would be if no home were controlled."""

    name: str = ""
    bill: float
    no_control_bill: float
    saving: float
    over_limit_kwh: float  # metered beyond the limits of its own connection


class Day(_Part):
    """One day of a run: how it was negotiated, and what the meters showed."""

    start: Annotated[datetime, PlainSerializer(datetime.isoformat, when_used="json")]
    status: Status
    rounds: int
    gap: float | None
    planned_cost: float
    planned_peak_kw: float
    forecast_error_kw: float  # the mean absolute error of the homes' total base load
    realised: Metered
    no_control: Metered
    bills: dict[str, Bill] = Field(exclude=True)
    plan: Result = Field(exclude=True)


class DaysResult(Result):
    """The days' plans end to end, as one result, and what came of them."""

    days: list[Day]
    realised: Metered
    no_control: Metered
    bills: dict[str, Bill]
