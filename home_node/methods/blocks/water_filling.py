"""Block scheduling under a linear price (Li et al., section III)."""

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.blocks.groups import Allocation, checked_loads, groups
from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats


def water_level(floors: Floats, energy: float) -> float:
    """Eq. 4: the w at which Σ max(0, w - floor) is the energy."""
    ranked = np.sort(floors, axis=None)
    return float(((energy + ranked.cumsum()) / np.arange(1, len(ranked) + 1)).min())


def water_fill(
    inflexible: ArrayLike, flexible: ArrayLike, *, group_size: int | None = 1, scale: float = 1
) -> Allocation:
    """Eq. 3 within each group, which minimises K Σ (load)²: eq. 5 for a size of 1, eq. 1 for None.

    Eq. 5 is read with the customer's own flexible total.
    """
    fixed, requested = checked_loads(inflexible, flexible)
    placed = np.zeros_like(fixed)
    for group in groups(len(fixed), group_size):
        level = water_level(fixed[group], requested[group].sum())
        placed[group] = np.maximum(level - fixed[group], 0)
    cost = numbers("scale", scale, (), least=0) * np.square(fixed + placed).sum()
    return Allocation(placed, float(cost), requested)


def price_of_anarchy(inflexible: ArrayLike, flexible: ArrayLike, group_size: int = 1) -> float:
    """Section III-B: the groups' cost above the central one, as a share of that.

    It is sure to fall only when groups merge, not whenever their size grows.
    """
    central = water_fill(inflexible, flexible, group_size=None).cost
    apart = water_fill(inflexible, flexible, group_size=group_size).cost
    return (apart - central) / central if central else 0.0
