"""The load on a leader's feeder now: from its own meter if it has one, else from the members."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from protocol.messages import Reason, RejectedError, Telemetry
from protocol.uplink import HEARTBEAT_S, LivePower
from utility_node.leader.roster import MemberState, Roster
from utility_node.live.shedding import Flexibility

_SILENT_S, _SOONEST_SILENT_S = 3.5 * HEARTBEAT_S, 3.0  # of the clock, and real
_METER_LAG_S = 65.0


class Heard(NamedTuple):
    """A member's latest telemetry, with its figures in order, and the link's time when it came."""

    power: LivePower
    at: float
    instance: str
    serial: int
    is_group: bool

    def flexibility(self, sign: int) -> Flexibility:
        """The figures for the import limit (`sign` 1), or mirrored for the export limit (-1)."""
        load_kw, wanted_kw, least_kw, floor_kw, most_kw, step_kw, slack_s, *_ = self.power
        if sign < 0:
            return Flexibility(-load_kw, -min(wanted_kw, load_kw), -most_kw, -most_kw)
        slack_s = math.inf if slack_s is None else slack_s
        figures = (max(wanted_kw, load_kw), least_kw, floor_kw, step_kw, slack_s)
        return Flexibility(load_kw, *figures, most_kw - wanted_kw, self.is_group)


class FeederLoad:
    """`feeder_kw` gives the meter's latest power, or None while it has no recent reading."""

    def __init__(self, feeder_kw: Callable[[], float | None] | None, speed: float) -> None:
        self.heard: dict[str, Heard] = {}
        self.has_meter = False  # whether the meter gave the latest figure
        self.expects_meter = feeder_kw is not None
        self._feeder_kw, self._speed = feeder_kw, speed
        self._reported: deque[tuple[float, float]] = deque()  # when, and the members' sum
        self._unreported_kw = 0.0

    def take(self, name: str, member: MemberState, telemetry: Telemetry, now: float) -> None:
        """Raises RejectedError for telemetry that is overtaken, or beyond the connection's size."""
        last = self.heard.get(name)
        if last and last.instance == telemetry.instance and telemetry.serial <= last.serial:
            raise RejectedError(Reason.LATE if telemetry.serial < last.serial else Reason.DUPLICATE)
        # A fuse bears an overload for a while, and that is just when the figure is needed.
        member.check_power([telemetry.load_kw], times=2)
        size_kw = max(member.connection_kw or math.inf, abs(telemetry.load_kw))
        wanted_kw = min(max(telemetry.wanted_kw, -size_kw), size_kw)
        least_kw = min(max(telemetry.least_kw, -size_kw), wanted_kw)
        power = LivePower(
            telemetry.load_kw,
            wanted_kw,
            least_kw,
            min(max(telemetry.floor_kw, -size_kw), least_kw),
            max(min(telemetry.most_kw, size_kw), wanted_kw),
            min(max(telemetry.step_kw, 0.0), wanted_kw - least_kw),
            telemetry.slack_s,
            telemetry.is_metered,
            telemetry.replan,
        )
        self.heard[name] = Heard(power, now, telemetry.instance, telemetry.serial, member.homes > 1)

    def forget_requests(self) -> None:
        """A negotiation has answered the members' requests for one."""
        self.heard = {
            name: heard._replace(power=heard.power._replace(replan=None))
            for name, heard in self.heard.items()
        }

    def drop_silent(self, roster: Roster, now: float) -> None:
        """Forget the telemetry of members that are offline, or have missed three heartbeats."""
        oldest, members = now - max(_SILENT_S / self._speed, _SOONEST_SILENT_S), roster.members
        self.heard = {
            name: heard
            for name, heard in self.heard.items()
            if heard.at >= oldest and name in members and members[name].online is not False
        }

    def unreported_kw(self, reported_kw: float, planned_kw: float, now: float) -> float:
        """The load that no telemetry covers: by the meter, or else as `planned_kw`.

        The meter may be up to a minute behind the telemetry. Only a reading that no recent sum of
        reports explains is taken as a change, or each cut would call for another.
        """
        metered_kw = self._feeder_kw() if self._feeder_kw else None
        self.has_meter = metered_kw is not None
        if metered_kw is None:
            self._reported.clear()
            self._unreported_kw = planned_kw
            return planned_kw
        recent = self._reported
        recent.append((now, reported_kw))
        while len(recent) > 1 and recent[1][0] <= now - _METER_LAG_S / self._speed:
            recent.popleft()
        sums_kw = [kw for _, kw in recent]
        lowest_kw, highest_kw = metered_kw - max(sums_kw), metered_kw - min(sums_kw)
        self._unreported_kw = min(max(self._unreported_kw, lowest_kw), highest_kw)
        return self._unreported_kw
