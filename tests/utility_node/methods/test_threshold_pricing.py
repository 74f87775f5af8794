"""Almahmoud et al., against reference values, brute force and an integer model."""

import itertools

import numpy as np
import pulp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from gridparley.studies.threshold import METHODS, draw_arrivals, problems
from home_node.methods.threshold_policy import serving_periods
from protocol.common.errors import InputError
from utility_node.methods.threshold import exact as exact_module
from utility_node.methods.threshold.estimation import estimate_rates, estimated_window
from utility_node.methods.threshold.exact import exact
from utility_node.methods.threshold.heuristics import (
    greedy,
    sliding_window,
    uniform,
    uniform_ratio_bound,
)
from utility_node.methods.threshold.problem import least_peak, match_supply, post

TINY = [(1, 2, 3), (0, 4, 1), (3, 0, 2), (2, 1, 0), (1, 0, 3)]
SUPPLY = (3, 5, 4, 6, 2)


def loads_job_by_job(arrivals, levels):
    loads = np.zeros(len(levels))
    for (arrival, column), energy in np.ndenumerate(arrivals[: len(levels)]):
        for period in range(arrival, len(levels)):
            if column + 1 - (period - arrival) <= levels[period]:
                loads[period] += energy
                break
    return loads


def best_after(fixed, count, arrivals, supply, ending):
    """The first of the best `count` further levels, scored on their own periods."""

    def score(levels):
        loads = loads_job_by_job(arrivals, [*fixed, *levels])[len(fixed) :]
        return (
            loads.max() if supply is None else ((loads - supply[len(fixed) :][:count]) ** 2).sum()
        )

    most = arrivals.shape[1]
    must_flush = ending == "flush" and len(fixed) + count == len(arrivals)
    every = itertools.product(range(1, most + 1), repeat=count)
    return list(min((each for each in every if each[-1] == most or not must_flush), key=score))


@st.composite
def instances(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    periods, levels = draw(st.sampled_from([(1, 2), (5, 1), (6, 2), (5, 3), (4, 4), (3, 5)]))
    arrivals, ending = (
        rng.integers(0, 4, (periods, levels)),
        draw(st.sampled_from(["free", "flush"])),
    )
    if draw(st.booleans()):
        return least_peak(arrivals, ending=ending), (arrivals, None, ending)
    supply = rng.integers(0, 9, periods)
    return match_supply(arrivals, supply, ending=ending), (arrivals, supply, ending)


def test_the_tiny_instance():
    peak = least_peak(TINY)
    loads = [uniform(peak, level).load_kwh.tolist() for level in (1, 2, 3)]
    assert loads == [[1, 2, 10, 3, 4], [3, 7, 4, 5, 1], [6, 5, 5, 3, 4]]
    assert uniform(peak, 1).unserved_kwh == 3
    assert exact(peak).objective == exact(least_peak(TINY, ending="flush")).objective == 6
    assert [sliding_window(peak, width).objective for width in (1, 2, 3)] == [10, 9, 6]
    assert greedy(peak).load_kwh.tolist() == loads[0]
    matched = exact(match_supply(TINY, SUPPLY))
    assert (matched.objective, matched.mean_squared_error) == (6, 1.2)
    assert matched.levels.tolist() == [2, 2, 1, 2, 1]
    flushed = exact(match_supply(TINY, SUPPLY, ending="flush"))
    assert (flushed.objective, flushed.unserved_kwh) == (9, 0)


def test_the_lower_bound_of_lemma_4_needs_the_flush_ending_on_a_short_horizon():
    assert exact(least_peak([[1, 1]])).objective == 1
    assert exact(least_peak([[1, 1]], ending="flush")).objective == 2


def test_theorem_5_is_under_2_only_for_large_rates():
    ratios = [uniform_ratio_bound(rate, 100) for rate in (10, 20, 50, 60, 100)]
    assert ratios == approx([6.031, 3.279, 2.065, 1.933, 1.660], abs=0.0005)


def test_there_are_two_to_the_n_minus_one_states():
    assert [len(exact_module._ages(n, n - 1)) for n in (3, 6, 9, 12)] == [4, 32, 256, 2048]


@given(instances())
def test_exact_gives_the_first_optimum_of_brute_force(instance):
    problem, plain = instance
    posting = exact(problem)
    assert posting.levels.tolist() == best_after([], problem.periods, *plain)
    assert posting.load_kwh == approx(loads_job_by_job(plain[0], posting.levels))


@given(instances(), st.integers(1, 3))
def test_the_window_is_that_of_brute_force(instance, width):
    problem, plain = instance
    width, levels = min(width, problem.periods), []
    for start in range(problem.periods - width + 1):
        levels = levels[:start] + best_after(levels[:start], width, *plain)
    assert sliding_window(problem, width).levels.tolist() == levels


@pytest.mark.parametrize("seed", range(4))
def test_the_least_peak_is_that_of_an_integer_model(seed):
    rng = np.random.default_rng(seed)
    arrivals, base = rng.uniform(0, 3, (12, 5)) * (rng.random((12, 5)) < 0.6), rng.random(12)
    model = pulp.LpProblem("least_peak", pulp.LpMinimize)
    peak = model.add_variable("peak", 0)
    model += peak
    reaches = {}  # whether period k's level is at least t
    for k, t in itertools.product(range(12), range(1, 6)):
        is_forced = t == 1 or (k == 11 and seed % 2)
        reaches[k, t] = model.add_variable(f"r_{k}_{t}", 0, 1, pulp.LpInteger)
        model += reaches[k, t] >= 1 if is_forced else reaches[k, t] <= reaches[k, t - 1]
    loads = [[] for _ in range(12)]
    for (arrival, column), energy in np.ndenumerate(arrivals):
        served = []
        for k in range(arrival, min(arrival + column + 1, 12)):
            served.append(model.add_variable(f"x_{arrival}_{column}_{k}", 0))
            accepts = reaches[k, column + 1 - (k - arrival)]
            model += served[-1] <= accepts
            model += accepts <= pulp.lpSum(served)
            loads[k].append(float(energy) * served[-1])
        model += pulp.lpSum(served) <= 1
    for terms, other in zip(loads, base, strict=True):
        model += pulp.lpSum(terms) + float(other) <= peak
    model.solve(pulp.HiGHS(msg=False, gapRel=0))
    problem = least_peak(arrivals, ending=("free", "flush")[seed % 2], base_kwh=base)
    assert exact(problem).objective == approx(peak.value(), abs=1e-5)


@pytest.mark.parametrize(
    ("periods", "peak", "matching"),
    [
        (24, [1.33, 1.29, 1.28, 1.09, 1.00], [1.57, 1.10, 1.01]),
        (100, [1.27, 1.28, 1.26, 1.04, 1.00], [1.28, 1.04, 1.00]),
    ],
)
def test_mean_ratios_to_the_optimum(periods, peak, matching):
    rng = np.random.default_rng(0)
    drawn = [problems(draw_arrivals(rng, periods)) for _ in range(150)]

    def mean(goal, *names):
        cases = [each[goal] for each in drawn[: 30 if "window 6" in names else None]]
        costs = [[METHODS[name](case).objective for name in names] for case in cases]
        return np.mean(np.divide(costs, [[exact(case).objective] for case in cases]), axis=0)

    windows = ("window 3", "window 6")
    assert mean("peak", "greedy", "uniform τ2", "uniform τ3") == approx(peak[:3], abs=0.1)
    assert mean("peak", *windows) == approx(peak[3:], abs=0.1)
    assert mean("matching", "greedy") == approx(matching[:1], abs=0.2)
    assert mean("matching", *windows) == approx(matching[1:], abs=0.1)


def test_rates_are_found_from_levels_and_totals_alone():
    rng, rates = np.random.default_rng(0), [6, 1, 3]
    levels = rng.integers(1, 4, 1500)
    totals = loads_job_by_job(rng.poisson(rates, (1500, 3)), levels)
    assert estimate_rates(levels, totals, 3) == approx(rates, abs=0.3)


def test_blind_prices_follow_a_supply_better_than_any_one_price_and_never_peek():
    arrivals = np.random.default_rng(0).poisson([10, 20, 30], (60, 3))
    supply = np.resize([30, 30, 120], 60)
    problem = match_supply(arrivals, supply)
    blind = estimated_window(problem, 3)
    assert blind.objective < 0.3 * min(uniform(problem, level).objective for level in (1, 2, 3))
    arrivals[30:] = 0
    changed = estimated_window(match_supply(arrivals, supply), 3)
    assert changed.levels[:31].tolist() == blind.levels[:31].tolist()


@given(instances())
def test_a_home_serves_each_job_when_the_utility_expects(instance):
    problem, (arrivals, *_) = instance
    posting, thresholds = exact(problem), np.linspace(2, 1, problem.levels)
    arrival, column = np.nonzero(arrivals)
    served = serving_periods(thresholds[posting.levels - 1], thresholds, arrival, column + 1)
    loads = np.bincount(served, arrivals[arrival, column], problem.periods + 1)
    assert loads == approx([*posting.load_kwh, posting.unserved_kwh])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact(least_peak(np.ones((24, 18)))), "the limit is 1,200,000"),
        (lambda: exact(least_peak(np.ones((2000, 15)))), "the limit is 200,000,000"),
        (lambda: sliding_window(least_peak(np.ones((24, 40))), 9), "narrower sliding window"),
        (lambda: least_peak([1, 2]), "a row for each period"),
        (lambda: least_peak([[-1]]), "at least 0"),
        (lambda: least_peak(TINY, ending="open"), "'free' or 'flush'"),
        (lambda: match_supply(TINY, [1, 2]), "supply_kwh has shape"),
        (lambda: post(least_peak(TINY), 4), "at most 3"),
    ],
)
def test_bad_input_and_size_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
