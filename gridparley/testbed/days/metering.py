"""Turn what each home's meter showed on a day into the feeder's figures and the bills."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridparley.result import Baseline, DeviceResult, HomeResult, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.result import HOMES, Bill, Day, LimitExcess, Metered
from gridparley.testbed.grid.checks import with_metered_checks
from gridparley.testbed.summary import finite_limits
from home_node.devices.thermal import Heater
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.topics import UTILITY
from utility_node.market.limits import Limits

NOTABLE_SHARE = 0.01  # of a limit
_NOTABLE_KW = 0.01  # for a limit of zero, or nearly


@dataclass(frozen=True)
class HomeDay:
    """One home's day as it really went, under either kind of control or under none."""

    home: Home  # with the terms that it began the day with, such as the month's peak so far
    horizon: Horizon
    load_kw: Floats
    devices: list[DeviceResult]  # their shortfalls are those that were first missed on this day
    device_cost: float  # wear, delay and discomfort
    missed_kwh: float
    comfort_lost_c_hours: float
    relay_starts: int
    minute_kw: Floats | None = None  # None if the load is steady within each slot


def outside_band_c(heater: Heater, temperature_c: Floats, horizon: Horizon) -> Floats:
    """How far a temperature at each slot's end is above the band, or below it if negative."""
    band = heater.band(horizon)
    return temperature_c - np.clip(temperature_c, band.min_c, band.max_c)


def continued(home: Home, yesterday: HomeDay | None) -> Home:
    """The home with the month's peak as yesterday's meter left it."""
    if yesterday is None:
        return home
    terms = yesterday.home.after(yesterday.load_kw, yesterday.horizon)
    return home.model_copy(update={"peak_so_far_kw": terms.peak_so_far_kw})


def metered_day(
    real: Scenario,
    plan: Result,
    controlled: Mapping[str, HomeDay],
    uncontrolled: Mapping[str, HomeDay],
    *,
    forecast_error_kw: Floats,
    negotiations: int,
) -> Day:
    """Set a day's plan beside its meters. `forecast_error_kw` is of the base load, by slot."""
    realised, homes = _metered(real, controlled)
    no_control, free_homes = _metered(real, uncontrolled)
    limits = real.real_limits()
    shown = {"import_limit_kw": limits.highest_kw, "export_limit_kw": -limits.lowest_kw}
    update: dict[str, object] = {key: finite_limits(kw) for key, kw in shown.items()}
    if "no_control" not in plan.baselines:
        figures = no_control.model_dump(include={"peak_kw", "load_kw", "overload_kw"})
        update["baselines"] = {"no_control": Baseline(objective=no_control.cost, **figures)}
    plan = with_metered_checks(real, plan.model_copy(update=update), controlled, uncontrolled)
    bills = {}
    for name, home in homes.items():
        bill, no_control_bill = home.bill or 0.0, free_homes[name].bill or 0.0
        homes[name] = home.model_copy(update={"no_control_bill": no_control_bill})
        bills[name] = Bill(
            name=home.name,
            bill=bill,
            no_control_bill=no_control_bill,
            saving=no_control_bill - bill,
            over_limit_kwh=round(sum(home.over_limit_kwh.values()), 4),
        )
    return Day(
        start=plan.slot_starts[0],
        status=plan.status,
        rounds=plan.rounds,
        gap=plan.gap,
        planned_cost=plan.objective,
        planned_peak_kw=plan.peak_kw,
        forecast_error_kw=float(np.abs(forecast_error_kw).mean()),
        negotiations=negotiations,
        realised=realised,
        no_control=no_control,
        bills=bills,
        plan=plan,
        metered_homes=homes,
    )


def joined_excess(parts: Sequence[LimitExcess]) -> list[LimitExcess]:
    """One entry for each limit, from those of several days or homes."""
    by_limit: dict[tuple[str, Literal["import", "export"]], list[LimitExcess]] = {}
    for part in parts:
        by_limit.setdefault((part.group, part.direction), []).append(part)
    return [
        LimitExcess(
            group=group,
            direction=direction,
            slots=sum(each.slots for each in own),
            slots_beyond_1_percent=sum(each.slots_beyond_1_percent for each in own),
            energy_kwh=round(sum(each.energy_kwh for each in own), 6),
            worst_kw=max(each.worst_kw for each in own),
        )
        for (group, direction), own in by_limit.items()
    ]


def limit_excess(
    group: str, limits: Limits, load_kw: Floats, hours: float
) -> Iterator[LimitExcess]:
    """How a load kept each of the limits that exist. `hours` is the length of a slot."""
    directions: tuple[tuple[Literal["import", "export"], int, Floats], ...] = (
        ("import", 1, limits.highest_kw),
        ("export", -1, limits.lowest_kw),
    )
    for direction, sign, limit_kw in directions:
        if np.isfinite(limit_kw).any():
            over_kw = np.maximum(sign * limits.excess_kw(load_kw), 0.0)
            yield LimitExcess(
                group=group,
                direction=direction,
                slots=int(np.count_nonzero(over_kw)),
                slots_beyond_1_percent=int(
                    (over_kw > np.maximum(NOTABLE_SHARE * np.abs(limit_kw), _NOTABLE_KW)).sum()
                ),
                energy_kwh=hours * float(over_kw.sum()),
                worst_kw=round(float(over_kw.max()), 6),
            )


def _metered(day: Scenario, homes: Mapping[str, HomeDay]) -> tuple[Metered, dict[str, HomeResult]]:
    """The feeder's day, and each home's with its bill. The bills add up to the feeder's cost."""
    hours = day.horizon.slot_hours
    load_kw = np.sum([home.load_kw for home in homes.values()], axis=0)
    minutes_kw = [home.minute_kw for home in homes.values() if home.minute_kw is not None]
    minute_kw = (
        np.sum(minutes_kw, axis=0) if minutes_kw else load_kw.repeat(day.horizon.slot_minutes)
    )
    # Load that changes within a slot may be free in the part of it that an event does not cover.
    shared = list(limit_excess(UTILITY, day.real_limits(whole=bool(minutes_kw)), load_kw, hours))
    for tier in day.tiers:
        tier_kw = np.sum([homes[name].load_kw for name in tier.home_ids], axis=0)
        shared += limit_excess(tier.id, tier.limits, tier_kw, hours)
    results, own = {}, []
    for name, metered in homes.items():
        home = metered.home
        excess = []
        if home.import_limit_kw is not None or home.export_limit_kw is not None:
            limits = Limits.of(day.horizon, home.import_limit_kw, home.export_limit_kw)
            excess = list(limit_excess(HOMES, limits, metered.load_kw, hours))
        own += excess
        retail_cost = home.retail_cost(metered.load_kw, day.horizon, day.supply.price_per_kwh)
        own_cost = metered.device_cost + retail_cost
        results[name] = HomeResult(
            name=home.name,
            load_kw=metered.load_kw,
            own_cost=own_cost,
            devices=metered.devices,
            over_limit_kwh={f"{x.direction}_limit_kw": x.energy_kwh for x in excess if x.slots},
            bill=day.supply.share_of_cost(metered.load_kw, load_kw) + own_cost,
        )
    feeder = Metered(
        cost=sum(home.bill or 0.0 for home in results.values()),
        peak_kw=float(load_kw.max()),
        overload_kw=max((each.worst_kw for each in shared), default=0.0),
        load_kw=load_kw,
        minute_peak_kw=float(minute_kw.max()),
        minute_kw=minute_kw,
        missed_kwh=round(sum(home.missed_kwh for home in homes.values()), 4),
        comfort_lost_c_hours=round(sum(home.comfort_lost_c_hours for home in homes.values()), 4),
        relay_starts=sum(home.relay_starts for home in homes.values()),
        over_limits=joined_excess([*shared, *own]),
    )
    return feeder, results
