"""How the supply's cost is shared among the homes, and what each would gain by ignoring the plan.

With slots of h hours, a home with the load x pays its own cost, and for its energy:

    average   h * sum(x * the supply's average cost)
    posted    h * sum(x * the posted price) and any posted charge on its peak, less an equal share
              of the utility's surplus, which is what those payments exceed the cost by
    common    as posted, but at the utility's one price, whatever the home's own was
    uplift    as posted, less what its cheapest plan at the posted price would have saved it

Under each rule the bills add up to the whole cost. The uplift is the lost-opportunity payment of
convex hull pricing. It is paid out of the surplus, and only to a home that follows its plan.
"""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Self

import numpy as np

from gridparley.progress import Progress
from gridparley.result import HomeResult, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.result import Bill, DaysResult
from gridparley.testbed.grid.checks import load_matrix, loads_of
from gridparley.testbed.ignoring import SelfishPlan, at_average_cost, at_posted_prices
from gridparley.testbed.layout import Connection
from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import HomeSchedule, schedule_of
from protocol import signals
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from utility_node.market.limits import Limits
from utility_node.network.linear import linearise

_FELT_PER_KW = 1e-6  # of a voltage or a rating


class Settlement(StrEnum):
    """The rules by which homes can be billed."""

    AVERAGE = "average"
    POSTED = "posted"
    COMMON = "common"
    UPLIFT = "uplift"

    @classmethod
    def named(cls, name: str) -> Self:
        """The rule of this name. Raises InputError if there is none."""
        if name not in list(cls):
            raise InputError(f"there is no settlement {name!r}; {suggestion(name, map(str, cls))}")
        return cls(name)

    @classmethod
    def for_days(cls, name: str) -> Self:
        """As `named`, for bills that go by the meters."""
        if (rule := cls.named(name)) is cls.UPLIFT:
            raise InputError(
                "uplift is paid for keeping to a plan, which a meter cannot show, so it settles "
                "only a single day's plan; with several days, use posted"
            )
        return rule


def settle(scenario: Scenario, result: Result, rule: Settlement | str = "average") -> Result:
    """Bill the homes of one day's plan by a rule, and find what each would gain by ignoring it.

    A home that ignores the plan takes its cheapest plan at the prices that it pays, while all the
    others keep to theirs.

    Args:
        scenario: The scenario that was run.
        result: What `run` returned for it.
        rule: `average`, `posted`, `common` or `uplift`.

    Returns:
        The result, in which each home has its `bill` under the rule, its `gain_by_ignoring` in
        money, and the `overload_by_ignoring_kw` that it would then add.
    """
    rule, supply = Settlement.named(rule), scenario.supply
    homes = {home.id: home for home in scenario.homes}
    if isinstance(result, DaysResult) or len(result.load_kw) != scenario.horizon.slots:
        raise InputError("settle takes the result of `run` on the same scenario, for one horizon")
    if unknown := result.homes.keys() - homes.keys():
        raise InputError(f"{scenario.source} has no home {min(unknown)!r}; give the run's scenario")
    ignoring, progress = {}, Progress("Settling", len(result.homes))
    for found in _found_in_batches(scenario, result, rule):
        ignoring[found.home] = _ignoring(homes[found.home], scenario, result, rule, found)
        progress.advance()
    for name in [name for name in result.homes if name not in ignoring]:
        ignoring[name] = _ignoring(homes[name], scenario, result, rule)
        progress.advance()
    if rule is Settlement.AVERAGE:
        bills = {
            name: supply.share_of_cost(plan.load_kw, result.load_kw) + plan.own_cost
            for name, plan in result.homes.items()
        }
    else:
        uplifts = {name: gain * (rule is Settlement.UPLIFT) for name, (gain, _) in ignoring.items()}
        bills = bills_at_prices(scenario, result, rule, uplifts)
    settled, shared = {}, _shared_limits(scenario, result)
    for name, room in _network_room(scenario, result).items():
        shared[name].append((room, np.zeros(len(result.load_kw))))
    for name, plan in result.homes.items():
        gain, load_kw = (0.0, plan.load_kw) if rule is Settlement.UPLIFT else ignoring[name]
        figures = {
            "bill": bills[name],
            "gain_by_ignoring": gain,
            "overload_by_ignoring_kw": _added_overload_kw(shared[name], load_kw - plan.load_kw),
        }
        settled[name] = plan.model_copy(update=figures)
    return result.model_copy(update={"homes": settled, "settlement": rule.value})


def bills_at_prices(
    scenario: Scenario, result: Result, rule: Settlement, uplifts: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Each home's bill for its plan, at the posted prices or at the common one."""
    cost = scenario.supply.cost(result.home_loads_kw.sum(axis=0))
    cost += sum(plan.own_cost for plan in result.homes.values())
    return _at_posted_prices(result, result.homes, cost, uplifts or {}, rule)


def settled_days(result: DaysResult, rule: Settlement) -> DaysResult:
    """The run with its metered bills under a rule. Each day's surplus goes back on that day."""
    if rule is Settlement.AVERAGE:
        return result
    days, totals = [], dict.fromkeys(result.bills, 0.0)
    for day in result.days:
        paid = _at_posted_prices(day.plan, day.metered_homes, day.realised.cost, {}, rule)
        days.append(day.model_copy(update={"bills": _rebilled(day.bills, paid)}))
        totals = {name: total + paid[name] for name, total in totals.items()}
    homes = {
        name: home.model_copy(update={"bill": totals[name]})
        for name, home in result.metered_homes.items()
    }
    bills = _rebilled(result.bills, totals)
    changed = {"days": days, "bills": bills, "metered_homes": homes, "settlement": rule.value}
    return result.model_copy(update=changed)


def _rebilled(bills: Mapping[str, Bill], paid: Mapping[str, float]) -> dict[str, Bill]:
    return {
        name: was.model_copy(
            update={"bill": paid[name], "saving": was.no_control_bill - paid[name]}
        )
        for name, was in bills.items()
    }


def _posted_per_kwh(result: Result, name: str, rule: Settlement) -> Floats:
    """A home under a congested aggregator, or on a congested network, has a price of its own."""
    local = result.homes[name].price_per_kwh if name in result.homes else None
    return result.price_per_kwh if local is None or rule is Settlement.COMMON else local


def _posted_charge(result: Result, name: str, load_kw: Floats, rule: Settlement) -> float:
    """What a load pays at the posted prices, with the charge on its peak under that tariff."""
    energy_cost = result.slot_minutes / 60 * float(_posted_per_kwh(result, name, rule) @ load_kw)
    return energy_cost + _peak_cost_per_kw(result) * max(float(load_kw.max()), 0.0)


def _peak_cost_per_kw(result: Result) -> float:
    return float(result.details.get(signals.PEAK_COST, 0.0))


def _at_posted_prices(
    plan: Result,
    homes: Mapping[str, HomeResult],
    cost: float,
    uplifts: Mapping[str, float],
    rule: Settlement,
) -> dict[str, float]:
    """The bills of these loads. `cost` is all that they must add up to, own costs included."""
    charged = {
        name: _posted_charge(plan, name, home.load_kw, rule)
        + home.own_cost
        - uplifts.get(name, 0.0)
        for name, home in homes.items()
    }
    rebate = (sum(charged.values()) - cost) / len(charged)
    return {name: amount - rebate for name, amount in charged.items()}


def _found_in_batches(
    scenario: Scenario, result: Result, rule: Settlement
) -> Iterable[SelfishPlan]:
    """Homes that negotiated in batches are settled in them too, as far as they can be."""
    if result.layout.get("connection") != Connection.BATCH:
        return ()
    if rule is Settlement.AVERAGE:
        return at_average_cost(scenario, result)
    return at_posted_prices(scenario, {x: _posted_per_kwh(result, x, rule) for x in result.homes})


def _ignoring(
    home: Home,
    scenario: Scenario,
    result: Result,
    rule: Settlement,
    found: SelfishPlan | None = None,
) -> tuple[float, Floats]:
    """What the home would save by ignoring its plan, and its load then: the `found` one, if any."""
    plan, supply = result.homes[home.id], scenario.supply
    others_kw, is_average = result.load_kw - plan.load_kw, rule is Settlement.AVERAGE
    # Under average cost its own load raises its price, so this is the cost of one more kWh.
    own_marginal_per_kwh = supply.average_per_kwh(others_kw + 2 * plan.load_kw)
    price_per_kwh = own_marginal_per_kwh if is_average else _posted_per_kwh(result, home.id, rule)

    def energy_cost(load_kw: Floats) -> float:
        if is_average:
            return supply.share_of_cost(load_kw, others_kw + load_kw)
        return _posted_charge(result, home.id, load_kw, rule)

    def cheapest() -> HomeSchedule:
        planner = Planner(home, scenario.horizon)
        tried = [schedule_of(planner.program, planner.alone(price_per_kwh))]
        if is_average and supply.slope.min() > 0:
            # That bill is quadratic in its load, so the proximal step finds its least exactly.
            relaxed = planner.cheapest_near(price_per_kwh, plan.load_kw, supply.slope)
            if relaxed is not None and not planner.program.switching.broken_by(relaxed):
                tried.append(schedule_of(planner.program, relaxed))
        return min(tried, key=lambda each: energy_cost(each.load_kw) + each.own_cost)

    best = found or cheapest()
    gain = energy_cost(plan.load_kw) + plan.own_cost - energy_cost(best.load_kw) - best.own_cost
    if gain <= 1e-6 * supply.traded_value(plan.load_kw):
        return 0.0, plan.load_kw
    return gain, best.load_kw


def _shared_limits(scenario: Scenario, result: Result) -> dict[str, list[tuple[Limits, Floats]]]:
    """For each home, the limits above it, each with the planned load that it bounds."""
    shared = {name: [(scenario.supply.limits, result.load_kw)] for name in result.homes}
    for tier in scenario.tiers:
        below = [name for name in tier.home_ids if name in result.homes]
        total_kw = np.sum([result.homes[name].load_kw for name in below], axis=0)
        for name in below:
            shared[name].append((tier.limits, total_kw))
    return shared


def _network_room(scenario: Scenario, result: Result) -> dict[str, Limits]:
    """How far each home alone may stray from its plan before it worsens a limit of the network."""
    if (network := scenario.network) is None or not network.enforce:
        return {}
    tangents = linearise(network, load_matrix(network, loads_of(result.homes)))
    up = np.maximum(tangents.highest - tangents.value, 0)
    down = np.maximum(tangents.value - tangents.lowest, 0)
    rooms = {}
    for place, name in enumerate(network.home_ids):
        slope = tangents.slope[:, :, place]
        size = np.abs(slope)
        more_kw, less_kw = (
            np.divide(room, size, out=np.full_like(size, np.inf), where=size > _FELT_PER_KW)
            for room in (np.where(slope > 0, up, down), np.where(slope > 0, down, up))
        )
        rooms[name] = Limits(-less_kw.min(axis=1), more_kw.min(axis=1))
    return {name: rooms[name] for name in result.homes}


def _added_overload_kw(groups: list[tuple[Limits, Floats]], change_kw: Floats) -> float:
    """The most by which this change of a home's load worsens any of the limits that it shares."""
    added_kw = (
        np.abs(limits.excess_kw(total_kw + change_kw)) - np.abs(limits.excess_kw(total_kw))
        for limits, total_kw in groups
    )
    return round(max(0.0, *(float(each.max()) for each in added_kw)), 6)
