"""OpTar's daily-adjustment mode (Huang et al., section IV-B). Each round is a day."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from protocol.common.arrays import Floats
from protocol.messages import listed
from protocol.settings import Positive, Share
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.methods.tariff_adjustment import StepRule, settlement
from utility_node.pricing.base import PricingRule, Quote, Standing, with_spare_rounds
from utility_node.pricing.optar import OptarOptions, Tariff

_SETTLED_SHARE = 0.05


class DailyOptions(OptarOptions):
    gamma: float = Field(default=0.9, gt=0, le=1)
    step_rule: StepRule = "constant"
    days: int = Field(default=200, ge=2, le=100_000)
    slope_factors: list[Positive] = Field(default=[0.8, 1.2], min_length=1, max_length=100)
    switch_chance: Share = 0.1  # that the supply moves on to the next factor overnight
    short_per_kwh: Positive | None = None  # α; by default, the slot's tariff
    resale_share: Share = 0.9  # θ


class DailyOptarPricing(PricingRule):
    """It posts a tariff and procures, reads the meters' total, settles, and adjusts."""

    Options = DailyOptions
    simulates_time = True

    def __init__(self, supply: Supply, homes: int, options: DailyOptions) -> None:
        super().__init__(supply, homes, options)
        self._tariff = Tariff(supply, options)
        self._condition = 0
        self._today, self._procured_kw = supply, np.zeros(len(supply.price_per_kwh))
        self._costs: list[tuple[float, float]] = []  # of procurement and of the settlement
        # Sums over the second half of the days, of the size of demand and of its mismatch.
        self._demand_kw, self._unmet_kw = np.zeros((2, len(supply.price_per_kwh)))

    @classmethod
    def rounds_needed(cls, slots: int, options: DailyOptions) -> int:
        return with_spare_rounds(options.days)

    @property
    def certifies(self) -> bool:
        return False

    @property
    def converged_on(self) -> str | None:
        if self._mismatch > _SETTLED_SHARE:
            return None
        return f"the tariff has settled: {self._mismatch_in_words}"

    @property
    def gave_up_because(self) -> str:
        return f"the tariff is still drifting: {self._mismatch_in_words}; give it more days"

    def first(self) -> Quote:
        factors = self.options.slope_factors
        self._condition += self.rng.random() < self.options.switch_chance
        slope = self.supply.slope * factors[self._condition % len(factors)]
        self._today = replace(self.supply, slope=slope)
        self._procured_kw = self._tariff.procured_kw(self._today)
        day = {"day": len(self._costs) + 1}
        return Quote(self._tariff.per_kwh, numbers=day, supply_kw=self._procured_kw, metered=True)

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        self._settle(totals.load_kw)
        if len(self._costs) >= self.options.days:
            return None
        self._tariff.adjust(totals.load_kw, self._today)
        return self.first()

    def details(self) -> dict[str, Any]:
        procurement_costs, settlements = np.reshape(self._costs, (-1, 2)).T
        days = max(len(self._costs), 1)
        return {
            "days": len(self._costs),
            "mean_procurement_cost": procurement_costs.sum() / days,
            "mean_settlement": settlements.sum() / days,
            "procured_kw": listed(self._procured_kw),
            "procurement_costs": listed(procurement_costs),
            "settlements": listed(settlements),
        }

    def _settle(self, demand_kw: Floats) -> None:
        options, procured_kw = self.options, self._procured_kw
        short = self.supply.slot_hours * (options.short_per_kwh or self._tariff.per_kwh)
        paid = settlement(demand_kw, procured_kw, short, options.resale_share * short)
        self._costs.append((self._today.cost(procured_kw), paid))
        if len(self._costs) > options.days // 2:
            self._demand_kw += np.abs(demand_kw)
            self._unmet_kw += demand_kw - options.gamma * procured_kw

    @property
    def _mismatch(self) -> float:
        return float(np.abs(self._unmet_kw).sum() / max(self._demand_kw.sum(), 1e-9))

    @property
    def _mismatch_in_words(self) -> str:
        return (
            f"over the last {self.options.days - self.options.days // 2} days, mean demand was "
            f"{self._mismatch:.1%} off {self.options.gamma:g} times procurement"
        )
