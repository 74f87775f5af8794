"""A leader's control loop: watch the real load, cap the members, and say when to negotiate again.

The rules:
- A step runs two seconds after telemetry comes, and at least every half minute; with a feeder
  meter, every ten seconds.
- A member with no recent telemetry (a released home, or a silent one) is counted by its plan, and
  is never capped. With a feeder meter, the meter says what such members draw.
- An aggregator keeps its own limits, any cap from above and, while it is cut off, its share.
"""

import math
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Protocol

import numpy as np
from pydantic import Field

from protocol.horizon import Horizon
from protocol.messages import Announcement, Commitment, Reading, Report, Shares, Telemetry
from protocol.node import Packet
from protocol.settings import Settings
from protocol.uplink import FEATURES, LivePower
from utility_node.leader.group import Group
from utility_node.live.accounts import Accounts, LiveStore, Sample
from utility_node.live.caps import Caps
from utility_node.live.events import LimitSchedule
from utility_node.live.load import FeederLoad
from utility_node.live.network.control import NetworkControl
from utility_node.live.planning import LimitPlanner
from utility_node.live.shares import MemberPlan
from utility_node.live.shedding import Allotment, Shedder
from utility_node.market.limits import Limits

_BEAT_S, _METER_BEAT_S, _SETTLE_S = 30.0, 10.0, 2.0  # of the clock
_SHORTEST_STEP_S = 0.02  # real
_MANY = 0.25  # of the homes


class ServiceClock(Protocol):
    """The clock that a service schedules by."""

    @property
    def speed(self) -> float:
        """How many of its seconds pass in one of the link's."""

    def now(self) -> datetime:
        """The present instant."""


class ControlSettings(Settings):
    """A `[control]` table. The utility's template explains each key."""

    shed: bool = True
    reserve_kw: float | None = Field(default=None, ge=0, le=1e9)
    renegotiate_minutes: float = Field(default=20, ge=0, le=1440)
    renegotiate_gap: float = Field(default=0.02, ge=0, le=1)


class Need(StrEnum):
    """Why a leader wants a new negotiation. An aggregator sends the word up as its `replan`."""

    RESERVE = "reserve"  # the plan could not keep the reserve, and might keep the limit without it
    RESTART = "restart"  # an aggregator has lost its members' plans
    HOMES_JOINED = "homes_joined"  # during the last one, which had kept room for them
    FEEDER_DRIFT = "feeder_drift"
    MANY_HOMES = "many_homes"  # a quarter of the homes have asked
    SOME_HOMES = "some_homes"  # fewer have, and load is being shed or envelopes bind


class LiveControl:
    """Give it to a `Utility` or an `Aggregator`, which drives it.

    `feeder_kw` gives the feeder meter's latest net power, or None while it has no recent reading.
    With a `network`, its voltages and ratings are kept too.
    """

    def __init__(
        self,
        limits: LimitSchedule,
        clock: ServiceClock,
        settings: ControlSettings | None = None,
        *,
        feeder_kw: Callable[[], float | None] | None = None,
        store: LiveStore | None = None,
        network: NetworkControl | None = None,
    ) -> None:
        self.limits, self.clock, self.settings = limits, clock, settings or ControlSettings()
        self._store, self.network = store or LiveStore(), network
        self.planner = LimitPlanner(limits, self.settings.reserve_kw)
        self.accounts = Accounts(limits, self.planner.errors, self._store)
        self.feeder = FeederLoad(feeder_kw, clock.speed)
        self._step_at, self._version = 0.0, 0
        self.homes_absent = 0  # as of the latest step
        self._shedders = {1: Shedder(), -1: Shedder()}
        self._unreported_kw = 0.0
        self._read_until: dict[str, datetime] = {}  # by member: the end of its counted readings

    def lead(self, group: Group, homes_expected: int) -> None:
        """Take charge of a group, in which so many homes should be, if that is known."""
        self._roster, self.caps = group.roster, Caps(group, self.clock.speed)
        self.planner.homes_expected = homes_expected
        group.features, group.on_telemetry = FEATURES, self._take

    @property
    def wake_at(self) -> float:
        """When `step` is next due: at once, if the events have changed."""
        return self._step_at if self._version == self.limits.version else 0.0

    @property
    def load_kw(self) -> float | None:
        """The feeder's net load, or None with neither a meter nor any telemetry."""
        return self.accounts.latest.load_kw if self.accounts.latest else None

    @property
    def shed_kw(self) -> float:
        """How much load, or export, the caps hold back."""
        return self.accounts.latest.shed_kw if self.accounts.latest else 0.0

    def is_current(self, horizon: Horizon) -> bool:
        """Whether these slots are about now, and not some other day that a scenario plays."""
        return horizon.start - timedelta(days=1) <= self.clock.now() < horizon.end

    def planning_limits(self, horizon: Horizon) -> Limits:
        """The true limits less the reserve and the room for absent homes."""
        return self.planner.limits(self._roster, horizon, self._least_kw())

    def share_out(
        self, horizon: Horizon, commitments: Mapping[str, Commitment], above: Shares | None = None
    ) -> Mapping[str, Commitment]:
        """Add each member's shares to its commitment. `above` is an aggregator's own shares."""
        if not commitments:
            return commitments
        commitments = self.planner.share_out(self._roster, horizon, commitments, above)
        self._store.keep_plans(self.planner.plans.by_member)
        self.accounts.slot_s = 60 * horizon.slot_minutes
        self.accounts.mean_error_kw = self.planner.usual_error_kw(self.clock.now())
        self.accounts.mean_shed_kw = 0.0
        self.feeder.forget_requests()
        self._shedders[1].note_new_plan()
        return commitments

    def recall(self, announcement: Announcement, reports: Mapping[str, Report]) -> None:
        """After a restart, take up the plan in force. One from an earlier release has no shares."""
        horizon, plans = announcement.horizon, self.planner.plans.by_member
        for name, report in reports.items():
            plans.setdefault(name, MemberPlan(announcement.negotiation, horizon, report.load_kw))
        if reports:
            total_kw = np.sum([each.load_kw for each in reports.values()], axis=0)
            self.planner.follow(self._roster, horizon, set(reports), total_kw)
        self.accounts.slot_s = 60 * horizon.slot_minutes

    def with_shares(self, commitments: Mapping[str, Commitment]) -> dict[str, Commitment]:
        """Commitments that were read from a store, with the shares that they first had."""
        plans = self.planner.plans.by_member
        return {
            name: each.model_copy(update={"shares": plans[name].shares})
            if name in plans and plans[name].negotiation == each.negotiation
            else each
            for name, each in commitments.items()
        }

    def note_reading(self, name: str, reading: Reading) -> None:
        """Learn forecast errors from a member that sends readings and no telemetry."""
        plan, now = self.planner.plans.by_member.get(name), self.clock.now()
        if plan is None or self.feeder.has_meter or name in self.feeder.heard:
            return
        if reading.slot_minutes != plan.horizon.slot_minutes:
            return
        for slot, load_kw in enumerate(reading.load_kw):
            start = reading.start + timedelta(minutes=slot * reading.slot_minutes)
            is_new = start > self._read_until.get(name, start - timedelta(seconds=1))
            if is_new and plan.horizon.start <= start < min(plan.horizon.end, now):
                self._read_until[name] = start
                self.accounts.add_error(start, load_kw - plan.kw_at(start))

    def need(self) -> Need | None:
        """The most pressing reason to negotiate again, if there is one."""
        asked, askers = set(), 0.0
        for name, each in self.feeder.heard.items():
            if (word := each.power.replan) == Need.MANY_HOMES:  # of an aggregator's, not of all
                askers += self._roster.homes_of(name) * _MANY
            elif word:
                asked.add(word)
                askers += 1
        # An envelope holds a home down with no cap, so its request counts without one.
        has_envelopes = self.network is not None and self.network.network.enforce
        usual_kw = self.planner.usual_error_kw(self.clock.now())
        own = {
            Need.RESERVE: self.planner.wants_retry(self.clock.now()),
            Need.HOMES_JOINED: self.planner.counted_twice,
            Need.FEEDER_DRIFT: self.accounts.has_drifted(usual_kw),
            Need.MANY_HOMES: askers >= _MANY * max(self._roster.homes_online, 1),
            Need.SOME_HOMES: askers > 0 and (self.shed_kw > 0 or has_envelopes),
        }
        return next((need for need in Need if own.get(need) or need.value in asked), None)

    def step(
        self,
        now: float,
        above_kw: tuple[float, float] = (-math.inf, math.inf),
        *,
        is_emergency: bool = False,
    ) -> list[Packet]:
        """Call it at `wake_at`. Returns the caps to send.

        `above_kw` is the least and the most load that the leader above allows. For those, what
        the owners allow is given up only if the leader above says that it `is_emergency`.
        """
        self._version = self.limits.version
        beat_s = _METER_BEAT_S if self.feeder.expects_meter else _BEAT_S
        self._step_at = now + max(beat_s / self.clock.speed, _SHORTEST_STEP_S)
        at, feeder = self.clock.now(), self.feeder
        self.accounts.advance(at)
        feeder.drop_silent(self._roster, now)
        self.homes_absent = self.planner.homes_absent(self._roster)
        planned_kw, silent_kw = self.planner.planned_kw(at, feeder.heard)
        reported_kw = sum(each.power.load_kw for each in feeder.heard.values())
        self._unreported_kw = other_kw = feeder.unreported_kw(reported_kw, silent_kw, now)
        # With no meter, what absent homes draw is not known, so all their room is kept free.
        unseen_kw = 0.0 if feeder.has_meter else self.planner.unused_room_kw(at, feeder.heard)
        lowest_kw, highest_kw = self.limits.at(at)
        imports = self._allot(1, highest_kw, above_kw[1], other_kw + unseen_kw, at, now)
        exports = self._allot(-1, -lowest_kw, -above_kw[0], -other_kw, at, now)
        if imports.is_emergency and not is_emergency and above_kw[1] < highest_kw:
            imports = imports._replace(is_emergency=self._least_kw() > highest_kw)
        imports, exports = self._within_network(imports, exports, at, now)
        self.accounts.latest = None
        if feeder.heard or feeder.has_meter:
            wanted_kw = other_kw + sum(each.power.wanted_kw for each in feeder.heard.values())
            self.accounts.latest = Sample(
                at,
                other_kw + reported_kw,
                wanted_kw,
                planned_kw,
                lowest_kw,
                highest_kw,
                imports.shed_kw + exports.shed_kw,
            )
        return self.caps.send(imports, exports, now)

    def total(self) -> LivePower | None:
        """The whole group as one member, after the latest step; None if nothing is known of it."""
        if (sample := self.accounts.latest) is None:
            return None
        powers, other_kw = [each.power for each in self.feeder.heard.values()], self._unreported_kw
        floor_kw = other_kw + sum(each.floor_kw for each in powers)
        most_kw = other_kw + sum(each.most_kw for each in powers)
        members = {name: each.flexibility(1) for name, each in self.feeder.heard.items()}
        room_kw = sample.highest_kw - other_kw if self.settings.shed else math.inf
        wanted_kw, step_kw = self._shedders[1].foresee(members, room_kw)
        wanted_kw = min(other_kw + wanted_kw, sample.wanted_kw, max(sample.highest_kw, floor_kw))
        wanted_kw = min(max(wanted_kw, sample.lowest_kw), most_kw)
        slacks_s = [each.slack_s for each in powers if each.slack_s is not None]
        return LivePower(
            sample.load_kw,
            wanted_kw,
            min(self._least_kw(), wanted_kw),
            floor_kw,
            max(min(most_kw, sample.highest_kw), wanted_kw),
            step_kw=step_kw,
            slack_s=sum(slacks_s) / len(slacks_s) if slacks_s else None,
            is_metered=self.feeder.has_meter or len(powers) == len(self._roster.members),
            replan=self.need() if self.planner.plans.by_member else Need.RESTART,
        )

    def _least_kw(self) -> float:
        return self._unreported_kw + sum(each.power.least_kw for each in self.feeder.heard.values())

    def _take(self, name: str, telemetry: Telemetry, now: float) -> None:
        self.feeder.take(name, self._roster.members[name], telemetry, now)
        self.hurry(now)

    def hurry(self, now: float) -> None:
        """Bring the next step forward, as something has changed."""
        self._step_at = min(
            self._step_at, now + max(_SETTLE_S / self.clock.speed, _SHORTEST_STEP_S)
        )

    def _allot(
        self, sign: int, own_kw: float, above_kw: float, other_kw: float, at: datetime, now: float
    ) -> Allotment:
        shedder, heard = self._shedders[sign], self.feeder.heard
        limit_kw = min(own_kw, above_kw)
        if not self.settings.shed or (limit_kw == math.inf and not shedder.is_active):
            return Allotment({})
        members = {name: each.flexibility(sign) for name, each in heard.items()}
        payback_kw = self.accounts.payback_kw(sign, at, own_kw) if own_kw <= above_kw else 0.0
        room_kw = limit_kw - other_kw - sum(self.caps.ignored_kw(heard, sign, now).values())
        if limit_kw == math.inf:  # an event has ended, and the ramp needs a size
            limit_kw = other_kw + sum(each.wanted_kw for each in members.values())
        at_s, is_wary = now * self.clock.speed, above_kw < own_kw
        return shedder.allot(
            members, room_kw, limit_kw, at_s, payback_kw=payback_kw, is_wary=is_wary
        )

    def _within_network(
        self, imports: Allotment, exports: Allotment, at: datetime, now: float
    ) -> tuple[Allotment, Allotment]:
        """The caps for the limits in kW, and what the network needs beyond those."""
        if self.network is None:
            return imports, exports
        heard, caps = self.feeder.heard, self.caps
        deaf = caps.ignored_kw(heard, 1, now).keys() | caps.ignored_kw(heard, -1, now).keys()
        powers = {name: each.power for name, each in heard.items()}
        at_s = now * self.clock.speed if self.settings.shed else None
        return self.network.step(powers, (imports, exports), deaf, at, at_s)
