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
    AVERAGE_PRICE = "4.7"
    LOAD_CHANGE = "4.8"
    AVERAGE_LOAD = "4.9"


@dataclass(frozen=True)
class PriceBelief:
    """A guess at the equilibrium prices, and the load that the next update starts from."""

    price_per_kwh: Floats
    load_kwh: Floats
    updates: int = 0


@dataclass(frozen=True)
class Broadcast:
    """All that an appliance needs from the utility to answer one iteration."""

    period: int
    iteration: int  # from 0 in each period
    rule: UpdateRule
    tariff: LoadPrice  # from `period` on
    price_per_kwh: Floats
    expected_load_kwh: Floats  # the sum of the last answers


def average_price(price: Floats, realised_price: Floats, step: float) -> Floats:
    """Eq. 4.7: move the price a share of the way to the one that the plans would bring about."""
    return (1 - step) * price + step * realised_price


def follow_load_change(
    price: Floats, load_kwh: Floats, previous_kwh: Floats, step: Floats | float
) -> Floats:
    """Eq. 4.8: move the price in proportion to the change in load."""
    return price + step * (load_kwh - previous_kwh)


def average_load(load_kwh: Floats, previous_kwh: Floats, step: float) -> Floats:
    """The load that eq. 4.9 prices."""
    return (1 - step) * previous_kwh + step * load_kwh


def first_belief(tariff: LoadPrice, load_kwh: float) -> PriceBelief:
    return PriceBelief(tariff.at(load_kwh), np.full(tariff.periods, load_kwh))


def updated_belief(
    belief: PriceBelief, tariff: LoadPrice, load_kwh: Floats, rule: UpdateRule
) -> PriceBelief:
    """Apply eq. 4.7, 4.8 or 4.9 with step 1/k at the k-th update.

    The step of eq. 4.8 is a price per load, so 1/k is scaled by the tariff's slope between the
    two loads. Eq. 4.9 averages with the running mean of the loads: with the last load alone, as
    printed, a shrinking step would damp nothing.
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
