"""A result from what a utility knows by itself: no devices, no names and no baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridparley.result import HomeResult, Result, RoundResult
from gridparley.testbed.summary import decided_fields
from protocol.messages import Announcement, Demand, Status
from utility_node.market.supply import Supply
from utility_node.rounds.negotiation import NegotiationDecision


def result_so_far(
    announcement: Announcement,
    supply: Supply,
    history: Sequence[Demand],
    decision: NegotiationDecision | None,
    **known: Any,
) -> Result:
    """With no decision yet, the latest round stands in for one. `known` sets further keys."""
    decision = decision or _latest_round(announcement, supply, history)
    fields = decided_fields(decision, announcement.horizon, supply) | {
        "objective": decision.objective or 0.0,
        "load_kw": decision.load_kw,
        "peak_kw": float(decision.load_kw.max()),
        "messages": 0,
        "bytes": 0,
        "seconds": sum(demand.seconds for demand in history),
        "homes": {
            name: HomeResult(load_kw=np.array(plan.load_kw), own_cost=plan.own_cost, devices=[])
            for name, plan in decision.reports.items()
        },
        "baselines": {},
        "history": [RoundResult.model_validate(demand) for demand in history],
    }
    return Result(**fields | known)


def _latest_round(
    announcement: Announcement, supply: Supply, history: Sequence[Demand]
) -> NegotiationDecision:
    last = history[-1] if history else None
    return NegotiationDecision(
        announcement,
        Status.ROUND_LIMIT,
        "it has not ended",
        rounds=last.round if last else 0,
        gap_target=announcement.gap_target,
        price_per_kwh=np.array(last.price_per_kwh) if last else supply.price_per_kwh,
        load_kw=np.array(last.load_kw) if last else np.zeros(announcement.horizon.slots),
        objective=last.objective if last else None,
        lower_bound=last.lower_bound if last else None,
        gap=last.gap if last else None,
    )
