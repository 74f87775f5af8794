"""Keep some nodes on a broker, with their metrics on a port."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from prometheus_client.core import Metric

from gridparley.links import linked
from gridparley.services.process import link_trouble
from gridparley.services.web import LOOPBACK, Pages, monitoring_pages, serving
from protocol.broker import Broker
from protocol.metrics import counter
from protocol.mqtt import Link
from protocol.node import Node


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
                lambda: [*metrics(), _dropped(links)], lambda: link_trouble(links)
            )
            with serving({**monitoring, **(pages or {})}, self.http_port, self.http_host):
                yield links


def _dropped(links: Sequence[Link]) -> Metric:
    dropped = sum(link.dropped for link in links)
    return counter("link_dropped_messages", "Messages that found the queue full.", dropped)
