"""Choose one known plan for each cohort, so that the sum is cheap and keeps every limit.

This is the integer master problem of column generation. It is solved by local search with weighted
constraints (Morris, "The Breakout Method for Escaping from Local Minima"): take the best change of
one cohort's plan; where none is left, make the overloaded slots dearer, or all of them cheaper if
none is overloaded.
"""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats, Ints
from utility_node.market.limits import TOLERANCE_KW

_RISE, _FALL = 1.6, 0.6  # of an overload's price, at a local minimum
_FADING = 0.97  # of all prices meanwhile, so that old overloads are forgotten
_MOST_RESTARTS, _RESTART_STEPS, _RESTART_WORK = 12, 50, 30_000  # the last in plans times rows
_PRICE_RANGE = 1e7


@dataclass(frozen=True)
class PlanColumns:
    """Known plans, as what each adds to a load. A row is a slot of the feeder or of a group.

    With the sum x of the chosen plans' `load_kw`, the cost is their `cost` plus
    `curvature` @ x² / 2, and x should lie from `lowest_kw` to `highest_kw`.
    """

    cohorts: Ints  # of each plan, numbered from 0
    load_kw: Floats  # by plan and row
    cost: Floats
    curvature: Floats
    lowest_kw: Floats
    highest_kw: Floats
    tolerance: Floats | None = None  # by row: if given, an overload merely costs this for each kW

    def overload_kw(self, load_kw: Floats) -> Floats:
        """How far each row of these loads lies outside its limits."""
        outside_kw = np.maximum(load_kw - self.highest_kw, self.lowest_kw - load_kw)
        return np.where(outside_kw > TOLERANCE_KW / 2, outside_kw, 0.0)

    def rank(self, chosen: Ints) -> tuple[float, float]:
        """The squared overload and the cost of a choice. The lesser pair is the better choice."""
        load_kw = self.load_kw[chosen].sum(axis=0)
        overload_kw = self.overload_kw(load_kw)
        cost = self.cost[chosen].sum() + self.curvature @ load_kw**2 / 2
        if self.tolerance is not None:
            return 0.0, round(float(cost + self.tolerance @ overload_kw), 9)
        return round(float(overload_kw @ overload_kw), 14), round(float(cost), 9)


def search(
    columns: PlanColumns, start: Ints, prices: Floats, steps: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The best choice met in so many steps from `start`, and the last local minimum.

    A choice has the index of one plan for each cohort. `prices` are what a kW of overload costs in
    each row, in units near 1; they change in place, so that the next search can go on from them.
    """
    best, last = _breakout(columns, start, prices, steps, rng)
    # Among few homes the steps are coarse, and better choices lie far apart. Such a search is
    # cheap, so it also sets out afresh with random plans for about half of the cohorts.
    for _ in range(min(_MOST_RESTARTS, _RESTART_WORK // max(columns.load_kw.size, 1))):
        drawn = [rng.choice(np.flatnonzero(columns.cohorts == each)) for each in range(len(start))]
        kicked = np.where(rng.random(len(start)) < 0.5, drawn, best)
        found, _ = _breakout(columns, kicked, rng.lognormal(0, 1, len(prices)), _RESTART_STEPS, rng)
        best = min(best, found, key=columns.rank)
    return best, last


def _breakout(
    columns: PlanColumns, start: Ints, prices: Floats, steps: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    chosen, best, best_rank, last = start.copy(), start, columns.rank(start), start
    load_kw = columns.load_kw[chosen].sum(axis=0)
    change_kw = columns.load_kw - columns.load_kw[chosen[columns.cohorts]]
    own = (
        columns.cost - columns.cost[chosen[columns.cohorts]] + change_kw**2 @ columns.curvature / 2
    )
    has_moved = True
    for _ in range(steps):
        if has_moved:
            overloads_kw = columns.overload_kw(load_kw + change_kw)
            costs = own + change_kw @ (columns.curvature * load_kw)
            now_kw = overloads_kw[chosen[0]]
            if (rank := columns.rank(chosen)) < best_rank:
                best, best_rank = chosen.copy(), rank
        scores = costs + overloads_kw @ prices
        plan = int(scores.argmin())
        if has_moved := bool(scores[plan] < scores[chosen[0]] - 1e-9):
            chosen[columns.cohorts[plan]] = plan
            load_kw = load_kw + change_kw[plan]
            rows = columns.cohorts == columns.cohorts[plan]
            change_kw[rows] = columns.load_kw[rows] - columns.load_kw[plan]
            own[rows] = columns.cost[rows] - columns.cost[plan]
            own[rows] += change_kw[rows] ** 2 @ columns.curvature / 2
        elif columns.tolerance is not None:
            last = chosen.copy()
            prices[:] = columns.tolerance * rng.lognormal(0, 1, len(prices))
        elif now_kw.any():
            last = chosen.copy()
            prices[now_kw > 0] *= _RISE ** rng.uniform(0.5, 1.5, np.count_nonzero(now_kw))
            prices *= min(_PRICE_RANGE / prices.max(), _FADING)
            np.maximum(prices, 1 / _PRICE_RANGE, out=prices)
        elif costs.min() > -1e-9:
            return best, chosen  # no limit holds anyone back
        else:
            prices *= _FALL ** rng.uniform(0.5, 1.5, len(prices))
    return best, last
