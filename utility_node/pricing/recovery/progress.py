"""How far the stages of `proximal` have come, by which it decides when each is over."""

import math
from dataclasses import dataclass

import numpy as np

from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.pricing.base import Standing


@dataclass
class SearchProgress:
    """The best plan of some rounds, and how many rounds ago it last improved."""

    overload_kw: float = math.inf
    objective: float = math.inf
    rounds: int = 0
    stalled: int = 0

    def add(self, overload_kw: float, objective: float, margin: float) -> None:
        """Count a round. It improves with clearly less overload, or by saving `margin` of money."""
        self.rounds += 1
        self.stalled += 1
        is_cheaper = not overload_kw and objective < self.objective - margin
        if overload_kw < 0.95 * self.overload_kw or is_cheaper:
            self.overload_kw, self.objective, self.stalled = overload_kw, objective, 0


@dataclass(frozen=True)
class Relaxation:
    """One round's relaxed plans, beside the real ones on offer and the bound."""

    objective: float
    overload: float  # the worst, as a share of its group's peak
    unknown: float  # how far the objective may be from the relaxed optimum
    rounding_loss: float
    is_real_overloaded: bool

    @classmethod
    def of(cls, supply: Supply, totals: Totals, bound: float, is_exact: bool) -> "Relaxation":
        """The plans in `totals`. A `bound` that `is_exact` may lie above the relaxed optimum."""
        groups = totals.groups(supply.limits)
        objective = supply.cost(groups[0].relaxed_kw) + totals.relaxed_cost
        overload = max(
            float(np.abs(group.limits.excess_kw(group.relaxed_kw)).max())
            / max(float(np.abs(group.relaxed_kw).max()), 1e-3)
            for group in groups
        )
        return cls(
            objective,
            overload,
            max(objective - bound, 0 if is_exact else bound - objective),
            supply.cost(totals.load_kw) + totals.own_cost - objective,
            bool(supply.limits.excess_kw(totals.load_kw).any() or totals.overloads),
        )

    def is_spoilt_by_rounding(self, margin: float) -> bool:
        """Whether rounding changes the cost by more than `margin`, or alone breaks a limit."""
        return abs(self.rounding_loss) > margin or (self.is_real_overloaded and not self.overload)

    def cannot_certify(self, standing: Standing) -> bool:
        """Whether even the relaxed optimum, as a bound, would leave the best plan uncertified."""
        if standing.lower_bound is None:
            return False
        shortfall = standing.objective - standing.lower_bound
        is_sharp = self.overload <= 0.05 and self.unknown <= shortfall / 5
        return is_sharp and shortfall - 1.5 * self.unknown > standing.gap_target * standing.scale
