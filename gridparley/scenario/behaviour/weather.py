"""A population's sunshine and outdoor temperature, as they are and as they were forecast."""

import math
from datetime import UTC, datetime

import numpy as np

from gridparley.data.behaviour.weather import Samples, WeatherTable
from gridparley.scenario import shapes
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_DAY_S = 86400
_KW_PER_KWP_AT_FULL_SUN = 0.9  # at 1,000 W/m2, after the inverter's and the cables' losses
# The deviations of a forecast that is a day old: degrees, and the logarithm of the sunshine.
_TEMPERATURE_ERROR_C, _SUNSHINE_ERROR = 1.5, 0.35
_ERROR_LASTS_S = 6 * 3600


class Weather:
    """The built-in climate, with a file's series in its place where the file has them.

    A file without the run's first day gives the same date of another year if it has one. Past its
    end, its whole days repeat.
    """

    def __init__(
        self, first: Horizon, seed: int, table: WeatherTable | None = None, name: str = ""
    ) -> None:
        self.notes: list[str] = []
        self._seed, self._table, self._shift_s = seed, table, 0.0
        if table is not None:
            self._shift_s = _shift_s(first.start, *table.span_s)
            notes = list(table.notes)
            if self._shift_s:
                day = datetime.fromtimestamp(first.start.timestamp() + self._shift_s, UTC)
                notes.append(f"Its weather from {day.day} {day:%B} stands in for the first day's.")
            if notes:
                self.notes.append(f"{name}: {' '.join(notes).rstrip('.')}")

    def repeats_before(self, end: datetime) -> bool:
        """Whether the file ends before this instant, so that its days repeat."""
        first_s, last_s = self._table.span_s if self._table else (-math.inf, math.inf)
        is_whole_year = last_s - first_s > 364 * _DAY_S
        return not is_whole_year and end.timestamp() + self._shift_s > last_s + 7200

    def outdoor_c(self, horizon: Horizon, forecast_at: datetime | None = None) -> Floats:
        """The temperature in each slot; with `forecast_at`, as it was forecast at that instant."""
        samples = self._table and self._table.outdoor_c
        outdoor_c = self._means(samples, horizon) if samples else shapes.outdoor_c(horizon)
        if forecast_at is not None:
            outdoor_c = outdoor_c + _TEMPERATURE_ERROR_C * self._errors(0, horizon, forecast_at)
        return np.round(outdoor_c, 1)

    def solar_kw_per_kwp(self, horizon: Horizon, forecast_at: datetime | None = None) -> Floats:
        """The panels' output in each slot; with `forecast_at`, as it was forecast then."""
        if samples := self._table and self._table.irradiance_w_per_m2:
            solar = _KW_PER_KWP_AT_FULL_SUN * self._means(samples, horizon) / 1000
        else:
            solar = shapes.solar_kw_per_kwp(horizon, self._seed)
        if forecast_at is None:
            return solar
        deviation = _SUNSHINE_ERROR * _growth(horizon, forecast_at)
        # The second term keeps the forecast right on average.
        log_error = _SUNSHINE_ERROR * self._errors(1, horizon, forecast_at) - deviation**2 / 2
        return np.minimum(solar * np.exp(log_error), np.maximum(solar, _KW_PER_KWP_AT_FULL_SUN))

    def _means(self, samples: Samples, horizon: Horizon) -> Floats:
        assert self._table is not None
        first_s, last_s = self._table.span_s
        parts = math.ceil(horizon.slot_minutes / 5)
        at_s = _middles_s(horizon, parts) + self._shift_s
        days = max(math.floor((last_s + 7200 - first_s) / _DAY_S), 1)
        is_inside = (first_s <= at_s) & (at_s <= last_s)
        at_s = np.where(is_inside, at_s, first_s + (at_s - first_s) % (days * _DAY_S))
        means: Floats = samples.at(at_s).reshape(horizon.slots, parts).mean(axis=1)
        return means

    def _errors(self, series: int, horizon: Horizon, forecast_at: datetime) -> Floats:
        """Errors of deviation 1 for a day-old forecast. A later forecast errs alike, but less."""
        knots, part = np.divmod(_middles_s(horizon, 1) / _ERROR_LASTS_S, 1)
        first = int(knots[0])
        draws = np.array(
            [
                np.random.default_rng((self._seed, 8, series, knot)).standard_normal()
                for knot in range(first, int(knots[-1]) + 2)
            ]
        )
        before, angle = knots.astype(int) - first, part * np.pi / 2
        errors: Floats = draws[before] * np.cos(angle) + draws[before + 1] * np.sin(angle)
        return errors * _growth(horizon, forecast_at)


def _growth(horizon: Horizon, forecast_at: datetime) -> Floats:
    days_ahead = (_middles_s(horizon, 1) - forecast_at.timestamp()) / _DAY_S
    return np.interp(days_ahead, (0, 1, 3), (0.5, 1, 1.4))


def _middles_s(horizon: Horizon, parts: int) -> Floats:
    """The middle of each of the equal parts of every slot, in seconds since 1970."""
    part_s = 60 * horizon.slot_minutes / parts
    return horizon.start.timestamp() + part_s * (np.arange(horizon.slots * parts) + 0.5)


def _shift_s(start: datetime, first_s: float, last_s: float) -> float:
    """The whole days by which the run's times move to lie in the file."""
    start_s = start.timestamp()
    if first_s - _DAY_S < start_s < last_s:
        return 0.0
    day = min(start.day, 28) if start.month == 2 else start.day
    first_year, last_year = (datetime.fromtimestamp(at_s, UTC).year for at_s in (first_s, last_s))
    for year in range(first_year, last_year + 1):
        if first_s <= (then_s := start.replace(year=year, day=day).timestamp()) < last_s:
            return then_s - start_s
    return _DAY_S * math.ceil((first_s - start_s) / _DAY_S)
