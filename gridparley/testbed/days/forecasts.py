"""What each home expects of a day, knowing only its own past."""

from collections import deque
from datetime import timedelta

from gridparley.scenario.resolve import Scenario
from gridparley.scenario.shapes import household_loads_kw
from home_node.home import Home
from home_node.planning.forecast import DAYS_USED, SlotMean, forecast_kw, slot_means
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_SYNTHETIC_DAYS_BEFORE = 7


class Forecasts:
    """A listed home's base load is given, so only the population's is forecast."""

    def __init__(self, scenario: Scenario) -> None:
        self._listed = len(scenario.tables.homes)
        # A load file is its own history; this is that of synthetic homes, a row for each.
        self._past_days: deque[tuple[Horizon, list[Floats]]] = deque(maxlen=DAYS_USED)
        if scenario.is_synthetic:
            first, count = scenario.horizon, len(scenario.homes) - self._listed
            for days_ago in range(_SYNTHETIC_DAYS_BEFORE, 0, -1):
                day = first.model_copy(update={"start": first.start - timedelta(days=days_ago)})
                self._past_days.append((day, list(household_loads_kw(day, count, scenario.seed))))

    def expected(self, day: Scenario) -> list[Home]:
        """The day's homes, with forecasts in place of what their meters will read."""
        homes = day.homes[: self._listed]
        for row, home in enumerate(day.homes[self._listed :]):
            load_kw = forecast_kw(self._past(day, home, row), day.horizon)
            homes.append(home.model_copy(update={"base_load_kw": load_kw}))
        return homes

    def remember(self, day: Scenario) -> None:
        """Add a day that is over to the past of the synthetic homes."""
        if day.is_synthetic:
            rows = [home.base_load_kw for home in day.homes[self._listed :]]
            self._past_days.append((day.horizon, rows))

    def _past(self, day: Scenario, home: Home, row: int) -> list[SlotMean]:
        if day.loads is not None:
            return day.loads.past(day.loads.meters[home.id], day.horizon.start)
        return [
            mean for horizon, rows in self._past_days for mean in slot_means(horizon, rows[row])
        ]
