"""Block scheduling of discrete units under threshold pricing (Li et al., section IV).

Loads and thresholds are counted in units of Δl. The n-th unit above a threshold costs P0 + n ΔP.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.blocks.groups import Allocation, checked_loads, groups
from protocol.common.argument_checks import counts, numbers
from protocol.common.arrays import Floats, Ints

MAX_UNITS = 10**12


@dataclass(frozen=True)
class ThresholdTariff:
    threshold_units: ArrayLike  # one number, one for each interval, or one for each cell
    base_price: float = 1  # P0
    price_step: float = 1  # ΔP
    unit: float = 1  # Δl

    def __post_init__(self) -> None:
        numbers("base_price", self.base_price, ())
        numbers("price_step and unit", [self.price_step, self.unit], least=0)

    def heights(self, units: Floats) -> Ints:
        """M - M̃: how far each cell stands above its threshold."""
        thresholds = counts("threshold_units", self.threshold_units, units.shape, most=MAX_UNITS)
        return counts("the loads", units, least=-MAX_UNITS, most=MAX_UNITS) - thresholds

    def cost(self, units: Floats) -> float:
        """Section IV-A's C_total."""
        above = np.maximum(self.heights(units), 0).astype(float)
        steps = (above * (above + 1) / 2).sum()
        return float(self.unit * (self.base_price * units.sum() + self.price_step * steps))


def place_units(
    inflexible: ArrayLike,
    flexible: ArrayLike,
    tariff: ThresholdTariff,
    *,
    group_size: int | None = 1,
) -> Allocation:
    """Section IV-B: each unit goes where M - M̃ is least; of equals, to the first cell."""
    fixed, requested = checked_loads(inflexible, flexible)
    units, heights = counts("flexible", requested, most=MAX_UNITS), tariff.heights(fixed)
    placed = np.zeros_like(fixed)
    for group in groups(len(fixed), group_size):
        placed[group] = _fill(heights[group], int(units[group].sum()))
    return Allocation(placed, tariff.cost(fixed + placed), requested)


def is_optimal(inflexible: ArrayLike, placed: ArrayLike, tariff: ThresholdTariff) -> bool:
    """Proposition 1 for one group, on price levels: no flexible unit has a cheaper vacancy.

    As printed, on raw heights, the condition is neither necessary nor sufficient.
    """
    fixed = np.atleast_2d(numbers("inflexible", inflexible))
    flexible = numbers("placed", placed, fixed.shape, least=0)
    heights = tariff.heights(fixed + flexible)
    return bool(heights[flexible > 0].max(initial=0) <= max(int(heights.min()) + 1, 0))


def _fill(heights: Ints, units: int) -> Ints:
    ranked = np.sort(heights, axis=None)
    level = ((units + ranked.cumsum()) // np.arange(1, len(ranked) + 1)).min()
    placed: Ints = np.maximum(level - heights, 0)
    placed.flat[np.flatnonzero(heights <= level)[: units - placed.sum()]] += 1
    return placed
