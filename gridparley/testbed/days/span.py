"""The days of a run, checked against the files before any is negotiated."""

from dataclasses import replace
from datetime import datetime, timedelta

from gridparley.formatting import counted
from gridparley.scenario.resolve import Scenario, check_size
from gridparley.scenario.tables import HorizonTable
from gridparley.toml_files import validated
from home_node.home import Home
from protocol.common.errors import InputError
from protocol.horizon import MAX_SLOTS, Horizon

MAX_DAYS = 1000
# A device says so of a window that ends after one day. Over several days, its turn will come.
_PAST_THE_HORIZON = " the horizon, so "


def checked_days(scenario: Scenario, days: int) -> tuple[Scenario, list[Horizon]]:
    """The scenario made to last so many days, with its notes on that, and the days' horizons."""
    if not 1 <= days <= MAX_DAYS:
        raise InputError(f"{days} days is out of range; use 1 to {MAX_DAYS:,}")
    real_days = RealDays(scenario)
    check_size(
        len(scenario.homes), days * scenario.horizon.slots, f"{scenario.source}, over {days} days"
    )
    horizons = [real_days.horizon(number) for number in range(days)]
    scenario = scenario.lasting(horizons[-1].end)
    _check_covered(scenario, horizons)
    notes = [note for note in scenario.notes if _PAST_THE_HORIZON not in note]
    if scenario.loads and not scenario.loads.past(0, scenario.horizon.start):
        note = "the meters have no past on the first day, so it is planned on a usual household's"
        notes.append(f"{note} load")
    return replace(scenario, notes=notes), horizons


class RealDays:
    """A one-day scenario on each day from its own on, made once for all the houses that ask."""

    def __init__(self, scenario: Scenario) -> None:
        first = scenario.horizon
        if not 23 <= (hours := first.slots * first.slot_hours) <= 25:
            raise InputError(
                f"{scenario.source}: [horizon] is {hours:g} hours long, and days are rolled one at "
                "a time; set hours = 24"
            )
        self._scenario = scenario
        self._clock = first.local_starts()[0].replace(tzinfo=None)
        self._days: dict[int, Scenario] = {}
        self._forecasts: dict[datetime, tuple[Horizon, list[Home]]] = {}

    def horizon(self, number: int) -> Horizon:
        """It runs from the scenario's clock time to the same on the next day: 23 to 25 hours."""
        first, clock = self._scenario.horizon, self._clock + timedelta(days=number)
        day = {
            "start": clock if number else first.start,
            "end": clock + timedelta(days=1),
            "timezone": first.timezone,
            "slot_minutes": first.slot_minutes,
        }
        place = f"{self._scenario.source}: the day from {clock:%Y-%m-%d}"
        return validated(HorizonTable, day, place).horizon()

    def number_at(self, instant: datetime) -> int:
        """The number of the day in which an instant falls; negative before the first."""
        number = (instant - self._scenario.horizon.start).days + 1
        return next(n for n in (number, number - 1, number - 2) if self.horizon(n).start <= instant)

    def day(self, number: int) -> Scenario:
        """The homes, the loads and the weather as they really are on a day."""
        if number not in self._days:
            self._days = {number: self._scenario.over(self.horizon(number))}
        return self._days[number]

    def forecast(self, at: datetime) -> tuple[Horizon, list[Home]]:
        """The two days from an instant, and the homes' devices in the weather forecast then."""
        if at not in self._forecasts:
            first = self._scenario.horizon
            slots = min(2 * 1440 // first.slot_minutes, MAX_SLOTS)
            horizon = first.model_copy(update={"start": at, "slots": slots})
            self._forecasts = {at: (horizon, self._scenario.forecast_homes(horizon))}
        return self._forecasts[at]


def _check_covered(scenario: Scenario, horizons: list[Horizon]) -> None:
    """Refuse days that the price or load file does not cover, and say how many it does."""
    prices, loads = scenario.prices, scenario.loads
    for number, horizon in enumerate(horizons):
        try:
            if prices and horizon.end > prices.end:
                raise InputError(f"{prices.source}: its prices end too early")
            if loads and horizon.end + loads.shift > loads.table.end:
                raise InputError(f"{loads.table.source}: its readings end too early")
            if prices:
                prices.per_kwh(horizon.start, horizon.slot_minutes, horizon.slots)
        except InputError as error:
            start = f"{horizons[0].local_starts()[0]:%Y-%m-%d %H:%M}"
            remedy = f"use --days {number}, or start earlier" if number else "start earlier"
            raise InputError(
                f"{error}. The files cover {counted(number, 'day')} from {start}, not "
                f"{len(horizons)}; {remedy}"
            ) from None
