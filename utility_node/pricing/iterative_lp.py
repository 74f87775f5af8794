"""Kanakakis et al., "An Iterative Price-Based Approach for Optimal Demand-Response"."""

from protocol.settings import Settings
from utility_node.pricing.base import PricingRule, Quote, Standing
from utility_node.pricing.congestion import CongestionPrice
from utility_node.supply import Supply, price_spread
from utility_node.totals import Totals


class IterativeLpPricing(PricingRule):
    """Each price is the marginal cost of the reported load."""

    def __init__(self, supply: Supply, homes: int, options: Settings) -> None:
        super().__init__(supply, homes, options)
        self._congestion = CongestionPrice(supply.limits, price_spread(supply.price_per_kwh))

    def first(self) -> Quote:
        return Quote(self.supply.price_per_kwh)

    def next(self, totals: Totals, standing: Standing) -> Quote:
        self._congestion.update(totals.load_kw)
        gain = 0.25 if totals.round <= 100 else 0.03
        return Quote(
            self.supply.marginal_per_kwh(totals.load_kw) + self._congestion.posted_per_kwh,
            numbers={"step": gain / totals.round**0.5},
        )
