"""What all messages share: their bounds, their field types, and why one may be rejected."""

from enum import StrEnum
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from protocol.common.arrays import Floats
from protocol.horizon import MAX_SLOTS
from protocol.topics import ID_PATTERN

VERSION = 1
MAX_PAYLOAD_BYTES = 1_000_000
MAX_NUMBER = 1e15  # so that no sum or square of reports can overflow
MAX_EXTRAS = 32
MAX_NAMED = 1000
MAX_ROUNDS = 1_000_000
MAX_NOTES = 64  # shortfalls, overrides or problems in one status
NO_LIMIT_KW = 1e9  # stands for "no limit" in a list of shares, since JSON has no infinity

# What a node may list in `features`. It is sent the message types of those that it lists.
LIVE = "live"  # telemetry, cap and home_status
RECEIPTS = "receipts"  # meter_data and receipt

Name = Annotated[str, Field(pattern=f"^{ID_PATTERN}$")]
Number = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
PerSlot = Annotated[list[Number], Field(min_length=1, max_length=MAX_SLOTS)]
Round = Annotated[int, Field(ge=1, le=MAX_ROUNDS)]
Count = Annotated[int, Field(ge=0, le=10**9)]
Names = Annotated[list[Name], Field(max_length=MAX_NAMED)]
Numbers = Annotated[dict[Name, Number], Field(max_length=MAX_EXTRAS)]
Profiles = Annotated[dict[Name, PerSlot], Field(max_length=MAX_EXTRAS)]
Fingerprint = Annotated[int, Field(ge=0, lt=2**48)]
Serial = Annotated[int, Field(ge=0, lt=2**53)]
Features = Annotated[list[Name], Field(max_length=MAX_EXTRAS)]
Text = Annotated[str, Field(max_length=200)]


class Status(StrEnum):
    """How a negotiation ended."""

    CONVERGED = "converged"
    ROUND_LIMIT = "round_limit"
    LIMIT_INFEASIBLE = "limit_infeasible"
    NO_QUORUM = "no_quorum"


class Reason(StrEnum):
    """Why a message was set aside. A fixed set, so that metric labels stay bounded."""

    MALFORMED = "malformed"
    UNKNOWN_VERSION = "unknown_version"
    WRONG_LENGTH = "wrong_length"
    OVERSIZED = "oversized"
    DUPLICATE = "duplicate"
    LATE = "late"
    STALE = "stale"
    UNEXPECTED = "unexpected"
    NOT_ENROLLED = "not_enrolled"
    OVER_CONNECTION_SIZE = "over_connection_size"
    IMPLAUSIBLE = "implausible"
    FALSE_BOUND = "false_bound"
    FLOOD = "flood"
    UNKNOWN_MECHANISM = "unknown_mechanism"
    UNKNOWN_PLAN = "unknown_plan"
    CANNOT_PLAN = "cannot_plan"
    CANNOT_STORE = "cannot_store"


class RejectedError(Exception):
    """A message cannot be used. The receiver counts the reason and goes on."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.value)
        self.reason = reason


class Part(BaseModel):
    """A message, or an object inside one."""

    # Unknown fields are ignored, so that a later release can add some within version 1.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="ignore")


class Message(Part):
    """What every message has."""

    version: Literal[1] = 1

    def per_slot_lists(self) -> list[list[float]]:
        """The lists that must have one value for each slot."""
        return []


def in_milliwatts(power_kw: Floats) -> Floats:
    """Round to whole milliwatts. Sums of these are the same in any order, so on any sharding."""
    return np.rint(power_kw * 1e6) / 1e6 + 0.0


def listed(values: Floats) -> list[float]:
    """An array as a list for a message, within the largest size that a number may have."""
    result: list[float] = np.minimum(np.maximum(values, -MAX_NUMBER), MAX_NUMBER).tolist()
    return result


def capped(value: float) -> float:
    """A number for a message, within the largest size that a number may have."""
    return max(-MAX_NUMBER, min(float(value), MAX_NUMBER))
