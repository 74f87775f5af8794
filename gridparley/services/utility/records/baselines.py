"""Estimate what the homes would have drawn without control, and how sure that estimate is.

The effect is the baseline's energy less the metered energy in a window of slots. It is linear in
the readings, so that noise does not pass for an effect, as it would in a sum of absolute
differences. Each interval is a prediction interval: it covers what would really have been drawn
in that window, and not only its expected value.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from protocol.common.arrays import Floats, Ints

Mask = NDArray[np.bool_]
CONFIDENCE = 0.9
LEAST_DAYS = 4  # comparable days
LEAST_CONTROL_HOMES = 3
_LEAST_DAYS_OF_A_KIND = 2  # of weekdays and of weekend days, for each to have its own profile
_UPPER = (1 + CONFIDENCE) / 2
_CORRELATIONS = np.linspace(0, 0.8, 9)  # from one day to the next; each is taken as equally likely


class Effect(NamedTuple):
    """The energy in a window, over the readings that have a baseline."""

    metered_kwh: float
    baseline_kwh: float
    margin_kwh: float  # half the interval's width

    @property
    def reduction_kwh(self) -> float:
        """How much less was drawn than the baseline."""
        return self.baseline_kwh - self.metered_kwh


@dataclass(frozen=True)
class BaselineChoice:
    """A baseline from comparable `days`, from `control` homes, or from both.

    With days alone, a home's baseline is its mean at the same clock time on days of the same kind,
    weekday or weekend. With control homes it is their mean in the same slot. With both, it is the
    home's own profile plus the control homes' change from theirs: a difference in differences.
    """

    day_of: Ints  # each slot's local day, as an ordinal
    minute_of: Ints  # the minute of that day at which it starts
    slot_hours: float
    load_kw: Floats  # a row for each home, with NaN where there is no reading
    days: Ints  # as ordinals, in order
    control: Mask  # by home

    @cached_property
    def baseline_kw(self) -> Floats:
        """For each home and slot. It is NaN for the control homes, and where it is not known."""
        return np.where(self.control[:, None], np.nan, self._profile_kw + self._common_kw)

    def effect(self, window: Mask) -> Effect | None:
        """The effect in some slots, or None if there is too little to tell it from."""
        baseline_kw, load_kw = self.baseline_kw[:, window], self.load_kw[:, window]
        known = np.isfinite(baseline_kw + load_kw)
        if not known.any():
            return None
        hours = np.zeros(len(self.day_of))  # home-hours in each slot
        hours[window] = self.slot_hours * known.sum(axis=0)
        homes = np.flatnonzero(known.any(axis=1))
        among = self._among_homes if self.control.any() else self._among_days
        if (margin_kwh := among(hours, homes)) is None:
            return None
        return Effect(
            self.slot_hours * float(load_kw[known].sum()),
            self.slot_hours * float(baseline_kw[known].sum()),
            margin_kwh,
        )

    def placebos(self, hours_of_day: Mask) -> list[Effect]:
        """The effect on each comparable day, with a baseline from the others. It should be none."""
        within = np.isin(self.day_of, self.days)
        day_of, load_kw = self.day_of[within], self.load_kw[:, within]
        small = replace(self, day_of=day_of, minute_of=self.minute_of[within], load_kw=load_kw)
        effects = (
            replace(small, days=self.days[self.days != day]).effect(
                hours_of_day[within] & (day_of == day)
            )
            for day in self.days
        )
        return [effect for effect in effects if effect is not None]

    def _kind(self, days: Ints) -> Ints:
        """1 for a weekend day, unless there are too few comparable days to tell the kinds apart."""
        counts = np.bincount((self.days + 6) % 7 >= 5, minlength=2)
        is_weekend = ((days + 6) % 7 >= 5).astype(np.int64)
        return is_weekend * int(counts.min() >= _LEAST_DAYS_OF_A_KIND)

    @cached_property
    def _profile_kw(self) -> Floats:
        if not self.days.size:
            return np.zeros_like(self.load_kw)
        day_of, minute = self.day_of, self.minute_of
        _, group = np.unique(1440 * self._kind(day_of) + minute, return_inverse=True)
        used = np.isin(day_of, self.days)
        means = [_means(group[used], row[used], group.max() + 1) for row in self.load_kw]
        return np.array(means).reshape(len(self.load_kw), -1)[:, group]

    @cached_property
    def _common_kw(self) -> Floats:
        """What the control homes drew beyond their profiles, in the mean, in each slot."""
        if not self.control.any():
            return np.zeros(len(self.day_of))
        return _mean_of_known((self.load_kw - self._profile_kw)[self.control], axis=0)

    def _among_homes(self, hours: Floats, homes: Ints) -> float | None:
        """Homes are the units: the others would have scattered as the control homes do.

        The others' own scatter is not used, since control adds to it: it moves much in a home
        with a car, and little in one without.
        """
        used = hours > 0
        own_kw = (self.load_kw - self._profile_kw - self._common_kw)[self.control][:, used]
        weights = np.isfinite(own_kw) * hours[used]
        has_readings = weights.any(axis=1)
        scores_kw = (
            np.nansum(own_kw * weights, axis=1)[has_readings] / weights.sum(axis=1)[has_readings]
        )
        if len(scores_kw) < LEAST_CONTROL_HOMES:
            return None
        share = np.sqrt(1 / len(scores_kw) + 1 / len(homes))
        quantile = stdtrit(len(scores_kw) - 1, _UPPER)
        return float(quantile * scores_kw.std(ddof=1) * share * hours.sum())

    def _among_days(self, hours: Floats, homes: Ints) -> float | None:
        """Days are the units, and a day is like the one before it, as the weather is.

        A day's mean error in the window's hours is taken as an autoregressive series of order one.
        The effect's error is a weighted sum of such errors, over the window's days less the
        comparable days, so its variance follows from their covariance. The margin is in kWh.
        """
        day_of, minute = self.day_of, self.minute_of
        same_hours = np.isin(day_of, self.days) & np.isin(minute, minute[hours > 0])
        errors_kw = _mean_of_known((self.load_kw - self._profile_kw)[homes][:, same_hours], axis=0)
        by_day = _means(np.searchsorted(self.days, day_of[same_hours]), errors_kw, len(self.days))
        days, by_day = self.days[np.isfinite(by_day)], by_day[np.isfinite(by_day)]
        if len(days) < LEAST_DAYS - 1:  # a placebo day is one of them
            return None
        window_days, place = np.unique(day_of[hours > 0], return_inverse=True)
        weights = np.bincount(place, hours[hours > 0])
        kinds = self._kind(days)
        of_kind = np.bincount(self._kind(window_days), weights, 2)
        contrast = np.concatenate([weights, -of_kind[kinds] / np.bincount(kinds)[kinds]])
        return _margin(np.concatenate([window_days, days]), contrast.astype(float), kinds, by_day)


def _margin(days: Ints, contrast: Floats, kinds: Ints, errors: Floats) -> float:
    """Half the interval of a weighted sum of days' errors, of which the last ones were seen.

    A few days say little about their own correlation. So each value of it is weighted by its
    restricted likelihood, and the interval is that of the resulting mixture of Student's t.
    """
    free = null_space((kinds == np.unique(kinds)[:, None]).astype(float))  # of each kind's mean
    residuals, freedom = free.T @ errors, free.shape[1]
    if np.abs(residuals).max() < 1e-9:
        return 0.0
    lags, scales, likelihoods = np.abs(days[:, None] - days), [], []
    for correlation in _CORRELATIONS:
        covariance = correlation**lags
        of_residuals = free.T @ covariance[-len(errors) :, -len(errors) :] @ free
        squares = residuals @ np.linalg.solve(of_residuals, residuals)
        scales.append(np.sqrt(squares / freedom * (contrast @ covariance @ contrast)))
        likelihoods.append(-(np.linalg.slogdet(of_residuals)[1] + freedom * np.log(squares)) / 2)
    weights = np.exp(np.array(likelihoods) - max(likelihoods))

    def surplus(margin: float) -> float:
        return float(
            np.average(stdtr(freedom, margin / np.array(scales)), weights=weights) - _UPPER
        )

    return float(brentq(surplus, 0, 2 * max(scales) * stdtrit(freedom, _UPPER)))


def _means(groups: Ints, values: Floats, count: int) -> Floats:
    known = np.isfinite(values)
    sizes = np.bincount(groups[known], minlength=count)
    return np.bincount(groups[known], values[known], count) / np.where(sizes, sizes, np.nan)


def _mean_of_known(values: Floats, axis: int) -> Floats:
    sizes = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(sizes, sizes, np.nan))
