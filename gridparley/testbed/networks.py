"""Carry a run over a network: a real broker, or one in memory on virtual time."""

import asyncio
import contextlib
from collections.abc import Sequence
from contextlib import AsyncExitStack

from gridparley.runtime.links import allow_connections, alongside, linked, wait_until_online
from gridparley.testbed.batch.solver.solve import load_kernel
from gridparley.testbed.fleet import Fleet, FleetOutcome
from gridparley.testbed.layout import Connection
from gridparley.testbed.run_state import RunOutcome, RunState
from gridparley.testbed.workers import Worker
from protocol.node import Node
from protocol.transport.broker import Broker
from protocol.transport.memory import MemoryNetwork
from protocol.transport.mqtt import Link

_LONGEST_OUTAGE_S = 30


async def run_over_mqtt(state: RunState, broker: Broker | None) -> RunOutcome:
    """With no broker given, an embedded one lives as long as the run."""
    wiring, loop, is_over = state.wiring, asyncio.get_running_loop(), asyncio.Event()
    state.on_over = lambda: loop.call_soon_threadsafe(is_over.set)
    if wiring.layout.connection is Connection.HOME:
        allow_connections(len(wiring.scenario.homes) + len(wiring.scenario.tiers) + 1)
    if wiring.layout.connection is Connection.BATCH:
        load_kernel()
    async with AsyncExitStack() as stack:
        # Workers come first, so that they inherit no socket and no thread.
        workers = []
        for number in range(wiring.layout.workers if wiring.layout.workers > 1 else 0):
            workers.append(Worker(wiring, number))
            stack.callback(workers[-1].stop)
        fleet = None if workers else wiring.fleet(0)
        leaders, opened = stack.enter_context(state.leading(fleet)), loop.create_future()
        await stack.enter_async_context(alongside([_lead(state, leaders, broker, opened)]))
        if fleet is None:
            return state.outcome(await _with_workers(state, await opened, workers, is_over))
        async with linked(fleet.nodes(), await opened, leave_no_trace=True):
            await is_over.wait()
        return state.outcome([await asyncio.to_thread(fleet.outcome, state.request())])


async def _lead(
    state: RunState, leaders: Sequence[Node], given: Broker | None, opened: asyncio.Future[Broker]
) -> None:
    """Another's broker cannot be restarted, but while the leaders are off it nothing passes."""
    outages_s: asyncio.Queue[float] = asyncio.Queue()
    loop, port = asyncio.get_running_loop(), 0
    state.on_broker_restart = lambda down_s: loop.call_soon_threadsafe(outages_s.put_nowait, down_s)
    while True:
        async with AsyncExitStack() as stack:
            if (broker := given) is None:
                from gridparley.testbed.embedded import embedded_broker

                broker = Broker(url=await stack.enter_async_context(embedded_broker(port)))
                port = broker.port
            links = await stack.enter_async_context(linked(leaders, broker, leave_no_trace=True))
            if not opened.done():
                await wait_until_online(links[0], broker.url)
                opened.set_result(broker)
            down_s = await _next_outage_s(outages_s, links[0], broker.url)
        await asyncio.sleep(down_s)


async def _next_outage_s(injected: asyncio.Queue[float], link: Link, url: str) -> float:
    """Meanwhile, a broker that goes away by itself for good ends the run."""
    while True:
        await wait_until_online(link, url, _LONGEST_OUTAGE_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                return await injected.get()


async def _with_workers(
    state: RunState, broker: Broker, workers: list[Worker], is_over: asyncio.Event
) -> list[FleetOutcome]:
    async def request_outcome() -> None:
        await is_over.wait()
        request = state.request()
        for worker in workers:
            worker.tell(request)

    for worker in workers:
        worker.tell(broker)
    async with alongside([request_outcome(), *(worker.outcome() for worker in workers)]) as tasks:
        await asyncio.wait(tasks)
    return [task.result() for task in tasks[1:]]


def run_over_memory(state: RunState, fleet: Fleet) -> RunOutcome:
    """Run the whole negotiation in this process, on virtual time."""
    network = MemoryNetwork()
    outages_s: list[float] = []
    state.on_broker_restart = outages_s.append
    with state.leading(fleet) as leaders:
        for node in (*leaders, *fleet.nodes()):
            network.connect(node)
        while True:
            network.run(until=lambda: state.is_over or bool(outages_s))
            if not outages_s:
                return state.outcome([fleet.outcome(state.request())])
            network.restart_broker(outages_s.pop())
