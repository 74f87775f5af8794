"""`gridparley home --config FILE`."""

import asyncio
import logging
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import aclosing, closing
from itertools import chain
from pathlib import Path

from prometheus_client.core import Metric

from gridparley.runtime.http_server import monitoring_pages, serving
from gridparley.runtime.process import run_until_stopped, start_logging
from gridparley.services.home.check import findings, try_out
from gridparley.services.home.config import LOCAL_ENVIRONMENT, HomeConfig, read_config
from gridparley.services.home.system_clock import is_synchronised
from home_node.drivers.meters.mqtt import MqttMeter
from home_node.drivers.meters.reading import Meter
from home_node.drivers.meters.sources import open_meter
from home_node.ems.household import Household
from home_node.ems.local_node import LocalNode
from home_node.ems.member import FieldMember
from home_node.ems.metrics import household_metrics, household_problems
from home_node.metrics import home_metrics
from home_node.store import HomeStore
from protocol.transport.mqtt import Link

_STOP_S = 4.0
_log = logging.getLogger("gridparley.home")


def main(config: Path, *, check: bool, json_logs: bool) -> None:
    start_logging(as_json=json_logs)
    home = read_config(config)
    tables, clock = home.tables, home.tables.clock
    meter = None
    if tables.meter is not None:
        meter = open_meter(
            tables.meter, folder=config.parent, sleep=clock.sleep, clock=clock.monotonic
        )
    if check:
        print("\n".join(findings(home)))
        return
    for doubt in try_out(home):
        _log.warning("%s", doubt)
    with closing(HomeStore(home.state_file)) as store:
        is_right = (lambda: True) if clock.is_simulated else is_synchronised
        household = Household(home.id, tables, store, clock, is_right)
        # One thread runs both nodes, so the household needs no lock.
        with closing(household), ThreadPoolExecutor(1, "cores") as executor:
            run_until_stopped(_serve(home, household, meter, executor))
    _log.info("stopped")


async def _serve(
    config: HomeConfig, household: Household, meter: Meter | None, executor: Executor
) -> None:
    member, local = FieldMember(household, config.topics), LocalNode(household)
    loop = asyncio.get_running_loop()
    if isinstance(meter, MqttMeter):
        feed = meter.feed
        local.pass_on(meter.topics, lambda *message: loop.call_soon_threadsafe(feed, *message))
    links = [Link(member, config.broker, executor)]
    if config.local_broker:
        links.append(Link(local, config.local_broker, executor, environment=LOCAL_ENVIRONMENT))

    def metrics() -> Iterator[Metric]:
        return chain(home_metrics([member]), household_metrics(household, meter))

    def find_problem() -> str:
        own = household_problems(household, meter, time.monotonic())
        lost = (
            f"{whose} {problem}"
            for whose, link in zip(("the utility:", "this home:"), links, strict=False)
            if (problem := link.problem)
        )
        return "\n".join([*lost, *own])

    http = config.tables.http
    with serving(monitoring_pages(metrics, find_problem), http.port, http.host):
        acting = asyncio.create_task(
            links[-1].run() if config.local_broker else _tick(local, executor), name="devices"
        )
        tasks = [acting, asyncio.create_task(links[0].run(), name="utility")]
        if meter:
            tasks.append(asyncio.create_task(_read(meter, household), name="meter"))
        mode = "in control of" if household.state.is_live else "in a dry run with"
        _log.info("%s runs, %s %d devices", config.id, mode, len(household.loads))
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        finally:
            # Whatever ends the service, the devices are handed back first.
            await loop.run_in_executor(executor, local.stop, time.monotonic())
            links[-1].wake()
            await asyncio.wait([acting], timeout=_STOP_S if config.local_broker else 0)
            await _end(tasks)


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome


async def _read(meter: Meter, household: Household) -> None:
    async with aclosing(meter.readings()) as readings:
        async for reading in readings:
            household.metered(reading)


async def _tick(node: LocalNode, executor: Executor) -> None:
    """A home with only a meter has no broker of its own."""
    loop = asyncio.get_running_loop()
    while True:
        await loop.run_in_executor(executor, node.tick, time.monotonic())
        await asyncio.sleep(node.wake_at - time.monotonic())
