"""The Prometheus metrics of the utility and of aggregators. No label names a home."""

import math
from collections.abc import Iterator

from prometheus_client.core import Metric

from protocol.messages import Demand, Status
from protocol.metrics import counter, counters, gauge, traffic_metrics
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Group
from utility_node.live.control import LiveControl
from utility_node.utility import Phase, Utility, is_sound

_OF_LATEST_ROUND = {
    "round": ("round", "The latest round."),
    "gap": ("gap_ratio", "The certified gap of the best plan so far."),
    "objective": ("objective", "The objective of the latest round's plans."),
    "lower_bound": ("lower_bound", "No plan's objective is lower."),
    "primal_residual_kw": ("primal_residual_kw", "Root mean square of demand less supply."),
    "dual_residual_kw": ("dual_residual_kw", "Root mean square of the change in demand."),
    "price_change_per_kwh": ("price_change_per_kwh", "The largest change of price."),
    "overload_kw": ("overload_kw", "The most by which the latest plans exceed a limit."),
    "answered": ("homes_answering", "Homes that answered the latest round."),
    "seconds": ("round_seconds", "How long the latest round took."),
}


def utility_metrics(utility: Utility) -> Iterator[Metric]:
    """The figures of the latest round, of the last decision and of the utility's group."""
    negotiation, decision = utility.negotiation, utility.last_decision
    demand: Demand | None = negotiation.history[-1] if negotiation and negotiation.history else None
    for field, (name, help_text) in _OF_LATEST_ROUND.items():
        yield gauge(f"utility_{name}", help_text, getattr(demand, field) if demand else None)
    yield gauge(
        "utility_peak_kw", "The peak of the latest plans.", max(demand.load_kw) if demand else None
    )
    yield gauge(
        "utility_homes_expected",
        "Homes that should take part.",
        negotiation.homes if negotiation else utility.homes_expected,
    )
    yield gauge("utility_negotiating", "1 during a negotiation.", utility.phase is not Phase.IDLE)
    yield counters(
        "utility_negotiations",
        "Negotiations, by how they ended.",
        "status",
        {status.value: utility.endings[status] for status in Status},
    )
    yield gauge(
        "utility_converged",
        "1 if the last negotiation to end converged.",
        decision.status is Status.CONVERGED if decision else None,
    )
    yield gauge(
        "utility_plan_sound",
        "1 if it converged, or keeps every limit with on/off devices whose gap cannot close.",
        is_sound(decision) if decision else None,
    )
    yield gauge(
        "utility_committed_overload_kw",
        "The most by which the committed plan exceeds a limit.",
        decision.overload_kw if decision else None,
    )
    yield from _group_metrics("utility", utility.group)
    if utility.live is not None:
        yield from _control_metrics("utility", utility.live)


def aggregator_metrics(aggregator: Aggregator) -> Iterator[Metric]:
    """The figures of the latest round and of the aggregator's group."""
    totals = aggregator.latest
    yield gauge("aggregator_round", "The latest round.", aggregator.round)
    yield gauge(
        "aggregator_homes_answering", "Homes that answered.", totals.answered if totals else None
    )
    yield gauge(
        "aggregator_peak_kw", "The latest peak.", float(totals.load_kw.max()) if totals else None
    )
    yield from _group_metrics("aggregator", aggregator.group)
    if aggregator.live is not None:
        yield from _control_metrics("aggregator", aggregator.live)


def _control_metrics(role: str, live: LiveControl) -> Iterator[Metric]:
    now = live.clock.now()
    lowest_kw, highest_kw = live.limits.at(now)
    overload = live.accounts.spells.get("overload")
    yield gauge(f"{role}_load_kw", "The feeder's net load now.", live.load_kw)
    for side, kw in (("import", highest_kw), ("export", -lowest_kw)):
        help_text = f"The {side} limit now, with any curtailment."
        yield gauge(f"{role}_{side}_limit_kw", help_text, kw if math.isfinite(kw) else None)
    yield gauge(f"{role}_shed_kw", "Load or export that caps hold back.", live.shed_kw)
    yield gauge(f"{role}_capped_members", "Members that are under a cap.", len(live.caps))
    yield gauge(
        f"{role}_reserve_kw",
        "How far under the import limit the plan had to stay now.",
        live.planner.reserve_kw(now),
    )
    yield gauge(
        f"{role}_overload_seconds",
        "For how long the load has been over 1% outside a limit.",
        (overload.end - overload.start).total_seconds() if overload else 0,
    )
    yield gauge(
        f"{role}_feeder_meter_ok",
        "1 while the feeder's meter gives readings, if there is one.",
        live.feeder.has_meter if live.feeder.expects_meter else None,
    )


def _group_metrics(role: str, group: Group) -> Iterator[Metric]:
    yield gauge(f"{role}_homes_online", "Homes that are connected.", group.roster.homes_online)
    yield gauge(
        f"{role}_unacknowledged",
        "Members that have not acknowledged their commitment.",
        len(group.unacknowledged),
    )
    yield counter(f"{role}_repeated_requests", "Requests made again.", group.traffic.repeated)
    yield from traffic_metrics(role, group.traffic)
