"""The utility's problem (Almahmoud et al., section III), and what a list of levels brings about."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import counts, numbers
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

Ending = Literal["free", "flush"]


@dataclass(frozen=True)
class Problem:
    """The choice of a level for each period. Make one with `least_peak` or `match_supply`.

    Attributes:
        arrivals_kwh: The energy that arrives, in kWh, by [period, periods to go - 1].
        offset_kwh: The other load less any supply to be matched, in kWh for each period.
        is_matching: Whether the objective is the sum of squared errors, and not the peak.
        is_flushed: Whether the last period must serve all that waits.
    """

    arrivals_kwh: Floats
    offset_kwh: Floats
    is_matching: bool
    is_flushed: bool

    @property
    def periods(self) -> int:
        """The number of periods, K."""
        return len(self.arrivals_kwh)

    @property
    def levels(self) -> int:
        """The number of levels, N, which is also the longest deadline in periods."""
        return int(self.arrivals_kwh.shape[1])

    def cost(self, period: int | slice, load_kwh: Floats) -> Floats:
        """Return the total load in kWh, or its squared error in kWh² if a supply is to be matched.

        Args:
            period: A period, counted from 0, or a slice of periods.
            load_kwh: The load of the jobs alone, in kWh.
        """
        total_kwh: Floats = load_kwh + self.offset_kwh[period]
        return total_kwh**2 if self.is_matching else total_kwh

    def window(self, start: int, periods: int, waiting_kwh: Floats) -> "Problem":
        """Return the problem of a run of these periods.

        Args:
            start: The first period, counted from 0.
            periods: How many periods to take.
            waiting_kwh: All that waits in the first period, in kWh by periods to go. It takes the
                place of that period's arrivals.
        """
        span = slice(start, start + periods)
        return replace(
            self,
            arrivals_kwh=np.vstack([waiting_kwh, self.arrivals_kwh[span][1:]]),
            offset_kwh=self.offset_kwh[span],
            is_flushed=self.is_flushed and span.stop >= self.periods,
        )


@dataclass(frozen=True)
class Posting:
    """The levels that were posted, and what they bring about.

    Attributes:
        levels: The level of each period, from 1.
        load_kwh: The load of the jobs alone, in kWh for each period.
        unserved_kwh: The energy that still waits after the last period, in kWh.
        objective: The peak in kWh, or the sum of squared errors in kWh².
    """

    levels: Ints
    load_kwh: Floats
    unserved_kwh: float
    objective: float

    @property
    def mean_squared_error(self) -> float:
        """The objective of eq. 3, in kWh². It has a meaning only if a supply is to be matched."""
        return self.objective / len(self.levels)


def least_peak(
    arrivals_kwh: ArrayLike, *, ending: Ending = "free", base_kwh: ArrayLike = 0
) -> Problem:
    """Return the problem of making the peak load as low as possible (eq. 1).

    Args:
        arrivals_kwh: The energy that arrives, in kWh. Each row is a period, and holds the energy
            with 1, 2, ... periods to go.
        ending: With the paper's "free", jobs that still wait at the end cost nothing. With "flush",
            the last period serves them all.
        base_kwh: The load that heeds no price, in kWh; one number, or one for each period.
    """
    arrivals = numbers("arrivals_kwh", arrivals_kwh, least=0)
    if arrivals.ndim != 2 or arrivals.size == 0:
        raise InputError(
            f"arrivals_kwh has shape {arrivals.shape}: "
            "give a row for each period, with a value for each time to go."
        )
    if ending not in ("free", "flush"):
        raise InputError(f"There is no ending {ending!r}: use 'free' or 'flush'.")
    base = numbers("base_kwh", base_kwh, (len(arrivals),))
    return Problem(arrivals, base, is_matching=False, is_flushed=ending == "flush")


def match_supply(
    arrivals_kwh: ArrayLike,
    supply_kwh: ArrayLike,
    *,
    ending: Ending = "free",
    base_kwh: ArrayLike = 0,
) -> Problem:
    """Return the problem of following a supply, with the least sum of squared errors (eq. 3).

    Args:
        arrivals_kwh: The energy that arrives, in kWh. Each row is a period, and holds the energy
            with 1, 2, ... periods to go.
        supply_kwh: The supply to follow, in kWh; one number, or one for each period.
        ending: With the paper's "free", jobs that still wait at the end cost nothing. With "flush",
            the last period serves them all.
        base_kwh: The load that heeds no price, in kWh; one number, or one for each period.
    """
    problem = least_peak(arrivals_kwh, ending=ending, base_kwh=base_kwh)
    supply = numbers("supply_kwh", supply_kwh, (problem.periods,))
    return replace(problem, offset_kwh=problem.offset_kwh - supply, is_matching=True)


def left_waiting(waiting_kwh: Floats, level: int) -> Floats:
    """Return the kWh that a level leaves for the next period, by their periods to go then.

    Args:
        waiting_kwh: The energy that waits now, in kWh, by periods to go along the first axis.
        level: The level that is posted, from 1. It serves the jobs with at most so many periods to
            go.
    """
    left_kwh = np.zeros_like(waiting_kwh)
    left_kwh[level - 1 : -1] = waiting_kwh[level:]
    return left_kwh


def post(problem: Problem, levels: ArrayLike) -> Posting:
    """Return the loads and the objective that given levels bring about (eq. 2).

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
        levels: The level of each period, from 1; or one level for all periods.
    """
    posted = counts("levels", levels, (problem.periods,), least=1, most=problem.levels)
    if problem.is_flushed:
        posted[-1] = problem.levels
    waiting_kwh, load_kwh = np.zeros(problem.levels), np.zeros(problem.periods)
    for period, level in enumerate(posted):
        waiting_kwh = waiting_kwh + problem.arrivals_kwh[period]
        load_kwh[period] = waiting_kwh[:level].sum()
        waiting_kwh = left_waiting(waiting_kwh, level)
    costs = problem.cost(slice(None), load_kwh)
    objective = costs.sum() if problem.is_matching else costs.max()
    return Posting(posted, load_kwh, float(waiting_kwh.sum()), float(objective))
