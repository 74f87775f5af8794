"""What each home expects of a day, knowing only its own past."""

from collections import deque

from gridparley.scenario.resolve import Scenario
from home_node.forecast import DAYS_USED, SlotMean, forecast_kw, slot_means
from home_node.home import Home


class Forecasts:
    """A listed home's base load is given, so only the population's is forecast."""

    def __init__(self, scenario: Scenario) -> None:
        self._listed = {home.id for home in scenario.tables.homes}
        self._lived: deque[Scenario] = deque(maxlen=DAYS_USED)

    def expected(self, day: Scenario) -> list[Home]:
        """The day's homes, with forecasts in place of what their meters will read."""
        return [
            home
            if home.id in self._listed
            else home.model_copy(
                update={"base_load_kw": forecast_kw(self._past(day, place), day.horizon)}
            )
            for place, home in enumerate(day.homes)
        ]

    def remember(self, day: Scenario) -> None:
        """A load file is its own history, but synthetic homes have only the days so far."""
        if day.loads is None:
            self._lived.append(day)

    def _past(self, day: Scenario, place: int) -> list[SlotMean]:
        if day.loads is not None:
            return day.loads.past(day.loads.meters[day.homes[place].id], day.horizon.start)
        return [
            mean
            for lived in self._lived
            for mean in slot_means(lived.horizon, lived.homes[place].base_load_kw)
        ]
