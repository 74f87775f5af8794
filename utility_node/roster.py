"""Who belongs to a group, who is online, and whose messages are let in."""

from collections.abc import Mapping
from dataclasses import dataclass

from protocol.messages import Presence, Reason, RejectedError, Report

MAX_MEMBERS = 100_000
# A burst for a member that is catching up, then a steady rate; each request adds to it too.
_BURST, _PER_SECOND = 50.0, 10.0


@dataclass(slots=True)
class Seat:
    """What the leader knows of one member."""

    connection_kw: float | None = None
    online: bool | None = None  # None until it has been heard of
    homes: int = 1
    missed_rounds: int = 0  # in a row
    allowance: float = _BURST
    heard_at: float = 0.0

    def grant_reply(self) -> None:
        self.allowance = min(_BURST, self.allowance + 2)

    def check_size(self, report: Report) -> None:
        """Refuse more power than the connection can carry. A difference may be twice that."""
        if self.connection_kw is None:
            return
        extras = [abs(value) for key, value in report.numbers.items() if key.endswith("_kw")]
        extras += [
            max(map(abs, values)) for key, values in report.profiles.items() if key.endswith("_kw")
        ]
        largest_kw = max(max(map(abs, report.load_kw)), max(extras, default=0) / 2)
        if largest_kw > self.connection_kw + 1e-6:
            raise RejectedError(Reason.OVER_CONNECTION_SIZE)


class Roster:
    """With an enrolment (each id's connection size, or None), only those ids; else anyone."""

    def __init__(self, enrolment: Mapping[str, float | None] | None = None) -> None:
        self.seats: dict[str, Seat] = {}
        self.homes_online = 0
        self.members_online = 0
        self.is_closed = False
        if enrolment is not None:
            self.enrol(enrolment)

    def enrol(self, enrolment: Mapping[str, float | None]) -> None:
        """Replace the enrolment. Call it between negotiations."""
        for name in self.seats.keys() - enrolment.keys():
            self.mark(self.seats.pop(name), online=False)
        for name, connection_kw in enrolment.items():
            self.seats.setdefault(name, Seat()).connection_kw = connection_kw
        self.is_closed = True

    def admit(self, name: str, now: float) -> Seat:
        """The sender's seat, if it has one and is not flooding. Cheap, so it precedes parsing."""
        seat = self.seats.get(name)
        if seat is None:
            if self.is_closed or len(self.seats) >= MAX_MEMBERS:
                raise RejectedError(Reason.NOT_ENROLLED)
            seat = self.seats[name] = Seat(online=False)
        seat.allowance = min(_BURST, seat.allowance + _PER_SECOND * max(0, now - seat.heard_at))
        seat.heard_at = now
        if seat.allowance < 1:
            raise RejectedError(Reason.FLOOD)
        seat.allowance -= 1
        return seat

    def note(self, seat: Seat, presence: Presence) -> None:
        self.mark(seat, online=presence.online, homes=presence.homes if presence.online else None)

    def mark(self, seat: Seat, *, online: bool, homes: int | None = None) -> None:
        self.homes_online -= seat.homes * bool(seat.online)
        self.members_online += online - bool(seat.online)
        seat.online, seat.homes = online, seat.homes if homes is None else homes
        self.homes_online += seat.homes * online

    def online(self) -> list[str]:
        return sorted(name for name, seat in self.seats.items() if seat.online)
