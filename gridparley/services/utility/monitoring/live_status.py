"""A running utility's status and metrics. They only read, and are called on the cores' thread."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from prometheus_client.core import GaugeMetricFamily, Metric

from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.curtailment import Delivery
from gridparley.services.utility.monitoring.health import FAULTS, health_of_homes
from gridparley.services.utility.monitoring.status import (
    Homes,
    HouseholdCounts,
    LiveStatus,
    PlanStatus,
    Prices,
    Up,
    VtnStatus,
)
from gridparley.services.utility.network import NetworkStatus
from gridparley.services.utility.records.findings import OverloadSpan
from gridparley.services.utility.sources.settings import is_loopback
from protocol.messages import HomeStatus
from protocol.metrics import counter, gauge
from protocol.transport.certificates import expiry_of
from utility_node.metrics import utility_metrics
from utility_node.operations.scheduler import homes_online
from utility_node.records.feeder import SlotGrid
from utility_node.utility import Phase

_OF_METERING = {
    "homes": ("homes_metered", "Homes that reported the latest metered slot."),
    "metered_kw": ("metered_kw", "Their load in that slot."),
    "planned_kw": ("planned_kw", "The load that they had committed to."),
    "overload_kw": ("metered_overload_kw", "How far their load lay outside the limits."),
    "deviation_ratio": ("deviation_ratio", "Over 24 hours, deviations over the plan, in size."),
    "overload_minutes": ("metered_overload_minutes", "Over 24 hours, the time outside the limits."),
}
_OF_NETWORK = {
    "lowest_pu": ("lowest_voltage_pu", "The network's lowest voltage, by the homes' reports."),
    "highest_pu": ("highest_voltage_pu", "Its highest voltage."),
    "loading": ("highest_loading_ratio", "Its highest current, as a share of the rating."),
}


def status_of(service: UtilityService) -> Up:
    """The service's status at this moment."""
    now, timetable, utility = service.clock.now(), service.site.timetable, service.utility
    roster, negotiation, plan = utility.group.roster, utility.negotiation, service.triggers.plan
    online = homes_online(roster)
    is_idle, day, vtn = utility.phase is Phase.IDLE, service.metering.last_day(now), service.vtn
    coming = sorted(service.limits.records.values(), key=lambda record: record.event.start)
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
            unpublished=service.poller.unpublished,
            warnings=list(service.poller.warnings),
        ),
        plan=PlanStatus(
            horizon=plan.horizon, end=plan.horizon.end, lacking_prices=plan.lacking_prices
        )
        if plan and service.triggers.has_plan(now)
        else None,
        last_negotiation=service.last,
        next_negotiation=timetable.next_due(now),
        held_because=service.scheduler.held_because,
        metering=day.summary(),
        overloads=OverloadSpan.in_slots(day.grid, day.overload_kw),
        live_overloads=_live_overloads(service, now),
        live=_live(service, now),
        events=[Delivery.of(each, now) for each in coming if each.end > now and not each.cancelled],
        health=health_of_homes(
            _statuses(service), now, in_words=is_loopback(service.site.config.http.host)
        ),
        households=_households(service, now),
        vtn=vtn and VtnStatus(name=vtn.ven.name, last_read=vtn.last_success, problem=vtn.problem),
        network=_network(service),
    )


def _live(service: UtilityService, now: datetime) -> LiveStatus:
    lowest_kw, highest_kw = service.limits.at(now)
    spell = service.live.accounts.spells.get("overload")
    return LiveStatus(
        load_kw=service.live.load_kw,
        import_limit_kw=highest_kw if math.isfinite(highest_kw) else None,
        export_limit_kw=0.0 - lowest_kw if math.isfinite(lowest_kw) else None,
        shed_kw=service.live.shed_kw,
        overload_since=spell.start if spell and spell.is_lasting else None,
    )


def _network(service: UtilityService) -> NetworkStatus | None:
    aggregators = service.site.enrolment.aggregators if service.site.enrolment else ()
    online = homes_online(service.utility.group.roster)
    homes = [name for name, count in online.items() if count == 1 and name not in aggregators]
    return NetworkStatus.of(service.live.network, homes) if service.live.network else None


def _live_overloads(service: UtilityService, now: datetime) -> list[OverloadSpan]:
    """The archive has one that still lasts only as it stood at the end of the last slot."""
    last_day = SlotGrid(int(now.timestamp()) - 86400, 1440, 1, service.site.timetable.timezone)
    spans = OverloadSpan.in_live_power(service.store.database, last_day)
    if spans and (spell := service.live.accounts.spells.get("overload")) and spell.is_lasting:
        latest = {"end": now.astimezone(spans[-1].end.tzinfo), "worst_kw": spell.peak_kw}
        spans[-1] = spans[-1].model_copy(update=latest)
    return spans


def _statuses(service: UtilityService) -> dict[str, tuple[HomeStatus, datetime]]:
    """Without the homes that have left the enrolment, unless an aggregator might have them."""
    roster = service.utility.group.roster
    if not roster.is_closed or any(member.may_lead for member in roster.members.values()):
        return service.statuses
    return {home: heard for home, heard in service.statuses.items() if home in roster.members}


def _households(service: UtilityService, now: datetime) -> HouseholdCounts:
    since = now - timedelta(days=1)
    statuses = [status for status, heard in _statuses(service).values() if heard > since]
    missing_kwh = [
        sum(max(each.missing_kwh, 0) for each in status.shortfalls if each.due > since)
        for status in statuses
    ]
    return HouseholdCounts(
        overriding=sum(
            any(each.until is None or each.until > now for each in status.overrides)
            for status in statuses
        ),
        short=sum(kwh > 0 for kwh in missing_kwh),
        missing_kwh=sum(missing_kwh),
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
    refused = service.store.archive.refused_readings
    yield counter("utility_unmatched_readings", "Metered slots dated too far from now.", refused)
    yield from _home_metrics(status)
    for field, (name, help_text) in _OF_NETWORK.items() if status.network else ():
        yield gauge(f"utility_{name}", help_text, getattr(status.network, field))
    is_failing = bool(service.vtn and service.vtn.problem)
    yield gauge("utility_vtn_failing", "1 while a VTN's events cannot be read.", is_failing)
    own = expiry_of(service.site.broker.cert_file)
    expiries = filter(None, [own, *(home.health.certificate_expires for home in status.health)])
    yield gauge(
        "utility_certificate_left_seconds",
        "How long until the first certificate expires, of the utility's own and the homes'.",
        min(((at - datetime.now(UTC)).total_seconds() for at in expiries), default=None),
    )


def _home_metrics(status: Up) -> Iterator[Metric]:
    faults = GaugeMetricFamily(
        "gridparley_utility_homes_with_fault", "Homes that have this fault.", labels=["fault"]
    )
    for fault in FAULTS:
        faults.add_metric([fault], sum(fault in home.faults for home in status.health))
    yield faults
    yield gauge("utility_homes_reporting", "Homes whose health is known.", len(status.health))
    homes = status.households
    yield gauge(
        "utility_homes_overriding", "Homes whose householder has control.", homes.overriding
    )
    yield gauge("utility_homes_short", "Homes with a shortfall, recent or to come.", homes.short)
