"""The utility's half of OpTar: Huang et al., "Optimal Smart Grid Tariffs", sections III and IV.

The cost of procuring q is base * q + slope * q**2 / 2, so the paper's b is half the slope.
"""

from typing import Literal

import numpy as np

from protocol.common.arrays import Floats

StepRule = Literal["diminishing", "constant"]


def procurement(
    tariff: Floats, base: Floats, slope: Floats | float, gamma: float, most: Floats | float = np.inf
) -> Floats:
    """Return the energy q to procure in each slot, whose marginal cost is γλ (eq. 9).

    The paper's eqs. 11 and 12 hold only for γ = 1.

    Args:
        tariff: The tariff λ of each slot, in money per unit of energy.
        base: The marginal cost at no procurement, in money per unit of energy.
        slope: The rise of the marginal cost for each unit of energy.
        gamma: The ratio γ of demand to procurement that the utility aims at.
        most: The most energy that can be procured in a slot.
    """
    margin = gamma * tariff - base
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.where(margin > 0, margin / slope, 0.0), 0, most)


def next_tariff(
    tariff: Floats, demand: Floats, procured: Floats, gamma: float, step: Floats | float
) -> Floats:
    """Return the tariff after one projected subgradient step on the dual problem (eq. 10).

    The paper's dagger is the positive part, so a tariff is never negative.

    Args:
        tariff: The tariff λ of each slot, in money per unit of energy.
        demand: The users' total demand in each slot, in units of energy.
        procured: The energy q that was procured for each slot, in the same unit.
        gamma: The ratio γ of demand to procurement that the utility aims at.
        step: The step ε: the change of the tariff for each unit of excess demand.
    """
    return np.maximum(tariff + step * (demand - gamma * procured), 0)


def step_share(rule: StepRule, iteration: int) -> float:
    """Return the k-th step as a share of the first, ε_k / ε_1.

    Args:
        rule: "diminishing" gives 2 / (k + 1), for Theorem 1. "constant" gives 1, for Theorem 2.
        iteration: The count k, from 1.
    """
    return 1.0 if rule == "constant" else 2 / (iteration + 1)


def settlement(
    demand: Floats, procured: Floats, short_price: Floats | float, spare_price: Floats | float
) -> float:
    """Return the cost of one day's mismatch between demand and procurement (eq. 19).

    Spare energy is sold, so the cost may be negative.

    Args:
        demand: The users' total demand in each slot, in units of energy.
        procured: The energy q that was procured for each slot, in the same unit.
        short_price: The price at which missing energy is bought, in money per unit of energy.
        spare_price: The price at which spare energy is sold, in the same unit.
    """
    short = demand - procured
    return float(np.sum(np.where(short > 0, short_price, spare_price) * short))
