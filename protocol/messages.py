"""The messages, as JSON. docs/protocol.md says who sends which, and when."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from protocol.common.arrays import Floats
from protocol.horizon import MAX_SLOTS, Horizon, Instant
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


class RoundMessage(Message):
    """A message that belongs to one round of one negotiation."""

    negotiation: Name
    round: Round


class Presence(Message):
    """Retained, and the node's last will: whether it is connected."""

    type: Literal["presence"] = "presence"
    online: bool
    instance: Name = Field(default="0", description="Changes whenever the process restarts.")
    homes: Count = Field(default=1, description="How many homes the sender stands for.")
    features: Features | None = Field(default=None, description="The extensions it understands.")
    absent: Count | None = Field(default=None, description="An aggregator's homes that are away.")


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
    features: Features | None = Field(default=None, description="As in the leader's presence.")
    wholesale_per_kwh: PerSlot | None = Field(
        default=None, description="The market price, on which a home's retail terms rest."
    )

    def per_slot_lists(self) -> list[list[float]]:
        return [self.wholesale_per_kwh] if self.wholesale_per_kwh else []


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


class Overload(Part):
    """How far a group's load lies outside its limits: above is positive, below negative."""

    group: Name
    excess_kw: PerSlot


class Section(Part):
    """For the repair stage: a group's own limits, and its part of the sums."""

    group: Name
    lowest_kw: PerSlot = Field(description="Minus the export limit; -1e15 where there is none.")
    highest_kw: PerSlot = Field(description="The import limit; 1e15 where there is none.")
    load_kw: PerSlot
    profiles: Profiles = Field(default={}, description="The group's part of the cohorts' profiles.")


class Aggregate(Report):
    """An aggregator's answer to a price: the sum of its members' plans."""

    type: Literal["aggregate"] = "aggregate"
    homes: Count
    answered: Count = Field(description="Homes whose plan is of this round.")
    roster: Fingerprint = Field(description="Differs whenever the counted homes do.")
    held: Fingerprint = Field(default=0, description="Of the plans that `bound` takes as fixed.")
    left_out: Names = Field(default=[], description="The members whose plans those are.")
    overloads: list[Overload] = Field(default=[], max_length=MAX_NAMED)
    sections: list[Section] | None = Field(
        default=None,
        max_length=MAX_NAMED,
        description="While plans are repaired: itself and each aggregator below that has limits.",
    )

    def per_slot_lists(self) -> list[list[float]]:
        lists = [*super().per_slot_lists(), *(overload.excess_kw for overload in self.overloads)]
        for each in self.sections or ():
            lists += [each.lowest_kw, each.highest_kw, each.load_kw, *each.profiles.values()]
        return lists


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
    gap_target: float | None = Field(default=None, description="The gap at which it will end.")
    overload_kw: float = Field(description="The most by which any limit is exceeded.")
    price_change_per_kwh: float
    primal_residual_kw: float = Field(description="Root mean square of demand less supply.")
    dual_residual_kw: float = Field(description="Root mean square of the change in demand.")
    seconds: float


class Shares(Part):
    """A member's part of the limits, as net power at its connection. It binds when cut off.

    A missing list means no limit. A share may be negative, where others count on this member's
    export (or, for export, on its load).
    """

    import_kw: PerSlot | None = Field(default=None, description="For each slot of the horizon.")
    export_kw: PerSlot | None = Field(default=None, description="For each slot of the horizon.")
    later_import_kw: PerSlot | None = Field(
        default=None, description="Divides the 24 hours after the horizon equally, and repeats."
    )
    later_export_kw: PerSlot | None = Field(default=None, description="As `later_import_kw`.")

    def at(self, horizon: Horizon, instant: datetime) -> tuple[float, float]:
        """The import and the export share in kW at an instant, given the commitment's horizon."""
        position = horizon.position(instant)
        if position < horizon.slots:
            part, lists = max(position, 0) / horizon.slots, (self.import_kw, self.export_kw)
        else:
            part = (instant - horizon.end) / timedelta(days=1) % 1
            lists = (self.later_import_kw, self.later_export_kw)
        import_kw, export_kw = (
            kw[min(int(part * len(kw) + 1e-9), len(kw) - 1)] if kw else NO_LIMIT_KW for kw in lists
        )
        return import_kw, export_kw

    def over(self, horizon: Horizon, wanted: Horizon) -> tuple[Floats, Floats]:
        """The import and the export shares in kW at the middle of each slot of `wanted`."""
        half = timedelta(minutes=wanted.slot_minutes / 2)
        pairs = [self.at(horizon, wanted.slot_start(slot) + half) for slot in range(wanted.slots)]
        import_kw, export_kw = np.array(pairs).T
        return import_kw, export_kw


class Commitment(RoundMessage):
    """Tells one member which of its plans counts: that of `round`, with this load."""

    type: Literal["commitment"] = "commitment"
    status: Status
    load_kw: PerSlot
    price_per_kwh: PerSlot
    shares: Shares | None = None

    def per_slot_lists(self) -> list[list[float]]:
        shares_kw = (self.shares.import_kw, self.shares.export_kw) if self.shares else ()
        return [self.load_kw, self.price_per_kwh, *filter(None, shares_kw)]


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


class Telemetry(Message):
    """A member's net power now, and how far it could move. Import is positive."""

    type: Literal["telemetry"] = "telemetry"
    instance: Name
    serial: Serial = Field(description="Higher in each later telemetry of this instance.")
    load_kw: Number = Field(description="At the meter, or the best estimate of it.")
    wanted_kw: Number = Field(description="What it would draw now if it had no cap.")
    least_kw: Number = Field(description="The least it can draw and keep deadlines and comfort.")
    floor_kw: Number = Field(description="The least if it gives up what its owner allows.")
    most_kw: Number = Field(description="The most it can draw, to relieve an export limit.")
    step_kw: Number = Field(default=0, description="Of wanted less least: what is on or off.")
    slack_s: Number | None = Field(default=None, description="How long that load can be put off.")
    is_metered: bool = Field(default=True, description="False if `load_kw` is an estimate.")
    replan: Name | None = Field(default=None, description="Why it wants a new negotiation.")


class Cap(Message):
    """Bounds a member's net power for a short time. One with no bound lifts the last."""

    type: Literal["cap"] = "cap"
    instance: Name
    serial: Serial = Field(description="Higher in each later cap of this instance.")
    seconds: float = Field(gt=0, le=3600, description="Real seconds from receipt until it lapses.")
    import_kw: Number | None = Field(default=None, description="Draw no more than this.")
    export_kw: Number | None = Field(default=None, description="Feed in no more than this.")
    is_emergency: bool = Field(default=False, description="Go below `least_kw`, to `floor_kw`.")


class Health(Part):
    """The state of a home's equipment. A missing value is unknown, or does not apply."""

    software: Text = Field(default="", description="The version of the home's software.")
    meter_ok: bool | None = Field(default=None, description="Whether readings are arriving.")
    switches_ok: bool | None = Field(default=None, description="Whether all switches answer.")
    clock_ok: bool | None = Field(default=None, description="Whether the clock is trusted.")
    disk_ok: bool | None = Field(default=None, description="Whether its state can be saved.")
    disk_free_mb: Count | None = None
    certificate_expires: Instant | None = None
    problems: list[Text] = Field(default=[], max_length=MAX_NOTES, description="In plain words.")


class Shortfall(Part):
    """Something that a device will not deliver in time. `device` and `due` identify it."""

    device: Text
    due: Instant
    missing_kwh: Number = Field(description="The latest estimate; 0 withdraws the warning.")
    cause: Text = ""


class Override(Part):
    """A span in which the householder took control. `kind`, `device` and `since` identify it."""

    kind: Name = Field(description="Such as opt_out, charge_now or switch.")
    device: Text = Field(default="", description="Empty for the whole home.")
    since: Instant
    until: Instant | None = Field(default=None, description="Missing while it lasts.")


class HomeStatus(Message):
    """A home's health, and its recent shortfalls and overrides. Aggregators pass it up."""

    type: Literal["home_status"] = "home_status"
    home: Name
    at: Instant = Field(description="By the home's clock.")
    health: Health = Health()
    shortfalls: list[Shortfall] = Field(default=[], max_length=MAX_NOTES)
    overrides: list[Override] = Field(default=[], max_length=MAX_NOTES)


class MeterData(Message):
    """A home's mean power over consecutive slots, sent until a receipt comes for it."""

    type: Literal["meter_data"] = "meter_data"
    home: Name
    start: Instant
    slot_minutes: int = Field(ge=1, le=1440)
    load_kw: PerSlot
    negotiation: Name | None = Field(default=None, description="Whose plan was in force, if any.")
    planned_kw: PerSlot | None = Field(default=None, description="That plan, for each slot.")
    price_per_kwh: PerSlot | None = Field(default=None, description="Its price, for each slot.")

    @model_validator(mode="after")
    def _has_equal_lists(self) -> Self:
        for values in filter(None, (self.planned_kw, self.price_per_kwh)):
            if len(values) != len(self.load_kw):
                raise ValueError("planned_kw and price_per_kwh must be as long as load_kw")
        return self

    @classmethod
    def of(cls, home: str, reading: Reading) -> Self:
        """The same data as a reading from a home that does not ask for receipts."""
        fields = reading.model_dump(include={"start", "slot_minutes", "load_kw", "negotiation"})
        return cls(home=home, **fields)

    def receipt(self) -> "Receipt":
        """The receipt that answers this message."""
        slots = len(self.load_kw)
        return Receipt(
            home=self.home, start=self.start, slot_minutes=self.slot_minutes, slots=slots
        )


class Receipt(Message):
    """The utility has stored these slots of a home's meter data, so the home may forget them."""

    type: Literal["receipt"] = "receipt"
    home: Name
    start: Instant
    slot_minutes: int = Field(ge=1, le=1440)
    slots: int = Field(ge=1, le=MAX_SLOTS)

    @property
    def end(self) -> datetime:
        """When the last of the slots ends."""
        return self.start + timedelta(minutes=self.slots * self.slot_minutes)


AnyMessage = (
    Announcement
    | Price
    | Plan
    | Aggregate
    | Demand
    | Commitment
    | Ack
    | Reading
    | Presence
    | Telemetry
    | Cap
    | HomeStatus
    | MeterData
    | Receipt
)
_ANY: TypeAdapter[AnyMessage] = TypeAdapter(Annotated[AnyMessage, Field(discriminator="type")])


def encode(message: Message) -> bytes:
    """The message as JSON, without the fields that are None."""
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
    """An array as a list for a message, within the largest size that a number may have."""
    result: list[float] = np.minimum(np.maximum(values, -MAX_NUMBER), MAX_NUMBER).tolist()
    return result


def capped(value: float) -> float:
    """A number for a message, within the largest size that a number may have."""
    return max(-MAX_NUMBER, min(float(value), MAX_NUMBER))
