"""A run on a real broker, with the homes in this process or in workers."""

import asyncio
from contextlib import AsyncExitStack

from gridparley.links import allow_connections, linked, wait_until_online
from gridparley.testbed.layout import Connection
from gridparley.testbed.stage import Ending, Stage
from gridparley.testbed.workers import Worker
from protocol.broker import Broker


async def run_over_mqtt(stage: Stage, broker: Broker | None) -> Ending:
    """With no broker given, an embedded one lives as long as the run."""
    wiring, loop, is_over = stage.wiring, asyncio.get_running_loop(), asyncio.Event()
    stage.on_over = lambda: loop.call_soon_threadsafe(is_over.set)
    if wiring.layout.connection is Connection.HOME:
        allow_connections(len(wiring.scenario.homes) + len(stage.leaders))
    async with AsyncExitStack() as stack:
        # Workers come first, so that they inherit no socket and no thread.
        workers = []
        for number in range(wiring.layout.workers if wiring.layout.workers > 1 else 0):
            workers.append(Worker(wiring, number))
            stack.callback(workers[-1].stop)
        if broker is None:
            from gridparley.testbed.embedded import embedded_broker

            broker = Broker(url=await stack.enter_async_context(embedded_broker()))
        links = await stack.enter_async_context(linked(stage.leaders, broker, leave_no_trace=True))
        await wait_until_online(links[0], broker.url)
        if workers:
            return await _with_workers(stage, broker, workers, is_over)
        fleet = wiring.fleet(0)
        async with linked(fleet.nodes(), broker, leave_no_trace=True):
            await is_over.wait()
        return stage.ending([await asyncio.to_thread(fleet.outcome, stage.inquiry())])


async def _with_workers(
    stage: Stage, broker: Broker, workers: list[Worker], is_over: asyncio.Event
) -> Ending:
    async def inquire() -> None:
        await is_over.wait()
        for worker in workers:
            worker.tell(stage.inquiry())

    for worker in workers:
        worker.tell(broker)
    inquiring = asyncio.create_task(inquire(), name="inquiry")
    outcomes = [asyncio.create_task(worker.outcome(), name="outcome") for worker in workers]
    try:
        return stage.ending(await asyncio.gather(*outcomes))
    finally:
        for task in (inquiring, *outcomes):
            task.cancel()
