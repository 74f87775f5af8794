"""The messages of live control and of receipts, which go only to nodes that list the feature."""

from datetime import datetime, timedelta
from typing import Literal, Self

from pydantic import Field, model_validator

from protocol.horizon import MAX_SLOTS, Instant
from protocol.messages.base import (
    MAX_NOTES,
    Count,
    Message,
    Name,
    Number,
    Part,
    PerSlot,
    Serial,
    Text,
)
from protocol.messages.negotiation import Reading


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
