"""OpTar's negotiation mode: Huang et al., "Optimal Smart Grid Tariffs"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from protocol.common.arrays import Floats
from protocol.messages import listed
from protocol.settings import Positive, Settings
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.methods.tariff_adjustment import StepRule, next_tariff, procurement, step_share
from utility_node.pricing.base import PricingRule, Quote, Standing
from utility_node.pricing.bound_prices import MeanPrice
from utility_node.pricing.congestion import CongestionPrice

# Of the way to the price at which procurement would meet the last demand.
_FIRST_STEP = {"diminishing": 1.0, "constant": 0.05}


class OptarOptions(Settings):
    mode: Literal["negotiation", "daily"] = "negotiation"
    gamma: float = Field(default=1, gt=0, le=1)
    step_rule: StepRule = "diminishing"
    step: Positive | None = None  # ε at first, as a price for each kW of mismatch


class Tariff:
    """λ, and the procurement that goes with it (eqs. 9 and 10).

    With a `step` it is the paper's to the letter: it starts at zero, and neither it nor
    procurement is ever negative. Without, the step is in proportion to the slope, which suits any
    size and unit, and both may be negative.
    """

    def __init__(self, supply: Supply, options: OptarOptions) -> None:
        self._options, self._usual_slope, self._updates = options, supply.slope, 0
        self._demand_kw = np.zeros(len(supply.price_per_kwh))
        self.per_kwh = self._demand_kw if options.step else supply.price_per_kwh / options.gamma

    def procured_kw(self, supply: Supply) -> Floats:
        gamma, has_slope = self._options.gamma, supply.slope > 0
        if self._options.step:
            most_kw = supply.limits.highest_kw
            best_kw = procurement(self.per_kwh, supply.price_per_kwh, supply.slope, gamma, most_kw)
            # With no slope and no limit there is no best amount, so it buys twice the need.
            return np.where(np.isfinite(best_kw), best_kw, 2 * self._demand_kw / gamma)
        margin_per_kwh = gamma * self.per_kwh - supply.price_per_kwh
        by_slope_kw = margin_per_kwh / np.where(has_slope, supply.slope, 1)
        return np.where(has_slope, by_slope_kw, self._demand_kw / gamma)

    def adjust(self, demand_kw: Floats, supply: Supply) -> None:
        options, gamma = self._options, self._options.gamma
        self._updates += 1
        share = step_share(options.step_rule, self._updates)
        procured_kw = self.procured_kw(supply)
        if options.step:
            step = share * options.step
            self.per_kwh = next_tariff(self.per_kwh, demand_kw, procured_kw, gamma, step)
        else:
            steps = share * _FIRST_STEP[options.step_rule] * self._usual_slope / gamma**2
            self.per_kwh = self.per_kwh + steps * (demand_kw - gamma * procured_kw)
        self._demand_kw = demand_kw


class OptarPricing(PricingRule):
    """Each price moves by a step times demand less γ times procurement.

    With γ under 1 it solves problem 5, which buys a reserve, and so has no certificate for ours.
    """

    Options = OptarOptions

    def __init__(self, supply: Supply, homes: int, options: OptarOptions) -> None:
        super().__init__(supply, homes, options)
        self._tariff = Tariff(supply, options)
        self._congestion = CongestionPrice(supply.limits, price_spread(supply.price_per_kwh))
        self._mean_price = MeanPrice(supply)

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[PricingRule]:
        from utility_node.pricing.optar_daily import DailyOptarPricing

        return DailyOptarPricing if options.get("mode") == "daily" else cls

    @property
    def certifies(self) -> bool:
        return bool(self.options.gamma == 1)

    @property
    def converged_on(self) -> str | None:
        return f"demand is {self.options.gamma:g} of procurement, and no home would gain by moving"

    def first(self) -> Quote:
        return Quote(
            self._tariff.per_kwh + self._congestion.posted_per_kwh,
            numbers={} if self.certifies else {"regret": 1},
            supply_kw=self.options.gamma * self._tariff.procured_kw(self.supply),
        )

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        relaxed_kw = totals.load_kw + totals.profile("relaxed_kw")
        if not self.certifies and self._is_solved(totals, relaxed_kw, standing):
            return None
        self._tariff.adjust(totals.load_kw + totals.profile("latest_kw"), self.supply)
        if not self.options.step:  # else the limit caps procurement, as in the paper
            self._congestion.update(relaxed_kw)
        quote = self.first()
        guess_per_kwh = self._mean_price.after(quote.price_per_kwh, standing)
        return replace(quote, bound_price_per_kwh=guess_per_kwh)

    def details(self) -> dict[str, Any]:
        return {"procured_kw": listed(self._tariff.procured_kw(self.supply))}

    def _is_solved(self, totals: Totals, load_kw: Floats, standing: Standing) -> bool:
        """By the duality gap of problem 5: the homes' regret, and the utility's."""
        supply, gamma = self.supply, float(self.options.gamma)

        def loss(procured_kw: Floats) -> float:
            worth = supply.slot_hours * gamma * float(self._tariff.per_kwh @ procured_kw)
            return supply.cost(procured_kw) - worth

        own_regret = abs(loss(load_kw / gamma) - loss(self._tariff.procured_kw(supply)))
        regret = own_regret + totals.numbers.get("regret", 0)
        is_within_limits = not (supply.limits.excess_kw(totals.load_kw).any() or totals.overloads)
        return is_within_limits and regret <= standing.gap_target * standing.scale
