"""A scenario's utility as a process, for homes that run elsewhere."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from gridparley.report.live import live_pages
from gridparley.report.utility_side import result_so_far
from gridparley.result import Result
from gridparley.runtime.hosting import Host
from gridparley.runtime.links import cores_thread
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.grid.checks import reported_network
from gridparley.testbed.summary import scenario_fields, traffic_fields
from protocol.messages import Announcement, Demand
from protocol.topics import Topics
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.live.network.commitments import envelopes_for
from utility_node.metrics import utility_metrics
from utility_node.rounds.negotiation import NegotiationTask
from utility_node.store import UtilityStore
from utility_node.utility import Observer, Utility

_log = logging.getLogger("gridparley.utility")


class _Progress(Observer):
    def __init__(self, on_round: Callable[[Demand], None]) -> None:
        self.is_over = asyncio.Event()
        self.after_resuming: Callable[[], None] = lambda: None
        self._has_opened = False
        self._on_round = on_round
        self._loop = asyncio.get_running_loop()

    def opened(self, announcement: Announcement, task: NegotiationTask) -> None:
        self._has_opened = True

    def round_closed(self, demand: Demand) -> None:
        self._on_round(demand)

    def closed(self, unacknowledged: list[str]) -> None:
        if self._has_opened:
            self._loop.call_soon_threadsafe(self.is_over.set)
        else:
            self.after_resuming()


async def serve_scenario(
    scenario: Scenario,
    task: NegotiationTask,
    host: Host,
    roster: Roster,
    timing: Timing,
    *,
    store: UtilityStore | None,
    homes_expected: int,
    stay: bool,
    on_round: Callable[[Demand], None],
    on_result: Callable[[Result], None],
) -> Result:
    """Negotiate once, after delivering what the store owes. With `stay`, go on serving metrics."""
    progress, began = _Progress(on_round), time.perf_counter()
    utility = Utility(
        Topics(host.broker.prefix),
        roster,
        timing,
        homes_expected=homes_expected,
        observers=(store, progress) if store else (progress,),
        last_sequence=store.last_sequence if store else 0,
    )
    record = store.in_force() if store and task.network else None
    owed = record.decision.home_reports if record and record.decision and record.pending else {}
    if store and utility.resume_from(store, envelopes_for(task.network, owed)):
        task = replace(task, warm_start=store.warm_start(task.horizon))
        progress.after_resuming = lambda: utility.open(task)
    else:
        utility.open(task)
    if scenario.tables.faults is not None:
        _log.warning("[faults] is ignored: only `gridparley run` and `compare` inject faults")
    _log.info("waiting for %d homes on %s", homes_expected, host.broker.url)
    with cores_thread() as cores:
        pages = live_pages(utility, scenario, cores=cores)
        async with host.hosting([utility], lambda: utility_metrics(utility), pages, cores=cores):
            await progress.is_over.wait()
            result = _result(utility, scenario, time.perf_counter() - began)
            on_result(result)
            if stay:
                await asyncio.Event().wait()
    return result


def _result(utility: Utility, scenario: Scenario, seconds: float) -> Result:
    decision, negotiation, traffic = utility.last_decision, utility.negotiation, utility.traffic
    assert decision is not None and negotiation is not None
    roster = utility.group.roster
    expected = roster.members if roster.is_closed else roster.online()
    return result_so_far(
        decision.announcement,
        negotiation.task.supply,
        negotiation.history,
        decision,
        **scenario_fields(scenario),
        **traffic_fields(traffic),
        network=reported_network(scenario, decision.home_reports),
        messages=traffic.sent + traffic.received,
        bytes=traffic.sent_bytes + traffic.received_bytes,
        seconds=round(seconds, 3),
        unacknowledged=utility.group.unacknowledged,
        absent=[name for name in expected if name not in decision.reports],
    )
