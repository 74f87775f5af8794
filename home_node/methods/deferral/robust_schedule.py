"""A day's schedule against a budget of price rises (Liang, Proposition 4, eq. 2.4)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.deferral.all_or_nothing import checked_day
from protocol.common.argument_checks import check_period, numbers, refuse_above
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

MAX_PERIODS = 10_000


@dataclass(frozen=True)
class RobustSchedule:
    """A schedule that is best against the worst price rises within a budget.

    Attributes:
        usage_kwh: The energy u_i that is used in each period, in kWh.
        backlog_kwh: The energy x_i - u_i that still waits after each period, in kWh.
        worst_disutility: The bill plus the discomfort under the worst rises, in money.
    """

    usage_kwh: Floats
    backlog_kwh: Floats
    worst_disutility: float

    def decide(self, period: int, waiting_kwh: float) -> float:
        """Return the kWh to use in one period: all that waits beyond the planned backlog.

        This is the planned usage if demand came as forecast. If it did not, nothing is left waiting
        at the end all the same.

        Args:
            period: The period, counted from 0.
            waiting_kwh: The energy that waits in this period, with its new demand, in kWh.
        """
        check_period(period, len(self.usage_kwh))
        waiting = numbers("waiting_kwh", waiting_kwh, (), least=0)
        return max(float(waiting - self.backlog_kwh[period]), 0.0)


def robust_schedule(
    price_per_kwh: ArrayLike,
    demand_kwh: ArrayLike,
    wait_cost_per_kwh: ArrayLike,
    spread_per_kwh: ArrayLike,
    budget: float,
) -> RobustSchedule:
    """Return the schedule with the least disutility under the worst price rises (eq. 2.4).

    This is the robust counterpart for a budgeted uncertainty set. The printed LP lacks u_n = x_n
    (eq. 2.1c) and so leaves demand unserved; that constraint is added here.

    Args:
        price_per_kwh: The nominal price p of each period, per kWh.
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
        spread_per_kwh: The most by which each price may rise, per kWh.
        budget: The number of periods Γ whose prices may rise. A fraction raises one more price by
            that share of its spread.
    """
    price, demand, wait_cost = checked_day(price_per_kwh, demand_kwh, wait_cost_per_kwh)
    spread = numbers("spread_per_kwh", spread_per_kwh, price.shape, least=0)
    budget = min(float(numbers("budget", budget, (), least=0)), len(price))
    refuse_above(MAX_PERIODS, len(price), "periods", "plan a shorter horizon")
    # The solver's tolerances are absolute, so it is given numbers near 1 whatever the units.
    money = max(np.abs(price).max(), spread.max()) or 1.0
    energy = demand.max() or 1.0
    backlog = energy * _optimal_backlog(
        price / money, demand / energy, wait_cost / money, spread / money, budget
    )
    usage = np.maximum(demand - np.diff(backlog, prepend=0), 0)
    rises = np.sort(spread * usage)[::-1] @ np.clip(budget - np.arange(len(price)), 0, 1)
    return RobustSchedule(usage, backlog, float(price @ usage + wait_cost @ backlog + rises))


def _optimal_backlog(
    price: Floats, demand: Floats, wait_cost: Floats, spread: Floats, budget: float
) -> Floats:
    import pulp  # here, so that a home which never plans this way does not pay for the import

    periods = range(len(price))
    model = pulp.LpProblem("robust_schedule", pulp.LpMinimize)
    usage = [model.add_variable(f"u_{i}", 0) for i in periods]
    backlog = [model.add_variable(f"backlog_{i}", 0) for i in periods]
    excess = [model.add_variable(f"rho_{i}", 0) for i in periods]
    level = model.add_variable("lambda", 0)
    model += budget * level + pulp.lpSum(
        float(price[i]) * usage[i] + float(wait_cost[i]) * backlog[i] + excess[i] for i in periods
    )
    for i in periods:
        model += usage[i] + backlog[i] - (backlog[i - 1] if i else 0) == float(demand[i])
        model += level + excess[i] >= float(spread[i]) * usage[i]
    model += backlog[-1] == 0
    result = model.solve(pulp.HiGHS(msg=False))
    if getattr(result, "status", result) != 1:  # PuLP 4 wraps the status that PuLP 3 returns
        raise InputError("The robust LP was not solved: give prices and costs of similar size.")
    return np.array([max(variable.value(), 0.0) for variable in backlog])
