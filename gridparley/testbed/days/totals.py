"""Join the days of a run into one result."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gridparley.formatting import counted
from gridparley.result import Baseline, DeviceResult, HomeResult, LimitFault, Result
from gridparley.testbed.days.result import Bill, Day, DaysResult, Metered

_SUMMED = ("rounds", "messages", "bytes", "seconds", "objective", "repeated_requests")
_BY_SLOT = ("price_per_kwh", "wholesale_per_kwh", "congestion_per_kwh", "load_kw")
_HOME_LISTS = ("left_out", "unacknowledged", "absent")


def total_of(days: Sequence[Day], followed: Sequence[Mapping[str, HomeResult]]) -> DaysResult:
    """`followed` has the plan that each home carried out on each day, agreed or not."""
    plans = [day.plan for day in days]
    first = plans[0]
    fields = dict(first) | _sums(plans, *_SUMMED) | _joined(plans, *_BY_SLOT) | _verdict(plans)
    for key in _HOME_LISTS:
        fields[key] = list(dict.fromkeys(name for plan in plans for name in getattr(plan, key)))
    for key in ("import_limit_kw", "export_limit_kw"):
        fields[key] = fields[key] and [kw for plan in plans for kw in getattr(plan, key)]
    fields |= {
        "slot_starts": [start for plan in plans for start in plan.slot_starts],
        "peak_kw": max(plan.peak_kw for plan in plans),
        "overloads": _overloads(plans),
        "homes": {name: _home([homes[name] for homes in followed]) for name in followed[0]},
        "baselines": {
            name: Baseline(**_end_to_end([plan.baselines[name] for plan in plans], "objective"))
            for name in first.baselines
        },
        "rejected": _added(plan.rejected for plan in plans),
        "details": {},
        "history": [],
    }
    return DaysResult(
        **fields,
        days=list(days),
        realised=Metered(**_end_to_end([day.realised for day in days], "cost")),
        no_control=Metered(**_end_to_end([day.no_control for day in days], "cost")),
        bills={name: _bill([day.bills[name] for day in days]) for name in days[0].bills},
    )


def _verdict(plans: Sequence[Result]) -> dict[str, Any]:
    """The first day that did not converge speaks for the run."""
    failed = next((plan for plan in plans if not plan.converged), None)
    verdict: dict[str, Any] = {"reason": f"each of {counted(plans, 'day')} converged"}
    if failed:
        reason = f"on the day from {failed.slot_starts[0]:%Y-%m-%d}, {failed.reason}"
        verdict = {"status": failed.status, "reason": reason}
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
    )


def _device(days: Sequence[DeviceResult]) -> DeviceResult:
    missed_kwh = _added(day.shortfalls_kwh for day in days)
    # What a car misses is carried on, so only the last day's is really lost.
    missed_kwh["energy_kwh"] = days[-1].shortfalls_kwh.get("energy_kwh", 0.0)
    return DeviceResult(
        kind=days[0].kind,
        name=days[0].name,
        shortfall_kwh=max(missed_kwh.values()),
        shortfalls_kwh={key: kwh for key, kwh in missed_kwh.items() if kwh},
        states={key: np.concatenate([day.states[key] for day in days]) for key in days[0].states},
        **_joined(days, "power_kw"),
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
