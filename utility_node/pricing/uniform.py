"""One price for all slots: the baseline of Huang et al., "Optimal Smart Grid Tariffs"."""

import math

import numpy as np

from protocol.common.arrays import Floats
from protocol.settings import Settings
from utility_node.market.totals import Totals
from utility_node.pricing.base import PricingRule, Quote, Standing


class UniformOptions(Settings):
    """The keys of `[mechanism]` for `uniform`."""

    price_per_kwh: float | None = None


class UniformPricing(PricingRule):
    """Posts the given price, or else seeks the mean marginal cost of the load that it draws."""

    Options = UniformOptions
    _price_per_kwh = 0.0
    _rounds = 0

    def first(self) -> Quote:
        """The given price, or the mean wholesale price."""
        given = self.options.price_per_kwh
        self._price_per_kwh = float(self.supply.price_per_kwh.mean()) if given is None else given
        return self._quote(self.supply.price_per_kwh)

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Move towards the mean marginal cost, until the price stands still."""
        self._rounds += 1
        last = self._price_per_kwh
        if self.options.price_per_kwh is None:
            marginal = float(self.supply.marginal_per_kwh(totals.load_kw).mean())
            self._price_per_kwh += (marginal - last) / self._rounds
        if self._rounds > 1 and math.isclose(self._price_per_kwh, last, rel_tol=1e-3):
            return None
        # The bound needs a guess at the optimal prices, and optimal loads are nearly flat.
        return self._quote(self.supply.marginal_per_kwh(np.full(1, totals.load_kw.mean())))

    def _quote(self, bound_price_per_kwh: Floats) -> Quote:
        return Quote(np.full(len(bound_price_per_kwh), self._price_per_kwh), bound_price_per_kwh)
