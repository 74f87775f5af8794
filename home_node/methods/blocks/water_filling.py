"""Block scheduling under a linear price (Li et al., section III)."""

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.blocks.groups import Allocation, checked_loads, groups
from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats


def water_level(floors: Floats, energy: float) -> float:
    """Return the water level w at which Σ max(0, w - floor) equals the energy (eq. 4).

    Args:
        floors: The inflexible energy of each cell, in any one unit.
        energy: The flexible energy to pour in, in the same unit.
    """
    ranked = np.sort(floors, axis=None)
    return float(((energy + ranked.cumsum()) / np.arange(1, len(ranked) + 1)).min())


def water_fill(
    inflexible: ArrayLike, flexible: ArrayLike, *, group_size: int | None = 1, scale: float = 1
) -> Allocation:
    """Return the allocation that minimises K Σ (load)², by water-filling in each group (eq. 3).

    Groups of 1 solve the distributed problem (eq. 5), which is read with the customer's own
    flexible total. One group of all solves the centralized problem (eq. 1).

    Args:
        inflexible: The energy that cannot move, by [customer, interval], in any one unit.
        flexible: Each customer's flexible energy in the same unit, as a total or by interval.
        group_size: How many consecutive customers pool their flexible energy; None pools all.
        scale: The factor K, in money per squared unit of energy.
    """
    fixed, requested = checked_loads(inflexible, flexible)
    placed = np.zeros_like(fixed)
    for group in groups(len(fixed), group_size):
        level = water_level(fixed[group], requested[group].sum())
        placed[group] = np.maximum(level - fixed[group], 0)
    cost = numbers("scale", scale, (), least=0) * np.square(fixed + placed).sum()
    return Allocation(placed, float(cost), requested)


def price_of_anarchy(inflexible: ArrayLike, flexible: ArrayLike, group_size: int = 1) -> float:
    """Return how far the groups' cost lies above the central one, as a share (section III-B).

    It is sure to fall only when groups merge, not whenever their size grows.

    Args:
        inflexible: The energy that cannot move, by [customer, interval], in any one unit.
        flexible: Each customer's flexible energy in the same unit, as a total or by interval.
        group_size: How many consecutive customers pool their flexible energy.
    """
    central = water_fill(inflexible, flexible, group_size=None).cost
    apart = water_fill(inflexible, flexible, group_size=group_size).cost
    return (apart - central) / central if central else 0.0
