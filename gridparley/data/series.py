"""Prices and loads on a regular grid, and their means over any slots."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.times.dates import DAY_SECONDS
from gridparley.data.units import UNKNOWN_CURRENCY, find_currency
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import instant_of

# Stands for the first reading of a file without stamps: a Monday, at midnight.
UNDATED_START = datetime(2001, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, eq=False)
class _Grid:
    source: str
    timezone: str
    start: datetime
    step_seconds: int
    values: Floats  # a row for each home, a column for each interval, NaN in the gaps
    notes: tuple[str, ...]  # what was assumed or left out
    warnings: tuple[str, ...] = field(default=(), kw_only=True)  # doubts that the values are right

    @property
    def end(self) -> datetime:
        return self.start + timedelta(seconds=self.step_seconds * self.values.shape[1])

    def _clock(self, instant: datetime) -> str:
        return f"{instant.astimezone(ZoneInfo(self.timezone)):%Y-%m-%d %H:%M}"

    def _uncovered(self, start: datetime, hours: float) -> str:
        left_hours = (self.end - start).total_seconds() / 3600
        remedy = "choose a start within that span"
        if self.start <= start < self.end:
            remedy = (
                f"shorten the horizon to {left_hours:g} hours, start earlier, or use a longer file"
            )
        return (
            f"it covers {self._clock(self.start)} to {self._clock(self.end)} ({self.timezone}), "
            f"not the {hours:g} hours from {self._clock(start)}; {remedy}"
        )

    def _window(self, start: datetime, slot_minutes: int, slots: int) -> tuple[slice, Floats]:
        """The intervals that the slots touch, and the slots' edges counted in those intervals."""
        if not 1900 <= start.year <= 2300:
            raise InputError(f"{self.source}: the start's year, {start.year}, is out of range")
        seconds = (start - self.start).total_seconds() + np.arange(slots + 1) * slot_minutes * 60.0
        edges = seconds / self.step_seconds
        if edges[0] < 0 or edges[-1] > self.values.shape[1]:
            raise InputError(f"{self.source}: {self._uncovered(start, slots * slot_minutes / 60)}")
        first = int(edges[0])
        return slice(first, int(np.ceil(edges[-1]))), edges - first


@dataclass(frozen=True, eq=False)
class PriceSeries(_Grid):
    """One series of prices, in major currency units per kWh."""

    currency: str

    def warnings_in(self, currency: str) -> tuple[str, ...]:
        """The warnings, and one more if `currency`, as `[supply]` gives it, is not the file's."""
        if self.currency == UNKNOWN_CURRENCY or find_currency(currency) in (None, self.currency):
            return self.warnings
        return (
            *self.warnings,
            f"Its prices are in {self.currency}, but [supply] currency is {currency!r}, and "
            f'nothing is converted; set currency = "{self.currency}", or use other prices.',
        )

    def per_kwh(self, start: datetime, slot_minutes: int, slots: int) -> Floats:
        """Each slot's mean price. A missing price is never invented."""
        window, edges = self._window(instant_of(start, self.timezone), slot_minutes, slots)
        prices = self.values[:, window]
        if (gaps := np.flatnonzero(np.isnan(prices[0]))).size:
            first = self.start + timedelta(seconds=self.step_seconds * int(window.start + gaps[0]))
            raise InputError(
                f"{self.source}: {gaps.size} of the prices needed are missing, the first at "
                f"{self._clock(first)} ({self.timezone}); add them, or choose another start"
            )
        means: Floats = slot_means(prices, edges)[0]
        return means


@dataclass(frozen=True, eq=False)
class LoadTable(_Grid):
    """Each home's mean power in kW. A file without stamps starts at `UNDATED_START`."""

    home_ids: tuple[str, ...]
    dated: bool = True

    def mean_kw(self, start: datetime | None, slot_minutes: int, slots: int) -> Floats:
        """A row for each home. A naive start is on the file's clock; None is the first reading."""
        window, edges = self._window(self._instant(start), slot_minutes, slots)
        power_kw = self.values[:, window].copy()
        for home in np.flatnonzero(np.isnan(power_kw).any(axis=1)):
            power_kw[home] = _without_gaps(self.values[home], self.step_seconds)[window]
        return slot_means(power_kw, edges)

    def filled(self, start: datetime | None, slot_minutes: int, slots: int) -> dict[str, int]:
        """How many readings `mean_kw` has to estimate, for each home that lacks any."""
        window, _ = self._window(self._instant(start), slot_minutes, slots)
        counts = np.isnan(self.values[:, window]).sum(axis=1)
        return {self.home_ids[home]: int(counts[home]) for home in np.flatnonzero(counts)}

    def _instant(self, start: datetime | None) -> datetime:
        return self.start if start is None else instant_of(start, self.timezone)

    def _uncovered(self, start: datetime, hours: float) -> str:
        if self.dated:
            return super()._uncovered(start, hours)
        return (
            "it has no time stamps, so its first reading stands for 2001-01-01T00:00:00 and "
            + super()._uncovered(start, hours)
            + ", or leave load_start out"
        )


def slot_means(values: Floats, edges: Floats) -> Floats:
    """Means of each row between edges that are counted in columns. Keeps each row's integral."""
    cuts = np.union1d(edges, np.arange(1, values.shape[1]))
    widths = np.diff(cuts)
    slot = np.searchsorted(edges, cuts[:-1], side="right") - 1
    parts = values[:, cuts[:-1].astype(int)] * (widths / np.diff(edges)[slot])
    return np.add.reduceat(parts, np.searchsorted(cuts, edges[:-1]), axis=1)


def _without_gaps(power_kw: Floats, step_seconds: int) -> Floats:
    """Bridge gaps of up to two hours; fill longer ones from the same time on the nearest days."""
    missing = np.isnan(power_kw)
    known = np.flatnonzero(~missing)
    everywhere = np.arange(len(power_kw))
    filled: Floats = np.interp(everywhere, known, power_kw[known])
    if DAY_SECONDS % step_seconds:
        return filled
    bounds = np.concatenate([[-1], known, [len(power_kw)]])
    gap_length = np.diff(bounds)[np.searchsorted(known, everywhere)] - 1
    long_gaps = np.flatnonzero(missing & (gap_length * step_seconds > 7200))
    per_day = DAY_SECONDS // step_seconds
    for time_of_day in np.unique(long_gaps % per_day):
        daily, holes = power_kw[time_of_day::per_day], missing[time_of_day::per_day]
        if not holes.all():
            days = np.arange(len(daily))
            filled[time_of_day::per_day] = np.interp(days, days[~holes], daily[~holes])
    return filled
