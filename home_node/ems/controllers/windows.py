"""A device's daily window as real instants, and a device that has a job in several of them."""

from collections.abc import Iterator
from datetime import UTC, datetime, time
from typing import NamedTuple

from home_node.devices.base import Device
from home_node.optimisation.model import Model
from protocol.horizon import Horizon


class Window(NamedTuple):
    opens_s: float
    closes_s: float


def windows(opens: time | None, closes: time, timezone: str, after_s: float) -> Iterator[Window]:
    """Without end, from the first that closes after an instant. No `opens` means all day."""
    while True:
        start = datetime.fromtimestamp(after_s, UTC)
        horizon = Horizon(start=start, slot_minutes=1, slots=1, timezone=timezone)
        begin, end = horizon.window(closes if opens is None else opens, closes)
        after_s = end.timestamp()
        yield Window(begin.timestamp(), after_s)


class _OneWindow(Horizon):
    span: Window

    def window(self, opens: time | None, closes: time | None) -> tuple[datetime, datetime]:
        begin, end = (datetime.fromtimestamp(at_s, UTC) for at_s in self.span)
        return begin, end


class WindowJobs(Device):
    """A scenario's device knows one window, but a utility's horizon may hold parts of three."""

    jobs: list[tuple[Window, Device]]

    def build(self, model: Model) -> None:
        horizon = model.horizon
        for window, device in self.jobs:
            model.horizon = _OneWindow(**dict(horizon), span=window)
            device.build(model)
        model.horizon = horizon
