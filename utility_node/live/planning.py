"""The limits to plan to: the true ones, less the reserve and the room for absent homes."""

import math
from collections.abc import Container, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import NO_LIMIT_KW, Commitment, Shares
from utility_node.leader.roster import Roster
from utility_node.live.events import LimitSchedule, slot_at
from utility_node.live.reserve import ForecastErrors, less
from utility_node.live.shares import MemberPlans, day_after
from utility_node.market.limits import Limits

_DROPPED_FOR = timedelta(hours=2)


class _Margins(NamedTuple):
    """Of the plan in force, for each of its slots."""

    horizon: Horizon
    reserve_kw: Floats
    usual_error_kw: Floats
    rooms_kw: dict[str, Floats]  # by member, as from `MemberPlans.room_kw`


class LimitPlanner:
    """A fixed `reserve_kw` takes the place of the one sized from `errors`.

    The reserve is only a precaution. If a plan could not keep it, it is dropped from all slots up
    to the last overloaded one, and another negotiation is wanted.
    """

    def __init__(self, limits: LimitSchedule, reserve_kw: float | None) -> None:
        self.plans, self.errors = MemberPlans(), ForecastErrors()
        self.homes_expected = 0
        self._wants_retry = False
        self._limits, self._fixed_kw = limits, reserve_kw
        self._dropped_until: datetime | None = None
        # As when the negotiation opened, so that its plan is judged by the same reserve.
        self._planned_errors = self.errors
        self._given: Limits | None = None  # to the negotiation under way, if it has a sized reserve
        self._enough_homes = math.inf  # more than this online means that an absent one is back
        self.counted_twice = False  # whether the plan in force has a home, and room for it too
        self.kept_free = ""  # what the latest `limits` left out, in words for an overloaded plan
        self._margins: _Margins | None = None

    def limits(self, roster: Roster, horizon: Horizon, least_kw: float = -math.inf) -> Limits:
        """What the members who are online may plan to use between them.

        `least_kw` is the load that cannot yield now. If that alone is inside the reserve, it would
        be a waste of rounds to ask for the reserve in the next two hours.
        """
        self._wants_retry = False
        self._planned_errors = ForecastErrors(dict(self.errors.by_start_s))
        self.plans.forget_leavers(roster, horizon)
        online = set(roster.online())
        free, reserves_kw, rooms_kw = self._free(roster, online, horizon)
        is_kept = any(kw.any() for kw in rooms_kw.values())
        self._enough_homes = roster.homes_online if is_kept else math.inf
        self.counted_twice = False
        if reserves_kw[0, 0] and least_kw > free.highest_kw[0]:
            self._dropped_until = horizon.start + _DROPPED_FOR
            free, reserves_kw, _ = self._free(roster, online, horizon)
        kept = {"the reserve": reserves_kw.any(), "the room for absent homes": is_kept}
        named = " and ".join(name for name, is_so in kept.items() if is_so)
        self.kept_free = named and f" (the limits less {named}; the feeder's own may yet hold)"
        self._given = free if reserves_kw.any() and self._fixed_kw is None else None
        return free

    def has_returned(self, roster: Roster) -> bool:
        """Whether a home for which the latest `limits` kept room has come online since."""
        return roster.homes_online > self._enough_homes

    def wants_retry(self, now: datetime) -> bool:
        """Whether the plan in force is overloaded from now on, perhaps only for the reserve."""
        return self._wants_retry and self._dropped_until is not None and now < self._dropped_until

    def follow(self, roster: Roster, horizon: Horizon, present: set[str], total_kw: Floats) -> None:
        """Take this total of the members `present` as the plan in force."""
        _, reserves_kw, rooms_kw = self._free(roster, present, horizon)
        self._limits.planned = horizon, total_kw.tolist()
        usual_kw = self.errors.spread(horizon)[1]
        self._margins = _Margins(horizon, reserves_kw[0], usual_kw, rooms_kw)

    def share_out(
        self,
        roster: Roster,
        horizon: Horizon,
        commitments: Mapping[str, Commitment],
        above: Shares | None = None,
    ) -> dict[str, Commitment]:
        """The commitments with shares of the limits, and of an aggregator's own shares `above`."""
        total_kw = np.sum([each.load_kw for each in commitments.values()], axis=0)
        self.follow(roster, horizon, set(commitments), total_kw)
        if self._given is not None:
            for slot in np.flatnonzero(np.abs(self._given.excess_kw(total_kw)) > 0.01)[-1:]:
                end = horizon.slot_start(int(slot) + 1)
                self._wants_retry = self._dropped_until is None or end > self._dropped_until
                self._dropped_until = max(end, self._dropped_until or end)
        self._given, self.counted_twice = None, self.has_returned(roster)

        def to_share(span: Horizon, limits: Limits) -> tuple[Horizon, Limits]:
            limits = less(limits, *self._reserves_kw(span, limits))
            if above is None:
                return span, limits
            import_kw, export_kw = (_or_infinite(kw) for kw in above.over(horizon, span))
            lowest_kw = np.maximum(limits.lowest_kw, -export_kw)
            return span, Limits(lowest_kw, np.minimum(limits.highest_kw, import_kw))

        later = day_after(horizon)
        # The later shares repeat every day, so an event has no place in them.
        spans = (
            to_share(horizon, self._limits.over(horizon)),
            to_share(later, self._limits.standing(later)),
        )
        return self.plans.share_out(commitments, roster, self.homes_expected, spans)

    def homes_absent(self, roster: Roster) -> int:
        """How many homes are offline that are enrolled, expected or hold a plan."""
        known = roster.members if roster.is_closed else self.plans.by_member
        away = sum(
            member.absent if member.online else (member.homes + member.absent) * (name in known)
            for name, member in roster.members.items()
        )
        return max(away, self.homes_expected - roster.homes_online)

    def planned_kw(self, at: datetime, heard: Container[str]) -> tuple[float | None, float]:
        """The plans of all members, or None with no plan in force, and those of the silent ones."""
        plans_kw, planned = self.plans.kw_at(at), self._limits.planned
        silent_kw = sum(kw for name, kw in plans_kw.items() if name not in heard)
        in_force = planned is not None and at < planned[0].end
        return sum(plans_kw.values()) if in_force else None, silent_kw

    def reserve_kw(self, at: datetime) -> float:
        """How far under the import limit the plan in force had to stay at this instant."""
        margins = self._margins
        return float(margins.reserve_kw[slot_at(margins.horizon, at)]) if margins else 0.0

    def usual_error_kw(self, at: datetime) -> float:
        """The median forecast error at this time of day, as of the plan in force."""
        margins = self._margins
        return float(margins.usual_error_kw[slot_at(margins.horizon, at)]) if margins else 0.0

    def unused_room_kw(self, at: datetime, heard: Container[str]) -> float:
        """The import room of absent homes beyond their old plans, unless they are `heard` again."""
        if self._margins is None or not self._margins.rooms_kw:
            return 0.0
        total_kw, slot = 0.0, slot_at(self._margins.horizon, at)
        for name, room_kw in self._margins.rooms_kw.items():
            if name not in heard:
                plan = self.plans.by_member.get(name)
                total_kw += max(float(room_kw[0, slot]) - (plan.kw_at(at) if plan else 0.0), 0.0)
        return total_kw

    def _free(
        self, roster: Roster, present: set[str], horizon: Horizon
    ) -> tuple[Limits, Floats, dict[str, Floats]]:
        limits = self._limits.over(horizon)
        reserves_kw = self._reserves_kw(horizon, limits)
        limits = less(limits, *reserves_kw)
        rooms_kw = self.plans.room_kw(roster, present, self.homes_expected, horizon, limits)
        room_kw = sum(rooms_kw.values(), np.zeros((2, horizon.slots)))
        return less(limits, *room_kw), reserves_kw, rooms_kw

    def _reserves_kw(self, horizon: Horizon, limits: Limits) -> Floats:
        if self._fixed_kw is not None:
            return self._fixed_kw * np.isfinite([limits.highest_kw, limits.lowest_kw])
        reserves_kw = np.array(self._planned_errors.reserves_kw(horizon, limits))
        if self._dropped_until is not None:
            reserves_kw[:, : max(math.ceil(horizon.position(self._dropped_until)), 0)] = 0
        return reserves_kw


def _or_infinite(shares_kw: Floats) -> Floats:
    return np.where(shares_kw < NO_LIMIT_KW, shares_kw, np.inf)
