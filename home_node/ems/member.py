"""A household as a member of the utility's group: it negotiates, reports, and sends its readings.

A reading stays on the home's disk until the utility acknowledges it. A released utility sends no
receipts, so it is sent each reading once while it is online, and only those that a plan covers.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from itertools import islice

from home_node.controller import HomeController
from home_node.ems.household import Household
from home_node.ems.metering.readings import Unreported
from home_node.ems.timeline import instant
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
        self._last_status: tuple[object, HomeStatus] | None = None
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
            packets += uplink.report_status(self._latest_status, now)
        outbox = household.metering.outbox
        if outbox.slots and not household.settings.home.share_readings:
            outbox.forget(-math.inf, math.inf)
        if outbox.slots and uplink.hears_leader and now >= self._send_at:
            packets += self._readings(now)
        return packets

    def _latest_status(self) -> HomeStatus:
        """The message is made anew only if there is news, or its time is getting old."""
        household, health = self._household, self._health()
        news = health, household.incidents.looks, household.moment.at_s // 600
        if self._last_status is None or self._last_status[0] != news:
            self._last_status = news, self._status(health)
        return self._last_status[1]

    def _status(self, health: Health) -> HomeStatus:
        state = self._household.state
        return HomeStatus(
            home=self.name,
            at=instant(min(max(self._household.moment.at_s, 0.0), 7e9)),
            health=health,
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
        outbox = self._household.metering.outbox
        run = _first_run(outbox.slots.values())
        start, minutes = run[0].start, round(run[0].minutes)
        load_kw = [round(slot.load_kw, 3) for slot in run]
        if self._uplink.offers(RECEIPTS):
            self._send_at = now + max(_RECEIPT_WAIT_S / self._speed, _LEAST_RECEIPT_WAIT_S)
            agreed = [slot.agreed for slot in run if slot.agreed]
            data = MeterData(
                home=self.name,
                start=start,
                slot_minutes=minutes,
                load_kw=load_kw,
                negotiation=agreed[0].negotiation if agreed else None,
                planned_kw=[each.planned_kw for each in agreed] or None,
                price_per_kwh=[each.price_per_kwh for each in agreed] or None,
            )
            return [self.send("reading", data)]
        outbox.forget(start.timestamp(), run[-1].start.timestamp() + 1)
        if (plan := self._household.replanner.in_force(start.timestamp())) is None:
            return []
        named = plan.model_dump(include={"negotiation", "round"})
        reading = Reading(**named, start=start, slot_minutes=minutes, load_kw=load_kw)
        return [self.send("reading", reading)]


def _first_run(slots: Iterable[Unreported]) -> list[Unreported]:
    """The oldest readings that follow one another under one plan, or under none."""
    run: list[Unreported] = []
    for slot in islice(slots, _MOST_SLOTS):
        last = run[-1] if run else None
        if last and not (
            slot.start == last.start + timedelta(minutes=last.minutes)
            and slot.minutes == last.minutes
            and (slot.agreed and slot.agreed.negotiation)
            == (last.agreed and last.agreed.negotiation)
        ):
            break
        run.append(slot)
    return run
