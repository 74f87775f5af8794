"""Who yields how much when the members want more than a limit allows. Export is the mirror image.

The rules:
- No member is cut below the least that keeps its deadlines and comfort, until all are at theirs.
  Only then is what the owners allow given up, in proportion.
- Load that can be turned down yields first. Each member gives up the same part of it, except that
  one with under four hours of slack gives up less.
- On/off load yields only if the limit itself would still be passed: first what has yet to start,
  and then that with the most slack. Once stopped, it stays off for ten minutes or until a new plan,
  and takes turns with load that has much more slack.
- While any load is held back, idle load may start only within the room that is left.
- Room is given back at a tenth of the limit a minute, so that nothing rebounds.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

_MARGIN = 0.01  # of the limit: how far below it to aim, as small changes are not reported
_TOLERANCE_KW = 0.01
_RAMP_PER_S, _SLOWEST_RAMP_KW_PER_S = 0.1 / 60, 0.5 / 60
_AMPLE_SLACK_S, _LEAST_WEIGHT = 4 * 3600.0, 0.1
LEAST_OFF_S, _TURN_S = 600.0, 1800.0
_LONGEST_SLACK_S = 86400.0
_LEAST_GUARDED_KW = 0.5


class Flexibility(NamedTuple):
    """A member's figures in the direction of the limit, with floor <= least <= wanted."""

    load_kw: float
    wanted_kw: float
    least_kw: float
    floor_kw: float
    step_kw: float = 0.0  # the part of wanted less least that is on or off
    slack_s: float = math.inf
    idle_kw: float = 0.0  # how much more it could start to draw
    is_group: bool = False  # an aggregator, whose `step_kw` is of several loads

    @property
    def held_back_kw(self) -> float:
        """How much less it draws than it wants to."""
        return self.wanted_kw - self.load_kw

    @property
    def is_running(self) -> bool:
        """Whether its on/off load is on."""
        return self.held_back_kw < self.smooth_kw + self.step_kw / 2

    @property
    def smooth_kw(self) -> float:
        """What can be turned down by any amount."""
        return self.wanted_kw - self.least_kw - self.step_kw


class Allotment(NamedTuple):
    """The most that each capped member may draw, and how much that holds back in all."""

    caps_kw: dict[str, float]
    shed_kw: float = 0.0
    is_emergency: bool = False

    def then(self, further: "Allotment") -> "Allotment":
        """These caps, and `further` cuts in what they had left."""
        return Allotment(
            self.caps_kw | further.caps_kw,
            self.shed_kw + further.shed_kw,
            self.is_emergency or further.is_emergency,
        )


class _Off(NamedTuple):
    since_s: float
    step_kw: float  # remembered, as a relay that rests does not say that it wants to run
    was_stopped: bool  # or else it was only kept from starting


class Shedder:
    """Keeps one limit, in one direction, from each step of control to the next."""

    def __init__(self) -> None:
        self._off: dict[str, _Off] = {}
        self._spare_kw: float | None = None  # what it last allowed above the members' least
        self._at_s = 0.0

    @property
    def is_active(self) -> bool:
        """Whether it held any load back in the last step."""
        return self._spare_kw is not None

    def note_new_plan(self) -> None:
        """Let on/off load return as soon as it fits, since a new plan may count on it."""
        self._off = {name: each._replace(was_stopped=False) for name, each in self._off.items()}

    def allot(
        self,
        members: Mapping[str, Flexibility],
        room_kw: float,
        limit_kw: float,
        at_s: float,
        *,
        payback_kw: float = 0.0,
        is_wary: bool = False,
    ) -> Allotment:
        """Share out `room_kw`, which is the limit less all load that is not these members'.

        `limit_kw` sizes the margin and the ramp, and `at_s` is a steady count of clock seconds.
        Smooth load stays a further `payback_kw` under the limit. If it `is_wary`, new starts wait
        for room even while nothing is held back.
        """
        least_kw = sum(each.least_kw for each in members.values())
        wanted_kw = sum(each.wanted_kw for each in members.values())
        if not self.is_active and wanted_kw <= room_kw - payback_kw + _TOLERANCE_KW:
            return Allotment(_guards(members, room_kw - wanted_kw) if is_wary else {})
        spare_kw = room_kw - payback_kw - _MARGIN * abs(limit_kw) - least_kw
        if self._spare_kw is not None:
            used_kw = sum(each.load_kw for each in members.values()) - least_kw
            ramp_kw_per_s = max(_RAMP_PER_S * abs(limit_kw), _SLOWEST_RAMP_KW_PER_S)
            ramped_kw = max(self._spare_kw, used_kw, 0) + ramp_kw_per_s * (at_s - self._at_s)
            spare_kw = min(spare_kw, ramped_kw)
        aimed_kw = wanted_kw - least_kw - spare_kw  # the cut that would reach the aim
        steps_kw, stopped_kw = self._switch(members, wanted_kw - room_kw, aimed_kw, at_s)
        smooth_kw = _turned_down(members, aimed_kw - stopped_kw)
        given_up_kw = _given_up(members, wanted_kw - room_kw - stopped_kw - sum(smooth_kw.values()))
        cuts_kw: dict[str, float] = {}
        for name, kw in (*steps_kw.items(), *smooth_kw.items(), *given_up_kw.items()):
            cuts_kw[name] = cuts_kw.get(name, 0.0) + kw
        self._spare_kw, self._at_s = spare_kw if cuts_kw else None, at_s
        shed_kw = sum(cuts_kw.values())
        caps_kw = _guards(members, room_kw - wanted_kw + shed_kw) if cuts_kw or is_wary else {}
        caps_kw |= {name: members[name].wanted_kw - kw for name, kw in cuts_kw.items()}
        return Allotment(caps_kw, shed_kw, bool(given_up_kw))

    def foresee(self, members: Mapping[str, Flexibility], room_kw: float) -> tuple[float, float]:
        """What the members would draw within this room, and how much of that is on/off load."""
        wanted_kw = sum(each.wanted_kw for each in members.values())
        step_kw = sum(each.step_kw for each in members.values())
        smooth_kw = sum(each.smooth_kw for each in members.values())
        for name in reversed(_in_order(members, members.keys())):
            if wanted_kw - smooth_kw <= room_kw + _TOLERANCE_KW:
                break
            wanted_kw, step_kw = wanted_kw - members[name].step_kw, step_kw - members[name].step_kw
        return max(min(wanted_kw, room_kw), wanted_kw - smooth_kw), step_kw

    def _switch(
        self, members: Mapping[str, Flexibility], excess_kw: float, aimed_kw: float, at_s: float
    ) -> tuple[dict[str, float], float]:
        """Each member's cut of on/off load, and how much load those cuts stop.

        Only `excess_kw`, which is over the limit itself, is worth stopping such load for.
        """
        off = self._off = {name: each for name, each in self._off.items() if name in members}
        smooth_kw = sum(each.smooth_kw for each in members.values())
        needed_kw = excess_kw - smooth_kw - _TOLERANCE_KW
        stopped_kw = sum(members[name].step_kw for name in off)
        on, cuts_kw = _in_order(members, members.keys() - off.keys()), {}
        while on and stopped_kw < needed_kw:
            member = members[name := on.pop()]
            if member.is_group:  # it chooses among its own relays, and may stop more than is asked
                cuts_kw[name] = min(member.step_kw, needed_kw - stopped_kw + 2 * _TOLERANCE_KW)
                stopped_kw += max(cuts_kw[name], min(member.held_back_kw, member.step_kw))
            else:
                off[name] = _Off(at_s, member.step_kw, member.is_running)
                stopped_kw += member.step_kw
        on, promised_kw = [name for name in on if not members[name].is_group], 0.0
        for name in sorted(off, key=lambda name: (members[name].slack_s, off[name].since_s)):
            member, off_s = members[name], at_s - off[name].since_s
            size_kw = member.step_kw or off[name].step_kw
            left_kw = stopped_kw - promised_kw - size_kw
            # Just after a stop, half the smooth load is kept in hand, lest another stop follow.
            is_safe = off_s >= LEAST_OFF_S and left_kw >= aimed_kw - smooth_kw / 2
            is_due = off_s >= _TURN_S or not off[name].was_stopped
            if is_safe or (is_due and left_kw >= needed_kw):
                del off[name]
                stopped_kw -= member.step_kw
                promised_kw += size_kw - member.step_kw
            elif (
                on
                and member.step_kw
                and _has_turn(member, other := members[on[-1]], off_s)
                and left_kw + other.step_kw >= needed_kw
            ):
                del off[name]
                off[on.pop()] = _Off(at_s, other.step_kw, was_stopped=True)
                stopped_kw += other.step_kw - member.step_kw
        return cuts_kw | {name: members[name].step_kw for name in off}, stopped_kw


def willingness(slack_s: float) -> float:
    """How readily load with this much slack yields, where 1 is the most."""
    return min(max(slack_s / _AMPLE_SLACK_S, _LEAST_WEIGHT), 1.0)


def _in_order(members: Mapping[str, Flexibility], names: Iterable[str]) -> list[str]:
    """Those with on/off load, the first to yield last: what has yet to start, then by slack."""
    return sorted(
        (name for name in names if members[name].step_kw > 0),
        key=lambda name: (not members[name].is_running, members[name].slack_s, name),
    )


def _guards(members: Mapping[str, Flexibility], free_kw: float) -> dict[str, float]:
    """Caps that keep idle load from starting for just the seconds until it would be shed.

    A running relay gets none, as its home would stop it for every kettle.
    """
    return {
        name: each.wanted_kw + max(free_kw, 0)
        for name, each in members.items()
        if each.idle_kw > max(free_kw, _LEAST_GUARDED_KW) and (each.is_group or not each.step_kw)
    }


def _has_turn(waiting: Flexibility, running: Flexibility, off_s: float) -> bool:
    """Each turn costs a start, so turns are few while both have time."""
    if min(waiting.slack_s, running.slack_s) >= _LONGEST_SLACK_S:
        return off_s >= 2 * _TURN_S
    return off_s >= _TURN_S and waiting.slack_s < running.slack_s / 2


def _turned_down(members: Mapping[str, Flexibility], excess_kw: float) -> dict[str, float]:
    """Each member's cut of smooth load: in proportion to it and to its slack, up to all of it."""
    if excess_kw <= 0:
        return {}
    weighted = [
        (willingness(each.slack_s), each.smooth_kw, name)
        for name, each in members.items()
        if each.smooth_kw > _TOLERANCE_KW
    ]
    cuts_kw, total_kw = {}, sum(weight * smooth_kw for weight, smooth_kw, _ in weighted)
    for weight, smooth_kw, name in sorted(weighted, reverse=True):
        cuts_kw[name] = min(smooth_kw, excess_kw * weight * smooth_kw / total_kw)
        excess_kw, total_kw = excess_kw - cuts_kw[name], total_kw - weight * smooth_kw
    return cuts_kw


def _given_up(members: Mapping[str, Flexibility], excess_kw: float) -> dict[str, float]:
    allowed_kw = {name: each.least_kw - each.floor_kw for name, each in members.items()}
    total_kw = sum(allowed_kw.values())
    if min(excess_kw, total_kw) <= _TOLERANCE_KW:
        return {}
    return {name: kw * min(excess_kw / total_kw, 1) for name, kw in allowed_kw.items() if kw > 0}
