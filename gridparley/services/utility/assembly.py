"""The parts of a running utility, joined to each other and to what an earlier run stored."""

import logging
import math
from collections.abc import Mapping
from datetime import timedelta

from gridparley.formatting import some
from gridparley.services.utility.monitoring.status import NegotiationStatus
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.download import in_background
from gridparley.services.utility.sources.event_file import EventFile
from gridparley.services.utility.store import ServiceStore
from protocol.messages import Announcement, Commitment, Reading, Status
from protocol.node import Node
from protocol.topics import Topics
from utility_node.leader.roster import Roster
from utility_node.operations.pacing import Paced
from utility_node.operations.price_poller import PricePoller
from utility_node.operations.scheduler import Scheduler, TriggerObserver
from utility_node.operations.timetable import span
from utility_node.operations.triggers import Triggers
from utility_node.operations.verification import Verification
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.store import UtilityStore
from utility_node.utility import Observer, Utility

_log = logging.getLogger("gridparley.utility")
_RECALLED_NEGOTIATIONS = 4  # whose readings may still come after a restart
_BEAT_S, _SHORTEST_BEAT_S, _CLOCK_SECONDS_PER_BEAT = 1.0, 0.02, 15.0


class UtilityService(Observer):
    def __init__(self, site: UtilitySetup, store: UtilityStore) -> None:
        config = site.config
        self.site, self.clock = site, config.clock
        self.memory = ServiceStore(store, site.timetable.slot_minutes)
        self.metering = Verification(site.timetable.slot_minutes)
        self.event_file = config.openadr and EventFile(config.openadr, config.supply.currency)
        self.last: NegotiationStatus | None = None
        self.triggers = Triggers(
            site.timetable,
            wait_for_prices=timedelta(minutes=config.supply.wait_minutes),
            pause=timedelta(minutes=config.schedule.retry_minutes),
        )
        self.poller = PricePoller(
            lambda horizon: in_background(lambda: site.prices.fetch(horizon)),
            self.memory.price_cache(),
            poll=timedelta(minutes=config.supply.poll_minutes),
            may_estimate=config.supply.if_late == "estimate",
            on_change=self.memory.keep_prices,
        )
        roster = Roster(*site.enrolment) if site.enrolment else Roster()
        self.utility = Utility(
            Topics(site.broker.prefix),
            roster,
            config.rounds,
            homes_expected=config.homes,
            observers=(store, TriggerObserver(self.triggers, roster), self),
            last_sequence=store.last_sequence,
        )
        self.scheduler = Scheduler(
            self.utility,
            self.triggers,
            self.poller,
            clock=self.clock.now,
            task_for=lambda priced: site.task(priced, store.warm_start(priced.horizon)),
            new_enrolment=site.new_enrolment,
            on_beat=lambda now: self.metering.review(now, site.timetable.timezone),
            beat_s=max(_SHORTEST_BEAT_S, min(_BEAT_S, _CLOCK_SECONDS_PER_BEAT / self.clock.speed)),
        )
        self._recall(store)
        self._resume(store)

    def node(self) -> Node:
        pause_s, topic = self.site.config.rounds.pause_s, self.utility.group.topics.broadcast
        return Paced(self.scheduler, topic, pause_s) if pause_s else self.scheduler

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        assert self.triggers.last is not None
        self.memory.keep_attempt(announcement.negotiation, self.triggers.last)

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        self.last = NegotiationStatus.of(decision, self.triggers.last)
        level = logging.INFO if decision.status is Status.CONVERGED else logging.WARNING
        _log.log(level, "%s: %s", decision.announcement.negotiation, self.last.verdict())
        if commitments:
            assert self.utility.negotiation is not None
            limits = self.utility.negotiation.task.supply.limits
            self.metering.expect(decision.announcement, limits, decision.reports)
            if self.event_file:
                self.event_file.write(decision)

    def metered(self, name: str, reading: Reading) -> None:
        self.metering.add(name, reading, self.clock.now())

    def closed(self, unacknowledged: list[str]) -> None:
        if unacknowledged:
            _log.warning("not yet acknowledged by %s", some(unacknowledged))

    def _recall(self, store: UtilityStore) -> None:
        for entry in reversed(store.entries(_RECALLED_NEGOTIATIONS)):
            record = store.load(entry.negotiation)
            if record and record.decision:
                decision = self.utility.last_decision = record.decision
                self.last = NegotiationStatus.of(decision, self.memory.attempt(record))
                self.metering.expect(record.announcement, record.supply.limits, decision.reports)

    def _resume(self, store: UtilityStore) -> None:
        record = store.in_force()
        self.triggers.plan = self.memory.attempt(record) if record else None
        if not record or not record.decision or not self.triggers.has_plan(self.clock.now()):
            return
        _log.info("the stored plan is in force: %s", span(record.announcement.horizon))
        self.triggers.invite(dict.fromkeys(record.decision.reports, math.inf))
        self.metering.expect(record.announcement, record.supply.limits, record.decision.reports)
        if self.event_file:
            self.event_file.write(record.decision)
        self.utility.resume_from(store)
