"""Give fresh nodes what those of an earlier run would remember."""

from gridparley.result import Result
from home_node.planning.schedule import CommittedPlan, HomePlan
from protocol.horizon import Horizon
from protocol.messages import listed
from utility_node.pricing.base import WarmStart


def warm_start(earlier: Result, horizon: Horizon) -> WarmStart:
    before = _horizon(earlier)
    return WarmStart(
        horizon.recalled(earlier.load_kw, before),
        horizon.recalled(earlier.congestion_per_kwh, before),
    )


def last_plans(earlier: Result) -> dict[str, CommittedPlan]:
    horizon, price_per_kwh = _horizon(earlier), listed(earlier.price_per_kwh)
    return {
        name: CommittedPlan(
            negotiation="earlier",
            round=earlier.rounds,
            status=earlier.status,
            horizon=horizon,
            price_per_kwh=price_per_kwh,
            plan=HomePlan(load_kw=listed(home.load_kw), own_cost=home.own_cost, devices=[]),
        )
        for name, home in earlier.homes.items()
    }


def _horizon(result: Result) -> Horizon:
    starts = result.slot_starts
    return Horizon(start=starts[0], slot_minutes=result.slot_minutes, slots=len(starts))
