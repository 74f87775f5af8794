"""The best plan so far, and the proof of how near the optimum it is.

The proof is a Lagrangian dual bound. With slots of h hours, any prices λ give

    bound(λ) = Σ over homes of min (own cost + h λ·load)  +  min (supply cost(P) - h λ·P)

where each home ranges over its own plans and P over the loads within the limits. By weak duality no
plan within the limits costs less. Each home reports its term, so no private data is needed.

That no plan fits is proven by a Farkas certificate: weights w for which

    Σ over homes of min w·load  >  max w·P within the limits.

The difference over |w| is a lower bound on the Euclidean norm of every plan's overload.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats
from protocol.messages import Overload, Price, listed
from protocol.topics import UTILITY
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals

# Homes are left out of a certificate only once they have been silent for this many rounds.
_ROUNDS_BEFORE_LEAVING_OUT = 3


def worst_kw(overloads: list[Overload]) -> float:
    """The most by which any of these limits is exceeded in any slot."""
    return max((max(map(abs, each.excess_kw)) for each in overloads), default=0.0)


@dataclass(frozen=True)
class Candidate:
    """One round's plans, any of which could be committed."""

    totals: Totals
    price_per_kwh: Floats
    objective: float
    scale: float
    overloads: list[Overload]
    overload_norm_kw: float
    # Of the load that is being negotiated: its excess at the feeder, and its norm at all limits.
    relaxed_excess_kw: Floats
    relaxed_norm_kw: float

    @property
    def overload_kw(self) -> float:
        """The most by which the plans exceed any limit."""
        return worst_kw(self.overloads)

    def beats(self, other: "Candidate") -> bool:
        """Less overload wins; cost decides between equals."""
        if not math.isclose(self.overload_norm_kw, other.overload_norm_kw, rel_tol=1e-4):
            return self.overload_norm_kw < other.overload_norm_kw
        return self.objective < other.objective


@dataclass(frozen=True)
class Proof:
    """A plan and a bound that are about the same homes. No bound may be known yet."""

    plan: Candidate
    lower_bound: float | None
    left_out: list[str]

    @property
    def gap(self) -> float | None:
        """The objective less the bound, as a share of the plan's scale; None with no bound."""
        if self.lower_bound is None:
            return None
        shortfall = self.plan.objective - self.lower_bound
        # A plan of no load and no cost has no scale; rounding alone must not count against it.
        return shortfall / max(self.plan.scale, 1e-12) if shortfall > 1e-12 else 0.0

    def certifies(self, gap_target: float) -> bool:
        """Whether the plan keeps every limit, with a gap of at most this share."""
        return not self.plan.overloads and self.gap is not None and self.gap <= gap_target


@dataclass(frozen=True)
class _Bound:
    price_per_kwh: Floats
    homes_term: float
    value: float


class Certificate:
    """Keeps the best plan, the best dual bound and any proof of infeasibility."""

    def __init__(self, supply: Supply) -> None:
        self._supply = supply
        self.best: Candidate | None = None
        self.latest: Candidate | None = None
        self.least_overload_norm_kw = 0.0  # above zero, it proves that the limits cannot be met
        self._bounds: dict[int, _Bound] = {}  # by the plans that they hold fixed; 0 for none
        self._rounds_left_out = 0
        self._held_by_probe = 0  # the plans that the proof of infeasibility holds fixed

    def add(self, totals: Totals, price: Price) -> None:
        """Take a round's totals, and the price that they answer."""
        previous, self.latest = self.latest, self._candidate(totals, price)
        if previous is not None and previous.totals.roster != totals.roster:
            # A home joined or restarted, so what was known is about another neighbourhood.
            self.best, self._bounds, self.least_overload_norm_kw = None, {}, 0.0
        if self.best is None or self.latest.beats(self.best):
            self.best = self.latest
        same = previous is not None and previous.totals.left_out == totals.left_out
        self._rounds_left_out = self._rounds_left_out + 1 if same else 1
        self._bounds = {
            key: bound for key, bound in self._bounds.items() if key in (0, totals.held)
        }
        if totals.bound is not None:
            self._add_bound(np.array(price.bound_price_per_kwh), totals.bound, totals.held)
        if self._held_by_probe not in (0, totals.held):
            self.least_overload_norm_kw, self._held_by_probe = 0.0, 0
        if totals.probe is not None and previous is not None and self._silence_is_lasting:
            self._add_probe(np.array(price.probe_weights), totals.probe, previous, totals.held)
        if not self.best.overloads:
            self.least_overload_norm_kw, self._held_by_probe = 0.0, 0
        elif self._held_by_probe not in (0, self.best.totals.held):
            self.best = self.latest  # the proof is about the silent homes' plans as they are now

    def probe_weights(self) -> Floats:
        """The direction in which to ask how low the load can go: the latest overload."""
        assert self.latest is not None
        return self.latest.relaxed_excess_kw

    def proof(self, gap_target: float) -> Proof:
        """The best plan with a bound over all homes, unless only leaving some out will do."""
        assert self.best is not None and self.latest is not None
        totals = self.latest.totals
        whole = self._proof(self.best, 0, totals.left_out if self._held_by_probe else [])
        if not totals.left_out or whole.certifies(gap_target) or not self._silence_is_lasting:
            return whole
        partial = self._proof(self.latest, totals.held, totals.left_out)
        return partial if partial.certifies(gap_target) or whole.lower_bound is None else whole

    def proof_of_latest(self) -> Proof:
        """The last round's plan, for a mechanism whose result that is."""
        assert self.latest is not None
        return self._proof(self.latest, 0, [])

    @property
    def _silence_is_lasting(self) -> bool:
        assert self.latest is not None
        left_out = self.latest.totals.left_out
        return not left_out or self._rounds_left_out >= _ROUNDS_BEFORE_LEAVING_OUT

    def _proof(self, plan: Candidate, held: int, left_out: list[str]) -> Proof:
        bound = self._bounds.get(held)
        if bound is None:
            return Proof(plan, None, left_out)
        value = bound.value
        if plan.overloads:
            # Against limits that this plan breaks, it could look better than optimal.
            limits = self._supply.limits.widened_to(plan.totals.load_kw)
            value = bound.homes_term + self._supply.bound(bound.price_per_kwh, limits)
        return Proof(plan, min(value, plan.objective), left_out)

    def _add_bound(self, price_per_kwh: Floats, homes_term: float, held: int) -> None:
        value = homes_term + self._supply.bound(price_per_kwh, self._supply.limits)
        if math.isfinite(value) and (held not in self._bounds or value > self._bounds[held].value):
            self._bounds[held] = _Bound(price_per_kwh, homes_term, value)

    def _add_probe(self, weights: Floats, least: float, probed: Candidate, held: int) -> None:
        """If even the least weighted load is more than the limits allow, none fits (Farkas)."""
        if probed.relaxed_norm_kw > 0:
            distance_kw = (least - self._supply.limits.most(weights)) / probed.relaxed_norm_kw
            rounding_kw = 1e-5 + 1e-6 * float(np.abs(probed.totals.load_kw).max())
            if distance_kw > max(rounding_kw, self.least_overload_norm_kw):
                self.least_overload_norm_kw, self._held_by_probe = distance_kw, held

    def _candidate(self, totals: Totals, price: Price) -> Candidate:
        objective = self._supply.cost(totals.load_kw) + totals.own_cost
        excess_kw = self._supply.limits.excess_kw(totals.load_kw)
        own = [Overload(group=UTILITY, excess_kw=listed(excess_kw))] if excess_kw.any() else []
        overloads = own + totals.overloads
        groups = totals.groups(self._supply.limits)
        relaxed_kw = [group.limits.excess_kw(group.relaxed_kw) for group in groups]
        hidden_kw = [np.array(each.excess_kw) for each in totals.hidden_overloads]
        return Candidate(
            totals=totals,
            price_per_kwh=np.array(price.price_per_kwh),
            objective=objective,
            scale=self._supply.scale(objective, totals.load_kw),
            overloads=overloads,
            overload_norm_kw=float(np.linalg.norm([each.excess_kw for each in overloads])),
            relaxed_excess_kw=relaxed_kw[0],
            relaxed_norm_kw=float(np.linalg.norm(relaxed_kw + hidden_kw)),
        )
