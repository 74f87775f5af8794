"""The messages, as JSON. docs/protocol.md says who sends which, and when."""

from enum import StrEnum
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from protocol.common.arrays import Floats
from protocol.horizon import MAX_SLOTS, Horizon, Instant
from protocol.topics import ID_PATTERN

VERSION = 1
MAX_PAYLOAD_BYTES = 1_000_000
MAX_NUMBER = 1e15  # so that no sum or square of reports can overflow
MAX_EXTRAS = 32
MAX_NAMED = 1000
MAX_ROUNDS = 1_000_000

Name = Annotated[str, Field(pattern=f"^{ID_PATTERN}$")]
Number = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
PerSlot = Annotated[list[Number], Field(min_length=1, max_length=MAX_SLOTS)]
Round = Annotated[int, Field(ge=1, le=MAX_ROUNDS)]
Count = Annotated[int, Field(ge=0, le=10**9)]
Names = Annotated[list[Name], Field(max_length=MAX_NAMED)]
Numbers = Annotated[dict[Name, Number], Field(max_length=MAX_EXTRAS)]
Profiles = Annotated[dict[Name, PerSlot], Field(max_length=MAX_EXTRAS)]
Fingerprint = Annotated[int, Field(ge=0, lt=2**48)]


class Status(StrEnum):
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
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.value)
        self.reason = reason


class Message(BaseModel):
    # Unknown fields are ignored, so that a later release can add some within version 1.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="ignore")

    version: Literal[1] = 1

    def per_slot_lists(self) -> list[list[float]]:
        """The lists that must have one value for each slot."""
        return []


class RoundMessage(Message):
    negotiation: Name
    round: Round


class Presence(Message):
    """Retained, and the node's last will: whether it is connected."""

    type: Literal["presence"] = "presence"
    online: bool
    instance: Name = Field(default="0", description="Changes whenever the process restarts.")
    homes: Count = Field(default=1, description="How many homes the sender stands for.")


class Announcement(Message):
    """Opens a negotiation, and ends any before it."""

    type: Literal["announcement"] = "announcement"
    negotiation: Name
    round: Literal[0] = 0
    sequence: int = Field(ge=0, lt=2**53, description="Higher in each later negotiation.")
    horizon: Horizon
    mechanism: Name
    seed: int = Field(default=0, ge=0, lt=2**53, description="For the homes' random draws.")
    gap_target: float = Field(default=1e-3, ge=0, description="The gap at which it will end.")


class Price(RoundMessage):
    """Asks for a plan."""

    type: Literal["price"] = "price"
    price_per_kwh: PerSlot
    bound_price_per_kwh: PerSlot | None = Field(default=None, description="Asks for `bound`.")
    exact_bound: bool = Field(default=False, description="Worth an integer solve for `bound`.")
    probe_weights: PerSlot | None = Field(default=None, description="Asks for `probe`.")
    numbers: Numbers = Field(default={}, description="The mechanism's own signals.")
    profiles: Profiles = Field(default={}, description="The same, one value for each slot.")
    metered: bool = Field(default=False, description="Answer with a `reading`, not a plan.")
    keep_rounds: list[Round] = Field(default=[], description="Plans that may yet be committed.")
    deadline_s: float = Field(default=30, gt=0, le=86400, description="How long the round waits.")
    asker: Name | None = Field(default=None, description="Whose local price is included.")

    def per_slot_lists(self) -> list[list[float]]:
        optional = (self.bound_price_per_kwh, self.probe_weights)
        return [self.price_per_kwh, *filter(None, optional), *self.profiles.values()]


class Report(RoundMessage):
    """What a plan and a sum of plans have in common."""

    load_kw: PerSlot = Field(description="A load that can be carried out as it stands.")
    own_cost: Number = Field(default=0, description="Wear, fees and discomfort, less utility.")
    bound: Number | None = Field(
        default=None, description="No plan's own cost plus energy at the bound price is lower."
    )
    probe: Number | None = Field(
        default=None, description="No plan's sum of probe weight times load is lower."
    )
    on_off: bool = Field(default=False, description="Whether on/off rules constrain the plan.")
    numbers: Numbers = Field(default={}, description="The mechanism's own figures; summed.")
    profiles: Profiles = Field(default={}, description="The same, one value for each slot.")
    instance: Name = Field(default="0", description="Changes when earlier plans are forgotten.")
    asker: Name | None = Field(default=None, description="As in the price that this answers.")

    def per_slot_lists(self) -> list[list[float]]:
        return [self.load_kw, *self.profiles.values()]


class Plan(Report):
    """A home's answer to a price."""

    type: Literal["plan"] = "plan"


class Overload(BaseModel):
    """How far a group's load lies outside its limits: above is positive, below negative."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    group: Name
    excess_kw: PerSlot


class Aggregate(Report):
    """An aggregator's answer to a price: the sum of its members' plans."""

    type: Literal["aggregate"] = "aggregate"
    homes: Count
    answered: Count = Field(description="Homes whose plan is of this round.")
    roster: Fingerprint = Field(description="Differs whenever the counted homes do.")
    held: Fingerprint = Field(default=0, description="Of the plans that `bound` takes as fixed.")
    left_out: Names = Field(default=[], description="The members whose plans those are.")
    overloads: list[Overload] = Field(default=[], max_length=MAX_NAMED)

    def per_slot_lists(self) -> list[list[float]]:
        return [*super().per_slot_lists(), *(overload.excess_kw for overload in self.overloads)]


class Demand(RoundMessage):
    """Aggregate demand after a round, for anyone who watches."""

    type: Literal["demand"] = "demand"
    load_kw: list[float]
    price_per_kwh: list[float]
    homes: int
    answered: int
    objective: float
    lower_bound: float | None = None
    gap: float | None = None
    overload_kw: float = Field(description="The most by which any limit is exceeded.")
    price_change_per_kwh: float
    primal_residual_kw: float = Field(description="Root mean square of demand less supply.")
    dual_residual_kw: float = Field(description="Root mean square of the change in demand.")
    seconds: float


class Commitment(RoundMessage):
    """Tells one member which of its plans counts: that of `round`, with this load."""

    type: Literal["commitment"] = "commitment"
    status: Status
    load_kw: PerSlot
    price_per_kwh: PerSlot

    def per_slot_lists(self) -> list[list[float]]:
        return [self.load_kw, self.price_per_kwh]


class Ack(RoundMessage):
    """The member has stored the committed plan and will follow it."""

    type: Literal["ack"] = "ack"
    unacknowledged: Names = Field(default=[], description="From an aggregator: who has not.")


class Reading(RoundMessage):
    """What a home's meter measured, as mean power over consecutive slots."""

    type: Literal["reading"] = "reading"
    start: Instant
    slot_minutes: int = Field(ge=1, le=1440)
    load_kw: PerSlot
    instance: Name = Field(default="0", description="As in a plan, if it answers a price.")


AnyMessage = (
    Announcement | Price | Plan | Aggregate | Demand | Commitment | Ack | Reading | Presence
)
_ANY: TypeAdapter[AnyMessage] = TypeAdapter(Annotated[AnyMessage, Field(discriminator="type")])


def encode(message: Message) -> bytes:
    return message.__pydantic_serializer__.to_json(message, exclude_none=True)


def decode(payload: bytes) -> AnyMessage:
    """Raises RejectedError, and nothing else, whatever the bytes."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise RejectedError(Reason.OVERSIZED)
    try:
        message = _ANY.validate_json(payload, strict=True)
    except ValidationError:
        raise RejectedError(_why_invalid(payload)) from None
    if "version" not in message.model_fields_set:
        raise RejectedError(Reason.UNKNOWN_VERSION)
    return message


class _Versioned(BaseModel):
    version: int


def _why_invalid(payload: bytes) -> Reason:
    try:
        version = _Versioned.model_validate_json(payload).version
    except ValidationError:
        return Reason.MALFORMED
    return Reason.MALFORMED if version == VERSION else Reason.UNKNOWN_VERSION


def schemas() -> dict[str, dict[str, Any]]:
    """The JSON Schema of each message, by its `type`."""
    found = {}
    for model in AnyMessage.__args__:
        schema = model.model_json_schema()
        schema["required"] = ["version", "type", *schema["required"]]
        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        found[model.model_fields["type"].default] = dialect | schema
    return found


def in_milliwatts(power_kw: Floats) -> Floats:
    """Round to whole milliwatts. Sums of these are the same in any order, so on any sharding."""
    return np.rint(power_kw * 1e6) / 1e6 + 0.0


def listed(values: Floats) -> list[float]:
    result: list[float] = np.minimum(np.maximum(values, -MAX_NUMBER), MAX_NUMBER).tolist()
    return result


def capped(value: float) -> float:
    return max(-MAX_NUMBER, min(float(value), MAX_NUMBER))
