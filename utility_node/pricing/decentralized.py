"""Liang's decentralized heuristic: "Flexible Demand Management under Time-Varying Prices", ch. 4.

The slots are played in turn. In each, appliances bid for some iterations over the rest of the day,
and the first decision of the last bid is carried out.
"""

from typing import Any

import numpy as np
from pydantic import Field, field_validator

from protocol.common.arrays import Floats
from protocol.load_price import LoadPrice
from protocol.price_belief import UpdateRule
from protocol.settings import Settings
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.methods.expected_load_pricing import Pricing, open_period, revise
from utility_node.pricing.base import PricingRule, Quote, Standing, with_spare_rounds


class DecentralizedOptions(Settings):
    """The keys of `[mechanism]` for `decentralized`."""

    rule: UpdateRule = UpdateRule.AVERAGE_PRICE
    own_load_price: bool = True
    iterations: int = Field(default=10, ge=1, le=400)

    @field_validator("rule", mode="before")
    @classmethod
    def _as_text(cls, rule: Any) -> Any:
        return str(rule) if isinstance(rule, float) else rule


class DecentralizedPricing(PricingRule):
    """The paper's price P(z) is the supply's average cost, so that all bills add up to the cost."""

    Options = DecentralizedOptions

    def __init__(self, supply: Supply, homes: int, options: DecentralizedOptions) -> None:
        super().__init__(supply, homes, options)
        self._tariff = LoadPrice(supply.price_per_kwh, supply.slope / (2 * supply.slot_hours))
        self._pricing: Pricing | None = None
        self._largest_change = 0.0  # of prices, at the last iteration of any slot with a choice

    @classmethod
    def rounds_needed(cls, slots: int, options: DecentralizedOptions) -> int:
        """An opening round, and the iterations of every slot."""
        return with_spare_rounds(1 + slots * options.iterations)

    @property
    def certifies(self) -> bool:
        """A heuristic under uncertainty has no bound."""
        return False

    @property
    def converged_on(self) -> str:
        """That every slot was played, and how still the prices stood."""
        return (
            f"each of the {self._tariff.periods} slots was decided on expected loads, and the last "
            f"update in a slot moved prices by at most {self._largest_change:.3g}"
        )

    def first(self) -> Quote:
        """The opening round only learns the load that does not bid."""
        wholesale = self.supply.price_per_kwh
        return Quote(wholesale, profiles={"wholesale_per_kwh": wholesale})

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Revise the prices for the bids, or go on to the next slot."""
        if self._pricing is None:
            return self._open(0, totals)
        period = self._pricing.broadcast.period
        expected_kwh = self.supply.slot_hours * np.maximum(totals.profile("expected_kw"), 0)
        self._pricing = revise(self._pricing, expected_kwh[period:])
        if totals.numbers.get("undecided", 0) > 0:
            if self._pricing.broadcast.iteration < self.options.iterations:
                return self._quote(self._pricing, totals)
            self._largest_change = max(self._largest_change, self._pricing.price_change)
        return self._open(period + 1, totals) if period + 1 < self._tariff.periods else None

    def final_price_per_kwh(self, posted_per_kwh: Floats, load_kw: Floats) -> Floats:
        """The average cost of the load that came about."""
        return self.supply.average_per_kwh(load_kw)

    def details(self) -> dict[str, Any]:
        """The largest change of price in any slot's last iteration."""
        return {"largest_last_price_change": self._largest_change}

    def _open(self, period: int, totals: Totals) -> Quote:
        base_per_kwh = self.supply.average_per_kwh(totals.profile("other_kw"))
        self._tariff = LoadPrice(base_per_kwh, self._tariff.slope)
        self._pricing = open_period(self._tariff, period, self.options.rule)
        return self._quote(self._pricing, totals)

    def _quote(self, pricing: Pricing, totals: Totals) -> Quote:
        broadcast, past = pricing.broadcast, slice(pricing.broadcast.period)
        expected_kw = broadcast.expected_load_kwh / self.supply.slot_hours
        return Quote(
            np.append(self.supply.average_per_kwh(totals.load_kw)[past], broadcast.price_per_kwh),
            numbers={
                "period": broadcast.period,
                "iteration": broadcast.iteration,
                "rule": float(broadcast.rule),
                "own_load_price": self.options.own_load_price,
            },
            profiles={
                "wholesale_per_kwh": self.supply.price_per_kwh,
                "base_per_kwh": self._tariff.base_per_kwh,
                "slope": self._tariff.slope,
                "expected_kw": np.append(np.zeros(broadcast.period), expected_kw),
            },
        )
