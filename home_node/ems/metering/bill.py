"""What a home keeps of its bill: the month's peak, and an estimate of what control has saved."""

import math
from typing import Any
from zoneinfo import ZoneInfo

from home_node.ems.controllers.base import NEVER, DeviceController
from home_node.ems.controllers.request import ControlReason
from home_node.ems.metering.slots import Means
from home_node.ems.planning.replanner import PlanOutlook
from home_node.ems.settings import Premises
from home_node.ems.state.model import HouseholdState
from home_node.ems.timeline import DAY_S, Timeline, instant
from home_node.planning.forecast import SlotMean


class MonthlyPeak:
    """The highest quarter-hour's import of the month, for a tariff that charges for it."""

    def __init__(self, state: HouseholdState, home: Premises) -> None:
        self._state, self._home, self._zone = state, home, ZoneInfo(home.timezone)

    def note(self, quarters: list[SlotMean], at_s: float) -> None:
        """Take in the quarter-hours that have just been metered."""
        state, home = self._state, self._home
        if not home.peak_cost_per_kw or not (quarters or not state.peak_month):
            return
        for start, _, load_kw in [*quarters, SlotMean(instant(at_s), 0, 0.0)]:
            month = f"{start.astimezone(self._zone):%Y-%m}"
            if month > state.peak_month:
                # The file's `peak_so_far_kw` speaks only of the month in which the home first ran.
                first_kw = 0.0 if state.peak_month else home.peak_so_far_kw
                state.peak_month, state.peak_kw = month, max(first_kw, home.peak_free_kw)
            if month == state.peak_month:
                state.peak_kw = max(state.peak_kw, load_kw)

    def allowed_kw(self, quarters: Means, at_s: float, planned_peak_kw: float) -> float:
        """What the rest of this quarter-hour may draw with no peak beyond the planned one."""
        if not self._home.peak_cost_per_kw:
            return math.inf
        peak_kw = max(self._state.peak_kw, planned_peak_kw)
        used_kws, covered_s = quarters.so_far(at_s)
        left_s = max(quarters.next_end_s(at_s) - at_s, 60.0)
        # Not all of the unused room is made up for, as the last command comes some seconds early.
        spare_kws = peak_kw * covered_s - used_kws
        return peak_kw + min(spare_kws, 0.75 * spare_kws) / left_s


class Savings:
    """Values each kWh at the price when it would have been drawn, less the price when it was."""

    def __init__(self, state: HouseholdState, import_prices: Timeline) -> None:
        self._state, self._prices = state, import_prices
        self._mean: float | None = None
        self._mean_at_s = -math.inf

    def count(
        self,
        controller: DeviceController[Any],
        energy_kwh: float,
        at_s: float,
        outlook: PlanOutlook,
        is_exporting: bool,
    ) -> None:
        """Add the saving on energy that a device has just drawn, or given if it is negative."""
        if controller.is_source:
            return
        # A kWh from the home's own surplus costs what it would have been sold for.
        is_solar = controller.reason is ControlReason.SOLAR
        paid_per_kwh = (
            outlook.export_per_kwh if is_exporting or is_solar else outlook.import_per_kwh
        )
        usual_s = controller.usual_time_s(at_s)
        if usual_s is None:
            usual_per_kwh = self._mean_price(at_s)
        else:
            usual_per_kwh = 0.0 if usual_s == NEVER else self._prices.value_at(usual_s)
        if usual_per_kwh is not None:
            self._state.savings += energy_kwh * (usual_per_kwh - paid_per_kwh)

    def _mean_price(self, at_s: float) -> float | None:
        if abs(at_s - self._mean_at_s) > 3600:
            self._mean = self._prices.mean(at_s - DAY_S / 2, at_s + DAY_S / 2)
            self._mean_at_s = at_s
        return self._mean
