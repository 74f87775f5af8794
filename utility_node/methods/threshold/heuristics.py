"""Greedy, uniform and sliding-window prices (Almahmoud et al., section IV)."""

import numpy as np

from protocol.common.argument_checks import counts, numbers
from utility_node.methods.threshold.exact import check_size, optimal_levels
from utility_node.methods.threshold.problem import Posting, Problem, left_waiting, post


def uniform(problem: Problem, level: int) -> Posting:
    """Section IV-C: the same threshold in every period."""
    return post(problem, level)


def greedy(problem: Problem) -> Posting:
    """Algorithm 1: the best level for each period by itself. For the peak, that is always 1."""
    return sliding_window(problem, 1)


def sliding_window(problem: Problem, width: int) -> Posting:
    """Algorithm 2: solve `width` periods, post the first level, and move on.

    Only the window's periods are scored, and the last window is posted whole.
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
    width = min(int(counts("width", width, (), least=1)), problem.periods)
    check_size(problem.levels, width, solves=problem.periods - width + 1)
    return width


def uniform_ratio_bound(arrival_rate: float, periods: int) -> float:
    """Theorem IV.5: E[max] / E[min] of the periods' Poisson arrivals, which bounds uniform's ratio.

    It is under 2 only for large rates, and needs at least N periods or the flush ending.
    """
    from scipy.stats import poisson  # here, as the import takes a second

    rate = float(numbers("arrival_rate", arrival_rate, (), least=1e-9, most=1e6))
    periods = int(counts("periods", periods, (), least=1))
    more = poisson.sf(np.arange(rate + 40 * np.sqrt(rate) + 40), rate)
    with np.errstate(divide="ignore"):
        return float((1 - (1 - more) ** periods).sum() / (more**periods).sum())
