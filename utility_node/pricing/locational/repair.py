"""The repair stage on a network: each home proposes other real plans, and is told which to hold.

It is the stage of recovery/repair.py with every home in a cohort of its own. A home's room is how
far it alone could move before a voltage, a current or a limit in kW stops it.
"""

import numpy as np

from protocol import signals
from protocol.common.arrays import Bools, Floats, Ints
from utility_node.market.supply import Supply, price_spread
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.recovery.selection import PlanColumns, search

_TRIES = 2
_MOST_PLANS, _LEAST_PLANS_EACH = 600, 6
_STEPS, _STEPS_WHEN_OVERLOADED = 150, 300
_MOST_PASSES, _ROWS_PER_PASS = 3, 2
_INSIDE_KW = 5e-3


class LocationalRepair:
    """One repair stage, which begins in `first_round`. It looks for plans within `aim_kw`.

    `binds` marks the rows that are likely to matter.
    """

    def __init__(
        self,
        supply: Supply,
        rows: LimitRows,
        first_round: int,
        aim_kw: Floats,
        binds: Bools,
        rng: np.random.Generator,
    ) -> None:
        self._supply, self._rows, self._rng = supply, rows, rng
        self._first_round, self._aim_kw = first_round, aim_kw
        self._working = binds.copy()
        self._overload_prices = np.ones(binds.shape)
        # By home and by the plan's number: its load and own cost.
        self._plans: dict[int, dict[int, tuple[Floats, float]]] = {}
        self._held: dict[int, int] = {}
        self._best: dict[int, int] = {}
        self._rounds_without_news = 0

    @property
    def is_exhausted(self) -> bool:
        """Whether the homes have run out of plans that the utility does not know."""
        return self._rounds_without_news > 2

    def advance(self, answers: HomeAnswers) -> Floats:
        """Learn the proposals, choose the plans to hold next, and return their loads."""
        self._learn(answers)
        if not self._plans:
            return answers.load_kw
        self._rows.follow(self._loads_kw(answers, self._held))
        for _ in range(_MOST_PASSES):
            if not self._choose(answers):
                break
        return self._loads_kw(answers, self._held)

    def return_to_best(self, answers: HomeAnswers) -> Floats:
        """Hold the best plans found, and return their loads."""
        self._held = dict(self._best)
        return self._loads_kw(answers, self._held)

    def holds(self, home: int) -> dict[str, float]:
        """The signal that names the plan which the home at this place is to hold."""
        return {f"{signals.HOLD}0": self._held[home]} if home in self._held else {}

    def signals(self, load_kw: Floats) -> list[tuple[dict[str, float], dict[str, Floats]]]:
        """The numbers and profiles for each home, if the plans held have these loads."""
        rows = self._rows
        up_kw, down_kw = rows.room_kw(self._aim_kw - 2 * _INSIDE_KW - rows.exact(load_kw))
        # Squeezed from both sides, a home is asked only to go the way that is more urgent.
        up_kw, down_kw = (
            np.where(own < other, own, np.maximum(own, -other))
            for own, other in ((up_kw, down_kw), (down_kw, up_kw))
        )
        stage = {signals.REPAIR: self._first_round, signals.SETTLED: 1.0}
        stage |= {signals.COHORTS: 1, signals.TRIES: _TRIES}
        slope = {signals.SLOPE: self._supply.slope}
        return [
            (stage | self.holds(home), slope | {signals.ROOM_UP_KW: up, signals.ROOM_DOWN_KW: down})
            for home, (up, down) in enumerate(zip(up_kw, down_kw, strict=True))
        ]

    def _learn(self, answers: HomeAnswers) -> None:
        self._rounds_without_news += 1
        for home, report in enumerate(answers.reports.values()):
            for attempt in range(_TRIES * bool(answers.is_fresh[home])):
                profile, number = signals.plan_names(0, attempt)
                if report.round < self._first_round or profile not in report.profiles:
                    continue
                load_kw, own_cost = answers.load_kw[home], report.own_cost
                plans = self._plans.setdefault(home, {0: (load_kw, own_cost)})
                self._held.setdefault(home, 0)
                self._best.setdefault(home, 0)
                plans[signals.plan_number(report.round, attempt)] = (
                    load_kw + report.profiles[profile],
                    own_cost + report.numbers.get(number, 0),
                )
                self._rounds_without_news = 0
                if len(plans) > max(_MOST_PLANS / len(self._plans), _LEAST_PLANS_EACH):
                    in_use = (self._held[home], self._best[home])
                    del plans[next(each for each in plans if each not in in_use)]

    def _loads_kw(self, answers: HomeAnswers, chosen: dict[int, int]) -> Floats:
        load_kw = answers.load_kw.copy()
        for home, number in chosen.items():
            if answers.is_fresh[home]:
                load_kw[home] = self._plans[home][number][0]
        return load_kw

    def _choose(self, answers: HomeAnswers) -> bool:
        """Search among the known plans. Returns whether rows that it did not watch were broken."""
        keys = [
            (home, number)
            for home, plans in self._plans.items()
            for number in plans
            if answers.is_fresh[home]
        ]
        if not keys:
            return False
        places = {key: place for place, key in enumerate(keys)}
        homes = list(dict.fromkeys(home for home, _ in keys))
        held, best = (
            np.array([places[home, chosen[home]] for home in homes])
            for chosen in (self._held, self._best)
        )
        base_kw = self._loads_kw(answers, self._best)
        slack_kw = self._aim_kw - self._rows.exact(base_kw)
        self._watch(slack_kw)
        columns = self._columns(keys, base_kw, slack_kw)
        steps = _STEPS_WHEN_OVERLOADED if columns.rank(best)[0] else _STEPS
        slots = base_kw.shape[1]
        prices = np.concatenate([np.ones(slots), self._overload_prices[self._working]])
        found, last = search(columns, held, prices, steps, self._rng)
        self._overload_prices[self._working] = prices[slots:]
        is_better = columns.rank(found) < columns.rank(best)
        # With nothing better, the homes are shown where the search is stuck, to propose ways out.
        self._held = self._held | dict(keys[place] for place in (found if is_better else last))
        if not is_better:
            return False
        after_kw = self._aim_kw - self._rows.exact(self._loads_kw(answers, self._held))
        if self._watch(after_kw) and _overload(after_kw) > _overload(slack_kw):
            return True
        self._best = dict(self._held)
        return False

    def _watch(self, slack_kw: Floats) -> bool:
        """Add each slot's most broken rows to the working set. Returns whether any was new."""
        slots = np.arange(len(slack_kw))[:, None]
        worst = np.argsort(slack_kw, axis=1)[:, :_ROWS_PER_PASS]
        is_new = (slack_kw[slots, worst] < 0) & ~self._working[slots, worst]
        self._working[slots, worst] |= is_new
        return bool(is_new.any())

    def _columns(
        self, keys: list[tuple[int, int]], base_kw: Floats, slack_kw: Floats
    ) -> PlanColumns:
        """The choice as the search takes it: the slots' totals, and then the watched rows."""
        supply, owners = self._supply, np.array([home for home, _ in keys])
        plans = [self._plans[home][number] for home, number in keys]
        changes_kw = np.array([load_kw for load_kw, _ in plans]) - base_kw[owners]
        marginal_per_kwh = supply.marginal_per_kwh(base_kw.sum(axis=0))
        spread_per_kwh = price_spread(marginal_per_kwh)
        costs = np.array([cost for _, cost in plans]) / supply.slot_hours
        at, which = np.nonzero(self._working)
        effects_kw = self._rows.normals(at, which)[:, owners].T * changes_kw[:, at]
        slack_kw, unlimited = slack_kw[self._working], np.full(len(supply.slope), np.inf)
        cohorts: Ints = np.cumsum(np.diff(owners, prepend=owners[0]) != 0)
        return PlanColumns(
            cohorts,
            np.hstack([changes_kw, effects_kw]),
            (costs + changes_kw @ marginal_per_kwh) / spread_per_kwh,
            np.concatenate([supply.slope / spread_per_kwh, np.zeros(len(at))]),
            np.full(len(unlimited) + len(at), -np.inf),
            np.concatenate([unlimited, slack_kw - np.clip(slack_kw, 0, _INSIDE_KW)]),
        )


def _overload(slack_kw: Floats) -> float:
    return float(np.linalg.norm(np.minimum(slack_kw, 0)))
