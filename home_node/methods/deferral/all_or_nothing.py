"""Deferring demand under known prices (Liang, sections 2.2 to 2.4).

Demand waits until it is served, and all is served by the last period (eqs. 2.1a to 2.1e). Each kWh
still waiting after period i costs `wait_cost_per_kwh[i]`, the paper's w * c_i.
Periods count from 0.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import check_period, numbers, series
from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError

_TIE = 1e-12  # relative; rounding must not turn a tie into a wait


@dataclass(frozen=True)
class Schedule:
    usage_kwh: Floats
    bill: float
    discomfort: float

    @property
    def disutility(self) -> float:
        return self.bill + self.discomfort


@dataclass(frozen=True)
class FrontierPoint:
    """A corner of the frontier, optimal from `least_weight` up to the next corner's."""

    least_weight: float
    schedule: Schedule  # its discomfort is unweighted


def unit_disutility(price_per_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike) -> Floats:
    """Γ of Proposition 1: the least disutility of a kWh that is waiting in each period.

    Leading axes of the prices are separate days.
    """
    gamma = numbers("price_per_kwh", price_per_kwh)
    if gamma.ndim == 0 or gamma.size == 0:
        raise InputError("price_per_kwh needs one value for each period: give a list.")
    wait_cost = numbers("wait_cost_per_kwh", wait_cost_per_kwh, gamma.shape[-1:], least=0)
    for period in reversed(range(len(wait_cost) - 1)):
        waiting = wait_cost[period] + gamma[..., period + 1]
        gamma[..., period] = np.minimum(gamma[..., period], waiting)
    return gamma


def serving_periods(price_per_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike) -> Bools:
    """The all-or-nothing policy of Proposition 1: where all that waits is served. Ties serve.

    It does not depend on the demand, so it is also optimal for random demand (P2) and for the
    worst distribution of demand (Proposition 2). Given the means of independent prices that are
    revealed after each decision, it is the policy of Proposition 3.
    """
    price = numbers("price_per_kwh", price_per_kwh)
    gamma = unit_disutility(price, wait_cost_per_kwh)
    return price - gamma <= _TIE * float(np.abs(price).max())


def decide(
    period: int, waiting_kwh: float, price_per_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> float:
    """The energy to use in this period, u_i of Proposition 1."""
    serves = serving_periods(series("price_per_kwh", price_per_kwh), wait_cost_per_kwh)
    check_period(period, len(serves))
    return float(numbers("waiting_kwh", waiting_kwh, (), least=0) * serves[period])


def schedule(
    price_per_kwh: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> Schedule:
    """Solve problem P1; the disutility is the paper's T(p, c, d)."""
    price, demand, wait_cost = checked_day(price_per_kwh, demand_kwh, wait_cost_per_kwh)
    return _follow(serving_periods(price, wait_cost), price, demand, wait_cost)


def frontier(
    price_per_kwh: ArrayLike, demand_kwh: ArrayLike, discomfort_per_kwh: ArrayLike
) -> list[FrontierPoint]:
    """Every corner of the bill and discomfort frontier (Lemmas 1 and 3), cheapest first.

    The policy changes only at the weight where some period starts to serve, so no sweep is needed.
    """
    price, demand, rate = checked_day(price_per_kwh, demand_kwh, discomfort_per_kwh)
    serves_from = _serving_weights(price, rate)
    corners: list[FrontierPoint] = []
    for weight in np.unique(np.append(serves_from[np.isfinite(serves_from)], 0.0)):
        plan = _follow(serves_from <= weight * (1 + 1e-9), price, demand, rate)
        if not corners or plan.discomfort < corners[-1].schedule.discomfort * (1 - _TIE):
            corners.append(FrontierPoint(float(weight), plan))
    return corners


def checked_day(
    price_per_kwh: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The paper's p, d and w * c as arrays of one length."""
    price = series("price_per_kwh", price_per_kwh)
    demand = numbers("demand_kwh", demand_kwh, price.shape, least=0)
    return price, demand, numbers("wait_cost_per_kwh", wait_cost_per_kwh, price.shape, least=0)


def _serving_weights(price: Floats, rate: Floats) -> Floats:
    """For each period, the least w at which no later period is worth waiting for."""
    weights = np.zeros_like(price)
    for period in range(len(price) - 1):
        saving = price[period] - price[period + 1 :]
        cheaper = saving > 0
        with np.errstate(divide="ignore"):  # a free wait for a cheaper period is always taken
            ratios = saving[cheaper] / np.cumsum(rate[period:-1])[cheaper]
        weights[period] = ratios.max(initial=0)
    return weights


def _follow(serves: Bools, price: Floats, demand: Floats, wait_cost: Floats) -> Schedule:
    usage = np.zeros_like(price)
    waiting = discomfort = 0.0
    for period, arriving in enumerate(demand):
        waiting += arriving
        if serves[period]:
            usage[period], waiting = waiting, 0.0
        discomfort += wait_cost[period] * waiting
    return Schedule(usage, float(price @ usage), float(discomfort))
