"""The parts of a running utility, joined to each other and to what an earlier run stored."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from gridparley.formatting import some
from gridparley.services.utility.control_store import ControlStore
from gridparley.services.utility.curtailment import new_id
from gridparley.services.utility.monitoring.status import NegotiationStatus
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.download import in_background
from gridparley.services.utility.sources.event_file import EventFile
from gridparley.services.utility.sources.vtn_events import VtnWatcher
from gridparley.services.utility.store import ServiceStore
from protocol.common.database import StoreError
from protocol.messages import Announcement, Commitment, HomeStatus, MeterData, Shares
from protocol.node import Node
from protocol.topics import Topics
from utility_node.leader.roster import MAX_MEMBERS, Roster
from utility_node.live.control import LiveControl, ServiceClock
from utility_node.live.events import Curtailment, LimitSchedule
from utility_node.live.network.control import NetworkControl
from utility_node.live.network.margin import NetworkErrors
from utility_node.market.limits import Limits
from utility_node.operations.pacing import Paced
from utility_node.operations.price_cache import PriceCache, Priced
from utility_node.operations.price_poller import PricePoller
from utility_node.operations.scheduler import Scheduler, TriggerObserver
from utility_node.operations.timetable import span
from utility_node.operations.triggers import Triggers
from utility_node.operations.verification import Verification
from utility_node.records.archive import Terms
from utility_node.records.negotiations import NegotiationRecord
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.store import UtilityStore
from utility_node.utility import Observer, Utility, is_sound

_log = logging.getLogger("gridparley.utility")
_BEAT_S, _SHORTEST_BEAT_S, _CLOCK_SECONDS_PER_BEAT = 1.0, 0.02, 15.0


class UtilityService(Observer):
    """The utility as it runs day after day. Give its `node()` to a link.

    A simulation passes its own `clock`, a `start_fetch` that runs a fetch of prices at once, the
    seconds between looks at the timetable as `beat_s`, and `feeder_kw` in place of a `[meter]`.
    """

    def __init__(
        self,
        site: UtilitySetup,
        store: UtilityStore,
        *,
        clock: ServiceClock | None = None,
        start_fetch: Callable[[Callable[[], Any]], Future[Any]] | None = None,
        beat_s: float | None = None,
        feeder_kw: Callable[[], float | None] | None = None,
    ) -> None:
        config = site.config
        self.site, self.store, self.clock = site, store, clock or config.clock
        self.statuses: dict[str, tuple[HomeStatus, datetime]] = {}  # by home, and when it came
        self.limits = LimitSchedule(site.limits, site.timetable.timezone)
        self._control_store = ControlStore(store, self.clock)
        network = None
        if site.network is not None and config.network is not None:
            errors = NetworkErrors(config.network.margin_pu, config.network.margin_loading)
            network = NetworkControl(site.network, errors, self._control_store)
        self.live = LiveControl(
            self.limits,
            self.clock,
            config.control,
            feeder_kw=site.meter.power_kw if site.meter else feeder_kw,
            store=self._control_store,
            network=network,
        )
        self._control_store.restore(self.live)
        self.memory = ServiceStore(store, site.timetable.slot_minutes)
        self.metering = Verification(store, site.timetable)
        self.event_file = config.openadr and EventFile(config.openadr, config.supply.currency)
        self.last: NegotiationStatus | None = None
        self.triggers = Triggers(
            site.timetable,
            wait_for_prices=timedelta(minutes=config.supply.wait_minutes),
            pause=timedelta(minutes=config.schedule.retry_minutes),
            least_age=timedelta(minutes=config.control.renegotiate_minutes),
        )
        self.poller = PricePoller(
            lambda horizon: (start_fetch or in_background)(lambda: site.fetch_prices(horizon)),
            self.memory.price_cache(),
            poll=timedelta(minutes=config.supply.poll_minutes),
            may_estimate=config.supply.if_late == "estimate",
            on_change=self._keep_prices,
        )
        self.vtn = site.prices.ven and VtnWatcher(
            site.prices.ven,
            config.supply,
            site.timetable,
            self.limits,
            self.poller,
            start_fetch or in_background,
        )
        roster = Roster(*site.enrolment) if site.enrolment else Roster()
        self.utility = Utility(
            Topics(site.broker.prefix),
            roster,
            config.rounds,
            homes_expected=config.homes,
            observers=(store, TriggerObserver(self.triggers, roster), self),
            last_sequence=store.last_sequence,
            live=self.live,
        )
        usual_beat_s = min(_BEAT_S, _CLOCK_SECONDS_PER_BEAT / self.clock.speed)
        self.scheduler = Scheduler(
            self.utility,
            self.triggers,
            self.poller,
            clock=self.clock.now,
            task_for=self._task_for,
            new_enrolment=site.new_enrolment,
            on_beat=self._on_beat,
            beat_s=beat_s or max(_SHORTEST_BEAT_S, usual_beat_s),
        )
        self._keep_terms()
        self._recall(store)
        self._resume(store)

    def node(self) -> Node:
        """The core for a link to drive."""
        pause_s, topics = self.site.config.rounds.pause_s, self.utility.group.topics
        # Prices for each home are not broadcast, but a round's total always is.
        topic = topics.demand if self.site.network else topics.broadcast
        return Paced(self.scheduler, topic, pause_s) if pause_s else self.scheduler

    def curtail(
        self,
        start: datetime,
        end: datetime,
        import_limit_kw: float | None = None,
        export_limit_kw: float | None = None,
    ) -> Curtailment:
        """Lower a limit for a span. It is stored, so that it outlasts a restart."""
        event = Curtailment(
            new_id(self.limits, start), start, end, import_limit_kw, export_limit_kw
        )
        self.limits.add(event, self.clock.now())
        return event

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        assert self.triggers.last is not None
        self.memory.keep_attempt(announcement.negotiation, self.triggers.last)
        self._control_store.keep_limits(announcement.negotiation, self.limits.over(task.horizon))

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        self.last = NegotiationStatus.of(decision, self.triggers.last)
        level = logging.INFO if is_sound(decision) else logging.WARNING
        _log.log(level, "%s: %s", decision.announcement.negotiation, self.last.verdict())
        if commitments:
            self._write_events(decision)

    def meter_data(self, batch: Sequence[tuple[str, MeterData]]) -> None:
        now = self.clock.now()
        if refused := self.store.archive.add_readings(batch, now):
            _log.warning("%d metered slots are dated too far from now, and are not kept", refused)

    def home_status(self, status: HomeStatus) -> None:
        now = self.clock.now()
        if status.home in self.statuses or len(self.statuses) < MAX_MEMBERS:
            self.statuses[status.home] = (status, now)
            try:
                self.store.archive.keep_status(status, now)
            except StoreError as error:  # the home will list the same again
                _log.error("the status of %s could not be stored: %s", status.home, error)

    def closed(self, unacknowledged: list[str]) -> None:
        if unacknowledged:
            _log.warning("not yet acknowledged by %s", some(unacknowledged))

    def _write_events(self, decision: NegotiationDecision) -> None:
        if self.event_file:
            self.event_file.write(decision, self._envelopes(decision))

    def _envelopes(self, decision: NegotiationDecision) -> dict[str, Shares]:
        network = self.live.network
        return network.envelopes(decision.announcement.negotiation) if network else {}

    def _on_beat(self, now: datetime) -> None:
        self.metering.review(now)
        if self.vtn:
            self.vtn.tick(now)

    def _task_for(self, priced: Priced) -> NegotiationTask:
        warm_start = self.store.warm_start(priced.horizon)
        task = self.site.task(priced, warm_start, self.limits.over(priced.horizon))
        if (cause := self.triggers.last_cause) and cause.is_correction:
            # The last rounds of a proof are the dearest, and this plan will soon be replaced.
            gap = max(task.gap or 0, self.site.config.control.renegotiate_gap)
            return replace(task, gap=gap or task.gap)
        return task

    def _keep_prices(self, cache: PriceCache) -> None:
        self.memory.keep_prices(cache)
        self.store.archive.keep_prices(cache.per_kwh, self.site.timetable.slot_minutes)

    def _keep_terms(self) -> None:
        supply, timetable = self.site.config.supply, self.site.timetable
        lists = {
            key: None if (value := getattr(supply, key)) is None else np.atleast_1d(value).tolist()
            for key in ("slope", "import_limit_kw", "export_limit_kw")
        }
        calendar = {"timezone": timetable.timezone, "slot_minutes": timetable.slot_minutes}
        terms = Terms.model_validate({"currency": supply.currency, **calendar, **lists})
        self.store.archive.keep_terms(terms, self.clock.now())

    def _true_limits(self, record: NegotiationRecord) -> Limits:
        return self._control_store.limits(record.negotiation) or record.supply.limits

    def _recall(self, store: UtilityStore) -> None:
        if (record := store.load()) and record.decision:
            self.utility.last_decision = record.decision
            self.last = NegotiationStatus.of(record.decision, self.memory.attempt(record))

    def _resume(self, store: UtilityStore) -> None:
        record = store.in_force()
        if record is None or record.decision is None:
            return
        self.live.recall(record.announcement, record.decision.reports)
        limits, prices = self._true_limits(record), record.supply.price_per_kwh
        if attempt := self.memory.attempt(record):
            self.triggers.plan = replace(attempt, limits=limits, price_per_kwh=prices)
        if not self.triggers.has_plan(self.clock.now()):
            return
        _log.info("the stored plan is in force: %s", span(record.announcement.horizon))
        self.triggers.invite(dict.fromkeys(record.decision.reports, math.inf))
        self._write_events(record.decision)
        self.utility.resume_from(store, self._envelopes(record.decision))
