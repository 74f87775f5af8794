"""A running utility's status and metrics. The HTTP threads call these, so they only read."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.monitoring.status import Homes, PlanStatus, Prices, Up
from protocol.metrics import counter, gauge
from utility_node.metrics import utility_metrics
from utility_node.operations.scheduler import homes_online
from utility_node.utility import Phase

_OF_METERING = {
    "homes": ("homes_metered", "Homes that reported the latest metered slot."),
    "metered_kw": ("metered_kw", "Their load in that slot."),
    "planned_kw": ("planned_kw", "The load that they had committed to."),
    "overload_kw": ("metered_overload_kw", "How far their load lay outside the limits."),
    "deviation_ratio": ("deviation_ratio", "Over 24 hours, deviations over the plan, in size."),
}


def status_of(service: UtilityService) -> Up:
    """The service's status at this moment."""
    now, timetable, utility = service.clock.now(), service.site.timetable, service.utility
    roster, negotiation, plan = utility.group.roster, utility.negotiation, service.triggers.plan
    online = homes_online(roster)
    is_idle = utility.phase is Phase.IDLE
    return Up(
        time=now,
        timezone=timetable.timezone,
        broker=service.site.broker.url,
        connected=service.scheduler.is_connected,
        phase=utility.phase.value,
        round=negotiation.price.round
        if negotiation and utility.phase is Phase.NEGOTIATING
        else None,
        homes=Homes(
            online=roster.homes_online,
            enrolled=service.scheduler.homes_enrolled,
            members_online=dict(sorted(online.items())),
            members_offline=sorted(roster.members.copy().keys() - online.keys()),
            unacknowledged=utility.group.unacknowledged if is_idle else [],
        ),
        prices=Prices(
            source=service.site.prices.name,
            missing_slots=len(service.poller.cache.missing(timetable.horizon(now))),
            problem=service.poller.problem,
        ),
        plan=PlanStatus(
            horizon=plan.horizon, end=plan.horizon.end, lacking_prices=plan.lacking_prices
        )
        if plan and service.triggers.has_plan(now)
        else None,
        last_negotiation=service.last,
        next_negotiation=timetable.next_due(now),
        held_because=service.scheduler.held_because,
        metering=service.metering.comparison(now),
    )


def service_metrics(service: UtilityService) -> Iterator[Metric]:
    """The service's Prometheus metrics. No label names a home."""
    yield from utility_metrics(service.utility)
    status = status_of(service)
    plan = status.plan
    yield gauge("utility_connected", "1 while linked to the broker.", status.connected)
    yield gauge("utility_homes_enrolled", "Homes enrolled, or 0.", status.homes.enrolled or 0)
    yield gauge(
        "utility_plan_left_seconds",
        "How long the plan in force still lasts; 0 without one.",
        (plan.end - status.time).total_seconds() if plan else 0,
    )
    yield gauge(
        "utility_next_negotiation_seconds",
        "How long until the next scheduled negotiation.",
        (status.next_negotiation - status.time).total_seconds(),
    )
    yield gauge(
        "utility_missing_prices", "Slots ahead with no price yet.", status.prices.missing_slots
    )
    yield gauge(
        "utility_plan_lacking_prices",
        "Slots that had no price when the plan in force was made.",
        plan.lacking_prices if plan else 0,
    )
    yield counter("utility_price_failures", "Failed price fetches.", service.poller.failed_fetches)
    yield counter(
        "utility_event_failures",
        "OpenADR events that could not be written.",
        service.event_file.failures if service.event_file else 0,
    )
    for field, (name, help_text) in _OF_METERING.items():
        yield gauge(f"utility_{name}", help_text, getattr(status.metering, field))
    yield counter(
        "utility_unmatched_readings", "Readings that fit no plan.", service.metering.unmatched
    )
