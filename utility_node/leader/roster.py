"""Who belongs to a group, who is online, and whose messages are let in."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from protocol.messages import LIVE, Aggregate, Presence, Reason, RejectedError, Report

MAX_MEMBERS = 100_000
MAX_HOMES = 10_000_000
# A burst for a member that is catching up, then a steady rate; each request adds to it too.
_BURST, _PER_SECOND = 50.0, 10.0
_LIVE_TIMES = (
    3  # live members also send telemetry, meter data and statuses, for each of their homes
)
_MISSES_BEFORE_LAGGING = 2
_MOST_TIMES_THE_BILL = 1000


@dataclass(slots=True)
class MemberState:
    """What the leader knows of one member."""

    connection_kw: float | None = None
    may_lead: bool = True  # whether it may speak for homes other than itself
    online: bool | None = None  # None until it has been heard of
    homes: int = 1
    absent: int = 0  # an aggregator's homes that are away
    is_live: bool = False  # whether it takes part in live control
    missed_rounds: int = 0  # in a row
    allowance: float = _BURST
    heard_at: float = 0.0
    homes_below: tuple[str, ...] = ()  # of an aggregator, as it last itemised them

    @property
    def is_lagging(self) -> bool:
        """Whether it has missed so many rounds that no round waits long for it."""
        return self.missed_rounds >= _MISSES_BEFORE_LAGGING

    def grant_reply(self) -> None:
        """Add to its flood allowance, as it has been asked for something."""
        self.allowance = min(_BURST * self.weight, self.allowance + 2)

    @property
    def weight(self) -> int:
        """How many times the usual flood allowance it has."""
        return _LIVE_TIMES * min(max(self.homes, 1), MAX_MEMBERS) if self.is_live else 1

    def check_report(self, report: Report, most_per_kw: float) -> None:
        """Raise RejectedError for a report that this member cannot honestly have made.

        `most_per_kw` is the most that a kilowatt in every slot could cost.
        """
        if isinstance(report, Aggregate):
            self.check_homes(report.homes)
            if not self.may_lead or report.answered > report.homes:
                raise RejectedError(Reason.IMPLAUSIBLE)
        if self.connection_kw is None:
            return
        self.check_power(report.load_kw)
        # The mechanisms' figures in kW are differences of loads, and so may be twice as large.
        for name, values in report.profiles.items():
            if name.endswith("_kw"):
                self.check_power(values, times=2)
        self.check_power([kw for name, kw in report.numbers.items() if name.endswith("_kw")], 2)
        money = max(abs(report.own_cost), abs(report.bound or 0))
        if money > _MOST_TIMES_THE_BILL * most_per_kw * self.connection_kw:
            raise RejectedError(Reason.IMPLAUSIBLE)

    def check_power(self, powers_kw: list[float], times: int = 1) -> None:
        """Raise RejectedError for a power of more than so many `times` the connection's size."""
        largest_kw = max(map(abs, powers_kw), default=0) / times
        if self.connection_kw is not None and largest_kw > self.connection_kw + 1e-6:
            raise RejectedError(Reason.OVER_CONNECTION_SIZE)

    def check_homes(self, homes: int) -> None:
        """Raise RejectedError if it may not stand for so many homes."""
        if not (homes <= MAX_HOMES if self.may_lead else homes == 1):
            raise RejectedError(Reason.IMPLAUSIBLE)


class Roster:
    """With an enrolment (each id's connection size, or None), only those ids; else anyone.

    Name the `aggregators` among them, even if there are none: otherwise any member may claim to
    stand for many homes, and so upset the quorum.
    """

    def __init__(
        self,
        enrolment: Mapping[str, float | None] | None = None,
        aggregators: Collection[str] | None = None,
    ) -> None:
        self.members: dict[str, MemberState] = {}
        self.homes_online = 0
        self.members_online = 0
        self.is_closed = False
        if enrolment is not None:
            self.enrol(enrolment, aggregators)

    def enrol(
        self, enrolment: Mapping[str, float | None], aggregators: Collection[str] | None = None
    ) -> None:
        """Replace the enrolment. Call it between negotiations."""
        for name in self.members.keys() - enrolment.keys():
            self.mark(self.members.pop(name), online=False)
        for name, connection_kw in enrolment.items():
            member = self.members.setdefault(name, MemberState())
            member.connection_kw = connection_kw
            member.may_lead = aggregators is None or name in aggregators
        self.is_closed = True

    def admit(self, name: str, now: float) -> MemberState:
        """The sender's state, if it is enrolled and not flooding. This precedes parsing."""
        member = self.members.get(name)
        if member is None:
            if self.is_closed or len(self.members) >= MAX_MEMBERS:
                raise RejectedError(Reason.NOT_ENROLLED)
            member = self.members[name] = MemberState(online=False)
        earned = _PER_SECOND * member.weight * max(0, now - member.heard_at)
        member.allowance = min(_BURST * member.weight, member.allowance + earned)
        member.heard_at = now
        if member.allowance < 1:
            raise RejectedError(Reason.FLOOD)
        member.allowance -= 1
        return member

    def note(self, member: MemberState, presence: Presence) -> None:
        """Take in a member's presence."""
        member.check_homes(presence.homes)
        if presence.online:
            member.is_live = LIVE in (presence.features or ())
            member.absent = min(presence.absent or 0, MAX_HOMES) * member.may_lead
        self.mark(member, online=presence.online, homes=presence.homes if presence.online else None)

    def mark(self, member: MemberState, *, online: bool, homes: int | None = None) -> None:
        """Set whether a member is online and how many homes it stands for, and keep the sums."""
        self.homes_online -= member.homes * bool(member.online)
        self.members_online += online - bool(member.online)
        member.online, member.homes = online, member.homes if homes is None else homes
        self.homes_online += member.homes * online

    def homes_of(self, name: str) -> int:
        """How many homes a member stood for when it was last online; 1 if it never was."""
        return self.members[name].homes if name in self.members else 1

    def check_speaks_for(self, name: str, home: str) -> None:
        """Raise RejectedError if a member passes on another's data, and may not."""
        if home != name and (not self.members[name].may_lead or self._is_member(home)):
            raise RejectedError(Reason.IMPLAUSIBLE)

    def _is_member(self, name: str) -> bool:
        return name in self.members and (self.is_closed or bool(self.members[name].online))

    def online(self) -> list[str]:
        """The names of the members that are online, in order."""
        return sorted(name for name, member in self.members.items() if member.online)
