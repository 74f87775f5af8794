"""The cheapest mixture of past rounds' plans that keeps every limit.

ADMM circles the optimum, and its plans may stay just outside a limit for many rounds. A convex home
can carry out any mixture of its plans, so with the totals D[k] and the own costs c[k] of round k,

    minimise    cost(Σ w[k] D[k]) + Σ w[k] c[k]
    subject to  w ≥ 0,  Σ w[k] = 1,  and Σ w[k] D[k] within the limits of every group

is a plan that the utility can choose from sums alone. It is the restricted master problem of
Dantzig and Wolfe, with one block.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import piqp

from protocol import signals
from protocol.common.arrays import Floats
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals

# Each home keeps a plan for each round that may be blended, and a large fleet lacks the memory.
_MOST_ROUNDS, _LEAST_ROUNDS, _MOST_PLANS = 22, 6, 50_000
_MARGIN = 1e-4  # of a group's peak, for the rounding of the weights and of the homes' loads
_WEIGHT_DECIMALS = 6


@dataclass(frozen=True)
class Blend:
    """The weight of each round in a mixture, and the objective that it will have."""

    weights: dict[int, float]
    objective: float


class Blender:
    """Remembers the totals of the last `rounds` rounds, while every home does so too."""

    def __init__(self, supply: Supply, homes: int) -> None:
        self.rounds = min(max(_MOST_PLANS // homes, _LEAST_ROUNDS), _MOST_ROUNDS)
        self._supply = supply
        self._past: deque[tuple[int, Floats, float]] = deque(maxlen=self.rounds)
        self._limits_kw = np.zeros((2, 0))
        self._roster = 0
        self._has_unknown_limits = False

    def forget(self) -> None:
        """Start afresh, as plans with other on/off choices cannot be mixed with those to come."""
        self._past.clear()

    def add(self, totals: Totals, *, all_keep: bool) -> None:
        """Take the negotiated plans of a round, if the homes `all_keep` theirs."""
        groups, numbers = totals.groups(self._supply.limits), totals.numbers
        limits_kw = np.hstack([(each.limits.lowest_kw, each.limits.highest_kw) for each in groups])
        if totals.roster != self._roster or not np.array_equal(limits_kw, self._limits_kw):
            self.forget()
        self._roster, self._limits_kw = totals.roster, limits_kw
        self._has_unknown_limits |= bool(totals.hidden_overloads)
        if all_keep and totals.answered == totals.homes and not self._has_unknown_limits:
            own_cost = totals.own_cost + numbers.get(signals.RELAXED_COST, 0)
            loads_kw = np.array([group.relaxed_kw for group in groups])
            self._past.append((totals.round, loads_kw, own_cost))
        else:
            self.forget()

    def best(self, scale: float) -> Blend | None:
        """The best mixture, or None if none keeps the limits. Costs are of the size of `scale`."""
        if len(self._past) < 2 or not scale:
            return None
        rounds, loads, costs = zip(*self._past, strict=True)
        loads_kw, own_costs = np.array(loads), np.array(costs)
        if (rows := self._rows(loads_kw)) is None:
            return None
        supply, changes_kw = self._supply, loads_kw[:, 0] - loads_kw[-1, 0]
        unit = 1e-3 * scale
        curvature = supply.slot_hours * (changes_kw * supply.slope) @ changes_kw.T / unit
        slopes = supply.slot_hours * changes_kw @ supply.marginal_per_kwh(loads_kw[-1, 0])
        # Rounded, as sums of own costs differ in their last digits from one layout to the next.
        gradient = np.round((slopes + own_costs - own_costs[-1]) / unit, 5)
        if (weights := _solve(curvature, gradient, rows)) is None:
            return None
        objective = supply.cost(weights @ loads_kw[:, 0]) + float(weights @ own_costs)
        pairs = zip(rounds, weights.tolist(), strict=True)
        return Blend({number: weight for number, weight in pairs if weight}, objective)

    def _rows(self, loads_kw: Floats) -> Floats | None:
        """The limits as rows @ weights <= 0, less those that every round keeps."""
        flat_kw = loads_kw.reshape(len(loads_kw), -1)
        excess_kw = np.hstack([self._limits_kw[0] - flat_kw, flat_kw - self._limits_kw[1]])
        peaks_kw = np.tile(np.repeat(np.abs(loads_kw[-1]).max(axis=1), loads_kw.shape[2]), 2)
        can_bind = excess_kw.max(axis=0) > 0
        excess_kw, peaks_kw = excess_kw[:, can_bind], np.maximum(peaks_kw[can_bind], 1e-3)
        most_room_kw = -excess_kw.min(axis=0)
        if (most_room_kw < 0).any():
            return None
        rows: Floats = (excess_kw + np.minimum(_MARGIN * peaks_kw, most_room_kw / 4)) / peaks_kw
        return 100 * rows.T


def _solve(curvature: Floats, gradient: Floats, rows: Floats) -> Floats | None:
    count = len(gradient)
    solver = piqp.DenseSolver()
    solver.settings.max_iter = 40
    solver.setup(
        np.asfortranarray(curvature),
        gradient,
        A=np.ones((1, count), order="F"),
        b=np.ones(1),
        G=np.asfortranarray(np.vstack([rows, -np.eye(count)])),
        h_u=np.zeros(len(rows) + count),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    weights: Floats = np.round(np.maximum(solver.result.x, 0), _WEIGHT_DECIMALS)
    return weights / float(weights.sum())
