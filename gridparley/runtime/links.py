"""Keep several nodes on a broker for the length of a `with` block."""

import asyncio
import atexit
import gc
import sys
from collections.abc import AsyncIterator, Coroutine, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager, nullcontext
from typing import Any, TypeVar

from protocol.common.errors import InputError
from protocol.node import Node
from protocol.transport.broker import Broker
from protocol.transport.mqtt import Link, ignore_lost_connections

Value = TypeVar("Value")
_FILES_PER_LINK = 4  # paho's socket and its wake-up pair, and the embedded broker's end


def run_loop(main: Coroutine[Any, Any, Value]) -> Value:
    """Like asyncio.run, on the selector loop that the MQTT client needs on Windows."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_exception_handler(ignore_lost_connections)
        return runner.run(main)


def collect_garbage_seldom() -> None:
    """Make garbage collection rare, in a process of our own.

    Each full pass walks every home, and finds next to nothing. The passes at exit are left out too.
    """
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)


def cores_thread() -> Executor:
    """Make the one thread on which a process runs all its cores, so that they need no locks."""
    return ThreadPoolExecutor(1, "cores")


@asynccontextmanager
async def linked(
    nodes: Sequence[Node],
    broker: Broker,
    *,
    cores: Executor | None = None,
    leave_no_trace: bool = False,
) -> AsyncIterator[list[Link]]:
    """Give each node a connection for the length of the block. A core's error ends them all."""
    allow_connections(len(nodes))
    with nullcontext(cores) if cores else cores_thread() as executor:
        links = [Link(node, broker, executor, leave_no_trace=leave_no_trace) for node in nodes]
        async with alongside([link.run() for link in links]):
            yield links


@asynccontextmanager
async def alongside(
    jobs: Sequence[Coroutine[Any, Any, Any]],
) -> AsyncIterator[list[asyncio.Task[Any]]]:
    """Run these for the length of the block. The first error, of theirs or its, ends all."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield tasks
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        first = errors.exceptions[0]
        raise first from first.__cause__


async def wait_until_online(link: Link, url: str, seconds: float = 5) -> None:
    """Wait for the first connection. Raises InputError if it takes more than `seconds`."""
    try:
        async with asyncio.timeout(seconds):
            await link.online.wait()
    except TimeoutError:
        raise InputError(
            f"{url}: no connection to the broker ({link.last_error or 'it does not answer'}); "
            "check that it runs, and its address, and GRIDPARLEY_USERNAME and GRIDPARLEY_PASSWORD"
        ) from None


def allow_connections(count: int) -> None:
    """Raise the limit on open files, which is 256 or 1,024 on most desktops."""
    if sys.platform == "win32":
        return
    import resource

    needed = 200 + _FILES_PER_LINK * count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise InputError(
            f"{count:,} connections need {needed:,} open files and the system allows {hard:,}; "
            "raise `ulimit -n`, or use --connection shard"
        )
    if 0 <= soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
