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
    """Learns each deadline's energy per period from the levels posted and the totals metered.

    With `has_base`, a steady load that heeds no price is fitted too.
    """

    def __init__(self, levels: int, *, has_base: bool = False) -> None:
        self.rates_kwh, self.base_kwh = np.zeros(levels), 0.0
        self._has_base = has_base
        self._cohorts = np.eye(levels)  # by [time to go, deadline]: how many periods' arrivals wait
        pull = _PULL * np.hstack([np.eye(levels) - 1 / levels, np.zeros((levels, 1))])
        self._gram, self._moment = pull.T @ pull + 1e-6 * np.eye(levels + 1), np.zeros(levels + 1)

    @property
    def waiting_kwh(self) -> Floats:
        """What is expected to wait in the coming period, by time to go."""
        return self._cohorts @ self.rates_kwh

    def observe(self, level: int, total_kwh: float) -> None:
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
        """Algorithm 2 on the estimates. Of `goal`, only the objective is read, not the arrivals."""
        expected = replace(
            goal,
            arrivals_kwh=np.broadcast_to(self.rates_kwh, goal.arrivals_kwh.shape),
            offset_kwh=goal.offset_kwh + self.base_kwh,
        )
        if waiting_kwh is None:
            waiting_kwh = self.waiting_kwh
        return int(optimal_levels(expected.window(period, width, waiting_kwh))[0])


def estimate_rates(levels: ArrayLike, total_kwh: ArrayLike, longest_deadline: int) -> Floats:
    """The mean energy that arrives in a period with 1, 2, ... periods to go."""
    totals = series("total_kwh", total_kwh)
    longest = int(counts("longest_deadline", longest_deadline, (), least=1, most=1000))
    estimator = RateEstimator(longest)
    posted = counts("levels", levels, totals.shape, least=1, most=longest)
    for level, total in zip(posted, numbers("total_kwh", totals, least=0), strict=True):
        estimator.observe(level, total)
    return estimator.rates_kwh


def estimated_window(problem: Problem, width: int, *, sees_waiting: bool = False) -> Posting:
    """The sliding window on estimated rates, played against the problem's real arrivals.

    With `sees_waiting`, as in the paper, jobs are known once they have arrived.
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
