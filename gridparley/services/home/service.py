"""`gridparley home --config FILE`."""

import asyncio
import logging
import os
import tempfile
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AsyncExitStack, ExitStack, aclosing, asynccontextmanager, closing, suppress
from itertools import chain
from pathlib import Path

from prometheus_client.core import Metric

from gridparley.runtime.access import read_secret
from gridparley.runtime.hosting import Host
from gridparley.runtime.http_server import Pages, serving
from gridparley.runtime.links import alongside, cores_thread
from gridparley.runtime.process import run_until_stopped, start_logging
from gridparley.services.home.chargers import chargers_joined
from gridparley.services.home.check import findings, try_out
from gridparley.services.home.config import LOCAL_ENVIRONMENT, HomeConfig, PageTable, read_config
from gridparley.services.home.forecast_files import follow_forecast_files
from gridparley.services.home.page import householder_pages
from gridparley.services.home.system_clock import is_synchronised
from home_node.drivers.meters.mqtt import MqttMeter
from home_node.drivers.meters.reading import Meter
from home_node.drivers.meters.sources import open_meter
from home_node.drivers.switches.ocpp_charger import OcppActuator
from home_node.ems.household import Household
from home_node.ems.local_node import LocalNode
from home_node.ems.member import FieldMember
from home_node.ems.metrics import household_health, household_metrics, household_problems
from home_node.metrics import home_metrics
from home_node.store import HomeStore
from protocol.common.database import StoreError, StoreLockedError
from protocol.messages import Health
from protocol.metrics import gauge
from protocol.transport.certificates import expiry_of, expiry_warning
from protocol.transport.mqtt import Link
from protocol.transport.runner import Runner

_STOP_S = 4.0
_BROKER_WAIT_S, _CHARGERS_WAIT_S = 5.0, 60.0  # a charger connects when it sees fit
_log = logging.getLogger("gridparley.home")


def main(config: Path, *, check: bool, json_logs: bool, mechanism: str | None = None) -> None:
    """Check the file, and unless `check` is set, run the home until it is stopped."""
    start_logging(as_json=json_logs)
    home = read_config(config, mechanism)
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
    with ExitStack() as opened:
        household = _open_or_hand_back(home, opened)
        cores = opened.enter_context(cores_thread())
        run_until_stopped(_HomeService(home, household, meter, cores).run())
    _log.info("stopped")


class _HomeService:
    """Both nodes run on the cores' one thread, so the household needs no lock."""

    def __init__(
        self, config: HomeConfig, household: Household, meter: Meter | None, cores: Executor
    ) -> None:
        self._config, self._household, self._meter, self._cores = config, household, meter, cores
        self._local = LocalNode(household, dashboard=config.local_broker is not None)
        self._runner = _runner_of(self._local, config, cores)
        self._member = FieldMember(
            household, config.topics, health=self._health, responses=config.responses()
        )

    async def run(self) -> None:
        config, household, meter = self._config, self._household, self._meter
        if isinstance(meter, MqttMeter):
            loop, feed = asyncio.get_running_loop(), meter.feed
            self._local.pass_on(meter.topics, lambda *sent: loop.call_soon_threadsafe(feed, *sent))
        host = Host(config.broker, config.tables.http.port, config.tables.http.host)
        async with AsyncExitStack() as running:
            # In this order, whatever ends the service, the devices can still be handed back.
            enter = running.enter_async_context
            await enter(chargers_joined(config, self._runner))
            await enter(_controlling(self._local, self._runner, self._cores))
            forecasts = follow_forecast_files(household, config.path.parent, self._cores)
            await enter(alongside([forecasts, *([self._read(meter)] if meter else [])]))
            (link,) = await enter(
                host.hosting(
                    [self._member], self._metrics, cores=self._cores, find_problems=self._problems
                )
            )
            link.peers, self._runner.peers = [self._runner], [link]
            if (page := config.page) is not None:
                running.enter_context(
                    serving(self._pages(page), page.port, page.host, names=page.names)
                )
            mode = "in control of" if household.state.is_live else "in a dry run with"
            _log.info("%s runs, %s %d devices", config.id, mode, len(household.controllers))
            await asyncio.Event().wait()

    async def _read(self, meter: Meter) -> None:
        async with aclosing(meter.readings()) as readings:
            async for reading in readings:
                self._local.metered(reading)
                self._runner.wake()

    def _pages(self, table: PageTable) -> Pages:
        loop = asyncio.get_running_loop()

        def on_wish() -> None:
            self._local.wished()
            loop.call_soon_threadsafe(self._runner.wake)

        return householder_pages(
            self._household,
            self._cores,
            read_secret(table.secret_file),
            find_problems=self._own_problems,
            on_wish=on_wish,
        )

    def _metrics(self) -> Iterator[Metric]:
        expires = expiry_of(self._config.broker.cert_file)
        certificate = gauge(
            "home_certificate_expiry_timestamp_seconds",
            "When the home's certificate ends.",
            expires.timestamp() if expires else None,
        )
        own = household_metrics(self._household, self._meter)
        return chain(home_metrics([self._member]), own, [certificate])

    def _problems(self, links: Sequence[Link]) -> Iterator[str]:
        yield from (f"the utility: {link.problem}" for link in links if link.problem)
        yield from self._own_problems()

    def _own_problems(self) -> Iterator[str]:
        yield from self._local_link_problems()
        yield from household_problems(self._household, self._meter, time.monotonic())

    def _local_link_problems(self) -> list[str]:
        return [f"this home: {problem}"] if (problem := self._runner.problem) else []

    def _health(self) -> Health:
        cert_file = self._config.broker.cert_file
        return household_health(
            self._household,
            self._meter,
            time.monotonic(),
            certificate_expires=expiry_of(cert_file),
            other_problems=[
                *self._local_link_problems(),
                *filter(None, [expiry_warning(cert_file)]),
            ],
        )


def _runner_of(node: LocalNode, config: HomeConfig, cores: Executor) -> Runner:
    if config.local_broker is None:
        return Runner(node, cores)
    return Link(node, config.local_broker, cores, environment=LOCAL_ENVIRONMENT)


@asynccontextmanager
async def _controlling(node: LocalNode, runner: Runner, cores: Executor) -> AsyncIterator[None]:
    """Run the local node. However the block ends, the devices are then handed back."""
    async with alongside([runner.run()]) as tasks:
        try:
            yield
        finally:
            await asyncio.get_running_loop().run_in_executor(cores, node.stop, time.monotonic())
            runner.wake()
            await asyncio.wait(tasks, timeout=_STOP_S)


def _open(config: HomeConfig, state_file: Path, opened: ExitStack) -> Household:
    clock = config.tables.clock
    store = opened.enter_context(closing(HomeStore(state_file)))
    is_right = (lambda: True) if clock.is_simulated else is_synchronised
    household = Household(config.id, config.tables, store, clock, is_right)
    return opened.enter_context(closing(household))


def _open_or_hand_back(config: HomeConfig, opened: ExitStack) -> Household:
    """If the state file is unusable, the devices are put in their safe states before the error.

    A mark beside the file keeps a service that is restarted again and again from doing so each
    time, against an owner who has taken over.
    """
    mark = config.state_file.with_name(f"{config.state_file.name}-handed-back")
    try:
        household = _open(config, config.state_file, opened)
    except StoreLockedError:
        raise  # the process that has the file also has the devices
    except StoreError:
        if config.tables.control.enabled and not os.access(mark, os.F_OK):
            _log.error("the state file cannot be used; putting the devices in their safe states")
            if run_until_stopped(_hand_back(config)):
                with suppress(OSError):
                    mark.touch()
        raise
    mark.unlink(missing_ok=True)
    return household


async def _hand_back(config: HomeConfig) -> bool:
    """Return False if a later start should try again, as a device may still be held back."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as opened:
        household = _open(config, Path(folder, "home.db"), opened)
        household.is_stopping = True
        node, cores = LocalNode(household, dashboard=False), opened.enter_context(cores_thread())
        runner = _runner_of(node, config, cores)
        give_up_at = time.monotonic() + (_CHARGERS_WAIT_S if config.ocpp else _BROKER_WAIT_S)
        async with chargers_joined(config, runner), _controlling(node, runner, cores):
            while not household.is_released and time.monotonic() < give_up_at:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            was_linked = runner.problem is None
        held = [
            each for each in household.controllers if not each.actuator.is_released(each.safe_kw)
        ]
    for controller in held:
        _log.error("%s: its switch was not reached, and is left as it is", controller.id)
    is_held_for_good = any(
        isinstance(each.actuator, OcppActuator) and not each.actuator.lease_s for each in held
    )
    return household.is_released or (was_linked and not is_held_for_good)
