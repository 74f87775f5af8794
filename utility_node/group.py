"""The asking side of the protocol, shared by the utility and aggregators.

The rules:
- A round opens with one broadcast. It closes when every awaited member has answered and there is
  a quorum, or at its deadline.
- Whenever replies stop coming, those still missing are asked again on their own topics.
- A member that is offline is not awaited, and one that missed two rounds in a row only briefly.
- A member's latest plan to arrive within its own round counts. A late one never does.
- Each member is told which of its plans is committed, again and again until it acknowledges or
  the deadline passes.
- A message that breaks a rule is counted and changes nothing.
"""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from pydantic import Field

from protocol.messages import (
    Ack,
    Aggregate,
    Announcement,
    AnyMessage,
    Commitment,
    Plan,
    Presence,
    Price,
    Reading,
    Reason,
    RejectedError,
    Report,
    Status,
    decode,
    encode,
)
from protocol.node import Claim, Packet, Traffic, check_lengths
from protocol.settings import Settings
from protocol.topics import HOME_WRITES, Topics
from utility_node.roster import Roster, Seat
from utility_node.totals import Totals, add_up

_MISSES_BEFORE_LAGGING = 2
_RETRY_GROWTH = 1.25


class Timing(Settings):
    """How long a leader waits, and for how many."""

    join_timeout_s: float = Field(default=30, ge=0, le=86400)
    round_timeout_s: float = Field(default=10, gt=0, le=86400)
    retry_s: float = Field(default=0.5, ge=0.001, le=86400)
    quorum: float = Field(default=0.5, gt=0, le=1)


@dataclass
class _Wait:
    """A request that is out: a price, or the commitments."""

    deadline: float
    quiet_s: float
    retry_at: float
    missing: set[str]
    awaited: set[str]
    retries: int = 0
    answered_homes: int = 0
    quorum_homes: float = 0
    homes_expected: int = 0
    expired: bool = False

    def heard(self, name: str, now: float) -> None:
        self.missing.discard(name)
        self.awaited.discard(name)
        self.retry_at = now + self.quiet_s

    @property
    def is_over(self) -> bool:
        # Members nobody has heard of yet get one quiet spell in which to speak up.
        all_in = not self.missing and self.answered_homes >= self.homes_expected
        enough = not self.awaited and self.answered_homes >= self.quorum_homes
        return self.expired or (enough and (all_in or self.retries > 0))


@dataclass
class _Session:
    announcement: Announcement
    reports: dict[str, Report] = field(default_factory=dict)
    price: Price | None = None
    commitments: Mapping[str, Commitment] | None = None
    unacknowledged: dict[str, list[str]] = field(default_factory=dict)


class Group:
    """A leader's conversation with its members."""

    def __init__(self, topics: Topics, roster: Roster, timing: Timing, traffic: Traffic) -> None:
        self.topics, self.roster, self.timing, self.traffic = topics, roster, timing, traffic
        self.subscriptions = [topics.home("+", leaf) for leaf in HOME_WRITES]
        self.instance = secrets.token_hex(4)
        self.on_ack: Callable[[str, Ack], None] = lambda name, ack: None
        self.on_reading: Callable[[str, Reading], None] = lambda name, reading: None
        self._session: _Session | None = None
        self._wait: _Wait | None = None

    @property
    def wake_at(self) -> float | None:
        return None if self._wait is None else min(self._wait.deadline, self._wait.retry_at)

    @property
    def is_answered(self) -> bool:
        """Whether the open round or commitment has what it waited for, or has waited enough."""
        return self._wait is not None and self._wait.is_over

    @property
    def rounds_in_use(self) -> frozenset[int]:
        """The rounds of the members' latest plans."""
        reports = self._session.reports.values() if self._session else ()
        return frozenset(report.round for report in reports)

    @property
    def claim(self) -> Claim:
        return Claim(self.instance, self._status(online=True), self._status(online=False))

    def _status(self, *, online: bool) -> Packet:
        presence = Presence(online=online, instance=self.instance, homes=0)
        return Packet(self.topics.status, encode(presence), retain=True)

    def announce(self, announcement: Announcement) -> Packet:
        self._session, self._wait = _Session(announcement), None
        for seat in self.roster.seats.values():
            seat.missed_rounds = 0
        return self.traffic.packet(self.topics.broadcast, announcement)

    def ask(self, price: Price, now: float, *, homes_expected: int = 0) -> Packet:
        assert self._session is not None
        self._session.price = price
        seats = self.roster.seats
        missing = {name for name, seat in seats.items() if seat.online is not False}
        awaited = {name for name in missing if seats[name].missed_rounds < _MISSES_BEFORE_LAGGING}
        self._wait = self._new_wait(now, price.deadline_s, missing, awaited)
        self._wait.quorum_homes = self.timing.quorum * homes_expected
        self._wait.homes_expected = homes_expected if price.round == 1 else 0
        for seat in seats.values():
            seat.grant_reply()
        return self.traffic.packet(self.topics.broadcast, price)

    def close_round(self) -> Totals:
        session, wait = self._session, self._wait
        assert session is not None and session.price is not None and wait is not None
        for name in wait.missing:
            self.roster.seats[name].missed_rounds += 1
        self._wait = None
        reports = dict(sorted(session.reports.items()))
        return add_up(reports, session.price, session.announcement.horizon.slot_hours)

    def commit(
        self,
        announcement: Announcement,
        commitments: Mapping[str, Commitment],
        now: float,
        deadline_s: float,
    ) -> list[Packet]:
        self._session = _Session(announcement, commitments=commitments)
        self._session.unacknowledged = {name: [name] for name in commitments}
        offline = {name for name, seat in self.roster.seats.items() if seat.online is False}
        present = commitments.keys() - offline
        self._wait = self._new_wait(now, deadline_s, present, set(present))
        return [packet for name in commitments for packet in self._request(name)]

    def close_commit(self) -> list[str]:
        """Stop waiting, and name those who did not acknowledge. A later ack still counts."""
        self._wait = None
        return self.unacknowledged

    @property
    def unacknowledged(self) -> list[str]:
        waiting = self._session.unacknowledged.values() if self._session else ()
        return sorted(name for names in waiting for name in names)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        self.traffic.count_received(packet)
        try:
            sender = self.topics.sender(packet.topic)
            if sender is None:
                raise RejectedError(Reason.NOT_ENROLLED)
            name, leaf = sender
            seat = self.roster.admit(name, now)
            # An empty payload is how a retained presence is wiped.
            is_wipe = leaf == "presence" and not packet.payload
            message = Presence(online=False) if is_wipe else decode(packet.payload)
            if packet.retain and leaf != "presence":
                raise RejectedError(Reason.STALE)
            return self._handle(name, seat, leaf, message, now)
        except RejectedError as rejection:
            self.traffic.rejected[rejection.reason] += 1
            return []

    def tick(self, now: float) -> list[Packet]:
        wait = self._wait
        if wait is None or now < min(wait.deadline, wait.retry_at):
            return []
        wait.expired = now >= wait.deadline
        wait.retries += 1
        wait.quiet_s *= _RETRY_GROWTH
        wait.retry_at = now + wait.quiet_s
        if wait.expired:
            return []
        self.traffic.repeated += len(wait.missing)
        return [packet for name in sorted(wait.missing) for packet in self._request(name)]

    def _handle(
        self, name: str, seat: Seat, leaf: str, message: AnyMessage, now: float
    ) -> list[Packet]:
        match leaf, message:
            case "presence", Presence() as presence:
                return self._presence(name, seat, presence)
            case "plan", (Plan() | Aggregate()) as report:
                self._report(name, seat, report, now)
            case "ack", Ack() as ack:
                self._ack(name, ack, now)
            case "reading", Reading() as reading:
                seat.check_size(Plan(negotiation="-", round=1, load_kw=reading.load_kw))
                self.on_reading(name, reading)
            case _:
                raise RejectedError(Reason.UNEXPECTED)
        return []

    def _presence(self, name: str, seat: Seat, presence: Presence) -> list[Packet]:
        self.roster.note(seat, presence)
        session, wait = self._session, self._wait
        if session is None:
            return []
        if session.commitments is not None:
            owed = name in session.unacknowledged
        else:
            report = session.reports.get(name)
            owed = wait is not None and (not report or report.round != self._round)
        if wait is not None and not presence.online:
            wait.missing.discard(name)
            wait.awaited.discard(name)
        elif wait is not None and owed:
            wait.missing.add(name)
            if seat.missed_rounds < _MISSES_BEFORE_LAGGING:
                wait.awaited.add(name)
        return self._request(name) if presence.online and owed else []

    def _report(self, name: str, seat: Seat, report: Report, now: float) -> None:
        session = self._session
        if session is None or report.negotiation != session.announcement.negotiation:
            raise RejectedError(Reason.STALE)
        check_lengths(report, session.announcement.horizon.slots)
        last = session.reports.get(name)
        if last is not None and last.round == report.round:
            raise RejectedError(Reason.DUPLICATE)
        if self._wait is None or report.round != self._round:
            is_early = session.price is not None and report.round > self._round
            raise RejectedError(Reason.UNEXPECTED if is_early else Reason.LATE)
        seat.check_size(report)
        session.reports[name] = report
        below = report if isinstance(report, Aggregate) else None
        self.roster.mark(seat, online=True, homes=below.homes if below else 1)
        seat.missed_rounds = 0
        self._wait.answered_homes += below.answered if below else 1
        self._wait.heard(name, now)

    def _ack(self, name: str, ack: Ack, now: float) -> None:
        session = self._session
        commitment = session and session.commitments and session.commitments.get(name)
        if not session or not commitment or commitment.negotiation != ack.negotiation:
            raise RejectedError(Reason.STALE)
        if commitment.round != ack.round:
            raise RejectedError(Reason.UNKNOWN_PLAN)
        if session.unacknowledged.get(name, []) == ack.unacknowledged:
            raise RejectedError(Reason.DUPLICATE)
        self.on_ack(name, ack)
        session.unacknowledged[name] = ack.unacknowledged
        if not ack.unacknowledged:
            del session.unacknowledged[name]
        if self._wait is not None:
            self._wait.heard(name, now)

    def _request(self, name: str) -> list[Packet]:
        """What one member has yet to answer, on its own topic."""
        session = self._session
        assert session is not None
        messages: list[Announcement | Price | Commitment] = []
        if session.commitments is not None:
            messages = [session.commitments[name]]
        elif session.price is not None:
            # It may have missed the announcement, or restarted and forgotten it.
            messages = [session.announcement, session.price]
        if name in self.roster.seats:
            self.roster.seats[name].grant_reply()
        return [self.traffic.packet(self.topics.home(name, "inbox"), each) for each in messages]

    def _new_wait(self, now: float, seconds: float, missing: set[str], awaited: set[str]) -> _Wait:
        quiet_s = self.timing.retry_s
        return _Wait(now + seconds, quiet_s, now + quiet_s, missing, awaited)

    @property
    def _round(self) -> int:
        return self._session.price.round if self._session and self._session.price else 0


def commitments_for(
    reports: Mapping[str, Report], status: Status, price_per_kwh: list[float]
) -> dict[str, Commitment]:
    return {
        name: Commitment(
            negotiation=report.negotiation,
            round=report.round,
            status=status,
            load_kw=report.load_kw,
            price_per_kwh=price_per_kwh,
        )
        for name, report in reports.items()
    }
