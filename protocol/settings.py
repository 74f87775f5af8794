"""What every table of a scenario or configuration file has in common."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)
from pydantic.fields import FieldInfo

from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.key_hints import key_hint
from protocol.horizon import MAX_SLOTS, Horizon
from protocol.profiles import DAY_LENGTHS, ClockSchedule
from protocol.topics import check_id

# Far above any real power, energy or price, and far below where the solvers lose precision.
MAX_MAGNITUDE = 1e9
MAX_THRESHOLDS = 30  # each is one of a message's numbers

Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE)]
NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Share = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """A table of settings: a frozen pydantic model that refuses unknown keys and NaN.

    A subclass declares its keys as fields, and takes their values as keyword arguments.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            if not table.keys() <= (accepted := _accepted_keys(cls)):
                key = next(key for key in table if key not in accepted)
                known = [field.alias or name for name, field in cls.model_fields.items()]
                remedy = key_hint(str(key), known) if known else "remove it"
                raise ValueError(f"unknown key {key!r}; {remedy}")
            for key, value in table.items():
                # Pydantic would read true as 1.
                if isinstance(value, bool) and _is_numeric(cls.model_fields.get(key)):
                    raise ValueError(f"{key} must be a number, not {str(value).lower()}")
        return table


@lru_cache(maxsize=256)
def _accepted_keys(model: type[BaseModel]) -> frozenset[str]:
    fields = model.model_fields
    return frozenset(fields).union(field.alias for field in fields.values() if field.alias)


def _is_numeric(field: FieldInfo | None) -> bool:
    return bool(field and re.search(r"\b(float|int)\b", str(field.annotation)))


def _id(name: str) -> str:
    try:
        return check_id(name)
    except InputError as error:
        raise ValueError(str(error)) from None


Id = Annotated[str, AfterValidator(_id)]


def _falling(prices: list[float]) -> list[float]:
    if (np.diff(prices) >= 0).any() or np.abs(prices).max() > MAX_MAGNITUDE:
        raise ValueError("give a price for 1, 2, ... slots to go, each lower than the one before")
    return prices


FallingPrices = Annotated[
    list[float], Field(min_length=1, max_length=MAX_THRESHOLDS), AfterValidator(_falling)
]


ProfileValue = float | Floats | ClockSchedule
Table = TypeVar("Table", bound=BaseModel)


def _profile(value: Any) -> ProfileValue:
    if type(value) is float and abs(value) <= MAX_MAGNITUDE:
        return value
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        value = ClockSchedule.of_periods(value)
    if isinstance(value, ClockSchedule):
        _profile([value.min(), value.max()])
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not 0 < array.size <= MAX_SLOTS:
        raise ValueError("give a number, or a list with one number for each slot")
    sane = np.abs(array) <= MAX_MAGNITUDE
    if not sane.all():
        place = f"value {int(np.argmin(sane)) + 1}" if array.ndim else "the value"
        raise ValueError(f"{place} must be a finite number of at most {MAX_MAGNITUDE:g}")
    return array.astype(float) if array.ndim else float(array)


def _non_negative_profile(value: Any) -> Any:
    profile: Any = _profile(value)
    if (least := profile if isinstance(profile, float) else profile.min()) < 0:
        raise ValueError(f"{least:g} is negative; give values of 0 or more")
    return profile


def as_written(profile: ProfileValue) -> Any:
    """A profile as a file would hold it."""
    return profile.written if isinstance(profile, ClockSchedule) else np.asarray(profile).tolist()


AS_WRITTEN = PlainSerializer(as_written)
# A single number, a value for each slot, a day's 24, 48 or 96 values, or periods by the clock.
Profile = Annotated[Any, PlainValidator(_profile), AS_WRITTEN]
NonNegativeProfile = Annotated[Any, PlainValidator(_non_negative_profile), AS_WRITTEN]


def is_profile(field: FieldInfo) -> bool:
    """Whether a table's field takes a profile, perhaps as one of several types."""
    nested = (getattr(each, "__metadata__", ()) for each in get_args(field.annotation))
    return any(AS_WRITTEN in metadata for metadata in (field.metadata, *nested))


def per_slot(profile: ProfileValue, horizon: Horizon | int, key: str) -> Floats:
    """Lay a profile on a horizon's slots. `key` names it if it does not fit.

    A list as long as the horizon is by slot. Any other of 24, 48 or 96 values is a day's, from
    midnight. A bare number of slots has no clock, and so takes only numbers and lists by slot.
    """
    slots = horizon if isinstance(horizon, int) else horizon.slots
    if isinstance(profile, ClockSchedule):
        if isinstance(horizon, int):
            raise InputError(f"{key} cannot follow the clock; give one value for each slot")
        return profile.means(horizon)
    values = np.asarray(profile, dtype=float)
    if values.ndim == 0:
        return np.full(slots, values)
    if len(values) == slots:
        return values
    if len(values) in DAY_LENGTHS and isinstance(horizon, Horizon):
        return ClockSchedule.of_day(values).means(horizon)
    daily = "" if isinstance(horizon, int) else " a day's 24, 48 or 96 from midnight,"
    raise InputError(
        f"{key} has {len(values)} values but the horizon has {slots} slots; give one value for "
        f"each slot,{daily} or a single number for all"
    )


def bound_per_slot(profile: ProfileValue, horizon: Horizon, key: str, *, is_lower: bool) -> Floats:
    """As `per_slot`, for a bound on a level or a temperature at the end of each slot."""
    if isinstance(profile, ClockSchedule):
        return profile.at_slot_ends(horizon, highest=is_lower)
    return per_slot(profile, horizon, key)


def with_lists(
    table: Table,
    change: Callable[[str, Floats], ProfileValue],
    finish: Callable[[BaseModel], BaseModel] = lambda table: table,
) -> Table:
    """A copy of a table, and of those in it, with `change(key, values)` for each profile's list.

    Each copied table then passes through `finish`.
    """

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return change(key, value)
        if isinstance(value, BaseModel):
            return finish(value.model_copy(update={name: changed(name, at) for name, at in value}))
        if isinstance(value, dict):
            return {name: changed(name, each) for name, each in value.items()}
        if isinstance(value, list):
            return [changed(key, each) for each in value]
        return value

    copy: Table = changed("", table)
    return copy


def by_clock(table: Table) -> Table:
    """A copy in which every list is a day's values, for settings that must suit any horizon."""

    def daily(key: str, values: Floats) -> ClockSchedule:
        if len(values) not in DAY_LENGTHS:
            raise ValueError(
                f"{key} is a list of {len(values)}, but the utility chooses the slots; give a "
                "number, or a day's 24, 48 or 96 values from midnight"
            )
        return ClockSchedule.of_day(values)

    return with_lists(table, daily)
