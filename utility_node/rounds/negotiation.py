"""The course of one negotiation: what to ask next, and when to stop.

The rules:
- It has converged when a plan within all limits is certified to the gap asked for. Nothing else
  is called convergence, except that a mechanism with no certificate may say what it reached.
- It is infeasible when a probe has proven that no plan keeps the limits, and the least overload
  has been found. Without that proof it is never called infeasible.
- The gap target is fixed by the first answers, and changes only if an on/off home joins later.
- A round with no quorum decides nothing, and several in a row end the negotiation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import (
    Announcement,
    Commitment,
    Demand,
    Overload,
    Price,
    Report,
    Status,
    capped,
    listed,
)
from protocol.settings import Settings
from utility_node.leader.commitments import commitments_for
from utility_node.leader.group import Timing
from utility_node.market.itemised import by_home
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.network.feeder import FeederNetwork
from utility_node.pricing.base import DEFAULT_MAX_ROUNDS, PricingRule, Standing, WarmStart
from utility_node.rounds.bound_requests import BoundRequests
from utility_node.rounds.certificate import Certificate, Proof, worst_kw

CONVEX_GAP, ON_OFF_GAP = 0.001, 0.005
_MOST_ROUNDS_WITHOUT_QUORUM = 5
_MOST_ROUNDS_AFTER_PROOF = 40


class StopCause(StrEnum):
    """Why a negotiation stopped. It says more than the status, whose four words are on the wire."""

    CERTIFICATE = "certificate"
    INFEASIBILITY_PROOF = "infeasibility_proof"
    DUALITY_GAP = "duality_gap"  # the plan keeps the limits, and neither it nor the bound improves
    NO_PLAN_FOUND = "no_plan_found"  # the overload no longer falls, but there is no proof
    MAX_ROUNDS = "max_rounds"
    MECHANISM = "mechanism"  # the pricing rule has run its course
    QUORUM = "quorum"


@dataclass(frozen=True)
class NegotiationTask:
    """What is to be negotiated."""

    horizon: Horizon
    supply: Supply
    mechanism: str
    rule: type[PricingRule]
    options: Settings
    seed: int = 0
    max_rounds: int = DEFAULT_MAX_ROUNDS
    gap: float | None = None  # by default 0.1%, or 0.5% where on/off rules bind
    warm_start: WarmStart | None = None
    network: FeederNetwork | None = None  # its limits count only if it says `enforce`
    # The load to assume for a home of the network while it has no plan; by default, none.
    absent_kw: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class NegotiationDecision:
    """How a negotiation ended. With no quorum ever reached, there is no plan."""

    announcement: Announcement
    status: Status
    reason: str
    rounds: int
    gap_target: float
    price_per_kwh: Floats
    load_kw: Floats
    objective: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    left_out: list[str] = field(default_factory=list)
    overloads: list[Overload] = field(default_factory=list)
    reports: dict[str, Report] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    is_metered: bool = False  # then the objective lacks the homes' own costs
    stopped_by: StopCause | None = None  # None in a decision stored by release 0.1
    home_prices: dict[str, Floats] = field(default_factory=dict)  # of those that have their own

    @property
    def home_reports(self) -> dict[str, Report]:
        """The reports by home, as far as the aggregators have itemised their sums."""
        return by_home(self.reports)

    def commitments(self) -> dict[str, Commitment]:
        """What each member is to be told; nothing, if there was no quorum."""
        if self.status is Status.NO_QUORUM:
            return {}
        own = {name: listed(price) for name, price in self.home_prices.items()}
        return commitments_for(self.reports, self.status, listed(self.price_per_kwh), own)

    @property
    def overload_kw(self) -> float:
        """The most by which the plan exceeds any limit."""
        return worst_kw(self.overloads)


class Negotiation:
    """Runs a pricing rule round by round. `price` is the message of the open round."""

    def __init__(
        self, task: NegotiationTask, announcement: Announcement, timing: Timing, homes: int
    ) -> None:
        self.task, self.announcement, self.homes = task, announcement, homes
        self.history: list[Demand] = []
        self._timing = timing
        self._rule = task.rule(task.supply, max(homes, 1), task.options)
        self._rule.seed, self._rule.horizon = task.seed, task.horizon
        self._certificate = Certificate(task.supply)
        self._requests = BoundRequests(self._certificate, homes, task.max_rounds)
        self._gap_target = CONVEX_GAP if task.gap is None else task.gap
        self._rounds_without_quorum = 0
        self._rounds_since_proof = 0
        self._roster: int | None = None
        warm = task.warm_start
        self._quote = self._rule.first() if warm is None else self._rule.first_after(warm)
        self.price = self._price(1, frozenset())

    def advance(self, totals: Totals, seconds: float) -> NegotiationDecision | None:
        """Take a round's totals. Unless that ends the negotiation, `price` is then the next."""
        if totals.answered < max(self._timing.quorum * self.homes, 1):
            return self._without_quorum(totals)
        self._rounds_without_quorum = 0
        if self.task.gap is None and totals.on_off and totals.roster != self._roster:
            self._gap_target = ON_OFF_GAP
        self._roster = totals.roster
        self._learn(totals)
        proof = self._proof()
        self._requests.note(proof.gap, self._gap_target)
        self.history.append(self._demand(totals, proof, seconds))
        if proof.certifies(self._gap_target):
            reason = f"certified within {self._gap_target:.2%}"
            return self._decide(Status.CONVERGED, StopCause.CERTIFICATE, reason)
        if self._overload_is_least():
            return self._give_up(StopCause.INFEASIBILITY_PROOF, "")
        plan = proof.plan
        standing = Standing(
            proof.lower_bound, self._gap_target, plan.scale, plan.objective, plan.overload_kw
        )
        if not self._quote_again(totals, standing):
            return self._with_no_more_quotes(proof)
        if totals.round >= self.task.max_rounds:
            return self._give_up(
                StopCause.MAX_ROUNDS, f"stopped at the limit of {totals.round} rounds"
            )
        self.price = self._price(totals.round + 1, totals.rounds_used)
        return None

    def _learn(self, totals: Totals) -> None:
        self._certificate.add(totals, self.price)

    def _quote_again(self, totals: Totals, standing: Standing) -> bool:
        quote = self._rule.next(totals, standing)
        self._quote = quote or self._quote
        return quote is not None

    def _with_no_more_quotes(self, proof: Proof) -> NegotiationDecision:
        if self._rule.is_stalled and proof.plan.overloads:
            reason = "no plan within the limits was found, though none is proven impossible"
            return self._give_up(StopCause.NO_PLAN_FOUND, reason)
        if self._rule.is_stalled:
            reason = (
                "the plan keeps every limit, and the search finds no better one. That is no proof: "
                "where devices are on or off, or must either charge or discharge, the bound need "
                f"not come within {self._gap_target:.2%} of even the best plan (a duality gap)"
            )
            return self._give_up(StopCause.DUALITY_GAP, reason)
        if (reached := self._rule.converged_on) is None:
            return self._give_up(StopCause.MECHANISM, self._rule.gave_up_because)
        if proof.plan.overloads:
            reason = f"{self.task.mechanism} has run its course outside the limits"
            return self._give_up(StopCause.MECHANISM, reason)
        return self._decide(Status.CONVERGED, StopCause.MECHANISM, reached)

    def _without_quorum(self, totals: Totals) -> NegotiationDecision | None:
        self._rounds_without_quorum += 1
        is_last = totals.round >= self.task.max_rounds
        if is_last or self._rounds_without_quorum >= _MOST_ROUNDS_WITHOUT_QUORUM:
            reason = f"only {totals.answered} of {self.homes} homes answered, short of the quorum"
            return self._decide(Status.NO_QUORUM, StopCause.QUORUM, reason)
        self.price = self._price(totals.round + 1, totals.rounds_used)
        return None

    def _proof(self) -> Proof:
        if self._rule.certifies:
            return self._certificate.proof(self._gap_target)
        return self._certificate.proof_of_latest()

    def _overload_is_least(self) -> bool:
        least_kw, best = self._certificate.least_overload_norm_kw, self._certificate.best
        if not least_kw or best is None:
            return False
        self._rounds_since_proof += 1
        is_least = best.overload_norm_kw <= 1.002 * least_kw and self._rounds_since_proof > 3
        return is_least or self._rounds_since_proof >= _MOST_ROUNDS_AFTER_PROOF

    def _give_up(self, cause: StopCause, reason: str) -> NegotiationDecision:
        if self._certificate.least_overload_norm_kw:
            reason = "proven: no plan keeps within the limits"
            return self._decide(Status.LIMIT_INFEASIBLE, StopCause.INFEASIBILITY_PROOF, reason)
        return self._decide(Status.ROUND_LIMIT, cause, reason)

    def _decide(self, status: Status, cause: StopCause, reason: str) -> NegotiationDecision:
        head = (self.announcement, status, reason, self.price.round, self._gap_target)
        supply = self.task.supply
        if self._certificate.latest is None:
            return NegotiationDecision(
                *head, supply.price_per_kwh, np.zeros(self.task.horizon.slots), stopped_by=cause
            )
        proof = self._proof()
        plan, load_kw = proof.plan, proof.plan.totals.load_kw
        # Against a limit that cannot be met, prices climb without end and mean nothing.
        price_per_kwh = (
            supply.marginal_per_kwh(load_kw)
            if cause in (StopCause.INFEASIBILITY_PROOF, StopCause.NO_PLAN_FOUND)
            else self._rule.final_price_per_kwh(plan.price_per_kwh, load_kw)
        )
        return NegotiationDecision(
            *head,
            price_per_kwh=price_per_kwh,
            load_kw=load_kw,
            objective=plan.objective,
            lower_bound=proof.lower_bound,
            gap=proof.gap,
            left_out=proof.left_out,
            overloads=plan.overloads,
            reports=dict(plan.totals.reports),
            details=self._rule.details(),
            is_metered=self.price.metered,
            stopped_by=cause,
        )

    def _price(self, round_number: int, rounds_in_use: frozenset[int]) -> Price:
        quote, certificate, requests = self._quote, self._certificate, self._requests
        kept = [plan.totals.rounds_used for plan in (certificate.best, certificate.latest) if plan]
        bound_price = probe_weights = None
        may_ask = self._rule.certifies and quote.bounds != "none"
        is_exact = quote.bounds == "exact"
        if may_ask and (is_exact or requests.wants_bound(round_number, self._gap_target)):
            is_exact |= quote.bounds == "scheduled" and requests.wants_exact_bound(round_number)
            guess = quote.bound_price_per_kwh
            bound_price = listed(
                self.task.supply.bounded(quote.price_per_kwh if guess is None else guess)
            )
        if may_ask and requests.wants_probe(round_number):
            probe_weights = listed(certificate.probe_weights())
        return Price(
            negotiation=self.announcement.negotiation,
            round=round_number,
            price_per_kwh=listed(quote.price_per_kwh),
            bound_price_per_kwh=bound_price,
            exact_bound=bound_price is not None and is_exact,
            probe_weights=probe_weights,
            numbers={key: capped(value) for key, value in quote.numbers.items()},
            profiles={key: listed(values) for key, values in quote.profiles.items()},
            metered=quote.metered,
            keep_rounds=sorted(rounds_in_use.union(*kept)),
            deadline_s=self._timing.round_timeout_s,
        )

    def _demand(self, totals: Totals, proof: Proof, seconds: float) -> Demand:
        latest = self._certificate.latest
        assert latest is not None
        last = self.history[-1] if self.history else None
        supply_kw = self._quote.supply_kw
        if supply_kw is None:
            supply_kw = self.task.supply.limits.clip(totals.load_kw)
        last_price = last.price_per_kwh if last else self.task.supply.price_per_kwh
        return Demand(
            negotiation=self.announcement.negotiation,
            round=totals.round,
            load_kw=listed(totals.load_kw),
            price_per_kwh=self.price.price_per_kwh,
            homes=totals.homes,
            answered=totals.answered,
            objective=latest.objective,
            lower_bound=proof.lower_bound,
            gap=proof.gap,
            gap_target=self._gap_target,
            overload_kw=latest.overload_kw,
            price_change_per_kwh=float(np.abs(latest.price_per_kwh - last_price).max()),
            primal_residual_kw=_root_mean_square(totals.load_kw - supply_kw),
            dual_residual_kw=_root_mean_square(totals.load_kw - (last.load_kw if last else 0)),
            seconds=seconds,
        )


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
