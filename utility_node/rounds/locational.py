"""A negotiation by `proximal` in which each home has a price of its own.

Beyond the rules of negotiation.py:
- The margins are soft. What a plan uses of them counts against its gap.
- When a home joins or restarts, the search begins again from the prices as they stand.
- Once the limits are proven impossible, it settles the rest of the plan roughly, and stops.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import Announcement, HomePrice, Price, Status, capped, in_milliwatts, listed
from utility_node.leader.group import Timing
from utility_node.market.totals import Totals
from utility_node.pricing.base import Quote, Standing
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.stages import LocationalQuote, LocationalStages
from utility_node.pricing.proximal import ProximalOptions, ProximalPricing
from utility_node.rounds.bound_requests import BoundRequests
from utility_node.rounds.checked import CheckedNegotiation
from utility_node.rounds.locational_certificate import LocationalCertificate
from utility_node.rounds.negotiation import (
    Negotiation,
    NegotiationDecision,
    NegotiationTask,
    StopCause,
)

_WARM_PULL = 8.0  # times the usual one, as the last plans were made to fit the network
_PROVEN = (
    "proven, for the linearised network: whatever the devices do, a limit is broken. This is the "
    "least bad plan found"
)


def negotiation_for(
    task: NegotiationTask, announcement: Announcement, timing: Timing, homes: int
) -> Negotiation:
    """The negotiation that suits the task's network and mechanism."""
    if task.network is None or not task.network.enforce:
        return Negotiation(task, announcement, timing, homes)
    kind = LocationalNegotiation if task.rule is ProximalPricing else CheckedNegotiation
    return kind(task, announcement, timing, homes)


class _Search:
    """The work among one set of homes, from their first `answers` and the prices they `faced`."""

    def __init__(
        self, task: NegotiationTask, totals: Totals, answers: HomeAnswers, faced: dict[str, Floats]
    ) -> None:
        assert task.network is not None and isinstance(task.options, ProximalOptions)
        supply, names = task.supply, list(answers.reports)
        self.roster, self.answers = totals.roster, answers
        self.fixed = [
            name for name in names if signals.RANGE_KW not in answers.reports[name].profiles
        ]
        self.rows = LimitRows(
            task.network, supply.limits, totals.sections, names, answers.relaxed_kw, task.absent_kw
        )
        self.certificate = LocationalCertificate(supply, self.rows, self.fixed)
        common_per_kwh = supply.marginal_per_kwh(answers.relaxed_kw.sum(axis=0))
        self.stages = LocationalStages(
            supply,
            self.rows,
            answers,
            np.array([faced.get(name, common_per_kwh) for name in names]),
            task.options.step_scale,
            np.random.default_rng(task.seed),
            is_warm=task.warm_start is not None,
        )
        self.quote: LocationalQuote | None = None

    def by_name(self, values: Floats) -> dict[str, Floats]:
        """These rows, for the homes that have prices of their own."""
        pairs = zip(self.rows.names, values, strict=True)
        return {name: each for name, each in pairs if name not in self.fixed}

    def home_prices(self, quote: LocationalQuote) -> dict[str, HomePrice]:
        """Each home's question."""
        rows, fields = self.rows, {"price_per_kwh": quote.price_per_kwh}
        if quote.bound_at is not None:
            fields["bound_price_per_kwh"] = quote.bound_at[0] + rows.prices_per_kwh(
                quote.bound_at[1]
            )
        if quote.probe_at is not None:
            fields["probe_weights"] = rows.prices_per_kwh(quote.probe_at)
        return {
            name: HomePrice(
                **{field: listed(values[home]) for field, values in fields.items()},
                numbers={signals.LOCATE: 1, **numbers},
                profiles={
                    key: listed(in_milliwatts(values) if key.endswith("_kw") else values)
                    for key, values in profiles.items()
                },
            )
            for home, (name, (numbers, profiles)) in enumerate(
                zip(rows.names, quote.signals, strict=True)
            )
            if name not in self.fixed
        }


class LocationalNegotiation(CheckedNegotiation):
    """The pricing rule gives only the common price, which a home gets until it has its own."""

    _remedy = ""
    _search: _Search | None = None

    def _first_prices(self) -> dict[str, Floats]:
        warm = self.task.warm_start
        recalled = warm.location_per_kwh if warm else {}
        return {name: self._quote.price_per_kwh + each for name, each in recalled.items()}

    def _learn(self, totals: Totals) -> None:
        answers, search = HomeAnswers.of(totals), self._search
        if (
            search is None
            or search.roster != totals.roster
            or search.rows.names != [*answers.reports]
        ):
            faced = (
                search.by_name(search.stages.relaxed.price_per_kwh)
                if search
                else self._first_prices()
            )
            search = self._search = _Search(self.task, totals, answers, faced)
            self._certificate = search.certificate
            self._requests = BoundRequests(search.certificate, self.homes, self.task.max_rounds)
        search.answers = answers
        search.certificate.add_answers(totals, self.price, answers, search.quote)

    def _overload_is_least(self) -> bool:
        return False  # the stages say when

    def _quote_again(self, totals: Totals, standing: Standing) -> bool:
        search = self._search
        assert search is not None
        certificate = search.certificate
        penalty, bound = certificate.penalty(self._proof().plan), certificate.bound_in_use
        least = None if bound is None else certificate.value(bound)
        standing = replace(standing, objective=standing.objective + penalty, lower_bound=least)
        search.stages.is_infeasible = certificate.least_overload_norm_kw > 0
        rounds_left = self.task.max_rounds - totals.round
        search.quote = search.stages.next(search.answers, standing, totals.round, rounds_left)
        if search.quote is None:
            return False
        relaxed = search.stages.relaxed
        common_per_kwh = search.quote.common_per_kwh + search.rows.feeder_per_kwh(
            relaxed.multipliers
        )
        supply_kw = relaxed.anchor_kw.sum(axis=0)
        self._quote = Quote(common_per_kwh, None, self._rule.first().numbers, {}, supply_kw)
        return True

    def _price(self, round_number: int, rounds_in_use: frozenset[int]) -> Price:
        self._quote = replace(self._quote, bounds="none")
        price, search = super()._price(round_number, rounds_in_use), self._search
        numbers = {**price.numbers, signals.LOCATE: 1}
        update: dict[str, Any] = {"numbers": numbers}
        if search is None or (quote := search.quote) is None:
            held = numbers | {signals.PULL: capped(_WARM_PULL * numbers[signals.PULL])}
            update["home_prices"] = {
                name: HomePrice(price_per_kwh=listed(each), numbers=held)
                for name, each in self._first_prices().items()
            }
            return price.model_copy(update=update)
        update |= {"home_prices": search.home_prices(quote), "exact_bound": quote.is_exact}
        if quote.bound_at is not None:
            update["bound_price_per_kwh"] = listed(quote.bound_at[0])
        if quote.probe_at is not None:
            update["probe_weights"] = [0.0] * len(price.price_per_kwh)
        return price.model_copy(update=update)

    def _give_up(self, cause: StopCause, reason: str) -> NegotiationDecision:
        if self._certificate.least_overload_norm_kw:
            return self._decide(Status.LIMIT_INFEASIBLE, StopCause.INFEASIBILITY_PROOF, _PROVEN)
        if cause is StopCause.DUALITY_GAP and not self._proof().plan.totals.on_off:
            reason = (
                "the plan keeps every limit, and neither it nor the bound improves any more, "
                f"though they are not within {self._gap_target:.2%} of each other"
            )
        return super()._give_up(cause, reason)

    def _decide(self, status: Status, cause: StopCause, reason: str) -> NegotiationDecision:
        if cause is StopCause.CERTIFICATE:
            reason += " of the best plan that keeps the linearised network's limits and margins"
        decision, search = super()._decide(status, cause, reason), self._search
        if search is None:
            return decision
        relaxed, certificate = search.stages.relaxed, search.certificate
        feeder_per_kwh = search.rows.feeder_per_kwh(relaxed.multipliers)
        location_per_kwh = search.rows.prices_per_kwh(relaxed.multipliers) - feeder_per_kwh
        if decision.overloads:  # against a limit that cannot be met, prices climb without end
            most_per_kwh, feeder_per_kwh = relaxed.most_per_kwh, 0 * feeder_per_kwh
            location_per_kwh = np.clip(location_per_kwh, -most_per_kwh, most_per_kwh)
        common_per_kwh = self.task.supply.marginal_per_kwh(decision.load_kw) + feeder_per_kwh
        kept, bound = certificate.margin_kept(self._proof().plan), certificate.bound_in_use
        covered = {
            "margin_kept": round(kept, 3),
            "bound_round": bound.round if bound else None,
            "bound_without_margin": min(bound.without_margin, decision.objective or 0)
            if bound
            else None,
            "fixed_homes": search.fixed,
        }
        return replace(
            decision,
            price_per_kwh=common_per_kwh,
            home_prices=search.by_name(common_per_kwh + location_per_kwh),
            details={"network": covered},
        )
