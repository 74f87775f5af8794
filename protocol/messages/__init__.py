"""The messages, as JSON. docs/protocol.md says who sends which, and when."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from protocol.messages.base import (
    LIVE,
    MAX_EXTRAS,
    MAX_NAMED,
    MAX_NOTES,
    MAX_NUMBER,
    MAX_PAYLOAD_BYTES,
    MAX_ROUNDS,
    NO_LIMIT_KW,
    RECEIPTS,
    VERSION,
    Count,
    Fingerprint,
    Message,
    Name,
    Names,
    Number,
    Numbers,
    PerSlot,
    Profiles,
    Reason,
    RejectedError,
    Round,
    Status,
    capped,
    in_milliwatts,
    listed,
)
from protocol.messages.live import (
    Cap,
    Health,
    HomeStatus,
    MeterData,
    Override,
    Receipt,
    Shortfall,
    Telemetry,
)
from protocol.messages.negotiation import (
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Demand,
    HomePrice,
    Overload,
    Plan,
    Presence,
    Price,
    Reading,
    Report,
    RoundMessage,
    Section,
    Shares,
)

__all__ = [
    "LIVE",
    "MAX_EXTRAS",
    "MAX_NAMED",
    "MAX_NOTES",
    "MAX_NUMBER",
    "MAX_PAYLOAD_BYTES",
    "MAX_ROUNDS",
    "NO_LIMIT_KW",
    "RECEIPTS",
    "VERSION",
    "Ack",
    "Aggregate",
    "Announcement",
    "AnyMessage",
    "Cap",
    "Commitment",
    "Count",
    "Demand",
    "Fingerprint",
    "Health",
    "HomePrice",
    "HomeStatus",
    "Message",
    "MeterData",
    "Name",
    "Names",
    "Number",
    "Numbers",
    "Overload",
    "Override",
    "PerSlot",
    "Plan",
    "Presence",
    "Price",
    "Profiles",
    "Reading",
    "Reason",
    "Receipt",
    "RejectedError",
    "Report",
    "Round",
    "RoundMessage",
    "Section",
    "Shares",
    "Shortfall",
    "Status",
    "Telemetry",
    "capped",
    "decode",
    "encode",
    "in_milliwatts",
    "listed",
    "schemas",
]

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
