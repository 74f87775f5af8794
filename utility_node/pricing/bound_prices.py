"""Better guesses at the optimal prices than the posted ones. Any guess gives a valid bound."""

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.supply import Supply
from utility_node.pricing.base import Standing

_SHARE_OF_GAP = 0.1


def levelled(price_per_kwh: Floats, slope: Floats, slot_hours: float, standing: Standing) -> Floats:
    """Merge nearly equal prices, while that costs the utility's term a small share of the gap.

    Devices that are spread over several slots make their optimal prices equal. Any difference
    lowers the homes' terms in proportion, while the utility's falls only with its square.
    """
    slots = np.flatnonzero(slope > 0)
    slots = slots[np.argsort(price_per_kwh[slots], kind="stable")]
    levels, weights = price_per_kwh[slots], slot_hours / 2 / slope[slots]
    counts = np.ones(len(slots), dtype=int)
    budget = _SHARE_OF_GAP * standing.gap_target * standing.scale
    while len(levels) > 1:
        losses = np.diff(levels) ** 2 / (1 / weights[1:] + 1 / weights[:-1])
        first = int(losses.argmin())
        if (budget := budget - losses[first]) < 0:
            break
        pair = slice(first, first + 2)
        levels[first] = levels[pair] @ weights[pair] / weights[pair].sum()
        weights[first], counts[first] = weights[pair].sum(), counts[pair].sum()
        levels, weights = np.delete(levels, first + 1), np.delete(weights, first + 1)
        counts = np.delete(counts, first + 1)
    merged_per_kwh = price_per_kwh.copy()
    merged_per_kwh[slots] = np.repeat(levels, counts)
    return merged_per_kwh


class MeanPrice:
    """A running mean of the posted prices.

    As linear devices jump between slots, prices circle the optimum, and their mean nears it.
    """

    def __init__(self, supply: Supply) -> None:
        self._supply, self._mean_per_kwh, self._count = supply, supply.price_per_kwh, 0

    def after(self, price_per_kwh: Floats, standing: Standing) -> Floats:
        """Add this round's prices, and return the prices at which to take the bound."""
        self._count += 1
        weight = 5 / (self._count + 4)  # the early prices are soon forgotten
        self._mean_per_kwh = self._mean_per_kwh + weight * (price_per_kwh - self._mean_per_kwh)
        return levelled(self._mean_per_kwh, self._supply.slope, self._supply.slot_hours, standing)
