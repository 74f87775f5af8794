"""OpTar's two modes: Huang et al., "Optimal Smart Grid Tariffs".

In negotiation mode the rounds precede the day. In daily adjustment (section IV-B) each round is a
day.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import listed
from protocol.settings import Positive, Settings, Share
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.methods.tariff_adjustment import (
    StepRule,
    next_tariff,
    procurement,
    settlement,
    step_share,
)
from utility_node.pricing.base import PricingRule, Quote, Standing, with_spare_rounds
from utility_node.pricing.bound_prices import MeanPrice
from utility_node.pricing.congestion import CongestionPrice

# Of the way to the price at which procurement would meet the last demand.
_FIRST_STEP = {"diminishing": 1.0, "constant": 0.05}
_SETTLED_SHARE = 0.05  # the mismatch of demand at which a daily tariff counts as settled


class OptarOptions(Settings):
    """The keys of `[mechanism]` for `optar`."""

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
        """What the utility buys in each slot at this tariff (eq. 9)."""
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
        """Move the tariff by a step times demand less γ times procurement (eq. 10)."""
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
        """The daily rule if `mode` asks for it."""
        return DailyOptarPricing if options.get("mode") == "daily" else cls

    @property
    def certifies(self) -> bool:
        """Only with no reserve is its problem the scenario's."""
        return bool(self.options.gamma == 1)

    @property
    def converged_on(self) -> str | None:
        """What a run with a reserve has reached when it ends."""
        return f"demand is {self.options.gamma:g} of procurement, and no home would gain by moving"

    def first(self) -> Quote:
        """The tariff as it stands, plus the price of the limits."""
        return Quote(
            self._tariff.per_kwh + self._congestion.posted_per_kwh,
            numbers={} if self.certifies else {signals.REGRET: 1},
            supply_kw=self.options.gamma * self._tariff.procured_kw(self.supply),
        )

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Adjust the tariff, unless the problem with a reserve is solved."""
        relaxed_kw = totals.load_kw + totals.profile(signals.RELAXED_KW)
        if not self.certifies and self._is_solved(totals, relaxed_kw, standing):
            return None
        self._tariff.adjust(totals.load_kw + totals.profile(signals.LATEST_KW), self.supply)
        if not self.options.step:  # else the limit caps procurement, as in the paper
            self._congestion.update(relaxed_kw)
        quote = self.first()
        guess_per_kwh = self._mean_price.after(quote.price_per_kwh, standing)
        return replace(quote, bound_price_per_kwh=guess_per_kwh)

    def details(self) -> dict[str, Any]:
        """The procurement by slot."""
        return {"procured_kw": listed(self._tariff.procured_kw(self.supply))}

    def _is_solved(self, totals: Totals, load_kw: Floats, standing: Standing) -> bool:
        """By the duality gap of problem 5: the homes' regret, and the utility's."""
        supply, gamma = self.supply, float(self.options.gamma)

        def loss(procured_kw: Floats) -> float:
            worth = supply.slot_hours * gamma * float(self._tariff.per_kwh @ procured_kw)
            return supply.cost(procured_kw) - worth

        own_regret = abs(loss(load_kw / gamma) - loss(self._tariff.procured_kw(supply)))
        regret = own_regret + totals.numbers.get(signals.REGRET, 0)
        is_within_limits = not (supply.limits.excess_kw(totals.load_kw).any() or totals.overloads)
        return is_within_limits and regret <= standing.gap_target * standing.scale


class DailyOptions(OptarOptions):
    """The keys of `[mechanism]` for `optar` with `mode = "daily"`."""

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
        """One round for each day."""
        return with_spare_rounds(options.days)

    @property
    def certifies(self) -> bool:
        """Meters give no bound."""
        return False

    @property
    def converged_on(self) -> str | None:
        """That the tariff has settled, if it has."""
        if self._mismatch > _SETTLED_SHARE:
            return None
        return f"the tariff has settled: {self._mismatch_in_words}"

    @property
    def gave_up_because(self) -> str:
        """How far demand still is from procurement."""
        return f"the tariff is still drifting: {self._mismatch_in_words}; give it more days"

    def first(self) -> Quote:
        """Draw the day's supply, procure for it and post the tariff."""
        factors = self.options.slope_factors
        self._condition += self.rng.random() < self.options.switch_chance
        slope = self.supply.slope * factors[self._condition % len(factors)]
        self._today = replace(self.supply, slope=slope)
        self._procured_kw = self._tariff.procured_kw(self._today)
        day = {signals.DAY: len(self._costs) + 1}
        return Quote(self._tariff.per_kwh, numbers=day, supply_kw=self._procured_kw, metered=True)

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Settle the day, and go on to the next if there is one."""
        self._settle(totals.load_kw)
        if len(self._costs) >= self.options.days:
            return None
        self._tariff.adjust(totals.load_kw, self._today)
        return self.first()

    def details(self) -> dict[str, Any]:
        """Each day's procurement cost and settlement, and their means."""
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
