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
    """A price that rises by a step with each unit of load above a threshold.

    Attributes:
        threshold_units: The threshold M̃ in units of Δl; one number, one for each interval, or one
            for each [customer, interval].
        base_price: The price P0 up to the threshold, in money per unit of energy.
        price_step: The rise ΔP of that price with each unit above the threshold.
        unit: The energy Δl of one unit.
    """

    threshold_units: ArrayLike
    base_price: float = 1
    price_step: float = 1
    unit: float = 1

    def __post_init__(self) -> None:
        numbers("base_price", self.base_price, ())
        numbers("price_step and unit", [self.price_step, self.unit], least=0)

    def heights(self, units: Floats) -> Ints:
        """Return M - M̃: how many units each cell stands above its threshold.

        Args:
            units: The load M in whole units of Δl, by [customer, interval].
        """
        thresholds = counts("threshold_units", self.threshold_units, units.shape, most=MAX_UNITS)
        return counts("the loads", units, least=-MAX_UNITS, most=MAX_UNITS) - thresholds

    def cost(self, units: Floats) -> float:
        """Return what all customers pay together: C_total of section IV-A.

        Args:
            units: The load M in whole units of Δl, by [customer, interval].
        """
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
    """Return the allocation, in units of Δl, of the greedy rule of section IV-B.

    Each unit goes to the cell of its group where M - M̃ is least. Of equal cells, the first gets
    it.

    Args:
        inflexible: The load that cannot move, in whole units of Δl, by [customer, interval].
        flexible: Each customer's flexible load in whole units, as a total or by interval.
        tariff: The thresholds and the prices.
        group_size: How many consecutive customers pool their flexible energy; None pools all.
    """
    fixed, requested = checked_loads(inflexible, flexible)
    units, heights = counts("flexible", requested, most=MAX_UNITS), tariff.heights(fixed)
    placed = np.zeros_like(fixed)
    for group in groups(len(fixed), group_size):
        placed[group] = _fill(heights[group], int(units[group].sum()))
    return Allocation(placed, tariff.cost(fixed + placed), requested)


def is_optimal(inflexible: ArrayLike, placed: ArrayLike, tariff: ThresholdTariff) -> bool:
    """Return whether no flexible unit of one group could move to a cheaper cell (Proposition 1).

    The test is on price levels. As printed, on raw heights, the condition is neither necessary nor
    sufficient.

    Args:
        inflexible: The load that cannot move, in whole units of Δl, by [customer, interval].
        placed: The flexible load in whole units, by [customer, interval].
        tariff: The thresholds and the prices.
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
