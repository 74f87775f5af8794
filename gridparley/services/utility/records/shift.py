"""Choose a baseline, and find from it the load shifted and what each event delivered."""

import math
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from gridparley.formatting import counted
from gridparley.services.utility.records import baselines
from gridparley.services.utility.records.baselines import BaselineChoice, Effect, Mask
from gridparley.services.utility.records.findings import LoadShift, Placebo, Reduction
from gridparley.services.utility.records.metered import MeteredHomes
from gridparley.services.utility.records.question import Question
from protocol.common.arrays import Ints
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from utility_node.records.feeder import HeldEvent

DAYS_BEFORE = 28  # among which comparable days are looked for
_DAYS_FOR_AN_EVENT = 14
_LEAST_COVER = 0.5  # of a day's readings, for it to be comparable


@dataclass(frozen=True)
class ShiftStudy:
    """`metered` reaches before the span, which is its slots `first` to before `stop`."""

    question: Question
    metered: MeteredHomes
    first: int
    stop: int
    events: list[HeldEvent]  # the curtailments within `metered`

    @cached_property
    def baseline(self) -> BaselineChoice:
        """The baseline for the span. Raises InputError if the question's does not exist."""
        grid = self.metered.grid
        return BaselineChoice(
            *grid.calendar, grid.hours, self.metered.load_kw, self._days(), self._control
        )

    def shift(self) -> LoadShift | str:
        """The load shifted, or why it cannot be told."""
        baseline, has_control = self.baseline, bool(self._control.any())
        if not has_control and len(baseline.days) < baselines.LEAST_DAYS:
            return (
                f"it needs {baselines.LEAST_DAYS} comparable days, and there are "
                f"{len(baseline.days)} before the span; give a later --from, days with --baseline, "
                "or homes with --control"
            )
        in_span, is_peak = (
            self._slots(self.first, self.stop),
            self.question.is_peak(baseline.minute_of),
        )
        if (peak := _reduction(baseline.effect(in_span & is_peak))) is None:
            return f"too few readings between {self.question.peak_hours} have a baseline"
        lacking = np.isfinite(baseline.load_kw) & np.isnan(baseline.baseline_kw)
        with_control = "difference_in_differences" if len(baseline.days) else "control_group"
        return LoadShift(
            method=with_control if has_control else "comparable_days",
            confidence=baselines.CONFIDENCE,
            peak_hours=self.question.peak_hours,
            comparable_days=list(map(date.fromordinal, baseline.days.tolist())),
            days_under_control=int(np.isin(baseline.days, self._controlled_days).sum()),
            control_homes=sorted(self.question.control_homes),
            readings_left_out=int(lacking[~self._control][:, in_span].sum()),
            peak=peak,
            other_hours=_reduction(baseline.effect(in_span & ~is_peak)),
            whole_day=_reduction(baseline.effect(in_span)),
            placebo=_placebo(baseline.placebos(is_peak)),
        )

    def slots_within(self, event: HeldEvent) -> tuple[int, int]:
        """The first of the span's slots that lie wholly within an event, and the one after them."""
        grid = self.metered.grid
        first = max(math.ceil(grid.position(event.start) - 1e-9), self.first)
        return first, max(min(math.floor(grid.position(event.end) + 1e-9), self.stop), first)

    def reduction_in(self, event: HeldEvent) -> Reduction | None:
        """Against the nearest days without an event, so it is what the event itself changed."""
        window, day_of = self._slots(*self.slots_within(event)), self.baseline.day_of
        if not window.any():
            return None
        nearness = np.argsort(np.abs(self._quiet_days - day_of[window][0]), kind="stable")
        days = np.sort(self._quiet_days[nearness[:_DAYS_FOR_AN_EVENT]])
        if len(days) < baselines.LEAST_DAYS:
            return None
        used = window | np.isin(day_of, days)
        small = replace(
            self.baseline,
            day_of=day_of[used],
            minute_of=self.baseline.minute_of[used],
            load_kw=self.metered.load_kw[:, used],
            days=days,
        )
        return _reduction(small.effect(window[used]))

    def _slots(self, first: int, stop: int) -> Mask:
        slots = np.arange(self.metered.grid.count)
        return (first <= slots) & (slots < stop)

    @cached_property
    def _control(self) -> Mask:
        homes, control = self.metered.homes, self.question.control_homes
        for home in control:
            if home not in homes:
                remedy = suggestion(home, homes)[:400]
                raise InputError(f"--control: {home!r:.80} has no reading near the span; {remedy}")
        if control and not baselines.LEAST_CONTROL_HOMES <= len(control) < len(homes):
            raise InputError(
                f"--control: {counted(control, 'home')} of {len(homes):,} cannot be a control "
                f"group; give at least {baselines.LEAST_CONTROL_HOMES}, and not all"
            )
        return np.isin(homes, control)

    def _days(self) -> Ints:
        """Days with no plan are the better baseline, so only they are taken if enough exist."""
        day_of = self.metered.grid.calendar[0]
        in_span = np.unique(day_of[self.first : self.stop])
        if (given := self.question.comparable_days) is not None:
            days = np.array([day.toordinal() for day in given], dtype=np.int64)
            if shared := np.intersect1d(days, in_span).tolist():
                raise InputError(
                    f"--baseline: {date.fromordinal(shared[0])} lies in the span that is "
                    "reported on; leave it out, or give --from and --to"
                )
            if len(days := np.intersect1d(days, self._metered_days)) < baselines.LEAST_DAYS:
                raise InputError(
                    f"--baseline: {len(days)} of those days have enough readings; give at least "
                    f"{baselines.LEAST_DAYS} that do"
                )
            return days
        quiet = self._quiet_days
        before = quiet[(in_span[0] - DAYS_BEFORE <= quiet) & (quiet < in_span[0])]
        if len(free := np.setdiff1d(before, self._controlled_days)) >= baselines.LEAST_DAYS:
            return free
        # A difference from days that were under control too would cancel the effect.
        return np.asarray(before[:0] if self._control.any() else before)

    @cached_property
    def _metered_days(self) -> Ints:
        """The days on which the homes that reported did so for at least half of the time."""
        grid, known = self.metered.grid, np.isfinite(self.metered.load_kw)
        days, firsts = np.unique(grid.calendar[0], return_index=True)
        by_home = np.add.reduceat(known.astype(np.int32), firsts, axis=1)
        whole = (by_home > 0).sum(axis=0) * 1440 / grid.minutes
        return np.asarray(days[by_home.sum(axis=0) > _LEAST_COVER * whole])

    @cached_property
    def _quiet_days(self) -> Ints:
        """The metered days that no event touched."""
        grid = self.metered.grid
        touched = np.zeros(grid.count, dtype=bool)
        for event in self.events:
            last = grid.position(event.end - timedelta(seconds=1))
            touched[max(int(grid.position(event.start)), 0) : int(last) + 1] = True
        return np.setdiff1d(self._metered_days, grid.calendar[0][touched])

    @cached_property
    def _controlled_days(self) -> Ints:
        has_plan = np.isfinite(self.metered.planned_kw[~self._control]).any(axis=0)
        return np.unique(self.metered.grid.calendar[0][has_plan])


def _reduction(effect: Effect | None) -> Reduction | None:
    if effect is None:
        return None
    return Reduction(
        metered_kwh=effect.metered_kwh,
        baseline_kwh=effect.baseline_kwh,
        reduction_kwh=effect.reduction_kwh,
        low_kwh=effect.reduction_kwh - effect.margin_kwh,
        high_kwh=effect.reduction_kwh + effect.margin_kwh,
    )


def _placebo(effects: list[Effect]) -> Placebo | None:
    if not effects:
        return None
    errors_kwh = np.array([effect.reduction_kwh for effect in effects])
    return Placebo(
        days=len(effects),
        days_covered=sum(abs(each.reduction_kwh) <= each.margin_kwh + 1e-9 for each in effects),
        mean_absolute_error_kwh=float(np.abs(errors_kwh).mean()),
    )
