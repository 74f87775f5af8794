"""Keep some nodes on a broker, with their metrics on a port."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from prometheus_client.core import Metric

from gridparley.runtime.http_server import LOOPBACK, Pages, monitoring_pages, serving
from gridparley.runtime.links import linked
from gridparley.runtime.process import link_problem
from protocol.metrics import counter
from protocol.node import Node
from protocol.transport.broker import Broker
from protocol.transport.mqtt import Link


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
    ) -> AsyncIterator[list[Link]]:
        async with linked(nodes, self.broker) as links:
            monitoring = monitoring_pages(
                lambda: [*metrics(), _dropped(links)], lambda: link_problem(links)
            )
            with serving({**monitoring, **(pages or {})}, self.http_port, self.http_host):
                yield links


def _dropped(links: Sequence[Link]) -> Metric:
    dropped = sum(link.dropped for link in links)
    return counter("link_dropped_messages", "Messages that found the queue full.", dropped)
