"""A negotiation as the utility's store gives it back, and the JSON that it is kept as."""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from pydantic_core import to_json

from protocol.horizon import Horizon
from protocol.messages import Announcement, Commitment, Demand, Overload, Report, Status
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.pricing.base import WarmStart
from utility_node.rounds.negotiation import NegotiationDecision, StopCause


@dataclass(frozen=True)
class NegotiationEntry:
    """One line of the history. `status` is None while it runs, or if it was cut short."""

    negotiation: str
    opened_at: datetime
    status: Status | None
    announcement: Announcement


@dataclass(frozen=True)
class NegotiationRecord(NegotiationEntry):
    """All that is stored of one negotiation."""

    supply: Supply
    history: list[Demand]
    decision: NegotiationDecision | None
    pending: dict[str, Commitment]  # by member: those not, or not wholly, acknowledged
    unacknowledged: list[str]  # the same, but with an aggregator's members in its place

    def warm_start(self, horizon: Horizon) -> WarmStart | None:
        """What was agreed, as the warm start of a negotiation over these slots."""
        decision, before = self.decision, self.announcement.horizon
        if decision is None or decision.status is Status.NO_QUORUM:
            return None
        congestion = decision.price_per_kwh - self.supply.marginal_per_kwh(decision.load_kw)
        return WarmStart(
            horizon.recalled(decision.load_kw, before),
            horizon.recalled(congestion, before),
            {
                name: horizon.recalled(own_per_kwh - decision.price_per_kwh, before)
                for name, own_per_kwh in decision.home_prices.items()
            },
        )


def supply_json(supply: Supply) -> str:
    """A supply as JSON, with null where there is no limit."""
    limits = {
        name: [value if np.isfinite(value) else None for value in values.tolist()]
        for name, values in vars(supply.limits).items()
    }
    return _json({"price_per_kwh": supply.price_per_kwh, "slope": supply.slope, **limits})


def supply_from(text: str, horizon: Horizon) -> Supply:
    """The supply that `supply_json` wrote."""
    arrays = {name: np.array(values, dtype=float) for name, values in json.loads(text).items()}
    limits = Limits(
        np.nan_to_num(arrays["lowest_kw"], nan=-np.inf),
        np.nan_to_num(arrays["highest_kw"], nan=np.inf),
    )
    return Supply(arrays["price_per_kwh"], arrays["slope"], limits, horizon.slot_hours)


def decision_json(decision: NegotiationDecision) -> str:
    """A decision as JSON, without its announcement and reports, which are stored apart."""
    apart = ["announcement", "reports", *([] if decision.home_prices else ["home_prices"])]
    return _json({name: value for name, value in vars(decision).items() if name not in apart})


def decision_from(
    text: str, announcement: Announcement, reports: dict[str, Report]
) -> NegotiationDecision:
    """The decision that `decision_json` wrote."""
    fields = json.loads(text)
    fields["status"] = Status(fields["status"])
    fields["stopped_by"] = fields.get("stopped_by") and StopCause(fields["stopped_by"])
    fields["overloads"] = [Overload.model_validate(each) for each in fields["overloads"]]
    for name in ("price_per_kwh", "load_kw"):
        fields[name] = np.array(fields[name], dtype=float)
    own = fields.get("home_prices", {})
    fields["home_prices"] = {name: np.array(price, dtype=float) for name, price in own.items()}
    return NegotiationDecision(announcement=announcement, reports=reports, **fields)


def _json(fields: dict[str, object]) -> str:
    return to_json(fields, fallback=lambda array: array.tolist()).decode()
