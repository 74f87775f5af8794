"""The home's core: answers each price with a plan, and takes on the one that is committed."""

import logging
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.schedule import CommittedPlan, HomeSchedule, schedule_of
from home_node.responses.base import Answer, Offer, Response, response_class
from protocol.common.arrays import Floats
from protocol.common.database import StoreError
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.member import Member
from protocol.messages import (
    Ack,
    Announcement,
    Commitment,
    Plan,
    Price,
    Reading,
    Reason,
    RejectedError,
    capped,
    in_milliwatts,
    listed,
)
from protocol.node import Packet
from protocol.topics import Topics

_log = logging.getLogger("gridparley.home")
_NO_PRICES: tuple[Floats, Floats] = (np.zeros(1), np.zeros(1))


@dataclass(eq=False)
class PlanStore:
    """What a home must not forget. This one lasts as long as the process."""

    committed: CommittedPlan | None = None
    last_sequence: int = -1  # of the latest negotiation that is over
    open_sequence: int = -1

    def announced(self, announcement: Announcement) -> None:
        """Note that a negotiation is open. Until it commits, a restarted home may join it again."""
        self.last_sequence, self.open_sequence = announcement.sequence - 1, announcement.sequence

    def commit(self, committed: CommittedPlan) -> None:
        """Keep a committed plan, and return only once it is safe: the acknowledgement follows."""
        self.committed, self.last_sequence = committed, self.open_sequence


class HomeController(Member):
    """A home's side of every negotiation.

    `home_for` describes the home over a horizon; in the field, with its latest forecast. `memory`
    keeps the committed plan, and `responses` adds mechanisms by name. A home that cannot plan stays
    out of the negotiation. If it `must_plan`, that is an InputError.
    """

    def __init__(
        self,
        name: str,
        topics: Topics,
        home_for: Callable[[Horizon], Home],
        *,
        memory: PlanStore | None = None,
        responses: Mapping[str, type[Response]] | None = None,
        must_plan: bool = False,
    ) -> None:
        self.memory = memory or PlanStore()
        super().__init__(name, topics, last_sequence=self.memory.last_sequence)
        self.response: Response | None = None
        self.latest: HomeSchedule | None = None
        self.solve_seconds = 0.0  # of the latest round
        self._home_for = home_for
        self._unpriced_seed: tuple[int, ...] | None = None  # while it waits for wholesale prices
        self._must_plan = must_plan
        self._responses = responses or {}
        self.schedules: dict[int, HomeSchedule] = {}  # by round: those that may yet be committed
        self._prices_per_kwh = _NO_PRICES  # of the last two rounds

    @property
    def price_change_per_kwh(self) -> float:
        """The most that any slot's price moved between the last two rounds."""
        return float(np.abs(np.subtract(*self._prices_per_kwh)).max())

    def on_announcement(self, announcement: Announcement, now: float) -> list[Packet]:
        """Set up the mechanism's response for the new horizon."""
        reason, horizon = Reason.UNKNOWN_MECHANISM, announcement.horizon
        try:
            name = announcement.mechanism
            response = self._responses.get(name) or response_class(name)
            reason = Reason.CANNOT_PLAN
            seed = (announcement.seed, zlib.crc32(self.name.encode()))
            home = self._home_for(horizon)
            # A released utility does not say its wholesale prices, so its first ones stand in.
            unpriced = home.lacks_wholesale and announcement.wholesale_per_kwh is None
            if unpriced or announcement.wholesale_per_kwh is not None:
                home = home.at_wholesale(announcement.wholesale_per_kwh or np.zeros(horizon.slots))
            fresh = response(home, horizon, seed)
            reason = Reason.CANNOT_STORE
            self.memory.announced(announcement)
        except (InputError, SolverError) as error:
            if self._must_plan:
                raise InputError(f"home {self.name!r} cannot plan: {error}") from None
            if not self.traffic.rejected[reason] % 100:
                _log.error("%s: stays out of the negotiation: %s", self.name, error)
            raise RejectedError(reason) from None
        self._begin(fresh)
        self._unpriced_seed = seed if unpriced else None
        self.schedules, self.latest, self._prices_per_kwh = {}, None, _NO_PRICES
        return []

    def _begin(self, response: Response) -> Response:
        self.response = response
        if (last := self.memory.committed) is not None:
            response.recall(response.horizon.recalled(last.plan.load_kw, last.horizon))
        return response

    def on_price(self, price: Price, now: float) -> list[Packet]:
        """Answer with a plan, and keep each plan that may yet be committed."""
        response = self.response
        assert response is not None
        began = time.perf_counter()
        if (seed := self._unpriced_seed) is not None:
            home, self._unpriced_seed = response.home.at_wholesale(price.price_per_kwh), None
            response = self._begin(type(response)(home, response.horizon, seed))
        offer = Offer.of(price)
        answer = self._respond(response, offer)
        plan = self._plan(response, answer, price)
        self.latest = answer.schedule
        kept = self.schedules.keys() & price.keep_rounds
        self.schedules = {key: self.schedules[key] for key in kept} | {price.round: self.latest}
        self._prices_per_kwh = (self._prices_per_kwh[1], offer.price_per_kwh)
        self.solve_seconds = time.perf_counter() - began
        if not price.metered:
            return [self.answer(plan)]
        reading = Reading(
            **plan.model_dump(include={"negotiation", "round", "load_kw", "instance"}),
            start=response.horizon.start,
            slot_minutes=response.horizon.slot_minutes,
        )
        return [self.answer(reading, "reading")]

    def on_commitment(self, commitment: Commitment, now: float) -> list[Packet]:
        """Store the named plan, and acknowledge it."""
        named = (commitment.negotiation, commitment.round)
        held = self.memory.committed
        if held is None or (held.negotiation, held.round) != named:
            try:
                self.memory.commit(self._committed_plan(commitment))
            except StoreError as error:
                _log.error("%s: cannot take on the plan, and keeps its last: %s", self.name, error)
                raise RejectedError(Reason.CANNOT_STORE) from None
        return [self.send("ack", Ack(negotiation=commitment.negotiation, round=commitment.round))]

    def _committed_plan(self, commitment: Commitment) -> CommittedPlan:
        announcement, held = self.announcement, self.memory.committed
        is_current = announcement is not None and announcement.negotiation == commitment.negotiation
        if (
            not announcement
            or not is_current
            or (held and held.negotiation == commitment.negotiation)
        ):
            raise RejectedError(Reason.STALE)
        schedule = self.schedules.get(commitment.round)
        if schedule is None or listed(in_milliwatts(schedule.load_kw)) != commitment.load_kw:
            raise RejectedError(Reason.UNKNOWN_PLAN)
        return CommittedPlan(
            negotiation=commitment.negotiation,
            round=commitment.round,
            status=commitment.status,
            horizon=announcement.horizon,
            price_per_kwh=commitment.price_per_kwh,
            plan=schedule.describe(),
            shares=commitment.shares,
            wholesale_per_kwh=announcement.wholesale_per_kwh,
        )

    def _respond(self, response: Response, offer: Offer) -> Answer:
        try:
            return response.respond(offer)
        except SolverError as error:
            _log.debug("%s: keeps its plan in round %d: %s", self.name, offer.round, error)
            planner = response.planner
            return Answer(self.latest or schedule_of(planner.program, planner.fallback))

    def _plan(self, response: Response, answer: Answer, price: Price) -> Plan:
        planner = response.planner
        bound = probe = None
        try:
            if price.bound_price_per_kwh is not None:
                bound_price = np.array(price.bound_price_per_kwh)
                bound = capped(planner.bound(bound_price, switched=price.exact_bound))
            if price.probe_weights is not None:
                probe = capped(planner.least_weighted_load(np.array(price.probe_weights)))
        except SolverError as error:
            # With no term from this home, the certificate names it as left out.
            _log.warning("%s: has no bound in round %d: %s", self.name, price.round, error)
        return Plan(
            negotiation=price.negotiation,
            round=price.round,
            load_kw=listed(in_milliwatts(answer.schedule.load_kw)),
            own_cost=capped(answer.schedule.own_cost),
            bound=bound,
            probe=probe,
            on_off=planner.program.switching.has_steps,
            numbers={name: capped(value) for name, value in answer.numbers.items()},
            profiles={name: listed(in_milliwatts(each)) for name, each in answer.profiles.items()},
            instance=self.instance,
            asker=price.asker,
        )
