"""A household as a member of the utility's group: the usual controller, and its meter readings."""

from contextlib import suppress
from datetime import timedelta

from home_node.controller import HomeController
from home_node.ems.household import Household
from home_node.planning.forecast import SlotMean
from home_node.planning.schedule import CommittedPlan
from protocol.messages import Presence, Reading, RejectedError, decode
from protocol.node import Packet
from protocol.topics import Topics

_REPORT_EVERY_S, _SHORTEST_PAUSE_S = 60.0, 0.1
_MOST_SLOTS = 192


class FieldMember(HomeController):
    def __init__(self, household: Household, topics: Topics) -> None:
        super().__init__(household.id, topics, household.home_for, memory=household.store)
        self.subscriptions = [*self.subscriptions, topics.status]
        self._household = household
        self._report_at = 0.0

    @property
    def wake_at(self) -> float:
        return self._report_at

    def disconnected(self, now: float) -> list[Packet]:
        self._household.hears_utility = False
        return super().disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if packet.topic != self.topics.status:
            return super().receive(packet, now)
        with suppress(RejectedError):
            if isinstance(status := decode(packet.payload), Presence):
                self._household.hears_utility = status.online
        return []

    def tick(self, now: float) -> list[Packet]:
        """Readings wait while the utility is away, and then go a run of slots at a time."""
        household = self._household
        self._report_at = now + max(_REPORT_EVERY_S / household.clock.speed, _SHORTEST_PAUSE_S)
        waiting = household.metering.unreported
        if not household.settings.home.share_readings:
            waiting.clear()
        while waiting and household.hears_utility:
            run = [waiting.popleft()]
            if (plan := self._plan_of(run[0])) is None:
                continue
            while waiting and len(run) < _MOST_SLOTS and self._continues(run[-1], waiting[0], plan):
                run.append(waiting.popleft())
            reading = Reading(
                negotiation=plan.negotiation,
                round=plan.round,
                start=run[0].start,
                slot_minutes=round(run[0].minutes),
                load_kw=[round(slot.load_kw, 3) for slot in run],
            )
            return [self.send("reading", reading)]
        return []

    def _plan_of(self, slot: SlotMean) -> CommittedPlan | None:
        return self._household.replanner.in_force(slot.start.timestamp())

    def _continues(self, last: SlotMean, slot: SlotMean, plan: CommittedPlan) -> bool:
        follows = slot.start == last.start + timedelta(minutes=last.minutes)
        return follows and slot.minutes == last.minutes and self._plan_of(slot) is plan
