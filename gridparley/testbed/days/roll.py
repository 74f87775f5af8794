"""Negotiate day after day, each from the state and the plans that the last one left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from gridparley.result import HomeResult, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.forecasts import Forecasts
from gridparley.testbed.days.realise import (
    HomeDay,
    carry_out,
    lone_plan,
    resumed,
    uncontrolled_plan,
)
from gridparley.testbed.days.result import Bill, Day, DaysResult, Metered
from gridparley.testbed.days.span import check_covered, day_horizons
from gridparley.testbed.days.totals import total_of
from gridparley.testbed.run import RunOptions, prepare, run
from home_node.home import Home
from protocol.horizon import Horizon


def run_days(
    scenario: Scenario, days: int, *, warm: bool = True, **options: Unpack[RunOptions]
) -> DaysResult:
    """Roll a one-day scenario forward: plan each day on forecasts, and pay by the meters.

    Args:
        scenario: The homes and the supply. Its horizon must be one day long.
        days: The number of days, from 1 to 1,000.
        warm: Whether each negotiation starts from the last one's result.
        **options: `mechanism`, `broker`, `max_rounds`, `gap`, `workers`, `connection`, `after`,
            `on_round` and `metrics_port`, as for `run`.

    Raises:
        InputError: An option is wrong, or the data files end before the last day does.
    """
    return prepare_days(scenario, days, **options).run(warm=warm)


def prepare_days(scenario: Scenario, days: int, **options: Unpack[RunOptions]) -> "RollingRun":
    """Check the days, the files and the options of `run_days` before any day runs."""
    horizons = day_horizons(scenario, days)
    scenario = scenario.lasting(horizons[-1].end)
    check_covered(scenario, horizons)
    prepare(scenario, **options)  # refuses bad options before the first day
    if scenario.loads and not scenario.loads.past(0, scenario.horizon.start):
        note = "the meters have no past on the first day, so it is planned on a usual household's"
        scenario = replace(scenario, notes=[*scenario.notes, f"{note} load"])
    return RollingRun(scenario, horizons, options)


@dataclass(frozen=True)
class RollingRun:
    """A run of several days whose input has been checked."""

    scenario: Scenario
    horizons: list[Horizon]
    options: RunOptions

    def run(
        self, *, warm: bool = True, on_day: Callable[[Day], None] = lambda _: None
    ) -> DaysResult:
        """Run the days in turn, and call `on_day` after each."""
        forecasts, options = Forecasts(self.scenario), self.options.copy()
        days: list[Day] = []
        followed: list[dict[str, HomeResult]] = []
        controlled: dict[str, HomeDay] = {}
        # The same homes with no control live their own days, from their own states.
        uncontrolled: dict[str, HomeDay] = {}
        for horizon in self.horizons:
            real = self.scenario.over(horizon)
            expected = _resumed(forecasts.expected(real), controlled)
            result = run(replace(real, homes=expected), **options)
            plans = {
                home.id: result.homes.get(home.id)
                or lone_plan(home, horizon, real.supply.price_per_kwh)
                for home in expected
            }
            controlled = {
                home.id: carry_out(home, plans[home.id], horizon)
                for home in _resumed(real.homes, controlled)
            }
            uncontrolled = {
                home.id: carry_out(home, uncontrolled_plan(home, horizon), horizon)
                for home in _resumed(real.homes, uncontrolled)
            }
            days.append(_day(real, expected, result, controlled, uncontrolled))
            followed.append(plans)
            forecasts.remember(real)
            if warm:
                options["after"] = result
            on_day(days[-1])
        return total_of(days, followed)


def _resumed(homes: list[Home], yesterday: Mapping[str, HomeDay]) -> list[Home]:
    return [resumed(home, yesterday.get(home.id)) for home in homes]


def _day(
    real: Scenario,
    expected: list[Home],
    plan: Result,
    controlled: Mapping[str, HomeDay],
    uncontrolled: Mapping[str, HomeDay],
) -> Day:
    realised, bills = _metered(real, controlled)
    no_control, no_control_bills = _metered(real, uncontrolled)
    pairs = zip(real.homes, expected, strict=True)
    error_kw = sum(home.base_load_kw - forecast.base_load_kw for home, forecast in pairs)
    return Day(
        start=plan.slot_starts[0],
        status=plan.status,
        rounds=plan.rounds,
        gap=plan.gap,
        planned_cost=plan.objective,
        planned_peak_kw=plan.peak_kw,
        forecast_error_kw=float(np.abs(error_kw).mean()),
        realised=realised,
        no_control=no_control,
        bills={
            home.id: Bill(
                name=home.name,
                bill=bills[home.id],
                no_control_bill=no_control_bills[home.id],
                saving=no_control_bills[home.id] - bills[home.id],
                over_limit_kwh=round(controlled[home.id].over_limit_kwh, 4),
            )
            for home in real.homes
        },
        plan=plan,
    )


def _metered(day: Scenario, homes: Mapping[str, HomeDay]) -> tuple[Metered, dict[str, float]]:
    """The feeder's day, and the homes' bills, which add up to its cost."""
    load_kw = np.sum([home.load_kw for home in homes.values()], axis=0)
    excess_kw = [day.supply.limits.excess_kw(load_kw)] + [
        tier.limits.excess_kw(np.sum([homes[name].load_kw for name in tier.home_ids], axis=0))
        for tier in day.tiers
    ]
    bills = {
        name: day.supply.share_of_cost(home.load_kw, load_kw) + home.own_cost
        for name, home in homes.items()
    }
    metered = Metered(
        cost=sum(bills.values()),
        peak_kw=float(load_kw.max()),
        overload_kw=round(float(np.abs(excess_kw).max()), 6),
        load_kw=load_kw,
    )
    return metered, bills
