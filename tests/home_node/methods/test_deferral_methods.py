"""Liang's chapter 2: the all-or-nothing policy, its frontier, the robust LP and the bounds."""

import itertools
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from home_node.methods.deferral import all_or_nothing as aon
from home_node.methods.deferral.disutility_bounds import (
    best_case_normal,
    best_case_observed,
    mean_disutility,
    worst_case,
)
from home_node.methods.deferral.robust_schedule import robust_schedule
from protocol.common.errors import InputError

PRICE, DEMAND, WAIT = (3, 5, 2, 4), (1, 2, 1, 1), 0.5
SPREAD = (1, 1, 2, 1)

# Small whole numbers make ties, free waits and empty periods common.
days = st.lists(
    st.tuples(st.integers(-3, 6), st.integers(0, 3), st.integers(0, 3), st.integers(0, 3)),
    min_size=1,
    max_size=5,
).map(lambda rows: np.array(rows, dtype=float).T * [[0.1], [1], [0.05], [0.1]])


def every_outcome(price, demand, rate):
    """The bill and discomfort of each way to give every arrival a period."""
    n = len(price)
    return np.array(
        [
            (demand @ price[list(at)], demand @ [rate[i:j].sum() for i, j in enumerate(at)])
            for at in itertools.product(*(range(i, n) for i in range(n)))
        ]
    )


def test_the_worked_day():
    assert aon.unit_disutility(PRICE, WAIT) == approx([3, 2.5, 2, 4])
    plan = aon.schedule(PRICE, DEMAND, WAIT)
    assert (plan.disutility, plan.bill) == approx((14, 13))
    assert plan.usage_kwh == approx([1, 0, 3, 1])  # the first period is a tie, and serves
    assert [aon.decide(period, 7, PRICE, WAIT) for period in range(4)] == [7, 0, 7, 7]


def test_a_tie_serves_despite_rounding():
    assert aon.serving_periods([0.8, 0.1], 0.7).all()  # 0.1 + 0.7 < 0.8 in floating point


@settings(max_examples=60)
@given(days)
def test_the_policy_and_the_frontier_agree_with_brute_force(day):
    price, demand, rate, _ = day
    outcomes = every_outcome(price, demand, rate)
    assert aon.schedule(price, demand, rate).disutility == approx(outcomes.sum(axis=1).min())

    corners = aon.frontier(price, demand, rate)
    points = np.array([(c.schedule.bill, c.schedule.discomfort) for c in corners])
    assert (np.diff(points[:, 0]) > 0).all() and (np.diff(points[:, 1]) < 0).all()
    assert points[-1, 1] == 0
    weights = [corner.least_weight for corner in corners]
    assert weights[0] == 0
    for point, low, high in zip(points, weights, [*weights[1:], 1e3], strict=True):
        assert high > low + 1e-6
        for weight in (low, high):
            assert point @ (1, weight) == approx((outcomes @ (1, weight)).min())


@pytest.mark.parametrize(("budget", "value"), [(0, 14), (1, 20), (2, 21), (4, 22), (9, 22)])
def test_the_worked_robust_values(budget, value):
    plan = robust_schedule(PRICE, DEMAND, WAIT, SPREAD, budget)
    assert plan.worst_disutility == approx(value)
    assert plan.usage_kwh.sum() == approx(5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_robust_value_does_not_depend_on_units(unit):
    price, spread = np.multiply(PRICE, unit), np.multiply(SPREAD, unit)
    plan = robust_schedule(price, np.divide(DEMAND, unit), WAIT * unit, spread, 1)
    assert plan.worst_disutility == approx(20)


@settings(max_examples=30)
@given(days, st.sampled_from([0, 0.4, 1, 1.5, 2, 5]))
def test_the_robust_lp_agrees_with_listing_every_worst_price(day, budget):
    price, demand, rate, spread = day
    n = len(price)
    shares = np.clip(budget - np.arange(n), 0, 1)
    prices = price + spread * np.array(sorted(set(itertools.permutations(shares))))
    so_far = np.tri(n)
    listed = linprog(  # the variables are the usage and the worst bill
        [*(-rate @ so_far), 1],
        A_ub=np.block([[prices, -np.ones((len(prices), 1))], [so_far, np.zeros((n, 1))]]),
        b_ub=[*np.zeros(len(prices)), *so_far @ demand],
        A_eq=[[1] * n + [0]],
        b_eq=[demand.sum()],
        bounds=[(0, None)] * n + [(None, None)],
    )
    plan = robust_schedule(price, demand, rate, spread, budget)
    assert plan.worst_disutility == approx(listed.fun + rate @ so_far @ demand, abs=1e-7)
    assert plan.backlog_kwh == approx(so_far @ (demand - plan.usage_kwh), abs=1e-7)


def test_a_robust_plan_is_followed_and_clears_unforeseen_demand():
    plan = robust_schedule(PRICE, DEMAND, WAIT, SPREAD, 1)
    waiting = plan.usage_kwh + plan.backlog_kwh
    assert [plan.decide(*now) for now in enumerate(waiting)] == approx(plan.usage_kwh)
    assert plan.decide(3, 9) == approx(9)
    assert plan.decide(1, 0) == 0


def test_the_worked_bounds():
    assert best_case_normal(PRICE, 1, DEMAND, WAIT) == approx(12.81441, abs=5e-6)
    assert best_case_normal(PRICE, 0, DEMAND, WAIT) == approx(14)
    assert worst_case(PRICE, DEMAND, WAIT) == approx(14)


@settings(max_examples=25)
@given(days)
def test_the_normal_best_case_is_the_limit_of_its_quantiles(day):
    price, demand, rate, deviation = day
    scores = [NormalDist().inv_cdf((k + 0.5) / 2000) for k in range(2000)]
    observed = best_case_observed(price + np.outer(scores, deviation), demand, rate)
    assert best_case_normal(price, deviation, demand, rate) == approx(observed, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_for_every_pairing_of_prices_and_the_best_is_reached(seed):
    rng = np.random.default_rng(seed)
    columns, demand, rate = rng.normal(1, 1, (3, 3)), rng.random(3), 0.3 * rng.random(3)
    means = [
        mean_disutility(np.column_stack([columns[0], *rest]), demand, rate)
        for rest in itertools.product(*map(itertools.permutations, columns[1:]))
    ]
    assert best_case_observed(columns.T, demand, rate) == approx(min(means))
    assert max(means) <= worst_case(columns.mean(axis=1), demand, rate) + 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aon.schedule([], [], 0), "price_per_kwh"),
        (lambda: aon.schedule(PRICE, [1, 2], 0), r"demand_kwh has shape \(2,\)"),
        (lambda: aon.schedule(PRICE, -1, 0), "at least 0"),
        (lambda: aon.schedule([1, np.nan], 1, 0), "NaN"),
        (lambda: aon.frontier(["dear"], 1, 0), "must be numbers"),
        (lambda: aon.decide(4, 1, PRICE, WAIT), "no period 4"),
        (lambda: robust_schedule(PRICE, DEMAND, WAIT, SPREAD, -1), "budget"),
        (lambda: robust_schedule(np.ones(10_001), 1, 0, 1, 1), "limit is 10,000"),
        (lambda: best_case_observed(PRICE, DEMAND, WAIT), "one row for each day"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
