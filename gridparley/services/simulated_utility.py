"""A scenario's utility as a process, for homes that run elsewhere."""

import asyncio
import logging
import time
from collections.abc import Callable

from gridparley.report.live import live_pages
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.services.hosting import Host
from gridparley.testbed.summary import utility_result
from protocol.messages import Demand
from protocol.topics import Topics
from utility_node.group import Timing
from utility_node.metrics import utility_metrics
from utility_node.negotiation import Task
from utility_node.roster import Roster
from utility_node.utility import Observer, Utility

_log = logging.getLogger("gridparley.utility")


class _Progress(Observer):
    def __init__(self, on_round: Callable[[Demand], None]) -> None:
        self.is_over = asyncio.Event()
        self._on_round = on_round
        self._loop = asyncio.get_running_loop()

    def round_closed(self, demand: Demand) -> None:
        self._on_round(demand)

    def closed(self, unacknowledged: list[str]) -> None:
        self._loop.call_soon_threadsafe(self.is_over.set)


async def serve_scenario(
    scenario: Scenario,
    task: Task,
    host: Host,
    timing: Timing,
    *,
    homes_expected: int,
    stay: bool,
    on_round: Callable[[Demand], None],
    on_result: Callable[[Result], None],
) -> Result:
    """Negotiate once. With `stay`, go on serving metrics until cancelled."""
    progress, began = _Progress(on_round), time.perf_counter()
    topics = Topics(host.broker.prefix)
    utility = Utility(
        topics, Roster(), timing, homes_expected=homes_expected, observers=(progress,)
    )
    utility.open(task)
    _log.info("waiting for %d homes on %s", homes_expected, host.broker.url)
    async with host.hosting([utility], lambda: utility_metrics(utility), live_pages(utility)):
        await progress.is_over.wait()
        result = utility_result(utility, scenario, time.perf_counter() - began)
        on_result(result)
        if stay:
            await asyncio.Event().wait()
    return result
