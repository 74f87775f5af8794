"""OpTar's negotiation mode: Huang et al., "Optimal Smart Grid Tariffs"."""

import numpy as np

from protocol.settings import Settings
from utility_node.pricing.base import PricingRule, Quote, Standing
from utility_node.pricing.congestion import CongestionPrice
from utility_node.supply import Supply, price_spread
from utility_node.totals import Totals


class OptarPricing(PricingRule):
    """Each price moves by a step times demand less procurement (eq. 10)."""

    def __init__(self, supply: Supply, homes: int, options: Settings) -> None:
        super().__init__(supply, homes, options)
        self._price_per_kwh = supply.price_per_kwh
        self._congestion = CongestionPrice(supply.limits, price_spread(supply.price_per_kwh))

    def first(self) -> Quote:
        return Quote(self._price_per_kwh)

    def next(self, totals: Totals, standing: Standing) -> Quote:
        demand_kw = totals.load_kw + totals.profile("latest_kw")
        shortfall = self.supply.marginal_per_kwh(demand_kw) - self._price_per_kwh
        self._price_per_kwh = self._price_per_kwh + 2 / (totals.round + 1) * shortfall
        self._congestion.update(totals.load_kw + totals.profile("relaxed_kw"))
        return Quote(np.add(self._price_per_kwh, self._congestion.posted_per_kwh))
