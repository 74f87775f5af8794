"""Prices when the homes' composition is unknown (Almahmoud et al., section VI-C, experiment 2).

Past levels say which periods' arrivals each total holds, so the expected total is linear in the
arrival rates. They are fitted by least squares, after Ohannessian et al.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import counts, numbers, series
from protocol.common.arrays import Floats
from utility_node.methods.threshold.exact import optimal_levels
from utility_node.methods.threshold.heuristics import checked_width
from utility_node.methods.threshold.problem import Posting, Problem, left_waiting, post

# A steady level shows only the rates' sum, so their differences are pulled towards zero.
_PULL = 0.5


class RateEstimator:
    """Estimates the arrival rates from the levels posted and the totals metered.

    The fit is non-negative least squares. `rates_kwh` holds the mean kWh that arrives in a period
    with 1, 2, ... periods to go, and `base_kwh` the steady load in kWh a period.

    Args:
        levels: The number of levels, which is also the longest deadline in periods.
        has_base: Whether to fit a steady load that heeds no price too.
    """

    def __init__(self, levels: int, *, has_base: bool = False) -> None:
        self.rates_kwh, self.base_kwh = np.zeros(levels), 0.0
        self._has_base = has_base
        self._cohorts = np.eye(levels)  # by [time to go, deadline]: how many periods' arrivals wait
        pull = _PULL * np.hstack([np.eye(levels) - 1 / levels, np.zeros((levels, 1))])
        self._gram, self._moment = pull.T @ pull + 1e-6 * np.eye(levels + 1), np.zeros(levels + 1)

    @property
    def waiting_kwh(self) -> Floats:
        """The energy that is expected to wait in the coming period, in kWh by periods to go."""
        return self._cohorts @ self.rates_kwh

    def observe(self, level: int, total_kwh: float) -> None:
        """Take in one period's outcome, and fit the rates again.

        Args:
            level: The level that was posted, from 1.
            total_kwh: The load that was metered, in kWh.
        """
        from scipy.optimize import nnls  # here, as the import costs 46 MB

        served = np.append(self._cohorts[:level].sum(axis=0), self._has_base)
        self._gram += np.outer(served, served)
        self._moment += total_kwh * served
        self._cohorts = left_waiting(self._cohorts, level) + np.eye(len(self._cohorts))
        root = np.linalg.cholesky(self._gram)
        fitted = nnls(root.T, np.linalg.solve(root, self._moment))[0]
        self.rates_kwh, self.base_kwh = fitted[:-1], float(fitted[-1])

    def next_level(
        self, goal: Problem, period: int, width: int, waiting_kwh: Floats | None = None
    ) -> int:
        """Return the level to post now, from 1, by Algorithm 2 on the estimated rates.

        Args:
            goal: The problem whose objective is pursued. Its arrivals are not read.
            period: The period, counted from 0.
            width: How many periods the sliding window looks at.
            waiting_kwh: The energy that waits now, in kWh by periods to go; by default, the
                estimate.
        """
        expected = replace(
            goal,
            arrivals_kwh=np.broadcast_to(self.rates_kwh, goal.arrivals_kwh.shape),
            offset_kwh=goal.offset_kwh + self.base_kwh,
        )
        if waiting_kwh is None:
            waiting_kwh = self.waiting_kwh
        return int(optimal_levels(expected.window(period, width, waiting_kwh))[0])


def estimate_rates(levels: ArrayLike, total_kwh: ArrayLike, longest_deadline: int) -> Floats:
    """Return the mean kWh that arrives in a period with 1, 2, ... periods to go.

    Args:
        levels: The level that was posted in each past period, from 1.
        total_kwh: The load that was metered in each of them, in kWh.
        longest_deadline: The most periods that a job can have to go.
    """
    totals = series("total_kwh", total_kwh)
    longest = int(counts("longest_deadline", longest_deadline, (), least=1, most=1000))
    estimator = RateEstimator(longest)
    posted = counts("levels", levels, totals.shape, least=1, most=longest)
    for level, total in zip(posted, numbers("total_kwh", totals, least=0), strict=True):
        estimator.observe(level, total)
    return estimator.rates_kwh


def estimated_window(problem: Problem, width: int, *, sees_waiting: bool = False) -> Posting:
    """Return what the sliding window posts when it must estimate the arrival rates as it goes.

    Args:
        problem: The objective, and the real arrivals that the levels are played against.
        width: How many periods the sliding window looks at.
        sees_waiting: Whether jobs are known once they have arrived, as in the paper.
    """
    width, estimator = checked_width(problem, width), RateEstimator(problem.levels)
    levels, left_kwh = [], np.zeros(problem.levels)
    for period, arriving_kwh in enumerate(problem.arrivals_kwh):
        waiting_kwh = left_kwh + arriving_kwh
        level = estimator.next_level(problem, period, width, waiting_kwh if sees_waiting else None)
        estimator.observe(level, waiting_kwh[:level].sum())
        levels.append(level)
        left_kwh = left_waiting(waiting_kwh, level)
    return post(problem, levels)
