"""Open a meter from its settings, as docs/meters.md shows."""

from home_node.drivers.meters.sources import open_meter

__all__ = ["open_meter"]
