"""Runs a utility day after day: opens each negotiation when the triggers and the prices allow."""

import logging
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from protocol.messages import Announcement, Commitment
from protocol.node import Node, Packet, earliest
from utility_node.leader.roster import MAX_MEMBERS, Roster
from utility_node.market.limits import Limits
from utility_node.operations.price_cache import Priced
from utility_node.operations.price_poller import PricePoller
from utility_node.operations.timetable import local, span
from utility_node.operations.triggers import Attempt, Cause, Triggers
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.utility import Observer, Phase, Utility

_log = logging.getLogger("gridparley.utility")
_MOST_PRESENCE_BYTES = 500
_NOTICED_PRICE = 0.05  # of the mean price: a smaller correction is no cause to negotiate


class Enrolment(NamedTuple):
    """Each member's connection size, and which members are aggregators."""

    connection_kw: Mapping[str, float]
    aggregators: Collection[str] = ()


class Scheduler(Node):
    """It reads the clock every `beat_s`, and never sleeps until a time: the clock may jump.

    The utility must have a `TriggerObserver` among its observers. `new_enrolment` gives None
    unless there is one; it is called only between negotiations.
    """

    def __init__(
        self,
        utility: Utility,
        triggers: Triggers,
        poller: PricePoller,
        *,
        clock: Callable[[], datetime],
        task_for: Callable[[Priced], NegotiationTask],
        new_enrolment: Callable[[], Enrolment | None] = lambda: None,
        on_beat: Callable[[datetime], None] = lambda now: None,
        beat_s: float = 1.0,
    ) -> None:
        self.utility, self.triggers, self.poller, self.clock = utility, triggers, poller, clock
        self.name, self.subscriptions = utility.name, utility.subscriptions
        self.will, self.claim = utility.will, utility.claim
        self.roster = utility.group.roster
        self.is_connected = False
        self.held_because: str | None = None  # why a negotiation that is due has not begun
        self._task_for, self._new_enrolment, self._on_beat = task_for, new_enrolment, on_beat
        self._beat_s, self._next_beat = beat_s, 0.0
        self._presence: dict[str, Packet] = {}  # of anyone, since anyone may be enrolled later
        # The plan, the version of the events and the prices that were last compared.
        self._compared: tuple[Attempt | None, int, object] = (None, 0, None)
        self._differences: list[Cause] = []

    @property
    def homes_enrolled(self) -> int | None:
        """None if any home may join, and no number was given."""
        if self.utility.homes_expected or not self.roster.is_closed:
            return self.utility.homes_expected or None
        return sum(member.homes for member in self.roster.members.copy().values())

    @property
    def wake_at(self) -> float | None:
        return earliest(self.utility.wake_at, self._next_beat)

    def connected(self, now: float) -> list[Packet]:
        # The members' retained presence needs a moment to arrive.
        self.is_connected, self._next_beat = True, now + self._beat_s
        return self.utility.connected(now)

    def disconnected(self, now: float) -> list[Packet]:
        self.is_connected = False
        return self.utility.disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if packet.topic.endswith("/presence") and len(packet.payload) <= _MOST_PRESENCE_BYTES:
            name, _ = self.utility.group.topics.sender(packet.topic) or ("", "")
            if name in self._presence or len(self._presence) < MAX_MEMBERS:
                self._presence[name] = packet
        return self.utility.receive(packet, now)

    def tick(self, now: float) -> list[Packet]:
        packets = []
        if now >= self._next_beat:
            self._next_beat = now + self._beat_s
            self._on_beat(self.clock())
            if self.utility.phase is Phase.IDLE:
                packets = self._enrol(now)
                self._consider(self.clock())
        return packets + self.utility.tick(now)

    def _enrol(self, now: float) -> list[Packet]:
        if (enrolment := self._new_enrolment()) is None:
            return []
        added = enrolment.connection_kw.keys() - self.roster.members.keys()
        removed = self.roster.members.keys() - enrolment.connection_kw.keys()
        self.roster.enrol(*enrolment)
        _log.info("enrolment: %d added, %d removed", len(added), len(removed))
        # The broker will not say again who is online.
        known = [self._presence[name] for name in sorted(added & self._presence.keys())]
        return [packet for presence in known for packet in self.utility.receive(presence, now)]

    def _consider(self, now: datetime) -> None:
        timetable = self.triggers.timetable
        horizon = timetable.horizon(now)
        if not self.poller.is_current(now, horizon, timetable.last_due(now)):
            return
        missing = self.poller.cache.missing(horizon)
        online, changes = homes_online(self.roster), self._changes(now)
        cause = self.triggers.cause(now, online, has_prices=not missing, changes=changes)
        hold = cause and (self._lack_of_homes() or self._pause(now, cause, missing))
        priced = self.poller.priced(timetable.outlook(now)) if cause and not hold else None
        if cause and not hold and priced is None:
            hold = "there is no price for the present slot"
        # The link reports its own problems.
        if hold and hold != self.held_because and self.is_connected:
            level = logging.INFO if cause is Cause.HOMES_JOINED else logging.WARNING
            _log.log(level, "a negotiation is due, as %s, but %s", cause, hold)
        self.held_because = hold
        if cause and priced:
            self._open(now, cause, priced, missing)

    def _changes(self, now: datetime) -> list[Cause]:
        """What is no longer as it was when the plan in force was made."""
        live, plan, prices = self.utility.live, self.triggers.plan, self.poller.cache.per_kwh
        if live is None or plan is None or not self.triggers.has_plan(now):
            return []
        last_plan, last_version, last_prices = self._compared
        if (
            plan is not last_plan
            or live.limits.version != last_version
            or prices is not last_prices
        ):
            self._compared = (plan, live.limits.version, prices)
            # Slots past the market's day had only estimates, and the timetable sees to those.
            end = self.triggers.timetable.horizon(plan.opened).end
            published = {start: price for start, price in prices.items() if start < end}
            self._differences = _differences(plan, live.limits.over(plan.horizon), published, now)
        if live.network and live.network.planned_for != live.network.fingerprint:
            return [Cause.LIMITS_CHANGED]
        need = live.need()
        return [*self._differences, Cause.of(need)] if need else self._differences

    def _lack_of_homes(self) -> str | None:
        if not self.is_connected:
            return "there is no link to the broker"
        group, enrolled = self.utility.group, self.homes_enrolled
        if not group.roster.homes_online:
            return "no home is online"
        if enrolled and group.roster.homes_online < group.timing.quorum * enrolled:
            return f"under {group.timing.quorum:.0%} of the {enrolled:,} homes are online"
        return None

    def _pause(self, now: datetime, cause: Cause, missing: list[datetime]) -> str | None:
        zone = self.triggers.timetable.timezone
        if cause is Cause.SCHEDULED and missing and (until := self.triggers.patience_ends(now)):
            return (
                f"prices are late: {len(missing)} slots have none, the first at "
                f"{local(missing[0], zone)}; waiting until {local(until, zone)}"
            )
        if until := self.triggers.paused_until(now, cause):
            return f"the last one was only just held; waiting until {local(until, zone)}"
        return None

    def _open(self, now: datetime, cause: Cause, priced: Priced, missing: list[datetime]) -> None:
        horizon = priced.horizon
        _log.info("negotiating %s, as %s", span(horizon), cause)
        if missing:
            is_estimated = missing[-1] < horizon.end
            remedy = "are estimated from other days" if is_estimated else "cut the plan short"
            _log.warning("the missing prices of %d slots %s", len(missing), remedy)
        # Presence is retained, so a member not heard of by now is away, and no round need wait.
        for member in self.roster.members.values():
            if member.online is None:
                self.roster.mark(member, online=False)
        limits = self.utility.live.limits.over(horizon) if self.utility.live else None
        attempt = Attempt(now, horizon, len(missing), limits, priced.price_per_kwh)
        self.triggers.opened(attempt, cause)
        self.utility.open(self._task_for(priced))


def _differences(
    plan: Attempt, limits: Limits, prices: Mapping[datetime, float], now: datetime
) -> list[Cause]:
    """Whether the limits or the published prices of the plan's remaining slots are new."""
    horizon, causes = plan.horizon, []
    left = slice(int(horizon.position(now)), None)
    if (old := plan.limits) is not None and not (
        np.allclose(old.highest_kw[left], limits.highest_kw[left])
        and np.allclose(old.lowest_kw[left], limits.lowest_kw[left])
    ):
        causes.append(Cause.LIMITS_CHANGED)
    if plan.price_per_kwh is not None and not plan.lacking_prices:
        starts = map(horizon.slot_start, range(horizon.slots))
        latest = np.array([prices.get(start, np.nan) for start in starts])
        noticed = _NOTICED_PRICE * np.abs(plan.price_per_kwh).mean()
        if (np.abs(latest - plan.price_per_kwh)[left] > noticed).any():
            causes.append(Cause.PRICES_CHANGED)
    return causes


class TriggerObserver(Observer):
    """Tells the triggers who was asked, and what was committed."""

    def __init__(self, triggers: Triggers, roster: Roster) -> None:
        self._triggers, self._roster = triggers, roster

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        self._triggers.invite(homes_online(self._roster))

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        self._triggers.invite({name: self._roster.members[name].homes for name in commitments})
        if commitments:
            self._triggers.committed(is_overloaded=bool(decision.overloads))


def homes_online(roster: Roster) -> dict[str, int]:
    """How many homes each member that is online stands for."""
    return {name: member.homes for name, member in roster.members.copy().items() if member.online}
