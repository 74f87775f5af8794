"""The messages of a negotiation, from a member's presence to its acknowledgement and readings."""

from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from pydantic import Field

from protocol.common.arrays import Floats
from protocol.horizon import Horizon, Instant
from protocol.messages.base import (
    MAX_NAMED,
    NO_LIMIT_KW,
    Count,
    Features,
    Fingerprint,
    Message,
    Name,
    Names,
    Number,
    Numbers,
    Part,
    PerSlot,
    Profiles,
    Round,
    Status,
)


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


class HomePrice(Part):
    """What one home is asked, in place of the same fields of a `price`."""

    price_per_kwh: PerSlot
    bound_price_per_kwh: PerSlot | None = None
    probe_weights: PerSlot | None = None
    numbers: Numbers = Field(default={})
    profiles: Profiles = Field(default={})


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
    itemise: bool | None = Field(default=None, description="Asks an aggregator for `plans`.")
    home_prices: dict[Name, HomePrice] | None = Field(
        default=None, description="For an aggregator: the own price of each home below it."
    )

    def questions(self) -> "list[Price | HomePrice]":
        """The common question, and then each home's own."""
        return [self, *(self.home_prices or {}).values()]

    def per_slot_lists(self) -> list[list[float]]:
        lists = []
        for each in self.questions():
            optional = filter(None, (each.bound_price_per_kwh, each.probe_weights))
            lists += [each.price_per_kwh, *optional, *each.profiles.values()]
        return lists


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
    homes: Names | None = Field(default=None, description="Its homes, if plans are itemised.")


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
    plans: dict[Name, Plan] | None = Field(
        default=None, description="If the price says `itemise`: the plan of each home in the sum."
    )

    def per_slot_lists(self) -> list[list[float]]:
        lists = [*super().per_slot_lists(), *(overload.excess_kw for overload in self.overloads)]
        for each in self.sections or ():
            lists += [each.lowest_kw, each.highest_kw, each.load_kw, *each.profiles.values()]
        for plan in (self.plans or {}).values():
            lists += plan.per_slot_lists()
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
    is_envelope: bool | None = Field(
        default=None, description="It binds at all times, and not only when cut off."
    )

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
    home_prices: dict[Name, PerSlot] | None = Field(
        default=None, description="For an aggregator: the own price of each home below it."
    )
    home_envelopes: dict[Name, Shares] | None = Field(
        default=None, description="Likewise each home's envelope, without its later days."
    )

    def per_slot_lists(self) -> list[list[float]]:
        shares = filter(None, (self.shares, *(self.home_envelopes or {}).values()))
        shares_kw = [kw for each in shares for kw in (each.import_kw, each.export_kw)]
        prices = (self.price_per_kwh, *(self.home_prices or {}).values())
        return [self.load_kw, *prices, *filter(None, shares_kw)]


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
