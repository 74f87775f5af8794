"""Kanakakis et al., "An Iterative Price-Based Approach for Optimal Demand-Response"."""

from pydantic import Field

from protocol import signals
from protocol.settings import Settings, Share
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.methods.marginal_pricing import step_size
from utility_node.pricing.base import PricingRule, Quote, Standing
from utility_node.pricing.bound_prices import MeanPrice
from utility_node.pricing.congestion import CongestionPrice


class IterativeLpOptions(Settings):
    """The keys of `[mechanism]` for `iterative-lp`."""

    gain: Share = 0.25  # g
    later_gain: Share = 0.03
    early_rounds: int = Field(default=100, ge=0)


class IterativeLpPricing(PricingRule):
    """Each price is the marginal cost of the reported load."""

    Options = IterativeLpOptions

    def __init__(self, supply: Supply, homes: int, options: IterativeLpOptions) -> None:
        super().__init__(supply, homes, options)
        self._congestion = CongestionPrice(supply.limits, price_spread(supply.price_per_kwh))
        self._mean_price = MeanPrice(supply)

    def first(self) -> Quote:
        """The wholesale price."""
        return Quote(self.supply.price_per_kwh)

    def next(self, totals: Totals, standing: Standing) -> Quote:
        """The marginal cost plus the price of the limits, and the step for the homes to take."""
        self._congestion.update(totals.load_kw)
        options = self.options
        step = step_size(totals.round, options.gain, options.later_gain, options.early_rounds)
        price_per_kwh = self.supply.marginal_per_kwh(totals.load_kw)
        price_per_kwh += self._congestion.posted_per_kwh
        return Quote(
            price_per_kwh, self._mean_price.after(price_per_kwh, standing), {signals.STEP: step}
        )
