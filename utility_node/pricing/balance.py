"""The price step of proximal exchange, for the utility and for a transformer alike."""

import numpy as np

from protocol.arrays import Floats
from utility_node.supply import Supply

# A slot that stays outside its limit has no home at the margin, so its price may move faster
# than the theory's safe step. The licence runs out, which keeps the proof of convergence.
_GAIN_GROWTH, _MOST_GAIN, _GAIN_ROUNDS = 1.5, 4.0, 40
_MOST_MARGIN = 0.002


class Balance:
    """Moves a price until demand meets a supply that keeps within its limits."""

    def __init__(self, supply: Supply, price_per_kwh: Floats) -> None:
        self._supply = supply
        self.price_per_kwh = price_per_kwh
        self.posted_per_kwh = price_per_kwh  # runs one step ahead, which damps the exchange
        self.congestion_per_kwh = np.zeros(len(price_per_kwh))
        self.supply_kw = np.zeros(len(price_per_kwh))
        self.residual = 0.0  # in money, like the homes' `movement`, so that the two compare
        self.most_margin = _MOST_MARGIN
        self._gain = np.ones(len(price_per_kwh))
        self._imbalance_kw = np.zeros(len(price_per_kwh))
        self._steps = 0

    def step(self, load_kw: Floats, price_per_kwh_kw: float, margin_budget: float) -> None:
        """Take one step of the given size.

        Demand nears a limit from both sides, so the aim is a little inside it: as far as
        `margin_budget` of money pays for.
        """
        supply = self._supply
        worth = supply.slot_hours * float(np.abs(self.congestion_per_kwh).sum())
        margin_kw = self.most_margin * float(np.abs(load_kw).max())
        limits = supply.limits.narrowed(min(margin_kw, margin_budget / worth if worth else np.inf))

        def wanted_kw(size: float | Floats) -> Floats:
            offer = self.price_per_kwh + size * load_kw - supply.price_per_kwh
            return offer / (supply.slope + size)

        self._adapt_gain(load_kw, load_kw - limits.clip(wanted_kw(price_per_kwh_kw)))
        size = price_per_kwh_kw * self._gain
        unlimited_kw = wanted_kw(size)
        self.supply_kw = limits.clip(unlimited_kw)
        self.congestion_per_kwh = (supply.slope + size) * (unlimited_kw - self.supply_kw)
        price_per_kwh = supply.marginal_per_kwh(self.supply_kw) + self.congestion_per_kwh
        change = price_per_kwh - self.price_per_kwh
        self.residual = supply.slot_hours * float((change**2 / size).sum())
        self.price_per_kwh, self.posted_per_kwh = price_per_kwh, price_per_kwh + change

    def _adapt_gain(self, load_kw: Floats, imbalance_kw: Floats) -> None:
        self._steps += 1
        at_limit = (self.congestion_per_kwh != 0) | (self._supply.limits.excess_kw(load_kw) != 0)
        stuck = at_limit & (imbalance_kw * self._imbalance_kw > 0.6 * self._imbalance_kw**2)
        most = 1 + (_MOST_GAIN - 1) * min(1.0, (_GAIN_ROUNDS / self._steps) ** 2)
        gain = np.where(stuck, self._gain * _GAIN_GROWTH, self._gain / _GAIN_GROWTH**2)
        self._gain, self._imbalance_kw = np.clip(gain, 1, most), imbalance_kw
