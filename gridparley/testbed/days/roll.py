"""Negotiate once a day and keep to the plan, each day from the state that the last one left."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from gridparley.result import HomeResult
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from gridparley.testbed.days.metering import metered_day
from gridparley.testbed.days.realise import (
    FollowedPlan,
    carry_out,
    lone_plan,
    no_control_plans,
    resumed,
)
from gridparley.testbed.days.result import Day, DaysResult
from gridparley.testbed.days.totals import total_of
from gridparley.testbed.layout import Connection, ControlMode
from gridparley.testbed.run import RunOptions, prepare, run
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot
from utility_node.live.network.margin import NetworkErrors, errors_of


class RollingRun:
    """A run of several days under `--control plan`. Without `warm`, each day starts cold."""

    def __init__(
        self, scenario: Scenario, horizons: list[Horizon], options: RunOptions, *, warm: bool
    ) -> None:
        prepare(scenario, **options)  # refuses bad options before the first day
        self.scenario, self._horizons, self._options, self._warm = scenario, horizons, options, warm

    def run(self, *, on_day: Callable[[Day], None] = lambda _: None) -> DaysResult:
        """Run the days in turn, and call `on_day` after each."""
        forecasts, options = BaseLoadForecasts(self.scenario), self._options.copy()
        days: list[Day] = []
        followed: list[dict[str, HomeResult]] = []
        controlled: dict[str, FollowedPlan] = {}
        # The same homes with no control live their own days, from their own states.
        uncontrolled: dict[str, FollowedPlan] = {}
        table = self.scenario.tables.network
        errors = NetworkErrors(table.margin_pu, table.margin_loading) if table else NetworkErrors()
        for horizon in self._horizons:
            real = self.scenario.over(horizon)
            expected = [resumed(home, controlled.get(home.id)) for home in forecasts.expected(real)]
            network = real.network and errors.with_margins(real.network, horizon)
            result = run(replace(real, homes=expected, network=network), **options)
            plans = {
                home.id: result.homes.get(home.id)
                or lone_plan(home, horizon, real.supply.price_per_kwh)
                for home in expected
            }
            controlled = _follow(real, plans, controlled)
            is_batched = result.layout["connection"] == Connection.BATCH
            uncontrolled = _follow(real, None, uncontrolled, is_batched=is_batched)
            if network is not None and network.enforce:
                planned_kw = np.array([plans[name].load_kw for name in network.home_ids])
                real_kw = np.array([controlled[name].metered.load_kw for name in network.home_ids])
                for slot, each in enumerate(errors_of(network, planned_kw, real_kw).tolist()):
                    errors.add(horizon.slot_start(slot), *each)
            day = metered_day(
                real,
                result,
                {name: home.metered for name, home in controlled.items()},
                {name: home.metered for name, home in uncontrolled.items()},
                forecast_error_kw=_base_kw(real.homes, horizon) - _base_kw(expected, horizon),
                negotiations=1,
            )
            days.append(day)
            is_last = horizon is self._horizons[-1]
            followed.append(plans if is_last else {x: controlled[x].settled() for x in plans})
            forecasts.remember(real)
            if self._warm:
                options["after"] = result
            on_day(day)
        return total_of(self.scenario, ControlMode.PLAN, days, followed)


def _follow(
    real: Scenario,
    plans: Mapping[str, HomeResult] | None,
    yesterday: Mapping[str, FollowedPlan],
    *,
    is_batched: bool = False,
) -> dict[str, FollowedPlan]:
    """Each home's day. With no plans, none is controlled."""
    horizon, wholesale_per_kwh = real.horizon, real.supply.price_per_kwh
    homes = [resumed(home, yesterday.get(home.id)) for home in real.homes]
    if plans is None:
        plans = no_control_plans(homes, horizon, wholesale_per_kwh, is_batched=is_batched)
    return {
        home.id: carry_out(home, plans[home.id], horizon, wholesale_per_kwh, yesterday.get(home.id))
        for home in homes
    }


def _base_kw(homes: list[Home], horizon: Horizon) -> Floats:
    total_kw: Floats = np.sum(
        [per_slot(home.base_load_kw, horizon, "base_load_kw") for home in homes], axis=0
    )
    return total_kw
