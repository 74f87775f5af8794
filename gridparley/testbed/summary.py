"""Put the utility's decision and the homes' own accounts together as a result."""

from collections.abc import Iterable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from gridparley.result import Baseline, HomeResult, LimitFault, NetworkResult, Result, RoundResult
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.fleet import HomeOutcome
from gridparley.testbed.grid.checks import network_result
from gridparley.testbed.run_state import RunOutcome
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Overload, Status, in_milliwatts, listed
from protocol.node import Traffic
from protocol.topics import UTILITY
from utility_node.market.supply import Supply
from utility_node.rounds.negotiation import NegotiationDecision, StopCause


def result_of(
    scenario: Scenario, ending: RunOutcome, seconds: float, layout: dict[str, Any]
) -> Result:
    """The result of a run. Its totals and baselines are of the same homes, so that they compare."""
    decision, supply, traffic = ending.decision, scenario.supply, ending.traffic
    gathered = {name: home for fleet in ending.fleets for name, home in fleet.homes.items()}
    everyone = {home.id: gathered[home.id] for home in scenario.homes}
    homes = {name: home for name, home in everyone.items() if home.is_agreed} or everyone
    baselines = {
        name: _baseline(scenario, {key: home.baselines[name] for key, home in homes.items()})
        for name in ("no_control", "price_only")
    }
    if decision.status is Status.NO_QUORUM:
        decision = _planned_alone(decision, scenario, homes, baselines["price_only"])
    if decision.is_metered:
        own_cost = sum(home.plan.own_cost for home in homes.values())
        decision = replace(decision, objective=supply.cost(decision.load_kw) + own_cost)
    network = _checked_network(scenario, homes)
    if network and network.enforced and not network.checks["plan"].passes:
        decision = _refused(decision)
    load_kw, uncontrolled_kw = decision.load_kw, baselines["no_control"].load_kw
    return Result(
        **decided_fields(decision, scenario.horizon, supply),
        objective=decision.objective or 0.0,
        load_kw=load_kw,
        peak_kw=float(load_kw.max()),
        messages=traffic.sent,
        bytes=traffic.sent_bytes,
        seconds=round(seconds, 3),
        homes={
            name: _billed(home, supply, decision, uncontrolled_kw) for name, home in homes.items()
        },
        baselines=baselines,
        network=network,
        unacknowledged=ending.unacknowledged,
        absent=[name for name in everyone if name not in homes],
        **traffic_fields(traffic),
        faults=dict(sorted(ending.injected.items())),
        history=[RoundResult.model_validate(demand) for demand in ending.history],
        **scenario_fields(scenario),
        layout=layout,
    )


def _checked_network(scenario: Scenario, homes: dict[str, HomeOutcome]) -> NetworkResult | None:
    if scenario.network is None:
        return None
    loads_kw = {
        name: {key: home.baselines[name][0] for key, home in homes.items()}
        for name in ("no_control", "price_only")
    }
    loads_kw["plan"] = {key: home.plan.load_kw for key, home in homes.items()}
    return network_result(scenario, loads_kw)


def _refused(decision: NegotiationDecision) -> NegotiationDecision:
    """The utility checks the loads that it was told, and these are the ones that the homes hold."""
    if decision.status is not Status.CONVERGED:
        return decision
    reason = "the homes' plans break the network's limits in the AC power flow"
    ended = replace(decision, status=Status.ROUND_LIMIT, stopped_by=StopCause.MECHANISM)
    return replace(ended, reason=reason, lower_bound=None, gap=None)


def _planned_alone(
    decision: NegotiationDecision,
    scenario: Scenario,
    homes: dict[str, HomeOutcome],
    alone: Baseline,
) -> NegotiationDecision:
    """Nothing was committed, so the plan is what the homes will do by themselves."""
    excess_kw = _excess_kw(scenario, {name: home.plan.load_kw for name, home in homes.items()})
    return replace(
        decision,
        price_per_kwh=scenario.supply.marginal_per_kwh(alone.load_kw),
        load_kw=alone.load_kw,
        objective=alone.objective,
        lower_bound=None,
        gap=None,
        left_out=[],
        overloads=[
            Overload(group=group, excess_kw=listed(kw))
            for group, kw in excess_kw.items()
            if kw.any()
        ],
    )


def scenario_fields(scenario: Scenario) -> dict[str, Any]:
    """The keys of a result that say what the scenario was."""
    return {
        "scenario": scenario.tables.name or scenario.source,
        "synthetic": scenario.is_synthetic,
        "synthetic_prices": scenario.tables.supply.synthetic_prices,
        "drawn_devices": scenario.has_drawn_devices,
        "currency": scenario.currency,
        "notes": scenario.notes,
    }


def traffic_fields(traffic: Traffic) -> dict[str, Any]:
    """The keys of a result that count repeated and rejected messages."""
    rejected = {reason.value: count for reason, count in traffic.rejected.items() if count}
    return {"repeated_requests": traffic.repeated, "rejected": rejected}


def decided_fields(
    decision: NegotiationDecision, horizon: Horizon, supply: Supply
) -> dict[str, Any]:
    """The keys of a result that the utility knows by itself."""
    return {
        "status": decision.status,
        "reason": decision.reason,
        "stopped_by": decision.stopped_by,
        "mechanism": decision.announcement.mechanism,
        "rounds": decision.rounds,
        "lower_bound": decision.lower_bound,
        "gap": decision.gap,
        "gap_target": decision.gap_target,
        "slot_starts": horizon.local_starts(),
        "slot_minutes": horizon.slot_minutes,
        "timezone": horizon.timezone,
        "price_per_kwh": decision.price_per_kwh,
        "wholesale_per_kwh": supply.price_per_kwh,
        "congestion_per_kwh": decision.price_per_kwh - supply.marginal_per_kwh(decision.load_kw),
        "import_limit_kw": finite_limits(supply.limits.highest_kw),
        "export_limit_kw": finite_limits(-supply.limits.lowest_kw),
        "overloads": [_fault(overload) for overload in decision.overloads],
        "left_out": decision.left_out,
        "details": decision.details,
        "seed": decision.announcement.seed,
        "gridparley_version": version("gridparley"),
    }


def _baseline(scenario: Scenario, plans: dict[str, tuple[Floats, float]]) -> Baseline:
    """Of each home's load and own cost."""
    loads_kw = {name: load_kw for name, (load_kw, _) in plans.items()}
    load_kw = in_milliwatts(np.sum(list(loads_kw.values()), axis=0))
    return Baseline(
        objective=scenario.supply.cost(load_kw) + sum(own_cost for _, own_cost in plans.values()),
        peak_kw=float(load_kw.max()),
        load_kw=load_kw,
        overload_kw=float(np.abs(list(_excess_kw(scenario, loads_kw).values())).max()),
    )


def _excess_kw(scenario: Scenario, loads_kw: dict[str, Floats]) -> dict[str, Floats]:
    """How far these homes' loads lie outside the limits of the feeder and of each aggregator."""

    def total_kw(names: Iterable[str]) -> Floats:
        present = [loads_kw[name] for name in names if name in loads_kw]
        return in_milliwatts(np.sum([np.zeros(scenario.horizon.slots), *present], axis=0))

    return {
        UTILITY: scenario.supply.limits.excess_kw(total_kw(loads_kw)),
        **{tier.id: tier.limits.excess_kw(total_kw(tier.home_ids)) for tier in scenario.tiers},
    }


def _billed(
    home: HomeOutcome, supply: Supply, decision: NegotiationDecision, uncontrolled_kw: Floats
) -> HomeResult:
    own_kw, own_cost = home.baselines["no_control"]
    local_per_kwh = home.plan.price_per_kwh
    if local_per_kwh is not None and np.array_equal(local_per_kwh, decision.price_per_kwh):
        local_per_kwh = None
    bills = {
        "price_per_kwh": local_per_kwh,
        "bill": supply.share_of_cost(home.plan.load_kw, decision.load_kw) + home.plan.own_cost,
        "no_control_bill": supply.share_of_cost(own_kw, uncontrolled_kw) + own_cost,
    }
    return home.plan.model_copy(update=bills)


def _fault(overload: Overload) -> LimitFault:
    slots = [slot for slot, excess_kw in enumerate(overload.excess_kw) if excess_kw]
    excess_kw = [overload.excess_kw[slot] for slot in slots]
    return LimitFault(group=overload.group, slots=slots, excess_kw=excess_kw)


def finite_limits(limit_kw: Floats) -> list[float | None] | None:
    """A limit as a result holds it: None in a slot without one, and None if no slot has one."""
    values = [float(value) if np.isfinite(value) else None for value in limit_kw]
    return values if np.isfinite(limit_kw).any() else None
