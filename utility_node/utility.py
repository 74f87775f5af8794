"""The utility's core: waits for homes, negotiates, commits.

idle --open--> gathering --all here, or time is up--> negotiating --decision--> committing
  ^                                                                                  |
  +-------------------------- all acknowledged, or time is up -----------------------+
"""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Protocol

from protocol.common.database import StoreError
from protocol.messages import (
    Ack,
    Announcement,
    Commitment,
    Demand,
    HomeStatus,
    MeterData,
    Reading,
    Receipt,
    Shares,
    Status,
    listed,
)
from protocol.node import Node, Packet, Traffic, earliest
from protocol.topics import Topics
from utility_node.leader.group import Group, HomeData, Timing
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.network.commitments import envelopes_for, with_envelopes
from utility_node.rounds.locational import negotiation_for
from utility_node.rounds.negotiation import (
    CONVEX_GAP,
    Negotiation,
    NegotiationDecision,
    NegotiationTask,
    StopCause,
)

_log = logging.getLogger("gridparley.utility")
_MOST_FRESH_STARTS = 2  # of one negotiation, for homes that return while room is kept for them
_BATCH_S = 0.1  # readings that come within this many real seconds share one write


class Phase(StrEnum):
    """Where the utility is in the diagram at the top of this file."""

    IDLE = "idle"
    GATHERING = "gathering"
    NEGOTIATING = "negotiating"
    COMMITTING = "committing"


class Observer:
    """Told what the utility does, before the homes are. It may store it, or show it."""

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        """A negotiation is about to be announced."""

    def round_closed(self, demand: Demand) -> None:
        """A round has closed with this total."""

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        """A negotiation has ended. With no quorum there are no commitments."""

    def acknowledged(self, name: str, ack: Ack) -> None:
        """A member has acknowledged its commitment."""

    def metered(self, name: str, reading: Reading) -> None:
        """A member has sent a reading. Under live control it comes as `meter_data` instead."""

    def meter_data(self, batch: Sequence[tuple[str, MeterData]]) -> None:
        """Readings came, each through a member. No receipt is sent if this raises StoreError."""

    def home_status(self, status: HomeStatus) -> None:
        """A home told of its health, shortfalls and overrides. Statuses repeat themselves."""

    def closed(self, unacknowledged: list[str]) -> None:
        """The utility has stopped waiting for acknowledgements, and these are missing."""


class StoredPlan(Protocol):
    """What a restart needs of the stored plan in force."""

    @property
    def negotiation(self) -> str: ...

    @property
    def announcement(self) -> Announcement: ...

    @property
    def pending(self) -> Mapping[str, Commitment]: ...


class History(Protocol):
    """The part of `UtilityStore` that a restart reads."""

    def in_force(self) -> StoredPlan | None: ...


class Utility(Node):
    """Runs one negotiation at a time, whenever `open` is called.

    With `live`, it also holds the limits between negotiations, and takes the homes' readings. The
    limits of each task are then replaced by those that `live` leaves free.
    """

    def __init__(
        self,
        topics: Topics,
        roster: Roster,
        timing: Timing,
        *,
        homes_expected: int = 0,
        observers: tuple[Observer, ...] = (),
        last_sequence: int = 0,
        live: LiveControl | None = None,
    ) -> None:
        self.name = topics.group
        self.traffic = Traffic()
        self.group = Group(topics, roster, timing, self.traffic)
        self.group.on_ack, self.group.on_reading = self._acknowledged, self._metered
        self.live = live
        if live is not None:
            live.lead(self.group, homes_expected)
            self.group.on_home_data = self._home_data
        self._unstored: list[tuple[str, MeterData]] = []
        self._receipts: list[tuple[str, Receipt]] = []  # to send once those are stored
        self._store_at: float | None = None
        self.subscriptions = self.group.subscriptions
        self.claim, self.will = self.group.claim, self.group.claim.offline
        self.homes_expected = homes_expected
        self.phase = Phase.IDLE
        self.negotiation: Negotiation | None = None
        self.last_decision: NegotiationDecision | None = None
        self.endings: Counter[Status] = Counter()
        self._observers = observers
        self._last_sequence = last_sequence
        self._task: NegotiationTask | None = None
        self._fresh_starts_left = 0
        self._since: float | None = None  # when the gathering or the round began
        self._resumed: tuple[Announcement, Mapping[str, Commitment]] | None = None

    def open(self, task: NegotiationTask) -> None:
        """Start on a task at the next tick, dropping any negotiation that is under way."""
        self._task, self.phase, self._since = task, Phase.GATHERING, None
        self._fresh_starts_left = _MOST_FRESH_STARTS

    def resume(self, announcement: Announcement, commitments: Mapping[str, Commitment]) -> None:
        """At the next tick, deliver the commitments that a restart left unacknowledged."""
        self._resumed, self.phase = (announcement, commitments), Phase.COMMITTING

    def resume_from(self, store: History, envelopes: Mapping[str, Shares] | None = None) -> bool:
        """Go on from the plan in force in a store, if it has one, which is what this returns.

        Its unacknowledged commitments are delivered at the next tick, with the homes' `envelopes`
        in that plan. Observers then hear `closed`.
        """
        if (record := store.in_force()) is None:
            return False
        if record.pending:
            _log.info("delivering %s again to %d members", record.negotiation, len(record.pending))
        pending = self.live.with_shares(record.pending) if self.live else record.pending
        pending = with_envelopes(pending, envelopes or {}, record.announcement.horizon)
        self.resume(record.announcement, pending)
        return True

    def _commit(
        self, announcement: Announcement, commitments: Mapping[str, Commitment], now: float
    ) -> list[Packet]:
        return self.group.commit(announcement, commitments, now, self.group.timing.round_timeout_s)

    @property
    def wake_at(self) -> float | None:
        if self.live is None:
            return self._negotiation_due
        return earliest(self._negotiation_due, self.live.wake_at, self._store_at)

    @property
    def _negotiation_due(self) -> float | None:
        if self._resumed is not None:
            return 0.0
        if self.phase is not Phase.GATHERING:
            return self.group.wake_at
        return 0.0 if self._since is None else self._since + self.group.timing.join_timeout_s

    def connected(self, now: float) -> list[Packet]:
        return [self.traffic.count_sent(self.group.claim.online)]

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        return self.group.receive(packet, now) + self._advance(now)

    def tick(self, now: float) -> list[Packet]:
        packets = self.group.tick(now) + self._advance(now)
        if self.live is not None and now >= self.live.wake_at:
            packets += self.live.step(now)
        if self._store_at is not None and now >= self._store_at:
            packets += self._store_readings()
        return packets

    def _advance(self, now: float) -> list[Packet]:
        if self._unstored and self._store_at is None:
            self._store_at = now + _BATCH_S
        resumed, self._resumed = self._resumed, None
        packets = self._commit(*resumed, now) if resumed else []
        if self.phase is Phase.GATHERING and self._has_gathered(now):
            packets += self._announce(now)
        if self.phase is Phase.NEGOTIATING and self.group.is_answered:
            packets += self._close_round(now)
        if self.phase is Phase.COMMITTING and self.group.is_answered:
            self.phase = Phase.IDLE
            unacknowledged = self.group.close_commit()
            for observer in self._observers:
                observer.closed(unacknowledged)
        return packets

    def _has_gathered(self, now: float) -> bool:
        if self._since is None:
            self._since = now
        roster = self.group.roster
        if self.homes_expected:
            all_here = roster.homes_online >= self.homes_expected
        else:
            all_here = roster.is_closed and roster.members_online == len(roster.members)
        return all_here or now >= self._since + self.group.timing.join_timeout_s

    def _announce(self, now: float) -> list[Packet]:
        task, roster = self._task, self.group.roster
        assert task is not None
        if self.live is not None:  # only now is it known for whom room must be kept
            limits = self.live.planning_limits(task.horizon)
            task = replace(task, supply=replace(task.supply, limits=limits))
            if self.live.network is not None:
                network, absent_kw = self.live.network.for_negotiation(task.horizon)
                task = replace(task, network=network, absent_kw=absent_kw)
        # Taken from the wall clock too, so that it still rises if the stored one was lost.
        self._last_sequence = max(self._last_sequence + 1, time.time_ns() // 1000)
        announcement = Announcement(
            negotiation=f"n{self._last_sequence}",
            sequence=self._last_sequence,
            horizon=task.horizon,
            mechanism=task.mechanism,
            seed=task.seed,
            gap_target=CONVEX_GAP if task.gap is None else task.gap,
            wholesale_per_kwh=listed(task.supply.price_per_kwh),
        )
        enrolled = (
            sum(member.homes for member in roster.members.values()) if roster.is_closed else 0
        )
        homes = self.homes_expected or enrolled or roster.homes_online
        self.negotiation = negotiation_for(task, announcement, self.group.timing, homes)
        self.phase = Phase.NEGOTIATING
        for observer in self._observers:
            observer.opened(announcement, task)
        return [self.group.announce(announcement), *self._ask(self.negotiation, now)]

    def _ask(self, negotiation: Negotiation, now: float) -> list[Packet]:
        self._since = now
        return self.group.ask(negotiation.price, now, homes_expected=max(negotiation.homes, 1))

    def _close_round(self, now: float) -> list[Packet]:
        negotiation = self.negotiation
        assert negotiation is not None and self._since is not None
        totals = self.group.close_round()
        has_returned = self.live is not None and self.live.planner.has_returned(self.group.roster)
        if has_returned and self._fresh_starts_left:
            self._fresh_starts_left -= 1
            return self._announce(now)
        decision = negotiation.advance(totals, now - self._since)
        packets = []
        if negotiation.history and (demand := negotiation.history[-1]).round == totals.round:
            packets.append(self.traffic.packet(self.group.topics.demand, demand))
            for observer in self._observers:
                observer.round_closed(demand)
        if decision is None:
            return self._ask(negotiation, now) + packets
        if decision.overloads and self.live is not None:
            decision = replace(decision, reason=decision.reason + self.live.planner.kept_free)
        self.last_decision = decision
        self.endings[decision.status] += 1
        commitments, horizon = decision.commitments(), decision.announcement.horizon
        if self.live is not None:
            commitments = dict(self.live.share_out(horizon, commitments))
        if commitments and (network := negotiation.task.network) is not None:
            if self.live is not None and self.live.network is not None:
                envelopes = self.live.network.take_plans(horizon, decision.home_reports)
            else:
                envelopes = envelopes_for(network, decision.home_reports)
            commitments = with_envelopes(commitments, envelopes, horizon)
        for observer in self._observers:
            observer.decided(decision, commitments)
        self.phase = Phase.COMMITTING
        return packets + self._commit(negotiation.announcement, commitments, now)

    def _acknowledged(self, name: str, ack: Ack) -> None:
        for observer in self._observers:
            observer.acknowledged(name, ack)

    def _metered(self, name: str, reading: Reading) -> None:
        if self.live is not None:
            self.live.note_reading(name, reading)
            self._unstored.append((name, MeterData.of(name, reading)))
            return
        for observer in self._observers:
            observer.metered(name, reading)

    def _home_data(self, name: str, data: HomeData) -> list[Packet]:
        if isinstance(data, HomeStatus):
            for observer in self._observers:
                observer.home_status(data)
            return []
        self._receipts.append((name, data.receipt()))
        self._unstored.append((name, data))
        return []

    def _store_readings(self) -> list[Packet]:
        batch, receipts = self._unstored, self._receipts
        self._unstored, self._receipts, self._store_at = [], [], None
        try:
            for observer in self._observers:
                observer.meter_data(batch)
        except StoreError as error:
            _log.error("readings could not be stored, so the homes must keep them: %s", error)
            return []
        return [self.group.tell(name, receipt) for name, receipt in receipts]


def is_sound(decision: NegotiationDecision) -> bool:
    """Whether it converged, or keeps every limit with on/off devices whose gap cannot close."""
    has_gap = decision.stopped_by is StopCause.DUALITY_GAP and not decision.overloads
    return decision.status is Status.CONVERGED or has_gap
