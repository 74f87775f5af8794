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
    """Eq. 9: the q in [0, most] whose marginal cost is γλ. Eqs. 11 and 12 hold only for γ = 1."""
    margin = gamma * tariff - base
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.where(margin > 0, margin / slope, 0.0), 0, most)


def next_tariff(
    tariff: Floats, demand: Floats, procured: Floats, gamma: float, step: Floats | float
) -> Floats:
    """Eq. 10, whose dagger is the positive part."""
    return np.maximum(tariff + step * (demand - gamma * procured), 0)


def step_share(rule: StepRule, iteration: int) -> float:
    """ε_k over ε_1, for k from 1: Theorem 1's diminishing rule, or Theorem 2's constant one."""
    return 1.0 if rule == "constant" else 2 / (iteration + 1)


def settlement(
    demand: Floats, procured: Floats, short_price: Floats | float, spare_price: Floats | float
) -> float:
    """Eq. 19: what one day's mismatch costs. Spare power is sold, so it may be negative."""
    short = demand - procured
    return float(np.sum(np.where(short > 0, short_price, spare_price) * short))
