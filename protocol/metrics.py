"""What the metrics of all nodes share. Values are read when scraped, so rounds pay nothing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from protocol.messages import Reason
from protocol.node import Traffic


@dataclass(frozen=True, eq=False)
class Collector:
    """Adapts a function that yields metrics to a Prometheus registry."""

    collect: Callable[[], Iterable[Metric]]


def gauge(name: str, help_text: str, value: float | None) -> Metric:
    """A gauge that has no sample while its value is unknown."""
    return GaugeMetricFamily(f"gridparley_{name}", help_text, value)


def counter(name: str, help_text: str, value: float) -> Metric:
    """A counter with no label."""
    return CounterMetricFamily(f"gridparley_{name}", help_text, value)


def counters(name: str, help_text: str, label: str, values: dict[str, float]) -> Metric:
    """A counter with one sample for each key of `values`, which becomes its `label`."""
    family = CounterMetricFamily(f"gridparley_{name}", help_text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def traffic_metrics(role: str, traffic: Traffic) -> Iterator[Metric]:
    """A node's counts of messages and bytes, named after its `role`."""
    yield counters(
        f"{role}_messages",
        "MQTT messages.",
        "direction",
        {"sent": traffic.sent, "received": traffic.received},
    )
    yield counters(
        f"{role}_message_bytes",
        "Bytes of MQTT payload.",
        "direction",
        {"sent": traffic.sent_bytes, "received": traffic.received_bytes},
    )
    yield counters(
        f"{role}_rejected_messages",
        "Messages that were set aside.",
        "reason",
        {reason.value: traffic.rejected[reason] for reason in Reason},
    )
