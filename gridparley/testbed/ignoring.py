"""The plans that many homes would take if each alone ignored the agreed one, found in batches."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.batch.groups import grouped, home_fits
from gridparley.testbed.batch.planner import BatchPlanner
from home_node.home import Home
from protocol.common.arrays import Floats, Ints


class SelfishPlan(NamedTuple):
    """The cheapest plan of the home of this id."""

    home: str
    load_kw: Floats
    own_cost: float


def at_posted_prices(scenario: Scenario, per_kwh: Mapping[str, Floats]) -> Iterator[SelfishPlan]:
    """Of those of the homes, each with its price, that a batch can hold."""
    alike = defaultdict(list)
    for home in scenario.homes:
        if home.id in per_kwh:
            alike[per_kwh[home.id].tobytes()].append(home)
    for homes in alike.values():
        for planner in _planners(scenario, homes):
            plans = planner.alone(planner.everyone, per_kwh[homes[0].id])
            yield from _described(planner, planner.everyone, plans)


def at_average_cost(scenario: Scenario, result: Result) -> Iterator[SelfishPlan]:
    """Of the homes whose cheapest plan a batch finds exactly: those that no on/off rule binds.

    With the slope s, a home that goes from its planned load p to x pays for each kWh the plan's
    average cost, plus s (x - p) / 2. Up to a constant, that is a proximal step at the average cost,
    with the stiffness s and the anchor p / 2.
    """
    slope, per_kwh = scenario.supply.slope, scenario.supply.average_per_kwh(result.load_kw)
    if not slope.any():
        yield from at_posted_prices(scenario, dict.fromkeys(result.homes, per_kwh))
    elif not np.ptp(slope):
        for planner in _planners(scenario, [x for x in scenario.homes if x.id in result.homes]):
            anchor_kw = np.array([result.homes[home.id].load_kw for home in planner.homes]) / 2
            stiffness, program = np.full(len(anchor_kw), slope[0]), planner.program
            plans, _, is_solved, _ = planner.step(
                planner.everyone, per_kwh, anchor_kw, stiffness, None
            )
            rows = np.flatnonzero(is_solved & ~program.has_steps & ~program.overlaps(plans))
            yield from _described(planner, rows, plans)


def _planners(scenario: Scenario, homes: Sequence[Home]) -> Iterator[BatchPlanner]:
    day = scenario.horizon, scenario.supply.price_per_kwh
    for group in grouped([home for home in homes if home_fits(home, *day)], scenario.horizon):
        yield BatchPlanner(group, *day)


def _described(planner: BatchPlanner, rows: Ints, plans: Floats) -> Iterator[SelfishPlan]:
    load_kw = planner.program.load_kw(plans)
    own_cost = planner.program.own_cost(plans, load_kw).tolist()
    return (SelfishPlan(planner.homes[x].id, load_kw[x], own_cost[x]) for x in rows.tolist())
