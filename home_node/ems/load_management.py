"""Share out the power that the import limit leaves.

A plan keeps the limit on average over each slot, but two relays at once may not.
"""

from collections.abc import Sequence
from typing import Any

from home_node.ems.controllers.base import DeviceController


class LoadManager:
    """Ask for each load in turn. An earlier one pushes a later one out, and waits until it is."""

    def __init__(self, room_kw: float, loads: Sequence[DeviceController[Any]]) -> None:
        drawn_kw = [load.drawn_kw or 0.0 for load in loads]
        self._unused_kw = room_kw - sum(drawn_kw)
        # A battery that discharges makes room for the others.
        self._unclaimed_kw = room_kw - sum(min(each, 0.0) for each in drawn_kw)

    def granted_kw(self, load: DeviceController[Any], wanted_kw: float | None) -> float | None:
        drawn_kw = load.drawn_kw or 0.0
        if wanted_kw is None or load.actuator.is_overridden or not load.can_wait:
            self._unclaimed_kw -= max(drawn_kw, 0.0)
            return wanted_kw
        least_kw = load.actuator.least_kw
        claimed_kw = _within(wanted_kw, self._unclaimed_kw, least_kw)
        self._unclaimed_kw -= max(claimed_kw, 0.0)
        set_kw = load.actuator.power_kw or 0.0
        granted_kw = _within(claimed_kw, max(self._unused_kw + drawn_kw, set_kw), least_kw)
        self._unused_kw -= max(granted_kw - drawn_kw, 0.0)
        return granted_kw


def _within(wanted_kw: float, room_kw: float, least_kw: float) -> float:
    # A plan may use the limit to the last watt.
    if wanted_kw <= max(room_kw, 0.0) + 1e-3:
        return wanted_kw
    return room_kw if room_kw >= least_kw else 0.0
