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
    """When the demand is served, and what that costs.

    Attributes:
        usage_kwh: The energy that is used in each period, in kWh.
        bill: The price of that energy, in money.
        discomfort: The cost of all waiting, in money.
    """

    usage_kwh: Floats
    bill: float
    discomfort: float

    @property
    def disutility(self) -> float:
        """The bill plus the discomfort, in money."""
        return self.bill + self.discomfort


@dataclass(frozen=True)
class FrontierPoint:
    """A corner of the Pareto frontier of bill and discomfort.

    Attributes:
        least_weight: The least weight w of discomfort at which this corner is optimal. It stays so
            up to the next corner's.
        schedule: The corner's schedule. Its discomfort is not weighted.
    """

    least_weight: float
    schedule: Schedule


def unit_disutility(price_per_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike) -> Floats:
    """Return Γ of Proposition 1: the least disutility of a kWh that waits in each period.

    Backward induction gives it as Γ_i = min(p_i, w * c_i + Γ_(i+1)), in money per kWh.

    Args:
        price_per_kwh: The price p of each period, per kWh. Leading axes are separate days.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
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
    """Return whether each period serves all that waits: the policy of Proposition 1.

    A tie serves. The policy does not depend on the demand, so it is also optimal for random demand
    (P2) and for the worst distribution of demand (Proposition 2). Given the means of independent
    prices that are revealed after each decision, it is the policy of Proposition 3.

    Args:
        price_per_kwh: The price p of each period, per kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    price = numbers("price_per_kwh", price_per_kwh)
    gamma = unit_disutility(price, wait_cost_per_kwh)
    return price - gamma <= _TIE * float(np.abs(price).max())


def decide(
    period: int, waiting_kwh: float, price_per_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> float:
    """Return the kWh to use in one period, which is all or nothing: u_i of Proposition 1.

    Args:
        period: The period, counted from 0.
        waiting_kwh: The energy that waits in this period, with its new demand, in kWh.
        price_per_kwh: The price p of each period, per kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    serves = serving_periods(series("price_per_kwh", price_per_kwh), wait_cost_per_kwh)
    check_period(period, len(serves))
    return float(numbers("waiting_kwh", waiting_kwh, (), least=0) * serves[period])


def schedule(
    price_per_kwh: ArrayLike, demand_kwh: ArrayLike, wait_cost_per_kwh: ArrayLike
) -> Schedule:
    """Return the optimal schedule of problem P1. Its disutility is the paper's T(p, c, d).

    Args:
        price_per_kwh: The price p of each period, per kWh.
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
    price, demand, wait_cost = checked_day(price_per_kwh, demand_kwh, wait_cost_per_kwh)
    return _follow(serving_periods(price, wait_cost), price, demand, wait_cost)


def frontier(
    price_per_kwh: ArrayLike, demand_kwh: ArrayLike, discomfort_per_kwh: ArrayLike
) -> list[FrontierPoint]:
    """Return every corner of the frontier of bill and discomfort, the cheapest first.

    The policy changes only at a weight where some period starts to serve (Lemmas 1 and 3), so no
    sweep over weights is needed.

    Args:
        price_per_kwh: The price p of each period, per kWh.
        demand_kwh: The demand d that arrives in each period, in kWh.
        discomfort_per_kwh: The unweighted discomfort c of each kWh that still waits after a period;
            one number, or one for each period.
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
    """Return the paper's p, d and w * c as arrays of one length, or raise InputError.

    Args:
        price_per_kwh: The price p of each period, per kWh.
        demand_kwh: The demand d that arrives in each period, in kWh.
        wait_cost_per_kwh: The cost w * c of each kWh that still waits after a period; one number,
            or one for each period.
    """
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
