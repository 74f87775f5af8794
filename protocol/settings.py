"""What every table of a scenario or configuration file has in common."""

import re
from typing import Annotated, Any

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

from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import MAX_SLOTS
from protocol.topics import check_id

# Far above any real power, energy or price, and far below where the solvers lose precision.
MAX_MAGNITUDE = 1e9
MAX_THRESHOLDS = 30  # each is one of a message's numbers

Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE)]
NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Share = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """Frozen, with no unknown key and no NaN."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            fields = cls.model_fields
            for key in (key for key in table if key not in fields):
                known = [field.alias or name for name, field in fields.items()]
                if key not in known:
                    remedy = suggestion(str(key), known) if known else "remove it"
                    raise ValueError(f"unknown key {key!r}; {remedy}")
            for key in (key for key, value in table.items() if isinstance(value, bool)):
                # Pydantic would read true as 1.
                if key in fields and re.search(r"\b(float|int)\b", str(fields[key].annotation)):
                    raise ValueError(f"{key} must be a number, not {str(table[key]).lower()}")
        return table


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


def _profile(value: Any) -> float | Floats:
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


def _non_negative_profile(value: Any) -> float | Floats:
    profile = _profile(value)
    if np.min(profile) < 0:
        raise ValueError(f"{np.min(profile):g} is negative; give values of 0 or more")
    return profile


_AS_LIST = PlainSerializer(lambda value: np.asarray(value).tolist())
# One value for each slot, or a single number that stands for all.
Profile = Annotated[Any, PlainValidator(_profile), _AS_LIST]
NonNegativeProfile = Annotated[Any, PlainValidator(_non_negative_profile), _AS_LIST]


def per_slot(profile: float | Floats, slots: int, key: str) -> Floats:
    """Spread a profile over the slots. `key` names it if its length is wrong."""
    values = np.asarray(profile, dtype=float)
    if values.ndim == 0:
        return np.full(slots, values)
    if len(values) != slots:
        raise InputError(
            f"{key} has {len(values)} values but the horizon has {slots} slots; "
            "give one value for each slot, or a single number for all"
        )
    return values
