"""Join the days of a run into one result."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.formatting import counted
from gridparley.result import Baseline, DeviceResult, HomeResult, LimitFault, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.metering import joined_excess, limit_excess
from gridparley.testbed.days.result import Bill, Day, DaysResult, EventOutcome, Metered
from gridparley.testbed.grid.checks import joined_network
from gridparley.testbed.layout import ControlMode
from protocol.common.arrays import Floats
from protocol.messages import NO_LIMIT_KW, Status
from protocol.topics import UTILITY
from utility_node.market.limits import Limits
from utility_node.rounds.negotiation import NegotiationDecision, StopCause

Ended = TypeVar("Ended", Result, NegotiationDecision)
_SUMMED = ("rounds", "messages", "bytes", "seconds", "objective", "repeated_requests")
_BY_SLOT = ("price_per_kwh", "wholesale_per_kwh", "congestion_per_kwh", "load_kw")
_HOME_LISTS = ("left_out", "unacknowledged", "absent")


def total_of(
    scenario: Scenario,
    control: ControlMode,
    days: Sequence[Day],
    followed: Sequence[Mapping[str, HomeResult]],
) -> DaysResult:
    """Join the days. `followed` has each home's plan for each day, whether agreed or not."""
    plans = [day.plan for day in days]
    first = plans[0]
    fields = dict(first) | _sums(plans, *_SUMMED) | _joined(plans, *_BY_SLOT) | _verdict(plans)
    for key in _HOME_LISTS:
        fields[key] = list(dict.fromkeys(name for plan in plans for name in getattr(plan, key)))
    for key in ("import_limit_kw", "export_limit_kw"):
        limits_kw = [getattr(plan, key) or [None] * len(plan.load_kw) for plan in plans]
        has_any = any(getattr(plan, key) for plan in plans)
        fields[key] = [kw for day_kw in limits_kw for kw in day_kw] if has_any else None
    fields |= {
        "slot_starts": [start for plan in plans for start in plan.slot_starts],
        "peak_kw": max(plan.peak_kw for plan in plans),
        "overloads": _overloads(plans),
        "network": joined_network(plans),
        "homes": {name: _home([homes[name] for homes in followed]) for name in followed[0]},
        "baselines": {
            name: Baseline(**_end_to_end([plan.baselines[name] for plan in plans], "objective"))
            for name in first.baselines
        },
        "rejected": _added(plan.rejected for plan in plans),
        "faults": dict(sorted(_added(plan.faults for plan in plans).items())),
        "details": {},
        "history": [],
    }
    realised = _metered([day.realised for day in days])
    no_control = _metered([day.no_control for day in days])
    return DaysResult(
        **fields,
        days=list(days),
        control=control,
        negotiations=sum(day.negotiations for day in days),
        realised=realised,
        no_control=no_control,
        events=list(_events(scenario, realised, no_control)),
        metered_homes={
            name: _home([day.metered_homes[name] for day in days]) for name in followed[0]
        },
        bills={name: _bill([day.bills[name] for day in days]) for name in days[0].bills},
    )


def is_agreed(ending: Result | NegotiationDecision) -> bool:
    """Whether a plan converged, or keeps every limit and lacks only a closer bound."""
    return ending.status is Status.CONVERGED or ending.stopped_by == StopCause.DUALITY_GAP


def first_failure(endings: Sequence[Ended]) -> Ended | None:
    """The first that was not agreed, or else the first that did not converge, if there is one."""
    failed = (each for each in endings if each.status is not Status.CONVERGED)
    return min(failed, key=is_agreed, default=None)


def _verdict(plans: Sequence[Result]) -> dict[str, Any]:
    verdict: dict[str, Any] = {"reason": f"each of {counted(plans, 'day')} converged"}
    if failed := first_failure(plans):
        reason = f"on the day from {failed.slot_starts[0]:%Y-%m-%d}, {failed.reason}"
        verdict = {"status": failed.status, "stopped_by": failed.stopped_by, "reason": reason}
    bounds = [plan.lower_bound for plan in plans if plan.lower_bound is not None]
    if len(bounds) < len(plans):
        return verdict | {"lower_bound": None, "gap": None}
    objective = sum(plan.objective for plan in plans)
    traded = sum(
        plan.slot_minutes / 60 * float(np.abs(plan.wholesale_per_kwh * plan.load_kw).sum())
        for plan in plans
    )
    gap = (objective - sum(bounds)) / max(abs(objective), traded, 1e-12)
    return verdict | {"lower_bound": sum(bounds), "gap": gap}


def _overloads(plans: Sequence[Result]) -> list[LimitFault]:
    excess_kw: dict[str, dict[int, float]] = {}
    before = 0
    for plan in plans:
        for fault in plan.overloads:
            slots = (before + slot for slot in fault.slots)
            excess_kw.setdefault(fault.group, {}).update(zip(slots, fault.excess_kw, strict=True))
        before += len(plan.slot_starts)
    return [
        LimitFault(group=group, slots=list(by_slot), excess_kw=list(by_slot.values()))
        for group, by_slot in excess_kw.items()
    ]


def _home(days: Sequence[HomeResult]) -> HomeResult:
    return HomeResult(
        name=days[0].name,
        devices=[_device(each) for each in zip(*(day.devices for day in days), strict=True)],
        over_limit_kwh=_added(day.over_limit_kwh for day in days),
        **_joined(days, "load_kw"),
        **_sums(days, "own_cost", "bill", "no_control_bill"),
        import_envelope_kw=_envelope_kw(days, "import_envelope_kw"),
        export_envelope_kw=_envelope_kw(days, "export_envelope_kw"),
    )


def _envelope_kw(days: Sequence[HomeResult], key: str) -> Floats | None:
    """A home's envelope over all the days. On a day that gave it none, it had no limit."""
    if all(getattr(day, key) is None for day in days):
        return None
    unlimited_kw = [np.full(len(day.load_kw), NO_LIMIT_KW) for day in days]
    own_kw = [getattr(day, key) for day in days]
    return np.concatenate(
        [a if b is None else b for a, b in zip(unlimited_kw, own_kw, strict=True)]
    )


def _device(days: Sequence[DeviceResult]) -> DeviceResult:
    missed_kwh = {
        key: kwh for key, kwh in _added(day.shortfalls_kwh for day in days).items() if kwh
    }
    # A device that is drawn anew each day may have a temperature on some days only.
    always = [key for key in days[0].states if all(key in day.states for day in days)]
    return DeviceResult(
        kind=days[0].kind,
        name=days[0].name,
        shortfall_kwh=max(missed_kwh.values(), default=0.0),
        shortfalls_kwh=missed_kwh,
        states={key: np.concatenate([day.states[key] for day in days]) for key in always},
        **_joined(days, "power_kw"),
    )


def _metered(days: Sequence[Metered]) -> Metered:
    return Metered(
        **_end_to_end(days, "cost"),
        **_sums(days, "missed_kwh", "comfort_lost_c_hours", "relay_starts"),
        **_joined(days, "minute_kw"),
        minute_peak_kw=max(day.minute_peak_kw or day.peak_kw for day in days),
        over_limits=joined_excess([each for day in days for each in day.over_limits or ()]),
    )


def _events(scenario: Scenario, realised: Metered, free: Metered) -> Iterator[EventOutcome]:
    """Of each event that falls in the run, over its own minutes. `free` is with no control."""
    first, zone = scenario.horizon, ZoneInfo(scenario.horizon.timezone)
    assert realised.minute_kw is not None and free.minute_kw is not None
    by_minute = first.model_copy(update={"slot_minutes": 1})
    for event in scenario.events:
        if not len(minutes := event.slots(by_minute, len(realised.minute_kw))):
            continue
        _, slot, lengths = np.unique(
            minutes // first.slot_minutes, return_inverse=True, return_counts=True
        )
        load_kw, free_kw = (
            np.bincount(slot, kw[minutes]) / lengths for kw in (realised.minute_kw, free.minute_kw)
        )
        limits = Limits.of(len(load_kw), event.import_limit_kw, event.export_limit_kw)
        excess = limit_excess(UTILITY, limits, load_kw, first.slot_hours)
        sign = -1 if event.import_limit_kw is None else 1
        yield EventOutcome(
            start=event.start.astimezone(zone),
            end=event.end.astimezone(zone),
            import_limit_kw=event.import_limit_kw,
            export_limit_kw=event.export_limit_kw,
            is_held=not any(each.slots_beyond_1_percent for each in excess),
            peak_kw=float((sign * load_kw).max()),
            no_control_peak_kw=float((sign * free_kw).max()),
            delivered_kwh=sign * float((free_kw - load_kw) @ lengths) / 60,
        )


def _bill(days: Sequence[Bill]) -> Bill:
    amounts = _sums(days, "bill", "no_control_bill", "saving", "over_limit_kwh")
    return Bill(name=days[0].name, **amounts)


def _end_to_end(days: Sequence[Baseline] | Sequence[Metered], cost: str) -> dict[str, Any]:
    highest = {key: max(getattr(day, key) for day in days) for key in ("peak_kw", "overload_kw")}
    return highest | _sums(days, cost) | _joined(days, "load_kw")


def _sums(days: Sequence[object], *keys: str) -> dict[str, Any]:
    """A figure that one day lacks has no sum."""
    columns = {key: [getattr(day, key) for day in days] for key in keys}
    return {key: None if None in column else sum(column) for key, column in columns.items()}


def _joined(days: Sequence[object], *keys: str) -> dict[str, Any]:
    return {key: np.concatenate([getattr(day, key) for day in days]) for key in keys}


def _added(days: Iterable[Mapping[str, float]]) -> dict[str, float]:
    total: Counter[str] = Counter()
    for amounts in days:
        total.update(amounts)
    return dict(total)
