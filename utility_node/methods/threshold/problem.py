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
    """Make one with `least_peak` or `match_supply`."""

    arrivals_kwh: Floats  # by [period, periods to go - 1]
    offset_kwh: Floats  # the other load, less any supply to be matched
    is_matching: bool
    is_flushed: bool

    @property
    def periods(self) -> int:
        return len(self.arrivals_kwh)

    @property
    def levels(self) -> int:
        return int(self.arrivals_kwh.shape[1])

    def cost(self, period: int | slice, load_kwh: Floats) -> Floats:
        total_kwh: Floats = load_kwh + self.offset_kwh[period]
        return total_kwh**2 if self.is_matching else total_kwh

    def window(self, start: int, periods: int, waiting_kwh: Floats) -> "Problem":
        """The periods from `start`, in the first of which `waiting_kwh` is all that waits."""
        span = slice(start, start + periods)
        return replace(
            self,
            arrivals_kwh=np.vstack([waiting_kwh, self.arrivals_kwh[span][1:]]),
            offset_kwh=self.offset_kwh[span],
            is_flushed=self.is_flushed and span.stop >= self.periods,
        )


@dataclass(frozen=True)
class Posting:
    levels: Ints  # from 1, for each period
    load_kwh: Floats  # of the jobs alone
    unserved_kwh: float  # still waiting after the last period
    objective: float  # the peak, or the sum of squared errors

    @property
    def mean_squared_error(self) -> float:
        """Eq. 3, where the objective is to match a supply."""
        return self.objective / len(self.levels)


def least_peak(
    arrivals_kwh: ArrayLike, *, ending: Ending = "free", base_kwh: ArrayLike = 0
) -> Problem:
    """Eq. 1. Each row of arrivals is a period's energy with 1, 2, ... periods to go.

    With the paper's "free" ending, jobs left waiting cost nothing. "flush" serves them at the end.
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
    """Eq. 3, as a sum of squared errors. The rest is as in `least_peak`."""
    problem = least_peak(arrivals_kwh, ending=ending, base_kwh=base_kwh)
    supply = numbers("supply_kwh", supply_kwh, (problem.periods,))
    return replace(problem, offset_kwh=problem.offset_kwh - supply, is_matching=True)


def left_waiting(waiting_kwh: Floats, level: int) -> Floats:
    """What a level leaves for the next period, by time to go along the first axis."""
    left_kwh = np.zeros_like(waiting_kwh)
    left_kwh[level - 1 : -1] = waiting_kwh[level:]
    return left_kwh


def post(problem: Problem, levels: ArrayLike) -> Posting:
    """Eq. 2: the loads that these levels bring about. One level stands for all periods."""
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
