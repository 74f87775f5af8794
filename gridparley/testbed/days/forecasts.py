"""What each home expects of a day, knowing only its own past."""

from collections import deque
from datetime import timedelta

import numpy as np

from gridparley.scenario.resolve import Scenario
from gridparley.scenario.shapes import household_loads_kw
from home_node.home import Home
from home_node.planning.forecast import DAYS_USED, SlotMean, forecasts_kw, slot_means, slot_starts_s
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot

_SYNTHETIC_DAYS_BEFORE = 7
_HOMES_AT_ONCE = 200  # their five weeks take 5 MB


class BaseLoadForecasts:
    """The homes' past readings, and the base loads that they expect from them."""

    def __init__(self, scenario: Scenario) -> None:
        self._listed = len(scenario.tables.homes)
        first = scenario.horizon
        self._days_before = [
            first.model_copy(update={"start": first.start - timedelta(days=days_ago)})
            for days_ago in range(_SYNTHETIC_DAYS_BEFORE, 0, -1)
        ]
        # A load file is its own history; this is that of synthetic homes, a row for each.
        self._past_days: deque[tuple[Horizon, Floats]] = deque(maxlen=DAYS_USED)
        if scenario.is_synthetic:
            count = len(scenario.homes) - self._listed
            for day in self._days_before:
                self._past_days.append((day, household_loads_kw(day, count, scenario.seed)))

    def expected(self, day: Scenario) -> list[Home]:
        """The day's homes, with forecasts in place of what the population's meters will read."""
        listed, drawn = day.homes[: self._listed], day.homes[self._listed :]
        count = min(len(drawn), len(day.loads.table.home_ids)) if day.loads else len(drawn)
        blocks = (slice(at, at + _HOMES_AT_ONCE) for at in range(0, count, _HOMES_AT_ONCE))
        rows = [row for each in blocks for row in forecasts_kw(self._pasts(day, each), day.horizon)]
        if day.loads:
            rows = [rows[day.loads.meters[home.id]] for home in drawn]
        return listed + [
            home.model_copy(update={"base_load_kw": load_kw})
            for home, load_kw in zip(drawn, rows, strict=True)
        ]

    def _pasts(self, day: Scenario, rows: slice) -> Floats:
        """Of some of the meters or the synthetic homes, as `forecasts_kw` takes them."""
        if day.loads:
            start, span, loads_kw = day.loads.pasts(rows, day.horizon.start)
            lengths_s = np.full(loads_kw.shape[1], span.total_seconds())
            starts_s = start.timestamp() + lengths_s * np.arange(len(lengths_s))
            return np.vstack([starts_s, lengths_s, loads_kw])
        return np.hstack(
            [
                np.vstack([slot_starts_s(x), np.full(x.slots, 60 * x.slot_minutes), loads_kw[rows]])
                for x, loads_kw in self._past_days
            ]
        )

    def remember(self, day: Scenario) -> None:
        """Add a day that is over to the past of the synthetic homes."""
        if day.is_synthetic:
            rows = [home.base_load_kw for home in day.homes[self._listed :]]
            self._past_days.append((day.horizon, np.array(rows)))

    def past(self, day: Scenario, place: int) -> list[SlotMean]:
        """The base load before a day of the home at `place`. A listed home's has always been so."""
        home, row = day.homes[place], place - self._listed
        if row < 0:
            load_kw = per_slot(home.base_load_kw, day.horizon, "base_load_kw")
            past = [(each, each.recalled(load_kw, day.horizon)) for each in self._days_before]
        elif day.loads is not None:
            return day.loads.past(day.loads.meters[home.id], day.horizon.start)
        else:
            past = [(horizon, rows[row]) for horizon, rows in self._past_days]
        return [mean for horizon, load_kw in past for mean in slot_means(horizon, load_kw)]
