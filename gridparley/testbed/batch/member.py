"""The node of a batch. Towards its leader it is an aggregator whose homes always answer."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from gridparley.testbed.batch.groups import grouped, home_fits
from gridparley.testbed.batch.planner import BatchPlanner
from gridparley.testbed.batch.response import BatchResponse
from gridparley.testbed.batch.results import described
from gridparley.testbed.batch.solver.solve import has_numba
from gridparley.testbed.batch.sums import SignalSums
from gridparley.testbed.plan_arrays import PlanArrays
from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.schedule import CommittedPlan
from home_node.responses.base import Offer
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.member import Member
from protocol.messages import (
    MAX_EXTRAS,
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Price,
    Reason,
    RejectedError,
    capped,
    in_milliwatts,
    listed,
)
from protocol.node import Packet
from protocol.topics import Topics

_log = logging.getLogger("gridparley.home")
_LEAST_HOMES_PER_THREAD = 200
_Part = TypeVar("_Part")
_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class GroupOutcome:
    """A group's plans after a run, beside its baselines."""

    plans: PlanArrays
    is_agreed: bool  # else the homes plan alone
    baselines: dict[str, tuple[Floats, Floats]]  # loads and own costs


class _GroupAnswer(NamedTuple):
    plans: Floats
    load_kw: Floats
    own_cost: float
    bound: float
    probe: float
    sums: SignalSums


class BatchMember(Member):
    """Answers `proximal` for `homes` homes, which `homes_for` describes over a horizon.

    A warm start sets out from `last_plans`, by id, and later from what the batch has committed to.
    It works on up to `threads` threads. If its homes `must_plan`, a failure is an InputError.
    """

    def __init__(
        self,
        name: str,
        topics: Topics,
        homes_for: Callable[[Horizon], Sequence[Home]],
        homes: int,
        *,
        last_plans: Mapping[str, CommittedPlan] | None = None,
        threads: int = 1,
        must_plan: bool = False,
    ) -> None:
        super().__init__(name, topics)
        self.homes, self.homes_committed, self.solve_seconds = homes, 0, 0.0
        self.load_kw: list[float] = []  # of the latest round
        self.price_change_per_kwh = 0.0  # the most that any slot's moved in the latest round
        self._price_per_kwh: Floats | None = None
        self._homes_for, self._must_plan = homes_for, must_plan
        self._last_plans = last_plans or {}
        self._last_loads_kw: dict[str, tuple[Floats, Horizon]] = {}
        self._threads = min(threads, homes // _LEAST_HOMES_PER_THREAD) if has_numba() else 1
        self._responses: list[BatchResponse] = []
        # By round, those that may yet be committed: each group's plans, and the load of all.
        self._offered: dict[int, tuple[list[Floats], list[float]]] = {}
        self.commitment: Commitment | None = None

    def connected(self, now: float) -> list[Packet]:
        """Say how many homes it stands for."""
        return [self.presence(self.homes)]

    def on_announcement(self, announcement: Announcement, now: float) -> list[Packet]:
        """Build the homes' arrays for the new horizon."""
        try:
            responses = self._built(announcement)
        except (InputError, SolverError) as error:
            if self._must_plan:
                raise InputError(f"a home cannot plan: {error}") from None
            _log.error("%s: stays out of the negotiation: %s", self.name, error)
            raise RejectedError(Reason.CANNOT_PLAN) from None
        self._responses, self._offered = responses, {}
        self.commitment = self._price_per_kwh = None
        return []

    def on_price(self, price: Price, now: float) -> list[Packet]:
        """Answer with the sum of the plans, and keep each that may yet be committed."""
        began, offer, sums = time.perf_counter(), Offer.of(price), SignalSums()
        answers = self._each(lambda each: _answer_of(each, price, offer), self._responses)
        for answer in answers:
            sums.add(answer.sums.numbers, answer.sums.profiles)
        self.load_kw = load_kw = listed(
            in_milliwatts(np.sum([each.load_kw for each in answers], axis=0))
        )
        self._offered = {
            key: self._offered[key] for key in self._offered.keys() & price.keep_rounds
        }
        self._offered[price.round] = [each.plans for each in answers], load_kw
        bound, probe = math.fsum(a.bound for a in answers), math.fsum(a.probe for a in answers)
        aggregate = Aggregate(
            negotiation=price.negotiation,
            round=price.round,
            load_kw=load_kw,
            own_cost=capped(math.fsum(each.own_cost for each in answers)),
            bound=capped(bound) if price.bound_price_per_kwh else None,
            probe=capped(probe) if price.probe_weights else None,
            on_off=any(each.planner.program.has_steps.any() for each in self._responses),
            numbers={key: capped(value) for key, value in islice(sums.numbers.items(), MAX_EXTRAS)},
            profiles={
                key: listed(in_milliwatts(values))
                for key, values in islice(sums.profiles.items(), MAX_EXTRAS)
            },
            instance=self.instance,
            asker=price.asker,
            homes=self.homes,
            answered=self.homes,
            roster=0,
        )
        if self._price_per_kwh is not None:
            self.price_change_per_kwh = float(
                np.abs(offer.price_per_kwh - self._price_per_kwh).max()
            )
        self._price_per_kwh = offer.price_per_kwh
        self.solve_seconds = time.perf_counter() - began
        return [self.answer(aggregate)]

    def on_commitment(self, commitment: Commitment, now: float) -> list[Packet]:
        """Take on the named plans, and acknowledge them."""
        held = self.commitment
        if not self._is_in(commitment.negotiation) or (held and held.round != commitment.round):
            raise RejectedError(Reason.STALE)
        if self._offered.get(commitment.round, (None, None))[1] != commitment.load_kw:
            raise RejectedError(Reason.UNKNOWN_PLAN)
        self.commitment, self.homes_committed = commitment, self.homes
        return [self.send("ack", Ack(negotiation=commitment.negotiation, round=commitment.round))]

    def outcomes(self, agreed_round: int | None, wholesale_per_kwh: Floats) -> list[GroupOutcome]:
        """The plans of the round that was agreed on, or else those that the homes make alone.

        This is the batch's end: it lets go of each group's arrays, to make room for the results.
        """
        agreed = {} if agreed_round is None else dict(enumerate(self._offered[agreed_round][0]))
        planners = {number: each.planner for number, each in enumerate(self._responses)}
        self._responses, self._offered = [], {}
        price_per_kwh = np.array(self.commitment.price_per_kwh) if self.commitment else None

        def outcome(number: int) -> GroupOutcome:
            planner = planners.pop(number)
            program, alone = planner.program, planner.alone(planner.everyone, wholesale_per_kwh)
            baselines = {
                name: (load_kw := program.load_kw(plans), program.own_cost(plans, load_kw))
                for name, plans in (("no_control", program.uncontrolled), ("price_only", alone))
            }
            plans = agreed.pop(number, alone)
            arrays = described(planner.homes, program, plans, price_per_kwh)
            return GroupOutcome(arrays, agreed_round is not None, baselines)

        return self._each(outcome, range(len(planners)))

    def _built(self, announcement: Announcement) -> list[BatchResponse]:
        horizon, homes = announcement.horizon, self._homes_for(announcement.horizon)
        wholesale_per_kwh = np.array(announcement.wholesale_per_kwh or np.zeros(horizon.slots))
        remedy = "use --connection aggregator"
        if announcement.mechanism != "proximal":
            raise InputError(
                f"a batch answers only proximal, not {announcement.mechanism}; {remedy}"
            )
        for home in homes:
            is_unpriced = home.needs_wholesale and announcement.wholesale_per_kwh is None
            if is_unpriced or not home_fits(home, horizon, wholesale_per_kwh):
                raise InputError(f"a batch cannot hold {home.id!r} at these prices; {remedy}")
        self._recall_commitment()

        def response(group: list[Home]) -> BatchResponse:
            planner = BatchPlanner(group, horizon, wholesale_per_kwh)
            return BatchResponse(planner, announcement.seed, self._recalled_kw(group, horizon))

        return [response(group) for group in grouped(homes, horizon)]

    def _recall_commitment(self) -> None:
        if self.commitment is None or self.announcement is None:
            return
        committed, horizon = self._offered[self.commitment.round][0], self.announcement.horizon
        for planner, plans in zip((r.planner for r in self._responses), committed, strict=True):
            for home, load_kw in zip(planner.homes, planner.program.load_kw(plans), strict=True):
                self._last_loads_kw[home.id] = load_kw, horizon

    def _recalled_kw(self, homes: list[Home], horizon: Horizon) -> Floats | None:
        if not (self._last_plans or self._last_loads_kw):
            return None
        recalled_kw = np.zeros((len(homes), horizon.slots))
        for row, home in enumerate(homes):
            if home.id in self._last_loads_kw:
                recalled_kw[row] = horizon.recalled(*self._last_loads_kw[home.id])
            elif (last := self._last_plans.get(home.id)) is not None:
                recalled_kw[row] = horizon.recalled(last.plan.load_kw, last.horizon)
        return recalled_kw

    def _each(self, work: Callable[[_Part], _Answer], parts: Iterable[_Part]) -> list[_Answer]:
        """The threads end with the work, so that the process may still fork."""
        if self._threads <= 1:
            return [work(part) for part in parts]
        with ThreadPoolExecutor(self._threads) as threads:
            return list(threads.map(work, parts))


def _answer_of(response: BatchResponse, price: Price, offer: Offer) -> _GroupAnswer:
    planner, (plans, sums) = response.planner, response.respond(offer)
    load_kw, bound, probe = planner.program.load_kw(plans), 0.0, 0.0
    if price.bound_price_per_kwh is not None:
        bounds = planner.bounds(np.array(price.bound_price_per_kwh), switched=price.exact_bound)
        bound = float(bounds.sum())
    if price.probe_weights is not None:
        probe = float(planner.least_weighted_loads(np.array(price.probe_weights)).sum())
    own_cost = float(planner.program.own_cost(plans, load_kw).sum())
    return _GroupAnswer(plans, in_milliwatts(load_kw).sum(axis=0), own_cost, bound, probe, sums)
