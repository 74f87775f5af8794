"""Greedy, uniform and sliding-window prices (Almahmoud et al., section IV)."""

import numpy as np

from protocol.common.argument_checks import counts, numbers
from utility_node.methods.threshold.exact import check_size, optimal_levels
from utility_node.methods.threshold.problem import Posting, Problem, left_waiting, post


def uniform(problem: Problem, level: int) -> Posting:
    """Return the posting with the same threshold in every period (section IV-C).

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
        level: The level to post, from 1.
    """
    return post(problem, level)


def greedy(problem: Problem) -> Posting:
    """Return the posting with the best level for each period by itself (Algorithm 1).

    If the objective is the peak, that level is always 1.

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
    """
    return sliding_window(problem, 1)


def sliding_window(problem: Problem, width: int) -> Posting:
    """Return the posting of a receding horizon (Algorithm 2).

    It solves one window, posts the first level and moves on by a period. Only the window's periods
    are scored, and the last window is posted whole.

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
        width: How many periods the sliding window looks at.
    """
    width = checked_width(problem, width)
    levels: list[int] = []
    left_kwh = np.zeros(problem.levels)
    for start in range(problem.periods - width + 1):
        waiting_kwh = left_kwh + problem.arrivals_kwh[start]
        levels[start:] = optimal_levels(problem.window(start, width, waiting_kwh)).tolist()
        left_kwh = left_waiting(waiting_kwh, levels[start])
    return post(problem, levels)


def checked_width(problem: Problem, width: int) -> int:
    """Return a window's width in periods, cut to the problem's length.

    Raises InputError if the width is under 1, or if the windows are too large to solve.

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
        width: How many periods the sliding window looks at.
    """
    width = min(int(counts("width", width, (), least=1)), problem.periods)
    check_size(problem.levels, width, solves=problem.periods - width + 1)
    return width


def uniform_ratio_bound(arrival_rate: float, periods: int) -> float:
    """Return Theorem IV.5's bound on the ratio of a uniform price's peak to the optimal peak.

    The bound is E[max] / E[min] of the periods' Poisson arrivals. It is under 2 only for large
    rates, and it needs at least N periods or the flush ending.

    Args:
        arrival_rate: The mean number of jobs that arrive in a period.
        periods: The number of periods.
    """
    from scipy.stats import poisson  # here, as the import takes a second

    rate = float(numbers("arrival_rate", arrival_rate, (), least=1e-9, most=1e6))
    periods = int(counts("periods", periods, (), least=1))
    more = poisson.sf(np.arange(rate + 40 * np.sqrt(rate) + 40), rate)
    with np.errstate(divide="ignore"):
        return float((1 - (1 - more) ** periods).sum() / (more**periods).sum())
