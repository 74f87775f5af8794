"""The Prometheus metrics of a home, or of all the homes in one process."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from prometheus_client.core import Metric

from home_node.controller import HomeController
from protocol.metrics import gauge, traffic_metrics
from protocol.node import Traffic


class ManyHomes(Protocol):
    """A node that answers for many simulated homes at once."""

    homes: int
    homes_committed: int
    round: int
    load_kw: list[float]
    solve_seconds: float
    price_change_per_kwh: float
    traffic: Traffic


def home_metrics(
    homes: Sequence[HomeController], batches: Sequence[ManyHomes] = ()
) -> Iterator[Metric]:
    """No label names a home, so a fleet of thousands has as few series as one."""
    nodes: list[HomeController | ManyHomes] = [*homes, *batches]
    traffic = Traffic()
    for node in nodes:
        traffic.add(node.traffic)
    loads_kw = [home.latest.load_kw for home in homes if home.latest is not None]
    loads_kw += [np.array(batch.load_kw) for batch in batches if batch.load_kw]
    current = [load for load in loads_kw if len(load) == len(loads_kw[0])]
    yield gauge("home_count", "Homes in this process.", len(homes) + sum(b.homes for b in batches))
    yield gauge("home_round", "The latest round.", max((node.round for node in nodes), default=0))
    yield gauge(
        "home_solve_seconds",
        "Time spent answering the latest round.",
        sum(node.solve_seconds for node in nodes),
    )
    yield gauge(
        "home_price_change_per_kwh",
        "The largest change of price in the latest round.",
        max((node.price_change_per_kwh for node in nodes), default=0),
    )
    yield gauge(
        "home_peak_kw",
        "The peak of the latest plan.",
        float(np.sum(current, axis=0).max()) if current else None,
    )
    yield gauge(
        "home_committed",
        "Homes that hold a committed plan.",
        sum(home.memory.committed is not None for home in homes)
        + sum(batch.homes_committed for batch in batches),
    )
    yield from traffic_metrics("home", traffic)
