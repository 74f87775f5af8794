"""A Gymnasium environment in which an agent sets the prices for simulated homes.

Importing this module registers it as `gridparley/Pricing-v0`. docs/environment.md describes it.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridparley.scenario.resolve import Scenario, load_scenario
from gridparley.testbed.days.realise import FollowedPlan, carry_out, lone_plan, resumed
from gridparley.testbed.days.span import checked_days
from protocol.common.argument_checks import counts, numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from utility_node.market.supply import price_spread

try:
    import gymnasium
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "the environment needs Gymnasium; in gridparley's folder, run: pip install '.[gym]'"
    ) from None

__all__ = ["PricingEnv"]

Vector = NDArray[np.float32]
_MOST_OBSERVED = 100.0


class PricingEnv(gymnasium.Env[Vector, Vector]):
    """Each step is a day: the agent posts prices, and each home takes its cheapest plan at them.

    An action has a number from -1 to 1 for each of `periods` equal parts of the day. Times
    `price_range_per_kwh`, it is added to the wholesale price. An observation has three values for
    each period: the coming day's wholesale price, the last day's load, and the import limit. The
    reward is minus the day's cost and its penalty for overload.

    Args:
        scenario: The homes and the supply, or the path of a scenario file.
        days: The length of an episode. With more than one, the horizon must be a day long.
        periods: The length of an action. By default it is 24, or the slots if they are fewer.
        price_range_per_kwh: What an action of 1 adds. By default it is twice the standard deviation
            of the first day's prices, plus a fifth of their mean absolute value.
        overload_cost_per_kwh: The penalty on energy beyond a limit of the feeder or an aggregator.
            By default it is ten times the mean size of the first day's prices.
    """

    def __init__(
        self,
        scenario: Scenario | Path | str,
        days: int = 1,
        *,
        periods: int | None = None,
        price_range_per_kwh: float | None = None,
        overload_cost_per_kwh: float | None = None,
    ) -> None:
        if isinstance(scenario, Path | str):
            scenario = load_scenario(scenario)
        if not isinstance(scenario, Scenario):
            raise InputError("scenario must be a Scenario or a path; see build_scenario")
        if scenario.network is not None:
            raise InputError(
                f"{scenario.source}: the environment's reward knows only limits in kW, so it "
                "cannot take a [network]; remove that table"
            )
        horizons = [scenario.horizon]
        if days != 1:
            scenario, horizons = checked_days(scenario, days)
        self._days = [scenario.over(horizon) for horizon in horizons]
        slots, prices = scenario.horizon.slots, scenario.supply.price_per_kwh
        slots = 24 if slots == 23 else slots  # a day on which the clocks go forward
        periods = min(24, slots) if periods is None else periods
        self.periods = int(counts("periods", periods, (), least=1, most=slots))
        self._usual_per_kwh = float(np.abs(prices).mean()) or 1.0
        if price_range_per_kwh is None:
            price_range_per_kwh = 2 * price_spread(prices)
        if overload_cost_per_kwh is None:
            overload_cost_per_kwh = 10 * self._usual_per_kwh
        self.price_range_per_kwh = _at_least_zero("price_range_per_kwh", price_range_per_kwh)
        self.overload_cost_per_kwh = _at_least_zero("overload_cost_per_kwh", overload_cost_per_kwh)
        self.action_space = gymnasium.spaces.Box(-1, 1, (self.periods,))
        self.observation_space = gymnasium.spaces.Box(
            -_MOST_OBSERVED, _MOST_OBSERVED, (3 * self.periods,)
        )
        self._day = len(self._days)  # so that a step before the first reset is refused
        self._yesterday: dict[str, FollowedPlan] = {}
        self._load_kw = np.zeros(self.periods)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Go back to the first day.

        The homes come from the scenario's own seed, so `seed` starts only `np_random`. There are
        no `options`.
        """
        super().reset(seed=seed)
        self._day, self._yesterday, self._load_kw = 0, {}, np.zeros(self.periods)
        return self._observation(), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Post the prices of `action`, clipped to -1 to 1, and play the day.

        The info has the day's `cost`, `peak_kw`, `overload_kwh`, `load_kw` and `price_per_kwh`.
        """
        if self._day >= len(self._days):
            raise InputError("the episode has not begun or is over; call reset")
        day = self._days[self._day]
        horizon, supply = day.horizon, day.supply
        added = np.clip(numbers("action", action, (self.periods,)), -1, 1)
        added_per_kwh = self.price_range_per_kwh * added[self._period_of(horizon.slots)]
        price_per_kwh = supply.price_per_kwh + added_per_kwh
        for home in day.homes:
            yesterday = self._yesterday.get(home.id)
            today = resumed(home, yesterday)
            plan = lone_plan(today, horizon, price_per_kwh)
            self._yesterday[home.id] = carry_out(
                today, plan, horizon, supply.price_per_kwh, yesterday
            )
        plans = {name: followed.plan for name, followed in self._yesterday.items()}
        self._load_kw = load_kw = np.sum([plan.load_kw for plan in plans.values()], axis=0)
        excess_kw = [supply.limits.excess_kw(load_kw)] + [
            tier.limits.excess_kw(np.sum([plans[name].load_kw for name in tier.home_ids], axis=0))
            for tier in day.tiers
        ]
        cost = supply.cost(load_kw) + sum(plan.own_cost for plan in plans.values())
        overload_kwh = horizon.slot_hours * float(np.abs(excess_kw).sum())
        self._day += 1
        info = {
            "cost": cost,
            "peak_kw": float(load_kw.max()),
            "overload_kwh": overload_kwh,
            "load_kw": load_kw,
            "price_per_kwh": price_per_kwh,
        }
        reward = -cost - self.overload_cost_per_kwh * overload_kwh
        return self._observation(), reward, self._day == len(self._days), False, info

    def _period_of(self, slots: int) -> NDArray[np.int64]:
        return np.arange(slots) * self.periods // slots

    def _observation(self) -> Vector:
        """Prices are in units of the first day's mean size, and power in kW for each home."""
        day = self._days[min(self._day, len(self._days) - 1)]
        supply, homes = day.supply, len(day.homes)
        rows = (
            supply.price_per_kwh / self._usual_per_kwh,
            self._load_kw / homes,
            supply.limits.highest_kw / homes,
        )
        means = [self._means(np.clip(row, -_MOST_OBSERVED, _MOST_OBSERVED)) for row in rows]
        return np.concatenate(means).astype(np.float32)

    def _means(self, values: Floats) -> Floats:
        return np.asarray(np.repeat(values, self.periods).reshape(self.periods, -1).mean(axis=1))


def _at_least_zero(name: str, value: float) -> float:
    return float(numbers(name, value, (), least=0))


gymnasium.register("gridparley/Pricing-v0", f"{__name__}:{PricingEnv.__name__}")
