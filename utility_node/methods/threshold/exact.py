"""The optimal levels (Almahmoud et al., section V), with 2^(N-1) states in place of N^(N-1).

A state holds, for each time to go, the number of past periods whose arrivals still wait.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from protocol.common.argument_checks import refuse_above
from protocol.common.arrays import Floats, Ints
from utility_node.methods.threshold.problem import Posting, Problem, post

MAX_LEVELS = 96
MAX_CHOICES_IN_A_PERIOD = 1_200_000  # states * levels: N = 17
MAX_CHOICES = 200_000_000
_TIE = 1e-12  # relative; rounding must not break a tie


@dataclass(frozen=True)
class _Layer:
    """The states that a period can start in."""

    ages: Ints  # by [state, time to go - 1]
    following: Ints  # by [state, level - 1]: a state of the next period


def exact(problem: Problem) -> Posting:
    """Return the posting with the least peak or squared error, by dynamic programming.

    Of several optima, it is the one with the smallest levels, the earliest first. Every period's
    squared error counts in full, because the mean that section V-B puts on the first edge can pick
    a worse path.

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
    """
    check_size(problem.levels, problem.periods)
    return post(problem, optimal_levels(problem))


def check_size(levels: int, periods: int, solves: int = 1) -> None:
    """Raise InputError if an exact solve would take too much time or memory.

    Args:
        levels: The number of levels, N.
        periods: The number of periods in one solve.
        solves: How many such solves are to be made.
    """
    remedy = "use shorter deadlines, fewer periods or a narrower sliding window"
    refuse_above(MAX_LEVELS, levels, "levels", remedy)
    choices = levels * min(levels ** min(periods - 1, levels), 2 ** (levels - 1))
    refuse_above(MAX_CHOICES_IN_A_PERIOD, choices, "states × levels in a period", remedy)
    refuse_above(MAX_CHOICES, choices * periods * solves, "periods × states × levels", remedy)


def optimal_levels(problem: Problem) -> Ints:
    """Return the optimal level of each period, from 1. Unlike `exact`, it does not check the size.

    Args:
        problem: The arrivals and the objective, from `least_peak` or `match_supply`.
    """
    combine = np.add if problem.is_matching else np.maximum
    nothing = 0.0 if problem.is_matching else -np.inf
    waiting_kwh, last = _waiting_by_age(problem.arrivals_kwh), problem.periods - 1
    times_to_go = np.arange(problem.levels)

    def costs(period: int, ages: Ints) -> Floats:
        load_kwh = waiting_kwh[period][ages, times_to_go].cumsum(axis=-1)
        by_level = problem.cost(period, load_kwh)
        if period == last and problem.is_flushed:
            by_level[..., :-1] = np.inf
        return by_level

    layers = [_layer(problem.levels, min(period, problem.levels - 1)) for period in range(last)]
    last_ages = _ages(problem.levels, min(last, problem.levels - 1))
    to_go = [costs(last, last_ages).min(axis=1)]
    for period, layer in reversed(list(enumerate(layers))):
        to_go.append(combine(costs(period, layer.ages), to_go[-1][layer.following]).min(axis=1))
    to_go.reverse()

    allowed = to_go[0][0] + _TIE * abs(to_go[0][0])
    levels, state, so_far = [], 0, nothing
    for period, layer in enumerate(layers):
        reached = combine(so_far, costs(period, layer.ages[state]))
        levels.append(_first(combine(reached, to_go[period + 1][layer.following[state]]), allowed))
        state, so_far = layer.following[state, levels[-1]], reached[levels[-1]]
    levels.append(_first(combine(so_far, costs(last, last_ages[state])), allowed))
    return np.array([level + 1 for level in levels])


def _first(totals: Floats, allowed: float) -> int:
    return int(np.argmax(totals <= max(allowed, totals.min())))


def _waiting_by_age(arrivals_kwh: Floats) -> Floats:
    """By [period, age, time to go - 1]: the energy that arrived at most `age` periods ago."""
    periods, levels = arrivals_kwh.shape
    aged_kwh = np.zeros((periods, min(periods, levels), levels))
    for age in range(aged_kwh.shape[1]):
        aged_kwh[age:, age, : levels - age] = arrivals_kwh[: periods - age, age:]
    return aged_kwh.cumsum(axis=1)


def _ages(levels: int, period: int) -> Ints:
    return _step(levels, period - 1)[1] if period else np.zeros((1, levels), dtype=np.int64)


def _layer(levels: int, period: int) -> _Layer:
    return _Layer(_ages(levels, period), _step(levels, period)[0])


@lru_cache(maxsize=32)
def _step(levels: int, period: int) -> tuple[Ints, Ints]:
    """Where each state and level leads, and the next period's states.

    From period N - 1 on these are all 2^(N-1), in the same order each time.
    """
    ages = _ages(levels, period)
    older = np.zeros(ages.shape, dtype=np.int8)
    older[:, :-1] = ages[:, 1:] + 1
    survives = np.arange(levels) >= np.arange(levels)[:, None]  # by [level - 1, next time to go]
    reached = (older[:, None, :] * survives).reshape(-1, levels)
    _, first, following = np.unique(
        reached.view(f"V{levels}").ravel(), return_index=True, return_inverse=True
    )
    return following.reshape(ages.shape), reached[first].astype(np.int64)
