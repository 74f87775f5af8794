"""Liang's chapter 4, against a plain recursion written straight from the equations."""

import functools
import itertools
import math

import numpy as np
import pytest
from pytest import approx

from home_node.methods.deadlines.appliance import DeadlineAppliance, best_response, expected_load
from home_node.methods.deadlines.joint_induction import backward_induction, rolling_induction
from home_node.methods.deadlines.joint_policy import JointPolicy, evaluate, no_control
from home_node.methods.deadlines.q_learning import q_learning
from protocol.common.errors import InputError
from protocol.load_price import LoadPrice


def appliance(**changes):
    settings = {
        "energy_kwh": 1,
        "arrival_chance": [0.5] * 4,
        "delay_chance": [0.5, 0.5],
        "deferral_cost": 0.5,
        "lost_arrival_cost": 1,
    }
    return DeadlineAppliance(**settings | changes)


PAIR = [appliance(), appliance(energy_kwh=2, arrival_chance=[0.25] * 4, lost_arrival_cost=2)]
TARIFF = LoadPrice([2, 0, 1], [2, 1, 1])


def random_data(rng, count, periods):
    return [
        {
            "energy_kwh": rng.uniform(0.5, 2),
            "arrival_chance": rng.random(periods + 1).round(1),
            "delay_chance": rng.dirichlet(np.ones(rng.integers(1, 4)), periods + 1),
            "deferral_cost": rng.random(periods),
            "lost_arrival_cost": rng.random(periods + 1),
        }
        for _ in range(count)
    ]


def brute_force(data, base, slope, exponent):
    def following(a, t, left, runs):
        if left and not runs:
            return [(left - 1, 1)]
        arrives = a["arrival_chance"][t + 1]
        return [(0, 1 - arrives), *enumerate(arrives * a["delay_chance"][t + 1], start=1)]

    def cost(t, state, runs):
        each = list(zip(data, state, runs, strict=True))
        z = sum(a["energy_kwh"] for a, _, x in each if x)
        total = z * (slope[t] * z**exponent + base[t]) + sum(
            a["deferral_cost"][t] + a["lost_arrival_cost"][t + 1] * a["arrival_chance"][t + 1]
            for a, left, x in each
            if left and not x
        )
        for outcome in itertools.product(*(following(a, t, left, x) for a, left, x in each)):
            states, chances = zip(*outcome, strict=True)
            total += math.prod(chances) * value(t + 1, states)
        return total

    @functools.cache
    def value(t, state):
        if t == len(base):
            return 0
        options = [[0] if left == 0 else [1] if left == 1 else [0, 1] for left in state]
        return min(cost(t, state, runs) for runs in itertools.product(*options))

    return value


def test_the_worked_pair():
    policy, value = backward_induction(PAIR, TARIFF)
    assert value[2, 2] == approx(405 / 32)
    assert policy.decide(0, (2, 2)).tolist() == [True, False]
    assert evaluate(policy, PAIR, TARIFF, (2, 2)).disutility == approx(405 / 32)
    uncontrolled = evaluate(no_control(PAIR, 3), PAIR, TARIFF, (2, 2))
    assert (uncontrolled.bill, uncontrolled.discomfort) == approx((29, 0))
    assert uncontrolled.load_kwh == approx([3, 1, 1])


@pytest.mark.parametrize("seed", range(24))
def test_induction_and_evaluation_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, 5))
    data = random_data(rng, 1 + seed % 3, periods)
    prices = rng.uniform(-1, 3, periods), rng.random(periods), 1 + seed % 2
    appliances, tariff = [DeadlineAppliance(**a) for a in data], LoadPrice(*prices)
    policy, value = backward_induction(appliances, tariff)
    expected = brute_force(data, *prices)
    assert value.ravel() == approx([expected(0, state) for state in np.ndindex(value.shape)])
    start = tuple(rng.integers(value.shape).tolist())
    assert evaluate(policy, appliances, tariff, start).disutility == approx(expected(0, start))
    assert (rolling_induction(appliances, tariff, periods).runs == policy.runs).all()


@pytest.mark.parametrize("seed", range(12))
def test_one_appliance_alone_solves_the_joint_problem_at_fixed_prices(seed):
    rng = np.random.default_rng(seed)
    (data,), prices = random_data(rng, 1, 5), rng.uniform(-1, 4, 5)
    alone, tariff = DeadlineAppliance(**data), LoadPrice(prices, 0)
    expected = brute_force([data], prices, np.zeros(5), 1)
    for period in range(5):
        _, value = best_response(alone, prices[period:], period)
        assert value == approx([expected(period, (left,)) for left in range(len(value))])
    runs, _ = best_response(alone, prices)
    for left in range(alone.max_delay + 1):
        exact = evaluate(JointPolicy(runs[..., None]), [alone], tariff, [left])
        assert expected_load(alone, runs, np.array(left)) == approx(exact.load_kwh)


def test_a_tie_runs():
    tied = appliance(arrival_chance=[0, 0, 0], deferral_cost=0.7)
    assert best_response(tied, np.array([0.8, 0.1]))[0][0, 2]
    assert backward_induction([tied], LoadPrice([0.8, 0.1], 0))[0].decide(0, [2])[0]


@pytest.mark.parametrize("seed", range(4))
def test_q_learning_approaches_the_optimum(seed):
    rng = np.random.default_rng(seed)
    appliances = [DeadlineAppliance(**a) for a in random_data(rng, 2, 4)]
    tariff = LoadPrice(rng.uniform(0, 4, 4), rng.random(4))
    start = tuple(a.max_delay for a in appliances)
    arrivals = np.stack([a.draw_arrivals(10_000, rng) for a in appliances], axis=2)
    learnt = evaluate(
        q_learning(appliances, tariff, start, arrivals, rng), appliances, tariff, start
    )
    assert learnt.disutility == approx(backward_induction(appliances, tariff)[1][start], rel=0.01)


def learn(appliances, arrivals):
    return q_learning(appliances, TARIFF, 0, arrivals, np.random.default_rng(0))


def test_q_learning_keeps_deadlines_in_states_it_never_saw():
    policy = learn(PAIR, np.zeros((1, 3, 2)))
    assert policy.decide(1, (1, 1)).all() and not policy.decide(1, (0, 0)).any()


LONG = appliance(delay_chance=[0.25] * 4)
IDLE = JointPolicy(np.zeros((3, 3, 3, 2), dtype=bool))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: backward_induction([LONG] * 9, TARIFF), "limit is 200,000,000"),
        (lambda: backward_induction([LONG] * 500, TARIFF), "limit is 100,000,000"),
        (lambda: learn([LONG] * 7, np.zeros((1, 3, 7))), "limit is 10,000,000"),
        (lambda: learn(PAIR, np.zeros((1, 2, 2))), r"give \(days, 3, 2\)"),
        (lambda: learn(PAIR, np.full((1, 3, 2), 3)), "longer than"),
        (lambda: backward_induction([], TARIFF), "no appliances"),
        (lambda: backward_induction(PAIR, LoadPrice([1] * 4, 0)), "5 arrival chances"),
        (lambda: best_response(LONG, np.ones(3), 1), "5 arrival chances"),
        (lambda: appliance(delay_chance=[0.5, 0.4]), "add up to 1"),
        (lambda: appliance(arrival_chance=[2, 0]), "at most 1"),
        (lambda: no_control(PAIR, 3).decide(0, (3, 0)), r"delays \[2, 2\]"),
        (lambda: evaluate(IDLE, PAIR, TARIFF, (1, 1)), "misses a deadline"),
        (lambda: evaluate(IDLE, [LONG], TARIFF, [1]), "other appliances"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
