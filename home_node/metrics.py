"""The Prometheus metrics of a home, or of all the homes in one process."""

from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import Metric

from home_node.controller import HomeController
from protocol.metrics import gauge, traffic_metrics
from protocol.node import Traffic


def home_metrics(homes: Sequence[HomeController]) -> Iterator[Metric]:
    """No label names a home, so a fleet of thousands has as few series as one."""
    traffic = Traffic()
    for home in homes:
        traffic.add(home.traffic)
    loads_kw = [home.latest.load_kw for home in homes if home.latest is not None]
    current = [load for load in loads_kw if len(load) == len(loads_kw[0])]
    yield gauge("home_count", "Homes in this process.", len(homes))
    yield gauge("home_round", "The latest round.", max((home.round for home in homes), default=0))
    yield gauge(
        "home_solve_seconds",
        "Time spent answering the latest round.",
        sum(home.solve_seconds for home in homes),
    )
    yield gauge(
        "home_price_change_per_kwh",
        "The largest change of price in the latest round.",
        max((home.price_change_per_kwh for home in homes), default=0),
    )
    yield gauge(
        "home_peak_kw",
        "The peak of the latest plan.",
        float(np.sum(current, axis=0).max()) if current else None,
    )
    yield gauge(
        "home_committed",
        "Homes that hold a committed plan.",
        sum(home.memory.committed is not None for home in homes),
    )
    yield from traffic_metrics("home", traffic)
