"""Keep some nodes on a broker, with their metrics, health and pages on a port."""

import threading
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from typing import Generic, TypeVar

from prometheus_client.core import Metric

from gridparley.runtime.http_server import LOOPBACK, Pages, monitoring_pages, serving
from gridparley.runtime.links import cores_thread, linked
from protocol.metrics import counter
from protocol.node import Node
from protocol.transport.broker import Broker
from protocol.transport.mqtt import Link

Value = TypeVar("Value")
_PATIENCE_S = 2.0


class Snapshots(Generic[Value]):
    """Lets other threads read the cores' state, which is whole only between the cores' steps.

    Calling it runs `read` on the cores' thread. While a long solve holds that thread, the caller
    gets the last result, so that a scrape does not time out.
    """

    def __init__(self, cores: Executor, read: Callable[[], Value]) -> None:
        self._cores, self._read = cores, read
        self._lock = threading.Lock()
        self._last: Future[Value] | None = None
        self._next: Future[Value] | None = None

    def __call__(self) -> Value:
        with self._lock:
            if self._next is None or self._next.done():
                self._last, self._next = self._next, self._cores.submit(self._read)
            last, fresh = self._last, self._next
        wait([fresh], _PATIENCE_S)
        return (fresh if fresh.done() or last is None else last).result()


def link_problems(links: Sequence[Link]) -> list[str]:
    """Say what is wrong with the first link that has a problem."""
    return next(([problem] for link in links if (problem := link.problem)), [])


@dataclass(frozen=True)
class Host:
    """Where a process connects, and where it listens."""

    broker: Broker
    http_port: int | None = None
    http_host: str = LOOPBACK

    @asynccontextmanager
    async def hosting(
        self,
        nodes: Sequence[Node],
        metrics: Callable[[], Iterable[Metric]],
        pages: Pages | None = None,
        *,
        cores: Executor | None = None,
        find_problems: Callable[[Sequence[Link]], Iterable[str]] = link_problems,
    ) -> AsyncIterator[list[Link]]:
        """Run the nodes and serve the port for the length of the block, which gets their links.

        Args:
            nodes: The nodes, each of which gets a connection to the broker.
            metrics: Gives the nodes' metrics. It is called on the cores' thread.
            pages: Further paths to serve. They are made on the server's threads.
            cores: The cores' thread, from `cores_thread`, if the caller has other work for it.
            find_problems: Says why `/healthz` fails, given the links, on the cores' thread.
        """
        with nullcontext(cores) if cores else cores_thread() as executor:
            async with linked(nodes, self.broker, cores=executor) as links:
                monitoring = monitoring_pages(
                    Snapshots(executor, lambda: [*metrics(), _dropped(links)]),
                    Snapshots(executor, lambda: "\n".join(find_problems(links))),
                )
                with serving({**monitoring, **(pages or {})}, self.http_port, self.http_host):
                    yield links


def _dropped(links: Sequence[Link]) -> Metric:
    dropped = sum(link.dropped for link in links)
    return counter("link_dropped_messages", "Messages that found the queue full.", dropped)
