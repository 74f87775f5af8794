"""The certificate where each home has a price of its own.

Write the linearised limits as A x ≤ b (pricing/locational/limit_rows.py). For any common price λ
and multipliers μ ≥ 0, a home's price is its part of λ + Aᵀμ, and by weak duality

    Σ over homes of min (own cost + h price·load)  +  min (supply cost(P) − h λ·P)  −  h μ·b

is at most the cost of every plan with A x ≤ b. A is the tangent at the loads on offer when the
bound was asked for, and b is the limits less their margins. The margins are soft. As |μ| is at
most their worth in each slot, the sum also bounds every plan's cost plus its penalty for using
them. Less the best plan's penalty, it bounds each plan that uses them no more than that one does.
It says nothing of other plans, which the AC power flow might still allow.

Likewise weights w ≥ 0 with Σ over homes of min (Aᵀw)·load > w·b prove that no plan has A x ≤ b
(Farkas). There b is the limits themselves, with no margin.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from protocol.common.arrays import Floats
from protocol.messages import Overload, Price, listed
from utility_node.market.itemised import by_home
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.stages import LocationalQuote
from utility_node.rounds.certificate import Candidate, Certificate, Proof

NETWORK = "network"  # the group under which a plan's breaches of the network's limits are listed
_SAME_OVERLOAD = 0.01
_LEAST_PROVEN_KW = 2e-3


@dataclass(frozen=True)
class RowBound:
    """A dual bound for the limits with no margin, by the tangents that were in use in `round`.

    `held` has the loads of the homes that it takes as given.
    """

    without_margin: float
    multipliers: Floats
    round: int
    held: dict[str, list[float]]


class LocationalCertificate(Certificate):
    """Keeps the best plan and the best bound among one set of homes, whose limits are `rows`.

    The homes named `fixed` have no price of their own, and every proof takes their plans as given.
    """

    def __init__(self, supply: Supply, rows: LimitRows, fixed: list[str]) -> None:
        super().__init__(supply)
        self._rows, self._fixed = rows, fixed
        self._row_bounds: dict[int, RowBound] = {}  # by the plans that they hold fixed
        self._best_values = self._latest_values = np.zeros(rows.limit_kw.shape)
        self._held_in_probe: list[str] = []
        self.bound_in_use: RowBound | None = None  # in the last proof

    def value(self, bound: RowBound) -> float:
        """The bound on any plan's cost plus its penalty, with the margins as they now stand."""
        worth = float((bound.multipliers * self._rows.margin_kw).sum())
        return bound.without_margin + self._supply.slot_hours * worth

    def penalty(self, plan: Candidate) -> float:
        """What the best or the latest plan's use of the margins is taken to cost."""
        return self._supply.slot_hours * self._rows.penalty_per_hour(self._values_of(plan))

    def margin_kept(self, plan: Candidate) -> float:
        """The least share of its margin that the best or the latest plan keeps anywhere."""
        margin_kw = self._rows.wanted_margin_kw
        kept_kw = (self._rows.limit_kw - self._values_of(plan))[margin_kw > 0]
        return float(np.clip((kept_kw / margin_kw[margin_kw > 0]).min(initial=1), 0, 1))

    def add_answers(
        self, totals: Totals, price: Price, answers: HomeAnswers, quote: LocationalQuote | None
    ) -> None:
        """Take a round's answers to `quote`. The tangents must be those that it was made from."""
        values, previous = self._rows.exact(answers.load_kw), self.latest
        latest = self._with_network(self._candidate(totals, price), values)
        self.latest, self._latest_values = latest, values
        if self.best is None or self._beats(latest, self.best):
            self.best, self._best_values = latest, values
        same = previous is not None and previous.totals.left_out == totals.left_out
        self._rounds_left_out = self._rounds_left_out + 1 if same else 1
        if not self.best.overloads or not set(self._held_in_probe) <= set(totals.left_out):
            self.least_overload_norm_kw, self._held_in_probe = 0.0, []
        if quote is None:
            return
        # The sums value a home with no price of its own at the common one.
        is_common = [name not in (price.home_prices or ()) for name in answers.reports]
        common_kw = answers.load_kw * np.array(is_common)[:, None]
        if quote.bound_at is not None and totals.bound is not None:
            common_per_kwh, multipliers = quote.bound_at
            value = totals.bound + self._supply.bound(
                common_per_kwh, Limits.of(len(common_per_kwh))
            )
            value -= self._supply.slot_hours * self._room(multipliers, common_kw)
            held = {name: answers.reports[name].load_kw for name in totals.left_out}
            self._keep(RowBound(value, multipliers.copy(), totals.round, held), totals.held)
        if (
            quote.probe_at is not None
            and totals.probe is not None
            and self._may_hold(totals.left_out)
        ):
            least_kw = totals.probe - self._room(quote.probe_at, common_kw)
            if least_kw > _LEAST_PROVEN_KW * quote.probe_at.sum() and self.best.overloads:
                self.least_overload_norm_kw = least_kw / float(np.linalg.norm(quote.probe_at))
                self._held_in_probe = totals.left_out

    def proof(self, gap_target: float) -> Proof:
        """The best plan with a bound over all homes, unless only leaving some out will do."""
        best, latest = self.best, self.latest
        assert best is not None and latest is not None
        plans = [best, latest]
        found = [
            (self._proof_by(bound, plan), bound)
            for bound in sorted(self._row_bounds.values(), key=lambda each: len(each.held))
            for plan in plans
            if self._may_hold(bound.held) and _is_part_of(bound.held, plan)
        ]
        certain = [each for each in found if each[0].certifies(gap_target)]
        about_best = [each for each in found if each[0].plan is best]
        none = (Proof(best, None, self._fixed), None)
        proof, self.bound_in_use = next(iter(certain + about_best), none)
        return replace(proof, left_out=sorted({*proof.left_out, *self._held_in_probe}))

    def _may_hold(self, names: Iterable[str]) -> bool:
        return set(names) <= set(self._fixed) or self._silence_is_lasting

    def _keep(self, bound: RowBound, key: int) -> None:
        self._row_bounds = {
            other: each
            for other, each in self._row_bounds.items()
            if other == key or len(each.held) == len(self._fixed)
        }
        last = self._row_bounds.get(key)
        if np.isfinite(self.value(bound)) and (
            last is None or self.value(bound) > self.value(last)
        ):
            self._row_bounds[key] = bound

    def _room(self, weights: Floats, load_kw: Floats) -> float:
        """The weighted sum of what these loads leave of the limits."""
        used = weights > 0
        return float(weights[used] @ (self._rows.limit_kw - self._rows.predicted(load_kw))[used])

    def _with_network(self, plan: Candidate, values: Floats) -> Candidate:
        excess_kw = self._rows.network_excess_kw(values)
        if not excess_kw.any():
            return plan
        overloads = [*plan.overloads, Overload(group=NETWORK, excess_kw=listed(excess_kw))]
        return replace(plan, overloads=overloads)

    def _beats(self, plan: Candidate, other: Candidate) -> bool:
        """Clearly less overload wins. Between equals the cost decides, with the penalty."""
        ours, theirs = (
            np.linalg.norm(np.maximum(self._values_of(each) - self._rows.limit_kw, 0))
            * bool(each.overloads)
            for each in (plan, other)
        )
        if not math.isclose(ours, theirs, rel_tol=_SAME_OVERLOAD):
            return bool(ours < theirs)
        return plan.objective + self.penalty(plan) < other.objective + self.penalty(other)

    def _values_of(self, plan: Candidate) -> Floats:
        return self._latest_values if plan is self.latest else self._best_values

    def _proof_by(self, bound: RowBound, plan: Candidate) -> Proof:
        value = min(
            self.value(bound) - (0 if plan.overloads else self.penalty(plan)), plan.objective
        )
        return Proof(plan, value, sorted(bound.held))


def _is_part_of(held: dict[str, list[float]], plan: Candidate) -> bool:
    reports = by_home(plan.totals.reports) if held else {}
    return all(reports[name].load_kw == load_kw for name, load_kw in held.items())
