"""Bounds on the mean disutility when each day's prices are random but announced (Liang, eq. 2.10).

The bounds hold however the periods' prices depend on each other. Where demand is random too, and
independent of the prices, pass its mean (Corollary 1).
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.deferral.all_or_nothing import checked_day, unit_disutility
from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_erfc = np.vectorize(math.erfc, otypes=[np.float64])
_TAIL_DEVIATIONS = 9  # a normal tail beyond this is below rounding
_BISECTIONS = 60


def worst_case(
    mean_price_per_kwh: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> float:
    """Return the highest mean disutility, in money: Z_worst^M of Propositions 5 to 7.

    It is the disutility at the mean prices, however widely the prices spread.

    Args:
        mean_price_per_kwh: The mean price of each period, per kWh.
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    price, demand, wait_cost = checked_day(mean_price_per_kwh, demand_kwh, wait_cost_per_kwh)
    return float(unit_disutility(price, wait_cost) @ demand)


def mean_disutility(
    daily_prices: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> float:
    """Return the mean of the days' optimal disutilities, in money: Z_complete of eq. 2.10.

    Args:
        daily_prices: The observed prices per kWh, by [day, period].
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    days, demand, wait_cost = _checked_days(daily_prices, demand_kwh, wait_cost_per_kwh)
    return float((unit_disutility(days, wait_cost) @ demand).mean())


def best_case_normal(
    mean_price_per_kwh: ArrayLike,
    deviation_per_kwh: ArrayLike,
    demand_kwh: ArrayLike,
    wait_cost_per_kwh: ArrayLike,
) -> float:
    """Return the lowest mean disutility for normal prices, in money: Z_best^D of Proposition 8.

    Args:
        mean_price_per_kwh: The mean price of each period, per kWh.
        deviation_per_kwh: The standard deviation of each period's price, per kWh. It may be 0.
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    price, demand, wait_cost = checked_day(mean_price_per_kwh, demand_kwh, wait_cost_per_kwh)
    deviation = numbers("deviation_per_kwh", deviation_per_kwh, price.shape, least=0)
    least = [
        _least_mean_minimum(price[i:] + _cost_of_waiting(wait_cost, i), deviation[i:])
        for i in range(len(price))
    ]
    return float(demand @ least)


def best_case_observed(
    daily_prices: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> float:
    """Return the lowest mean disutility for observed prices, in money: Z_best^D of Proposition 8.

    Each period's distribution is its column of prices. In the best case the cheapest offers fall on
    different days, so that every day gets one of them.

    Args:
        daily_prices: The observed prices per kWh, by [day, period].
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    days, demand, wait_cost = _checked_days(daily_prices, demand_kwh, wait_cost_per_kwh)
    least = []
    for i in range(len(demand)):
        offers = (days[:, i:] + _cost_of_waiting(wait_cost, i)).ravel()
        least.append(np.partition(offers, len(days) - 1)[: len(days)].mean())
    return float(demand @ least)


def _checked_days(
    daily_prices: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    days = numbers("daily_prices", daily_prices)
    if days.ndim != 2 or days.size == 0:
        raise InputError(f"daily_prices has shape {days.shape}: give one row for each day.")
    _, demand, wait_cost = checked_day(days[0], demand_kwh, wait_cost_per_kwh)
    return days, demand, wait_cost


def _cost_of_waiting(wait_cost: Floats, arrival: int) -> Floats:
    """ĉ_ij for every j from i on: the sum of w * c_k for k from i to j - 1."""
    return np.concatenate([[0.0], np.cumsum(wait_cost[arrival:-1])])


def _least_mean_minimum(mean: Floats, deviation: Floats) -> float:
    """The least E[min X_j] of normal X_j, as the maximum over τ of τ - Σ E[max(τ - X_j, 0)].

    The best τ is the paper's -λ*, where the chances of X_j ≤ τ add up to 1. Unlike its integrals,
    this form stays right where a price is certain.
    """
    low = float((mean - _TAIL_DEVIATIONS * deviation).min())
    high = float((mean + _TAIL_DEVIATIONS * deviation).min())
    random = deviation > 0  # below `high`, certain prices contribute nothing
    mean, deviation = mean[random], deviation[random]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _normal_cdf((middle - mean) / deviation).sum() < 1:
            low = middle
        else:
            high = middle
    score = (high - mean) / deviation
    density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    return high - float(deviation @ (score * _normal_cdf(score) + density))


def _normal_cdf(score: Floats) -> Floats:
    tail: Floats = _erfc(-score / math.sqrt(2))
    return tail / 2
