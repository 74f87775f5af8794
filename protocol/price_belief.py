"""What both sides of Liang's decentralized heuristic share: the broadcast and the update rules.

The utility applies a rule to the total load. Under the own-load price of eq. 4.4 each appliance
applies the same rule to the others' load plus its own demand.

Arrays run over the periods that remain. Leading axes, if any, are independent negotiations.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from protocol.common.arrays import Floats
from protocol.load_price import LoadPrice


class UpdateRule(StrEnum):
    """The three ways to update the prices. Each value is the number of its equation."""

    AVERAGE_PRICE = "4.7"
    LOAD_CHANGE = "4.8"
    AVERAGE_LOAD = "4.9"


@dataclass(frozen=True)
class PriceBelief:
    """A guess at the equilibrium prices, and the load that the next update starts from.

    Attributes:
        price_per_kwh: The guessed prices per kWh, by period.
        load_kwh: The last load in kWh, by period. Under eq. 4.9 it is the running mean of the
            loads.
        updates: How many updates have been made. The next one has the step 1 / (updates + 1).
    """

    price_per_kwh: Floats
    load_kwh: Floats
    updates: int = 0


@dataclass(frozen=True)
class Broadcast:
    """All that an appliance needs from the utility to answer one iteration.

    Attributes:
        period: The period that is being negotiated, counted from 0.
        iteration: The count of iterations, from 0 in each period.
        rule: The rule by which both sides update their prices.
        tariff: The price as a function of the load, from `period` on.
        price_per_kwh: The utility's prices per kWh, from `period` on.
        expected_load_kwh: The sum of the last answers in kWh, from `period` on.
    """

    period: int
    iteration: int
    rule: UpdateRule
    tariff: LoadPrice
    price_per_kwh: Floats
    expected_load_kwh: Floats


def average_price(price: Floats, realised_price: Floats, step: float) -> Floats:
    """Return prices per kWh that have moved towards those that the plans bring about (eq. 4.7).

    Args:
        price: The present prices per kWh, by period.
        realised_price: The tariff's prices per kWh at the planned load.
        step: The share of the way to move, from 0 to 1.
    """
    return (1 - step) * price + step * realised_price


def follow_load_change(
    price: Floats, load_kwh: Floats, previous_kwh: Floats, step: Floats | float
) -> Floats:
    """Return prices per kWh that have moved in proportion to the change in load (eq. 4.8).

    Args:
        price: The present prices per kWh, by period.
        load_kwh: The latest expected load in kWh, by period.
        previous_kwh: The expected load of the iteration before, in kWh.
        step: The change of the price per kWh for each kWh of change in the load.
    """
    return price + step * (load_kwh - previous_kwh)


def average_load(load_kwh: Floats, previous_kwh: Floats, step: float) -> Floats:
    """Return the averaged load in kWh, which eq. 4.9 then prices.

    Args:
        load_kwh: The latest expected load in kWh, by period.
        previous_kwh: The average so far, in kWh.
        step: The weight of the latest load, from 0 to 1.
    """
    return (1 - step) * previous_kwh + step * load_kwh


def first_belief(tariff: LoadPrice, load_kwh: float) -> PriceBelief:
    """Return the belief that a negotiation starts from: the prices at one steady load.

    Args:
        tariff: The price as a function of the load, for the periods that remain.
        load_kwh: The load that is assumed in every period, in kWh.
    """
    return PriceBelief(tariff.at(load_kwh), np.full(tariff.periods, load_kwh))


def updated_belief(
    belief: PriceBelief, tariff: LoadPrice, load_kwh: Floats, rule: UpdateRule
) -> PriceBelief:
    """Return the belief after one update by eq. 4.7, 4.8 or 4.9. The k-th has the step 1/k.

    The step of eq. 4.8 is a price per load, so 1/k is scaled by the tariff's slope between the two
    loads. Eq. 4.9 averages with the running mean of the loads. As printed it uses the last load
    alone, and then a shrinking step would damp nothing.

    Args:
        belief: The belief before the update.
        tariff: The price as a function of the load, for the periods that remain.
        load_kwh: The latest expected load in kWh, by period.
        rule: Which of the three equations to apply.
    """
    updates = belief.updates + 1
    step = 1 / updates
    if rule == UpdateRule.AVERAGE_PRICE:
        price = average_price(belief.price_per_kwh, tariff.at(load_kwh), step)
    elif rule == UpdateRule.LOAD_CHANGE:
        slope = _slope_between(tariff, load_kwh, belief.load_kwh)
        price = follow_load_change(belief.price_per_kwh, load_kwh, belief.load_kwh, step * slope)
    else:
        load_kwh = average_load(load_kwh, belief.load_kwh, step)
        price = tariff.at(load_kwh)
    return PriceBelief(price, load_kwh, updates)


def _slope_between(tariff: LoadPrice, load_kwh: Floats, previous_kwh: Floats) -> Floats:
    change = load_kwh - previous_kwh
    return (tariff.at(load_kwh) - tariff.at(previous_kwh)) / np.where(change == 0, 1, change)
