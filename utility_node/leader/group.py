"""The asking side of the protocol, shared by the utility and aggregators.

The rules:
- A round opens with one broadcast. It closes when every awaited member has answered and there is
  a quorum, or at its deadline.
- Where homes have prices of their own, each member is asked on its own topic instead. A home that
  has none is asked only until it has a plan, which then stands.
- Whenever replies stop coming, those still missing are asked again on their own topics.
- A member that is offline is not awaited. One that missed two rounds in a row, or has just sent
  something unusable, is awaited only briefly; any answer within a deadline restores it.
- A member's latest plan to arrive within its own round counts. A late one never does, nor one
  that its maker has forgotten in a restart.
- Each member is told which of its plans is committed, again and again until it acknowledges or
  the deadline passes.
- A message that breaks a rule is counted and changes nothing.
"""

import secrets
from collections.abc import Callable, Mapping

from pydantic import Field

from protocol.messages import (
    Ack,
    Aggregate,
    Announcement,
    AnyMessage,
    Commitment,
    HomeStatus,
    MeterData,
    Plan,
    Presence,
    Price,
    Reading,
    Reason,
    RejectedError,
    Report,
    Telemetry,
    encode,
)
from protocol.node import Claim, Packet, Traffic
from protocol.settings import Settings
from protocol.topics import HOME_WRITES, Topics
from utility_node.leader.retries import PendingReplies
from utility_node.leader.roster import MemberState, Roster
from utility_node.leader.session import Session
from utility_node.market.itemised import add_up_by_home
from utility_node.market.totals import Totals, add_up

HomeData = MeterData | HomeStatus
_MISCONDUCT = {
    Reason.MALFORMED,
    Reason.UNKNOWN_VERSION,
    Reason.WRONG_LENGTH,
    Reason.OVERSIZED,
    Reason.OVER_CONNECTION_SIZE,
    Reason.IMPLAUSIBLE,
    Reason.FLOOD,
}


class Timing(Settings):
    """How long a leader waits, and for how many."""

    join_timeout_s: float = Field(default=30, ge=0, le=86400)
    round_timeout_s: float = Field(default=10, gt=0, le=86400)
    retry_s: float = Field(default=0.5, ge=0.001, le=86400)
    quorum: float = Field(default=0.5, gt=0, le=1)


def retry_s_among(homes: int) -> float:
    """How many seconds of silence to allow so many homes before asking them again.

    Homes that share a process answer all at once, after a silence that grows with their number.
    """
    return 0.5 + homes / 500


class Group:
    """A leader's conversation with its members."""

    def __init__(self, topics: Topics, roster: Roster, timing: Timing, traffic: Traffic) -> None:
        self.topics, self.roster, self.timing, self.traffic = topics, roster, timing, traffic
        self.subscriptions = [topics.home("+", leaf) for leaf in HOME_WRITES]
        self.instance = secrets.token_hex(4)
        self.on_ack: Callable[[str, Ack], None] = lambda name, ack: None
        self.on_reading: Callable[[str, Reading], None] = lambda name, reading: None
        # Live control sets these. Until then the members are not told that they may send such.
        self.features: list[str] | None = None
        self.on_telemetry: Callable[[str, Telemetry, float], None] = lambda name, power, now: None
        self.on_home_data: Callable[[str, HomeData], list[Packet]] = lambda name, data: []
        self._session: Session | None = None
        self._wait: PendingReplies | None = None

    @property
    def wake_at(self) -> float | None:
        """When `tick` is next due, if a request is out."""
        if self._wait is None:
            return None
        # Where every plan stands as it is, a round waits for no one.
        return 0.0 if self._wait.is_over else self._wait.wake_at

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
        """The retained status by which this process says that it leads the group."""
        return Claim(self.instance, self._status(online=True), self._status(online=False))

    def _status(self, *, online: bool) -> Packet:
        presence = Presence(online=online, instance=self.instance, homes=0, features=self.features)
        return Packet(self.topics.status, encode(presence), retain=True)

    def announce(self, announcement: Announcement) -> Packet:
        """Open a negotiation, which ends any before it."""
        announcement = announcement.model_copy(update={"features": self.features})
        self._session, self._wait = Session(announcement), None
        for member in self.roster.members.values():
            member.missed_rounds = 0
        return self.traffic.packet(self.topics.broadcast, announcement)

    def ask(
        self, price: Price, now: float, *, homes_expected: int = 0, needs_quorum: bool = True
    ) -> list[Packet]:
        """Open a round. If it `needs_quorum`, it stays open for that part of `homes_expected`."""
        session, members = self._session, self.roster.members
        assert session is not None
        session.open_round(price, now)
        wait = self._wait = PendingReplies(now, price.deadline_s, self.timing.retry_s, ())
        wait.quorum_homes = self.timing.quorum * homes_expected * needs_quorum
        wait.homes_expected = homes_expected if price.round == 1 else 0
        for name, member in members.items():
            member.grant_reply()
            if session.is_fixed(name):
                wait.answered_homes += _answered(session.reports[name])
            elif member.online is not False:
                wait.expect(name, is_awaited=not member.is_lagging)
        if price.home_prices is None:
            return [self.traffic.packet(self.topics.broadcast, price)]
        return [
            self.tell(name, session.price_for(name, member.homes_below))
            for name, member in members.items()
            if not session.is_fixed(name)
        ]

    def close_round(self) -> Totals:
        """End the round, and add up each member's latest plan."""
        session, wait = self._session, self._wait
        assert session is not None and session.price is not None and wait is not None
        for name in wait.missing:
            self.roster.members[name].missed_rounds += 1
        self._wait = None
        reports = dict(sorted(session.reports.items()))
        add = add_up if session.price.home_prices is None else add_up_by_home
        totals = add(reports, session.price, session.announcement.horizon.slot_hours)
        self.traffic.rejected.update([Reason.FALSE_BOUND] * totals.false_bounds)
        return totals

    def commit(
        self,
        announcement: Announcement,
        commitments: Mapping[str, Commitment],
        now: float,
        deadline_s: float,
    ) -> list[Packet]:
        """Send each member its commitment, and wait up to `deadline_s` for acknowledgements."""
        self._session = Session(announcement, commitments=commitments)
        self._session.unacknowledged = {name: [name] for name in commitments}
        offline = {name for name, member in self.roster.members.items() if member.online is False}
        present = commitments.keys() - offline
        self._wait = PendingReplies(now, deadline_s, self.timing.retry_s, present)
        return [packet for name in commitments for packet in self._request(name)]

    def close_commit(self) -> list[str]:
        """Stop waiting, and name those who did not acknowledge. A later ack still counts."""
        self._wait = None
        return self.unacknowledged

    @property
    def unacknowledged(self) -> list[str]:
        """Who has not acknowledged, with an aggregator's members named in its place."""
        waiting = self._session.unacknowledged.values() if self._session else ()
        return sorted(name for names in waiting for name in names)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Take in a member's packet. One that breaks a rule is counted and changes nothing."""
        self.traffic.count_received(packet)
        name, leaf = self.topics.sender(packet.topic) or ("", "")
        try:
            if not name:
                raise RejectedError(Reason.NOT_ENROLLED)
            member = self.roster.admit(name, now)
            # An empty payload is how a retained presence is wiped.
            is_wipe = leaf == "presence" and not (packet.payload or packet.message)
            message = Presence(online=False) if is_wipe else packet.read()
            if packet.retain and leaf != "presence":
                raise RejectedError(Reason.STALE)
            return self._handle(name, member, leaf, message, now)
        except RejectedError as rejection:
            self.traffic.rejected[rejection.reason] += 1
            is_live_answer = leaf in ("plan", "ack") and not packet.retain
            is_flood = rejection.reason is Reason.FLOOD
            if self._wait and rejection.reason in _MISCONDUCT and (is_live_answer or is_flood):
                self._wait.awaited.discard(name)
            return []

    def tick(self, now: float) -> list[Packet]:
        """Ask the missing members again, if that is due."""
        missing = self._wait.to_ask_again(now) if self._wait else []
        self.traffic.repeated += len(missing)
        return [packet for name in missing for packet in self._request(name)]

    def tell(self, name: str, message: AnyMessage) -> Packet:
        """A packet for one member's inbox."""
        return self.traffic.packet(self.topics.home(name, "inbox"), message)

    def _handle(
        self, name: str, member: MemberState, leaf: str, message: AnyMessage, now: float
    ) -> list[Packet]:
        match leaf, message:
            case "presence", Presence() as presence:
                return self._presence(name, member, presence)
            case "plan", (Plan() | Aggregate()) as report:
                self._report(name, member, report, now)
            case "ack", Ack() as ack:
                self._ack(name, member, ack, now)
            case "reading", Reading() as reading:
                self._reading(name, member, reading, now)
            case "reading", Telemetry() as telemetry if self.features:
                if member.online is None or not member.is_live:  # its presence was lost
                    self.roster.mark(member, online=True)
                member.is_live = True
                self.on_telemetry(name, telemetry, now)
            case "reading", (MeterData() | HomeStatus()) as data if self.features:
                self.roster.check_speaks_for(name, data.home)
                return self._home_data(name, member, data)
            case _:
                raise RejectedError(Reason.UNEXPECTED)
        return []

    def _home_data(self, name: str, member: MemberState, data: HomeData) -> list[Packet]:
        if isinstance(data, MeterData):
            try:
                member.check_power(data.load_kw, times=3)
            except RejectedError as rejection:
                # Without a receipt the home would send this for ever, and nothing after it.
                self.traffic.rejected[rejection.reason] += 1
                return [self.tell(name, data.receipt())]
        return self.on_home_data(name, data)

    def _reading(self, name: str, member: MemberState, reading: Reading, now: float) -> None:
        if self._session and self._session.asks_for(reading):
            plan = Plan(**reading.model_dump(exclude={"type", "start", "slot_minutes"}))
            self._report(name, member, plan, now)
        else:
            member.check_power(reading.load_kw)
            self.on_reading(name, reading)

    def _presence(self, name: str, member: MemberState, presence: Presence) -> list[Packet]:
        self.roster.note(member, presence)
        session, wait = self._session, self._wait
        if session is None or (wait is None and session.commitments is None):
            return []
        if not presence.online:
            if wait is not None:
                wait.release(name)
            return []
        report = session.reports.get(name)
        if wait is not None and report is not None and report.instance != presence.instance:
            wait.answered_homes -= _answered(report) * (not session.is_owed_by(name))
            del session.reports[name]
        if not session.is_owed_by(name):
            return []
        if wait is not None:
            wait.expect(name, is_awaited=not member.is_lagging)
        return self._request(name)

    def _report(self, name: str, member: MemberState, report: Report, now: float) -> None:
        session, wait = self._session, self._wait
        if session is None:
            raise RejectedError(Reason.STALE)
        session.check_report(name, report)
        member.check_report(report, session.most_per_kw)
        is_current = wait is not None and report.round == session.round
        if is_current or session.is_in_time(report, now):
            homes = report.homes if isinstance(report, Aggregate) else 1
            self.roster.mark(member, online=True, homes=homes)
            member.missed_rounds = 0
            if wait is not None:
                wait.expect(name, is_awaited=True)
        if wait is None or not is_current:
            raise RejectedError(Reason.LATE)
        wait.answered_homes += _answered(report) * session.is_owed_by(name)
        session.reports[name] = report
        if isinstance(report, Aggregate) and report.plans is not None:
            member.homes_below = tuple(report.plans)
        wait.heard(name, now)

    def _ack(self, name: str, member: MemberState, ack: Ack, now: float) -> None:
        if (session := self._session) is None:
            raise RejectedError(Reason.STALE)
        session.check_ack(name, ack)
        if ack.unacknowledged and not member.may_lead:
            raise RejectedError(Reason.IMPLAUSIBLE)
        if self._wait is not None:
            self._wait.heard(name, now)
        if not session.is_news(name, ack):
            raise RejectedError(Reason.DUPLICATE)
        self.on_ack(name, ack)
        session.unacknowledged[name] = ack.unacknowledged
        if not ack.unacknowledged:
            del session.unacknowledged[name]

    def _request(self, name: str) -> list[Packet]:
        """What one member has yet to answer, on its own topic."""
        session = self._session
        assert session is not None
        if (member := self.roster.members.get(name)) is not None:
            member.grant_reply()
        if session.commitments is not None:
            return [self.tell(name, session.commitments[name])]
        if session.price is None:
            return []
        # It may have missed the announcement, or forgotten it.
        price = session.price_for(name, member.homes_below if member else ())
        return [self.tell(name, session.announcement), self.tell(name, price)]


def _answered(report: Report) -> int:
    return report.answered if isinstance(report, Aggregate) else 1
