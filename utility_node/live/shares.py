"""Each member's share of the limits, and the room that is kept for members who are away.

The rules:
- In every slot the shares add up to no more than the limit, less the room for absent members,
  who still hold their old shares.
- Within the horizon a share covers the member's plan. On later days it covers the plan's import
  (or export) at that time of day, and counts on no other member's battery or sunshine.
- What is left goes round in blocks of two hours, to raise one member after another to its peak
  power, since a charger that is on or off can do nothing with a sliver. The rest is split equally.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import NO_LIMIT_KW, Commitment, Shares, listed
from utility_node.leader.roster import Roster
from utility_node.live.events import slot_at
from utility_node.live.reserve import less
from utility_node.market.limits import Limits

_BLOCK_HOURS = 2
CHARGING_HOME_KW = 4.2  # a 16 A charger and a household's base load
PEAK_KEPT = 0.99  # in each negotiation, so that a car that is away for some days is not forgotten
_FORGOTTEN_AFTER = timedelta(days=7)  # a member that is not enrolled, and has not come back
_UNNAMED = ""  # homes that are expected, and have never been heard of


@dataclass(frozen=True)
class MemberPlan:
    """What a member last committed to, and so follows while nothing is heard of it."""

    negotiation: str
    horizon: Horizon
    load_kw: list[float]
    shares: Shares | None = None
    import_peak_kw: float = 0.0
    export_peak_kw: float = 0.0

    def kw_at(self, instant: datetime) -> float:
        """The planned load; past the plan's end, that of the same time on its last day."""
        return self.load_kw[slot_at(self.horizon, instant)]


@dataclass
class MemberPlans:
    """The plans and shares that the members hold."""

    by_member: dict[str, MemberPlan] = field(default_factory=dict)

    def kw_at(self, instant: datetime) -> dict[str, float]:
        """Each member's planned load, as from `MemberPlan.kw_at`."""
        plans_kw = {}
        slots: dict[str, int] = {}  # by negotiation, as finding a slot is the costly part
        for name, plan in self.by_member.items():
            if (slot := slots.get(plan.negotiation)) is None:
                slot = slots[plan.negotiation] = slot_at(plan.horizon, instant)
            plans_kw[name] = plan.load_kw[slot]
        return plans_kw

    def forget_leavers(self, roster: Roster, horizon: Horizon) -> None:
        """Drop the members that are no longer enrolled or, with no enrolment, long gone."""
        self.by_member = {
            name: plan
            for name, plan in self.by_member.items()
            if (
                name in roster.members
                if roster.is_closed
                else horizon.start - plan.horizon.end < _FORGOTTEN_AFTER
            )
        }

    def room_kw(
        self, roster: Roster, present: set[str], expected: int, horizon: Horizon, limits: Limits
    ) -> dict[str, Floats]:
        """By member, the import (row 0) and export (row 1) to keep free for those not `present`.

        A member that holds shares gets those. Any other home gets an equal part of the limit, and
        such homes together get room for one charger at the least. `expected` counts all homes.
        """
        rooms_kw, unknown = {}, dict.fromkeys(present, 0)
        enrolled = roster.members.keys() if roster.is_closed else set()
        homes = {name: roster.homes_of(name) for name in present | enrolled | self.by_member.keys()}
        for name in homes:
            plan = self.by_member.get(name)
            if name in present:
                unknown[name] = roster.members[name].absent if name in roster.members else 0
            elif plan is not None and plan.shares is not None:
                rooms_kw[name] = np.array(plan.shares.over(plan.horizon, horizon))
            else:
                unknown[name] = homes[name]
        named = sum(homes.values()) + sum(unknown[name] for name in present)
        unknown[_UNNAMED] = max(expected - named, 0)
        sides_kw = np.array([limits.highest_kw, -limits.lowest_kw])
        sides_kw = np.where(np.isfinite(sides_kw), np.maximum(sides_kw, 0), 0.0)
        each_kw = sides_kw / max(named, expected, 1)
        for name, kw in rooms_kw.items():
            # A share from a time with no limit says nothing, and export is never counted on.
            rooms_kw[name] = np.where(kw < NO_LIMIT_KW, np.maximum(kw, 0), homes[name] * each_kw)
        if count := sum(unknown.values()):
            one_charger_kw = np.minimum(CHARGING_HOME_KW, sides_kw[0] / 2)
            each_kw[0] = np.maximum(each_kw[0], one_charger_kw / count)
            rooms_kw |= {name: number * each_kw for name, number in unknown.items() if number}
        return rooms_kw

    def share_out(
        self,
        commitments: Mapping[str, Commitment],
        roster: Roster,
        expected: int,
        spans: tuple[tuple[Horizon, Limits], tuple[Horizon, Limits]],
    ) -> dict[str, Commitment]:
        """The commitments with their shares, which are then the ones that the members hold.

        `spans` has the horizon and then the day after it, each with the limits to be shared.
        """
        (horizon, _), (later, _) = spans
        names = sorted(commitments)
        homes = np.array([max(roster.homes_of(name), 1) for name in names], dtype=float)
        plans_kw = np.array([commitments[name].load_kw for name in names])
        known = [self.by_member.get(name) for name in names]
        known_kw = np.array([(p.import_peak_kw, p.export_peak_kw) if p else (0, 0) for p in known])
        peaks_kw = np.maximum([plans_kw.max(1), -plans_kw.min(1)], PEAK_KEPT * known_kw.T)
        same_slots = later.recalled(np.arange(horizon.slots, dtype=float), horizon).astype(int)
        lists: dict[str, Floats] = {}
        for prefix, (span, limits) in zip(("", "later_"), spans, strict=True):
            rooms_kw = self.room_kw(roster, set(names), expected, span, limits)
            free = less(limits, *sum(rooms_kw.values(), np.zeros((2, span.slots))))
            sides = (("import_kw", 1, free.highest_kw), ("export_kw", -1, -free.lowest_kw))
            for side, (key, sign, limit_kw) in enumerate(sides):
                if np.isfinite(limit_kw).any():
                    own_kw = sign * plans_kw
                    own_kw = np.maximum(own_kw[:, same_slots], 0) if prefix else own_kw
                    shares_kw = split(limit_kw, own_kw, peaks_kw[side], homes, span.slot_hours)
                    for row, name in enumerate(names):  # an aggregator's own absent homes
                        shares_kw[row] += rooms_kw[name][side] if name in rooms_kw else 0
                    lists[prefix + key] = np.minimum(np.floor(shares_kw * 1e6) / 1e6, NO_LIMIT_KW)
        shared = {}
        for row, name in enumerate(names):
            each, own = commitments[name], {key: listed(kw[row]) for key, kw in lists.items()}
            shares = Shares.model_validate(own) if own else None
            shared[name] = each.model_copy(update={"shares": shares})
            self.by_member[name] = MemberPlan(
                each.negotiation, horizon, each.load_kw, shares, *peaks_kw[:, row].tolist()
            )
        return shared


def day_after(horizon: Horizon) -> Horizon:
    """The slots of the later shares, which repeat every day."""
    slots = max(1440 // horizon.slot_minutes, 1)
    return horizon.model_copy(update={"start": horizon.end, "slots": slots})


def split(
    limit_kw: Floats, own_kw: Floats, peaks_kw: Floats, homes: Floats, slot_hours: float
) -> Floats:
    """Shares by member and slot that add up to `limit_kw`, and cover `own_kw` where they can.

    `peaks_kw` is the power that each member has use for, and `homes` how many it stands for.
    """
    is_limited = np.isfinite(limit_kw)
    limit_kw = np.where(is_limited, limit_kw, NO_LIMIT_KW)
    drawn_kw = np.maximum(own_kw, 0)
    over_kw = np.maximum(own_kw.sum(axis=0) - limit_kw, 0)
    shares_kw = own_kw - drawn_kw * np.minimum(over_kw / np.maximum(drawn_kw.sum(axis=0), 1e-9), 1)
    # A quarter of what is left is split equally in any case, for base load above its forecast.
    free_kw = 0.75 * (limit_kw - shares_kw.sum(axis=0))
    slots_at_peak = np.zeros(len(homes))
    width = max(round(_BLOCK_HOURS / slot_hours), 1)
    for first in range(0, len(limit_kw), width):
        block = slice(first, first + width)
        lacking_kw = np.maximum(peaks_kw[:, None] - shares_kw[:, block], 0)
        turns = np.argsort(slots_at_peak, kind="stable")
        asked_kw = np.where(lacking_kw <= free_kw[block], lacking_kw, 0)[turns]
        shares_kw[turns, block] += asked_kw * (asked_kw.cumsum(axis=0) <= free_kw[block])
        slots_at_peak += (shares_kw[:, block] >= peaks_kw[:, None] - 1e-6).sum(axis=1)
    shares_kw += np.outer(homes / homes.sum(), limit_kw - shares_kw.sum(axis=0))
    return np.where(is_limited, shares_kw, NO_LIMIT_KW)
