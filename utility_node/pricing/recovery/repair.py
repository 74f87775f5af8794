"""The repair stage: homes propose other real plans, and the utility says which to take.

Prices cannot share out a limit among on/off devices, as all would answer them alike. So each home
joins a cohort, and sends under the cohort's name how a proposal would change its load and its own
cost. These are sums like any other, so they pass through every aggregator and do not depend on the
layout. The utility keeps them all, and tells each cohort which of its plans to hold.

Where it cannot see a limit, behind an aggregator that sends no section, homes instead take turns:
each sees the room that is left, and takes its own proposal by chance.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats, Ints
from protocol.messages import MAX_EXTRAS, in_milliwatts
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import LimitedGroup, Totals
from utility_node.pricing.base import Quote
from utility_node.pricing.recovery.selection import PlanColumns, search

MOST_COHORTS = 25  # each needs one of a message's 32 numbers
_MOST_PLANS = 1200  # that are kept, in equal shares for the cohorts
_STEPS, _STEPS_WHEN_OVERLOADED = 200, 600
_PROPOSERS = 1.0  # in a cohort, times the root of its size
_STILL = 1e6  # times the spread of prices: a penalty under which other homes keep their plans


@dataclass(frozen=True)
class _Plan:
    """What a cohort's plan adds to its plan at the start of the stage."""

    load_kw: Floats  # by group and slot
    own_cost: float


class Repair:
    """One repair stage among `homes` flexible homes, which starts from the plans in `totals`.

    With a `tolerance_per_kwh` by slot, an overload is not forbidden but costs that much.
    """

    def __init__(
        self,
        supply: Supply,
        homes: float,
        totals: Totals,
        rng: np.random.Generator,
        tolerance_per_kwh: Floats | None,
    ) -> None:
        self._supply, self._homes, self._rng = supply, max(homes, 1), rng
        self._tolerance_per_kwh, self.is_tolerant = tolerance_per_kwh, tolerance_per_kwh is not None
        self._first_round = totals.round + 1
        self._spread_per_kwh = price_spread(supply.marginal_per_kwh(totals.load_kw))
        self._group_names = [group.name for group in totals.groups(supply.limits)]
        shape = (len(self._group_names), len(totals.load_kw))
        self._unchanged = _Plan(np.zeros(shape), 0.0)
        self._plans: dict[int, dict[int, _Plan]] = {}  # by cohort, and by the plan's number
        self._held: dict[int, int] = {}
        self._best: dict[int, int] = {}
        self._overload_prices = np.ones(math.prod(shape))
        self._rounds_without_news = 0
        self.takes_turns = False

    @property
    def is_exhausted(self) -> bool:
        """Whether the homes have run out of plans that the utility does not know."""
        return self._rounds_without_news > 2

    @property
    def best_holds(self) -> dict[str, float]:
        """The signals that put the homes on the best plans found."""
        return _holds(self._best)

    def quote(self, totals: Totals, *, takes_turns: bool) -> Quote:
        """Learn the proposals in `totals`, and ask for the next ones."""
        groups = totals.groups(self._supply.limits)
        self.takes_turns |= takes_turns or [group.name for group in groups] != self._group_names
        numbers = {
            signals.REPAIR: self._first_round,
            signals.SETTLED: 1,
            signals.FLOOR: _STILL * self._spread_per_kwh,
        }
        shifts_kw = np.zeros((len(groups), len(totals.load_kw)))
        if self.takes_turns:
            self._best = {}
            turns = max(len(totals.overloads), 1, math.sqrt(self._homes) / 4)
            movers = max(totals.numbers.get(signals.MOVERS, 0), 1)
            is_first = signals.MOVERS not in totals.numbers
            numbers[signals.TURN_SHARE] = min(
                1.2 * turns / (self._homes if is_first else movers), 0.6
            )
        else:
            self._learn(totals, groups)
            shifts_kw = self._choose(groups)
            numbers |= self._invitation() | _holds(self._held)
        load_kw = totals.load_kw + shifts_kw[0]
        profiles = {signals.SLOPE: self._supply.slope, **self._supply.limits.room(load_kw)}
        if self._tolerance_per_kwh is not None:
            profiles[signals.TOLERANCE_PER_KWH] = self._tolerance_per_kwh
        for group, shift_kw in zip(groups[1:], shifts_kw[1:], strict=True):
            if shift_kw.any() and len(profiles) < MAX_EXTRAS - 2:
                profiles[signals.shift_name(group.name)] = shift_kw
        price_per_kwh = self._supply.marginal_per_kwh(load_kw)
        return Quote(price_per_kwh, numbers=numbers, profiles=profiles, bounds="none")

    def _invitation(self) -> dict[str, float]:
        if self._homes <= MOST_COHORTS:
            tries = min(MOST_COHORTS // self._homes, signals.MOST_TRIES)
            return {signals.COHORTS: signals.OWN_COHORTS, signals.TRIES: tries}
        # A cohort's proposals are taken or left together, so few of its homes propose at a time.
        size = self._homes / MOST_COHORTS
        return {signals.COHORTS: MOST_COHORTS, signals.TRIES: min(_PROPOSERS / math.sqrt(size), 1)}

    def _learn(self, totals: Totals, groups: list[LimitedGroup]) -> None:
        self._rounds_without_news += 1
        for name in sorted(totals.profiles):
            if (found := signals.plan_in(name)) is None:
                continue
            cohort, attempt = found
            cost = totals.numbers.get(signals.plan_names(cohort, attempt)[1])
            if cost is None or (cohort not in self._plans and len(self._plans) == MOST_COHORTS):
                continue
            self._rounds_without_news = 0
            plans = self._plans.setdefault(cohort, {0: self._unchanged})
            held = plans[self._held.setdefault(cohort, 0)]
            change_kw = [group.profiles.get(name, self._unchanged.load_kw[0]) for group in groups]
            plan = _Plan(in_milliwatts(held.load_kw + np.array(change_kw)), held.own_cost + cost)
            plans[signals.plan_number(totals.round, attempt)] = plan
            if len(plans) > _MOST_PLANS / len(self._plans):
                in_use = (0, self._held[cohort], self._best.get(cohort))
                del plans[next(number for number in plans if number not in in_use)]

    def _choose(self, groups: list[LimitedGroup]) -> Floats:
        """Choose the plans to hold next, and return how that changes the groups' loads."""
        if not self._plans:
            return self._unchanged.load_kw
        keys = [(cohort, number) for cohort, plans in self._plans.items() for number in plans]
        places = {key: place for place, key in enumerate(keys)}
        held, best = (
            np.array([places[cohort, chosen.get(cohort, 0)] for cohort in self._plans])
            for chosen in (self._held, self._best)
        )
        loads_kw = np.array([self._plans[cohort][number].load_kw for cohort, number in keys])
        rest_kw = np.array([group.load_kw for group in groups]) - loads_kw[held].sum(axis=0)
        columns, rows = self._columns(groups, loads_kw, rest_kw)
        steps = _STEPS_WHEN_OVERLOADED if columns.rank(best)[0] else _STEPS
        prices = self._overload_prices[rows]
        found, last = search(columns, held, prices, steps, self._rng)
        self._overload_prices[rows] = prices
        if columns.rank(found) < columns.rank(best):
            self._best, last = dict(keys[place] for place in found), found
        # With nothing better, the homes are shown where the search is stuck, to propose ways out.
        self._held = dict(keys[place] for place in last)
        shifts_kw: Floats = loads_kw[last].sum(axis=0) - loads_kw[held].sum(axis=0)
        return shifts_kw

    def _columns(
        self, groups: list[LimitedGroup], loads_kw: Floats, rest_kw: Floats
    ) -> tuple[PlanColumns, Ints]:
        """The choice as the search takes it, and which rows of the loads any plan changes."""
        supply, counts = self._supply, [len(plans) for plans in self._plans.values()]
        own_costs = [plan.own_cost for plans in self._plans.values() for plan in plans.values()]
        costs = own_costs + supply.slot_hours * loads_kw[:, 0] @ supply.marginal_per_kwh(rest_kw[0])
        curvature = np.zeros(rest_kw.shape)
        curvature[0] = supply.slope / self._spread_per_kwh
        flat_kw = loads_kw.reshape(len(loads_kw), -1)
        rows = np.flatnonzero(flat_kw.any(axis=0))
        columns = PlanColumns(
            np.repeat(np.arange(len(counts)), counts),
            flat_kw[:, rows],
            costs / (supply.slot_hours * self._spread_per_kwh),
            curvature.ravel()[rows],
            ([group.limits.lowest_kw for group in groups] - rest_kw).ravel()[rows],
            ([group.limits.highest_kw for group in groups] - rest_kw).ravel()[rows],
            None
            if self._tolerance_per_kwh is None
            else np.tile(self._tolerance_per_kwh, len(groups))[rows] / self._spread_per_kwh,
        )
        return columns, rows


def _holds(chosen: dict[int, int]) -> dict[str, float]:
    return {f"{signals.HOLD}{cohort}": number for cohort, number in chosen.items()}
