"""The metrics of a run's own process, for as long as it lasts."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

from prometheus_client.core import Metric

from gridparley.runtime.http_server import monitoring_pages, serving
from gridparley.testbed.faults.node_set import NodeSet
from gridparley.testbed.fleet import Fleet
from home_node.metrics import home_metrics
from utility_node.metrics import utility_metrics
from utility_node.utility import Utility


def monitoring(leaders: NodeSet, fleet: Fleet | None, port: int) -> AbstractContextManager[None]:
    def metrics() -> Iterator[Metric]:
        yield from utility_metrics(leaders.running(Utility)[0])
        if fleet is not None:
            yield from home_metrics(fleet.controllers)

    return serving(monitoring_pages(metrics, lambda: None), port)
