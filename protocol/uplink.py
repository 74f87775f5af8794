"""A member's side of live control: what its leader understands, its cap, and when to report.

The rules:
- A leader is sent only the message types that it lists in its presence or its announcement.
- Telemetry goes out when a figure has moved, twice more a minute apart in case it was lost, and
  otherwise every five minutes. Under a cap it goes out every minute.
- A cap lapses by itself, so a leader that dies cannot hold a home down.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from protocol.messages import (
    LIVE,
    RECEIPTS,
    AnyMessage,
    Cap,
    HomeStatus,
    Reason,
    RejectedError,
    Telemetry,
)
from protocol.node import Packet
from protocol.topics import Leaf

FEATURES = [LIVE, RECEIPTS]
# In seconds of the service's clock, which a rehearsal runs fast.
HEARTBEAT_S, _REPEAT_S, _SPACING_S = 300.0, 60.0, 5.0
_STATUS_HEARTBEAT_S, _STATUS_SPACING_S = 900.0, 30.0
SHORTEST_SPACING_S = 0.1  # in real seconds, to stay within the leader's flood allowance
_REPEATS = 2
_NOTICED_KW = 0.1


class LivePower(NamedTuple):
    """The figures of a `Telemetry`, which explains each. It is cheap to make at every tick."""

    load_kw: float
    wanted_kw: float
    least_kw: float
    floor_kw: float
    most_kw: float
    step_kw: float = 0.0
    slack_s: float | None = None
    is_metered: bool = True
    replan: str | None = None

    def differs_from(self, other: "LivePower") -> bool:
        """Whether the leader should hear of the change."""
        return (
            abs(self.load_kw - other.load_kw) >= _NOTICED_KW
            or abs(self.wanted_kw - other.wanted_kw) >= _NOTICED_KW
            or abs(self.least_kw - other.least_kw) >= _NOTICED_KW
            or abs(self.floor_kw - other.floor_kw) >= _NOTICED_KW
            or abs(self.most_kw - other.most_kw) >= _NOTICED_KW
            or self.replan != other.replan
        )


class Uplink:
    """Made by `Member.go_live`. Every `now` is the link's time, as in `Node.tick`."""

    def __init__(
        self, instance: str, send: Callable[[Leaf, AnyMessage], Packet], speed: float
    ) -> None:
        self.hears_leader = False
        self.leader_features: Collection[str] = ()
        self._instance, self._send, self._speed = instance, send, speed
        self._cap: Cap | None = None
        self._cap_until = -math.inf
        self._power: LivePower | None = None
        self._status: HomeStatus | None = None
        self._power_sent_at = self._status_sent_at = -math.inf
        self._serial = self._repeats_left = 0

    def offers(self, feature: str) -> bool:
        """Whether the leader is online, and understands this feature."""
        return self.hears_leader and feature in self.leader_features

    def note_leader(self, *, online: bool, features: Collection[str] = ()) -> None:
        """Take in the leader's presence. One that has come back is told everything again."""
        if online and not self.hears_leader:
            self._power = self._status = None
        self.hears_leader = online
        if online:
            self.leader_features = features

    def take_cap(self, cap: Cap, now: float) -> None:
        """Raises RejectedError for a cap that a later one has overtaken."""
        last = self._cap
        if last is not None and cap.instance == last.instance and cap.serial <= last.serial:
            raise RejectedError(Reason.DUPLICATE if cap.serial == last.serial else Reason.LATE)
        self._cap, self._cap_until = cap, now + cap.seconds

    def cap(self, now: float) -> Cap | None:
        """The cap in force, if there is one with a bound."""
        cap = self._cap
        if cap is None or now >= self._cap_until:
            return None
        return None if cap.import_kw is None and cap.export_kw is None else cap

    def report(self, power: LivePower, now: float) -> list[Packet]:
        """Call it as often as you like; it returns telemetry when some is due."""
        quiet_s = now - self._power_sent_at
        if not self.offers(LIVE) or quiet_s < self._real_s(_SPACING_S):
            return []
        if self._power is None or power.differs_from(self._power):
            self._repeats_left = _REPEATS
        elif quiet_s >= self._real_s(
            _REPEAT_S if self._repeats_left or self.cap(now) else HEARTBEAT_S
        ):
            self._repeats_left = max(self._repeats_left - 1, 0)
        else:
            return []
        self._power, self._power_sent_at, self._serial = power, now, self._serial + 1
        telemetry = Telemetry(instance=self._instance, serial=self._serial, **power._asdict())
        return [self._send("reading", telemetry)]

    def report_status(self, status: Callable[[], HomeStatus], now: float) -> list[Packet]:
        """Call it about once a minute; it returns the status if that has changed, or is due."""
        quiet_s = now - self._status_sent_at
        if not self.offers(LIVE) or quiet_s < self._real_s(_STATUS_SPACING_S, least_s=0.5):
            return []
        latest, last = status(), self._status
        is_same = last is not None and _news(latest) == _news(last)
        if is_same and quiet_s < self._real_s(_STATUS_HEARTBEAT_S):
            return []
        self._status, self._status_sent_at = latest, now
        return [self._send("reading", latest)]

    def _real_s(self, clock_s: float, least_s: float = SHORTEST_SPACING_S) -> float:
        # A little early, so that a caller whose ticks are this far apart does not miss every other.
        return max(0.99 * clock_s / self._speed, least_s)


def _news(status: HomeStatus) -> tuple[object, ...]:
    return status.health, status.shortfalls, status.overrides
