"""A household as a member of the utility's group: it negotiates, reports, and sends its readings.

A reading stays on the home's disk until the utility acknowledges it. A released utility sends no
receipts, so it is sent each reading once while it is online, and only those that a plan covers.
"""

import math
from collections.abc import Callable, Mapping
from datetime import timedelta

from home_node.controller import HomeController
from home_node.ems.household import Household
from home_node.ems.timeline import instant
from home_node.planning.forecast import SlotMean
from home_node.planning.schedule import CommittedPlan
from home_node.responses.base import Response
from protocol.messages import (
    RECEIPTS,
    Health,
    HomeStatus,
    MeterData,
    Override,
    Reading,
    Receipt,
    Shortfall,
)
from protocol.node import Packet
from protocol.topics import Topics
from protocol.uplink import SHORTEST_SPACING_S

TICK_S = 5.0  # of the home's clock
_STATUS_EVERY_S, _RECEIPT_WAIT_S = 60.0, 120.0  # likewise
_LEAST_RECEIPT_WAIT_S = 2.0  # of the link's
_MOST_SLOTS = 192
_UNKNOWN_HEALTH = Health()


class FieldMember(HomeController):
    """Speaks for a `household` on its group's `topics`, every `tick_s` seconds of the home's clock.

    `health` gives the state of its equipment, and `responses` any mechanisms from plugins.
    """

    def __init__(
        self,
        household: Household,
        topics: Topics,
        *,
        health: Callable[[], Health] = lambda: _UNKNOWN_HEALTH,
        responses: Mapping[str, type[Response]] | None = None,
        tick_s: float = TICK_S,
    ) -> None:
        super().__init__(
            household.id, topics, household.home_for, memory=household.store, responses=responses
        )
        self._household, self._health, self._speed = household, health, household.clock.speed
        self._uplink = household.uplink = self.go_live(self._speed)
        self._tick_s = max(tick_s / self._speed, SHORTEST_SPACING_S)
        self._tick_at = self._status_at = self._send_at = 0.0

    @property
    def wake_at(self) -> float:
        """When it next looks for something to report."""
        return self._tick_at

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Take in a message from the leader, and note if the household must act on it."""
        cap, committed = self._uplink.cap(now), self.memory.committed
        packets = super().receive(packet, now)
        if self._uplink.cap(now) is not cap or self.memory.committed is not committed:
            self._household.needs_decision = True
        return packets

    def on_receipt(self, receipt: Receipt, now: float) -> list[Packet]:
        """Forget the readings that the utility has stored, and go on to the next."""
        outbox = self._household.metering.outbox
        if receipt.home == self.name:
            outbox.forget(receipt.start.timestamp(), receipt.end.timestamp())
            self._send_at = now + SHORTEST_SPACING_S
            if outbox.slots:
                self._tick_at = min(self._tick_at, self._send_at)
        return []

    def tick(self, now: float) -> list[Packet]:
        """Send whatever is due: the live power, the status, and a run of readings."""
        household, uplink = self._household, self._uplink
        self._tick_at = now + self._tick_s
        # The live power says more of a household than its readings do.
        power = household.live_power if household.settings.home.share_readings else None
        packets = [] if power is None else uplink.report(power, now)
        if now >= self._status_at:
            self._status_at = now + _STATUS_EVERY_S / self._speed
            packets += uplink.report_status(self._status, now)
        outbox = household.metering.outbox
        if outbox.slots and not household.settings.home.share_readings:
            outbox.forget(-math.inf, math.inf)
        if outbox.slots and uplink.hears_leader and now >= self._send_at:
            packets += self._readings(now)
        return packets

    def _status(self) -> HomeStatus:
        state = self._household.state
        return HomeStatus(
            home=self.name,
            at=instant(min(max(self._household.moment.at_s, 0.0), 7e9)),
            health=self._health(),
            shortfalls=[
                Shortfall(
                    device=each.device,
                    due=instant(each.due_s),
                    missing_kwh=each.missing_kwh,
                    cause=each.cause[:200],
                )
                for each in state.shortfalls
            ],
            overrides=[
                Override(
                    kind=each.kind,
                    device=each.device,
                    since=instant(each.since_s),
                    until=None if each.until_s is None else instant(each.until_s),
                )
                for each in state.overrides
            ],
        )

    def _readings(self, now: float) -> list[Packet]:
        run, plan = self._next_run()
        start, minutes = run[0].start, round(run[0].minutes)
        load_kw = [round(slot.load_kw, 3) for slot in run]
        if self._uplink.offers(RECEIPTS):
            self._send_at = now + max(_RECEIPT_WAIT_S / self._speed, _LEAST_RECEIPT_WAIT_S)
            data = MeterData(home=self.name, start=start, slot_minutes=minutes, load_kw=load_kw)
            return [self.send("reading", _with_plan(data, run, plan))]
        self._household.metering.outbox.forget(start.timestamp(), run[-1].start.timestamp() + 1)
        if plan is None:
            return []
        named = plan.model_dump(include={"negotiation", "round"})
        reading = Reading(**named, start=start, slot_minutes=minutes, load_kw=load_kw)
        return [self.send("reading", reading)]

    def _next_run(self) -> tuple[list[SlotMean], CommittedPlan | None]:
        """The oldest readings that follow one another under one plan, or under none."""
        in_force = self._household.replanner.in_force
        slots = iter(self._household.metering.outbox.slots.values())
        run = [next(slots)]
        plan = in_force(run[0].start.timestamp())
        for slot in slots:
            last = run[-1]
            follows = slot.start == last.start + timedelta(minutes=last.minutes)
            is_alike = slot.minutes == last.minutes and in_force(slot.start.timestamp()) is plan
            if not (follows and is_alike) or len(run) == _MOST_SLOTS:
                break
            run.append(slot)
        return run, plan


def _with_plan(data: MeterData, run: list[SlotMean], plan: CommittedPlan | None) -> MeterData:
    if plan is None:
        return data
    slots = [int(plan.horizon.position(slot.start)) for slot in run]
    update = {
        "negotiation": plan.negotiation,
        "planned_kw": [round(plan.plan.load_kw[slot], 3) for slot in slots],
        "price_per_kwh": [plan.price_per_kwh[slot] for slot in slots],
    }
    return data.model_copy(update=update)
