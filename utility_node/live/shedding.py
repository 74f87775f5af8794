"""Who yields how much when the members want more than a limit allows. Export is the mirror image.

The rules:
- No member is cut below the least that keeps its deadlines and comfort, until all are at theirs.
  Only then is what the owners allow given up, in proportion.
- Load that can be turned down yields first. Each member gives up the same part of it, except that
  one with under four hours of slack gives up less.
- On/off load yields only if that is not enough, and that with the most slack goes first. It stays
  off for ten minutes or more, and takes turns with load that has much more slack.
- Room is given back at a tenth of the limit a minute, so that nothing rebounds.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

_MARGIN = 0.01  # of the limit: how far below it to aim, as small changes are not reported
_TOLERANCE_KW = 0.01
_RAMP_PER_S, _SLOWEST_RAMP_KW_PER_S = 0.1 / 60, 0.5 / 60
_AMPLE_SLACK_S, _LEAST_WEIGHT = 4 * 3600.0, 0.1
_LEAST_OFF_S, _TURN_S = 600.0, 1800.0
_LONGEST_SLACK_S = 86400.0


class Flexibility(NamedTuple):
    """A member's figures in the direction of the limit, with floor <= least <= wanted."""

    load_kw: float
    wanted_kw: float
    least_kw: float
    floor_kw: float
    step_kw: float = 0.0  # the part of wanted less least that is on or off
    slack_s: float = math.inf

    @property
    def smooth_kw(self) -> float:
        """What can be turned down by any amount."""
        return self.wanted_kw - self.least_kw - self.step_kw


class Allotment(NamedTuple):
    """The most that each capped member may draw, and how much that holds back in all."""

    caps_kw: dict[str, float]
    shed_kw: float = 0.0
    is_emergency: bool = False


class _Off(NamedTuple):
    since_s: float
    step_kw: float  # remembered, as a relay that rests does not say that it wants to run


class Shedder:
    """Keeps one limit, in one direction, from each step of control to the next."""

    def __init__(self) -> None:
        self._off: dict[str, _Off] = {}
        self._spare_kw: float | None = None  # what it last allowed above the members' least
        self._at_s = 0.0

    @property
    def is_active(self) -> bool:
        """Whether it capped anyone in the last step."""
        return self._spare_kw is not None

    def allot(
        self, members: Mapping[str, Flexibility], room_kw: float, limit_kw: float, at_s: float
    ) -> Allotment:
        """Share out `room_kw`, which is the limit less all load that is not these members'.

        `limit_kw` sizes the margin and the ramp. `at_s` is any steady count of clock seconds.
        """
        least_kw = sum(each.least_kw for each in members.values())
        wanted_kw = sum(each.wanted_kw for each in members.values())
        if not self.is_active and wanted_kw <= room_kw + _TOLERANCE_KW:
            return Allotment({})
        margin_kw = _MARGIN * abs(limit_kw)
        spare_kw = room_kw - margin_kw - least_kw
        if self._spare_kw is not None:
            used_kw = sum(each.load_kw for each in members.values()) - least_kw
            ramp_kw_per_s = max(_RAMP_PER_S * abs(limit_kw), _SLOWEST_RAMP_KW_PER_S)
            ramped_kw = max(self._spare_kw, used_kw, 0) + ramp_kw_per_s * (at_s - self._at_s)
            spare_kw = min(spare_kw, ramped_kw)
        excess_kw = self._switch(members, wanted_kw - least_kw - spare_kw, margin_kw, at_s)
        cuts_kw = _turned_down(members, excess_kw)
        given_up_kw = _given_up(members, excess_kw - margin_kw - sum(cuts_kw.values()))
        for name in self._off:
            cuts_kw[name] = cuts_kw.get(name, 0.0) + members[name].step_kw
        for name, kw in given_up_kw.items():
            cuts_kw[name] = cuts_kw.get(name, 0.0) + kw
        self._spare_kw, self._at_s = spare_kw if cuts_kw else None, at_s
        caps_kw = {name: members[name].wanted_kw - kw for name, kw in cuts_kw.items()}
        return Allotment(caps_kw, sum(cuts_kw.values()), bool(given_up_kw))

    def _switch(
        self, members: Mapping[str, Flexibility], excess_kw: float, margin_kw: float, at_s: float
    ) -> float:
        """Choose whose on/off load is off. Returns the excess that is then left."""
        off = self._off = {name: each for name, each in self._off.items() if name in members}
        excess_kw -= sum(members[name].step_kw for name in off)
        smooth_kw = sum(each.smooth_kw for each in members.values())
        bearable_kw = smooth_kw + margin_kw + _TOLERANCE_KW
        on = [name for name, each in members.items() if each.step_kw > 0 and name not in off]
        on.sort(key=lambda name: (members[name].slack_s, name))
        while on and excess_kw > bearable_kw:
            name = on.pop()
            off[name] = _Off(at_s, members[name].step_kw)
            excess_kw -= members[name].step_kw
        promised_kw = 0.0
        for name in sorted(off, key=lambda name: (members[name].slack_s, off[name].since_s)):
            member, off_s = members[name], at_s - off[name].since_s
            need_kw = member.step_kw or off[name].step_kw
            # Half of the smooth load is kept in hand, so that it is not switched off again soon.
            if off_s >= _LEAST_OFF_S and excess_kw + promised_kw + need_kw <= smooth_kw / 2:
                del off[name]
                excess_kw += member.step_kw
                promised_kw += need_kw - member.step_kw
            elif on and member.step_kw and _has_turn(member, members[on[-1]], off_s):
                change_kw = member.step_kw - members[on[-1]].step_kw
                if excess_kw + promised_kw + change_kw <= bearable_kw:
                    del off[name]
                    other = on.pop()
                    off[other] = _Off(at_s, members[other].step_kw)
                    excess_kw += change_kw
        return excess_kw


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
        (min(max(each.slack_s / _AMPLE_SLACK_S, _LEAST_WEIGHT), 1.0), each.smooth_kw, name)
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
