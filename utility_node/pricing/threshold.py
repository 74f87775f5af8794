"""Almahmoud et al., "Dynamic Pricing in Smart Grids under Thresholding Policies".

One price is posted in each round, for the next slot. Loads are in kW throughout.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import listed
from protocol.settings import MAX_THRESHOLDS, FallingPrices, Profile, Settings, per_slot
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.methods.threshold.estimation import RateEstimator
from utility_node.methods.threshold.heuristics import checked_width, sliding_window, uniform
from utility_node.methods.threshold.problem import Ending, Problem, least_peak, match_supply
from utility_node.pricing.base import PricingRule, Quote, Standing, with_spare_rounds


class ThresholdOptions(Settings):
    """The keys of `[mechanism]` for `threshold`."""

    supply_kw: Profile | None = None  # to be matched; without it, the goal is the least peak
    method: Literal["exact", "window", "greedy", "uniform"] = "exact"
    window: int = Field(default=6, ge=1)
    level: int = Field(default=1, ge=1)  # of the uniform method
    composition: Literal["known", "unknown"] = "known"
    ending: Ending = "flush"
    thresholds_per_kwh: FallingPrices | None = None
    levels: int = Field(default=3, ge=1, le=MAX_THRESHOLDS)  # unless the thresholds are given

    @model_validator(mode="after")
    def _has_the_level(self) -> Self:
        if self.level > self.level_count:
            raise ValueError(f"there is no level {self.level}; use 1 to {self.level_count}")
        return self

    @property
    def level_count(self) -> int:
        """How many thresholds there are."""
        return len(self.thresholds_per_kwh or ()) or self.levels

    def goal(self, horizon: Horizon) -> Problem:
        """The problem, as yet with no load."""
        nothing = np.zeros((horizon.slots, self.level_count))
        if self.supply_kw is None:
            return least_peak(nothing, ending=self.ending)
        supply_kw = per_slot(self.supply_kw, horizon, "supply_kw")
        return match_supply(nothing, supply_kw, ending=self.ending)

    def width(self, slots: int) -> int:
        """How many of the horizon's slots the method looks ahead."""
        return {"exact": slots, "window": self.window}.get(self.method, 1)


class ThresholdPricing(PricingRule):
    """If the composition is known, the homes declare their jobs in an opening round."""

    Options = ThresholdOptions

    def __init__(self, supply: Supply, homes: int, options: ThresholdOptions) -> None:
        super().__init__(supply, homes, options)
        slots = len(supply.price_per_kwh)
        self._width = options.width(slots)
        self._thresholds = np.array(options.thresholds_per_kwh or self._spaced_thresholds())
        self._estimator: RateEstimator | None = None
        self._planned: list[int] = []
        self._posted: list[int] = []
        self._load_kw = np.zeros(slots)

    @cached_property
    def _goal(self) -> Problem:
        goal: Problem = self.options.goal(self.horizon)
        return goal

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[PricingRule]:
        """The rule that learns from each slot's load, if the composition is unknown."""
        return _LearningThresholdPricing if options.get("composition") == "unknown" else cls

    @classmethod
    def rounds_needed(cls, slots: int, options: ThresholdOptions) -> int:
        """One round for each slot, and an opening one. A search that is too large is refused."""
        # Any clock will do to check the sizes.
        some_day = Horizon(start=datetime(2000, 1, 1, tzinfo=UTC), slot_minutes=15, slots=slots)
        checked_width(options.goal(some_day), options.width(slots))
        return with_spare_rounds(slots + 1)

    @property
    def certifies(self) -> bool:
        """Its goal is not the scenario's cost, so there is no bound."""
        return False

    @property
    def converged_on(self) -> str:
        """That every slot got its price, and by which method."""
        options = self.options
        goal = "to match the supply" if self._goal.is_matching else "for the least peak"
        return (
            f"a price was posted in each of the {len(self._posted)} slots {goal}, by the "
            f"{options.method} method with the composition {options.composition}"
        )

    def first(self) -> Quote:
        """Ask for the jobs if the composition is known, or else post the first price."""
        if self.options.composition == "known":
            return self._quote({"declare": 1})
        self._estimator = RateEstimator(self._goal.levels, has_base=True)
        return self._post()

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Learn from the load, and post the next slot's price if there is one."""
        self._load_kw = totals.load_kw
        if self._estimator is not None:
            self._estimator.observe(self._posted[-1], totals.load_kw[len(self._posted) - 1])
        elif not self._planned:
            self._planned = self._plan(totals)
        return self._post() if len(self._posted) < self._goal.periods else None

    def details(self) -> dict[str, Any]:
        """The levels posted, the thresholds, and any error or estimates."""
        details: dict[str, Any] = {
            "levels": self._posted,
            "thresholds_per_kwh": listed(self._thresholds),
        }
        if self._goal.is_matching:
            errors = self._goal.cost(slice(None), self._load_kw)
            details["mean_squared_error_kw2"] = float(errors.mean())
        if self._estimator is not None:
            details["estimated_rates_kw"] = listed(self._estimator.rates_kwh)
            details["estimated_base_kw"] = self._estimator.base_kwh
        return details

    def _spaced_thresholds(self) -> Floats:
        mean_per_kwh = float(np.abs(self.supply.price_per_kwh).mean()) or 1.0
        return mean_per_kwh * np.linspace(1.5, 0.5, self.options.level_count)

    def _plan(self, totals: Totals) -> list[int]:
        declared = [totals.profile(f"arriving_{n}") for n in range(1, self._goal.levels + 1)]
        problem = replace(
            self._goal,
            arrivals_kwh=np.maximum(np.transpose(declared), 0),
            offset_kwh=self._goal.offset_kwh + totals.profile("other_kw"),
        )
        if self.options.method == "uniform":
            return list(map(int, uniform(problem, self.options.level).levels))
        return list(map(int, sliding_window(problem, self._width).levels))

    def _post(self) -> Quote:
        goal, period = self._goal, len(self._posted)
        if self._estimator is None:
            self._posted.append(self._planned[period])
        elif goal.is_flushed and period == goal.periods - 1:
            self._posted.append(goal.levels)
        elif self.options.method == "uniform":
            self._posted.append(self.options.level)
        else:
            self._posted.append(self._estimator.next_level(goal, period, self._width))
        return self._quote({})

    def _quote(self, signals: dict[str, float]) -> Quote:
        """Slots that are yet to come stand at the highest threshold."""
        levels = self._posted + [1] * (self._goal.periods - len(self._posted))
        published = {f"threshold_{n}": price for n, price in enumerate(self._thresholds, start=1)}
        return Quote(
            self._thresholds[np.array(levels) - 1],
            numbers=published | signals,
            profiles={"wholesale_per_kwh": self.supply.price_per_kwh},
        )


class _LearningThresholdPricing(ThresholdPricing):
    """Each round stands for a slot that has passed and been metered."""

    simulates_time = True
