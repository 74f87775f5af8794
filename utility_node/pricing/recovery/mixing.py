"""Rounds in which the utility tells each cohort how to mix its past plans.

Each home joins a cohort, and sends two plans under the cohort's name: its proximal step, and its
cheapest plan at the price. The utility solves the master problem over the sums, posts its prices,
and has the homes take their next step from its mixture.
"""

import math
from collections import deque

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats, Ints
from protocol.messages import MAX_EXTRAS
from utility_node.market.supply import Supply
from utility_node.market.totals import LimitedGroup, Totals
from utility_node.pricing.base import Standing
from utility_node.pricing.recovery.master import Mixture, Plans, best_mixture

_MOST_COHORTS = 12  # each needs two of a message's 32 numbers
_MOST_GROUPS = 20  # each needs one of its 32 profiles
# Each home keeps two plans for each round, and a large fleet lacks the memory for many.
_MOST_ROUNDS, _LEAST_ROUNDS, _MOST_HOME_ROUNDS = 20, 4, 30_000
_FIRST_BOLDNESS, _MOST_BOLDNESS, _GROWTH = 4.0, 1000.0, 1.4  # σ, in steps of ADMM
_MOST_SURPRISE = 10.0  # the model's error, over the worth of the imbalance, at which σ falls
_LEAST_WEIGHT, _MOST_IDLE_STEPS = 1e-4, 6  # a plan that is unused for so long is dropped
_NO_SURPRISE = 4.0  # times what the margin may cost: an error that is too small to matter
_STRICT = 1e5  # the boldness at which the limits count as kept
_MARGIN_SHARE, _MOST_MARGIN = 0.5, 0.002  # of the gap target; and of a group's peak
_LAST_MARGIN = 1e-4  # of a group's peak, for rounding


class Mixer:
    """Knows the cohorts' plans of the last rounds, among `homes` flexible homes."""

    def __init__(self, supply: Supply, homes: float) -> None:
        self._supply, self._homes = supply, max(homes, 1)
        self._rounds = int(min(max(_MOST_HOME_ROUNDS / self._homes, _LEAST_ROUNDS), _MOST_ROUNDS))
        self._past: deque[Plans] = deque(maxlen=2 * self._rounds)  # by cohort; the newest first
        self._idle: deque[Ints] = deque(maxlen=2 * self._rounds)  # the steps since each was used
        self._members: object = None
        self._cohorts: list[int] = []
        self._groups: list[LimitedGroup] = []
        self._rest_kw, self._rest_cost = np.zeros(0), 0.0
        self._boldness = _FIRST_BOLDNESS
        self._bearable = 0.0  # the most surprise after which the price step still grows, in money
        self.mixture: Mixture | None = None  # the one that the homes are told to offer

    @property
    def invitation(self) -> dict[str, float]:
        """The signals that ask the homes for their plans."""
        cohorts = signals.OWN_COHORTS if self._homes <= _MOST_COHORTS else _MOST_COHORTS
        return {signals.COHORTS: cohorts, signals.KEEP_PLANS: self._rounds}

    @property
    def rounds_known(self) -> int:
        """How many rounds' plans can be mixed."""
        return len(self._past) // 2

    def add(self, totals: Totals) -> None:
        """Learn a round's plans. If other homes answered than before, the older ones are void."""
        groups = totals.groups(self._supply.limits)
        found = {signals.plan_in(name) for name in totals.profiles}
        cohorts = sorted({each[0] for each in found if each is not None})
        members = (totals.roster, totals.left_out, cohorts, [group.name for group in groups])
        plans = [_plans_in(totals, groups, cohorts, kind) for kind in (0, 1)]
        offered = self.mixture.plans if self.mixture else plans[0]
        if members != self._members:
            self._past.clear()
            self._idle.clear()
            self.mixture = None
        self._members, self._cohorts, self._groups = members, cohorts, groups
        if not 0 < len(cohorts) <= _MOST_COHORTS or len(groups) > _MOST_GROUPS:
            return
        self._past.extendleft(reversed(plans))
        self._idle.extendleft(np.zeros(len(cohorts), dtype=np.int64) for _ in plans)
        self._rest_kw = np.array([each.relaxed_kw for each in groups]) - offered.load_kw.sum(axis=0)
        self._rest_cost = totals.relaxed_cost - float(offered.own_cost.sum())
        if self.mixture is not None:
            self._adapt(self.mixture, plans[1])

    def step(self, price_per_kwh: Floats, step: float, standing: Standing) -> Mixture | None:
        """The next mixture and prices, from the last prices of each group and ADMM's `step`."""
        supply = self._supply
        congestion = price_per_kwh.copy()
        congestion[0] -= supply.marginal_per_kwh(self._groups[0].relaxed_kw)
        worth = supply.slot_hours * float(np.abs(congestion).sum())
        # Prices near a limit from outside, so it aims inside by what a share of the gap pays for.
        budget = _MARGIN_SHARE * standing.gap_target * standing.scale
        margins_kw = np.minimum(_MOST_MARGIN * self._peaks_kw, budget / worth if worth else np.inf)
        steps = self._boldness * self._steps(step)
        if (mixture := self._solve(price_per_kwh, steps, margins_kw)) is not None:
            for idle, weights in zip(self._idle, mixture.weights[1:], strict=False):
                idle[:] = (idle + 1) * (weights < _LEAST_WEIGHT)
            moved = (mixture.price_per_kwh - price_per_kwh) ** 2 / steps[:, None]
            imbalance = supply.slot_hours * float(moved.sum())
            self._bearable = max(_MOST_SURPRISE * imbalance, _NO_SURPRISE * budget)
        return mixture

    def within_limits(self, price_per_kwh: Floats, step: float) -> Mixture | None:
        """The cheapest mixture that keeps every limit, if there is one. Its prices mean nothing."""
        mixture = self._solve(
            price_per_kwh, _STRICT * self._steps(step), _LAST_MARGIN * self._peaks_kw
        )
        if mixture is None:
            return None
        pairs = zip(self._groups, self.load_kw(mixture), strict=True)
        return None if any(each.limits.excess_kw(kw).any() for each, kw in pairs) else mixture

    def load_kw(self, mixture: Mixture) -> Floats:
        """The load of each group if the homes offer this mixture."""
        load_kw: Floats = self._rest_kw + mixture.plans.load_kw.sum(axis=0)
        return load_kw

    def objective(self, mixture: Mixture) -> float:
        """The objective if the homes offer this mixture."""
        own_cost = self._rest_cost + float(mixture.plans.own_cost.sum())
        return self._supply.cost(self.load_kw(mixture)[0]) + own_cost

    def signals(self, mixture: Mixture) -> tuple[dict[str, float], dict[str, Floats]]:
        """The numbers and the profiles that post a mixture's weights and local prices."""
        slots, count = len(self._supply.price_per_kwh), len(mixture.weights)
        flat = mixture.weights.T.ravel()
        rows = np.pad(flat, (0, -len(flat) % slots)).reshape(-1, slots)
        profiles = {f"{signals.WEIGHTS}{index}": row for index, row in enumerate(rows)}
        for group, price_per_kwh in zip(self._groups[1:], mixture.price_per_kwh[1:], strict=True):
            profiles[signals.local_price_name(group.name)] = price_per_kwh
        numbers: dict[str, float] = {signals.MIX: count}
        numbers |= {f"{signals.PLACE}{key}": index for index, key in enumerate(self._cohorts)}
        return numbers, profiles

    @property
    def _peaks_kw(self) -> Floats:
        return np.array([np.abs(group.relaxed_kw).max() for group in self._groups])

    def _steps(self, step: float) -> Floats:
        """A smaller group's price must move further for the same kW."""
        sizes_kw = np.maximum([np.abs(group.relaxed_kw).mean() for group in self._groups], 1e-3)
        steps: Floats = step * np.clip(sizes_kw[0] / sizes_kw, 1, self._homes)
        return steps

    def _solve(self, price_per_kwh: Floats, steps: Floats, margins_kw: Floats) -> Mixture | None:
        room = (MAX_EXTRAS - len(self._groups)) * len(self._supply.price_per_kwh)
        last = self.mixture.plans if self.mixture else self._past[0]
        plans = [last, *self._past][: math.floor(room / len(self._cohorts))]
        known = Plans(*(np.array(each) for each in zip(*map(_parts, plans), strict=True)))
        limits = [g.limits.narrowed(kw) for g, kw in zip(self._groups, margins_kw, strict=True)]
        most_idle = max(_MOST_IDLE_STEPS, 8 * _MOST_IDLE_STEPS // len(self._cohorts))
        usable = np.array([0 * self._idle[0], *self._idle][: len(plans)]) < most_idle
        return best_mixture(
            self._supply, limits, known, usable, self._rest_kw, price_per_kwh, steps
        )

    def _adapt(self, mixture: Mixture, cheapest: Plans) -> None:
        """Take bolder price steps, unless the homes found far better plans than those known."""
        change_kw = (mixture.plans.load_kw - cheapest.load_kw).sum(axis=0)
        surprise = float((mixture.plans.own_cost - cheapest.own_cost).sum())
        surprise += self._supply.slot_hours * float((mixture.price_per_kwh * change_kw).sum())
        factor = 1 / _GROWTH if surprise > self._bearable else _GROWTH
        self._boldness = min(max(self._boldness * factor, 1), _MOST_BOLDNESS)


def _parts(plans: Plans) -> tuple[Floats, Floats]:
    return plans.load_kw, plans.own_cost


def _plans_in(totals: Totals, groups: list[LimitedGroup], cohorts: list[int], kind: int) -> Plans:
    names, none_kw = [signals.plan_names(each, kind) for each in cohorts], 0 * totals.load_kw
    load_kw = [[group.profiles.get(name, none_kw) for group in groups] for name, _ in names]
    own_costs = [totals.numbers.get(name, 0.0) for _, name in names]
    return Plans(np.reshape(load_kw, (-1, len(groups), len(none_kw))), np.array(own_costs))
