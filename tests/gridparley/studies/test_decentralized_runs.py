"""The heuristic's two halves together, and exact values for Liang's six runs."""

import numpy as np
import pytest
from pytest import approx

from gridparley.studies.setups.decentralized_runs import RUNS, START, Heuristic, learnt_policy
from home_node.methods.deadlines.bid import bid
from home_node.methods.deadlines.joint_induction import backward_induction, rolling_induction
from home_node.methods.deadlines.joint_policy import evaluate, no_control
from protocol.common.errors import InputError
from protocol.load_price import LoadPrice
from protocol.price_belief import UpdateRule
from utility_node.methods.expected_load_pricing import open_period, revise

pytestmark = pytest.mark.slow

# Optimal, its bill, rolling look-ahead, no control, heuristic.
REFERENCE = [
    (16.831, 14.823, 17.348, 32.130, 16.964),
    (41.386, 39.107, 43.061, 80.490, 41.713),
    (51.610, 41.223, 52.422, 80.490, 51.773),
    (55.443, 41.605, 55.975, 80.490, 55.489),
    (66.938, 55.513, 68.089, 144.742, 67.323),
    (72.227, 60.211, 73.316, 144.742, 74.140),
]


def cost(run, policy):
    return evaluate(policy, run.appliances(), run.tariff(), START)


@pytest.mark.parametrize(("run", "expected"), list(zip(RUNS, REFERENCE, strict=True)))
def test_the_six_runs(run, expected):
    appliances, tariff = run.appliances(), run.tariff()
    optimal = cost(run, backward_induction(appliances, tariff)[0])
    rolling = cost(run, rolling_induction(run.appliances(15), run.tariff(15), 8)).disutility
    uncontrolled = cost(run, no_control(appliances, 8)).disutility
    heuristic = cost(run, Heuristic().policy(appliances, tariff)).disutility
    found = (optimal.disutility, optimal.bill, rolling, uncontrolled, heuristic)
    assert found == approx(expected, abs=0.001)
    assert heuristic <= 1.05 * optimal.disutility
    learnt = cost(run, learnt_policy(run, np.random.default_rng(0)))
    assert learnt.disutility <= 1.07 * optimal.disutility


@pytest.mark.parametrize("rule", UpdateRule)
def test_every_rule_comes_near_the_optimum_in_a_few_iterations(rule):
    run = RUNS[5]
    policy = Heuristic(rule, iterations=10).policy(run.appliances(), run.tariff())
    assert cost(run, policy).disutility <= 1.05 * REFERENCE[5][0]


@pytest.mark.parametrize("own_load_price", [True, False])
def test_one_negotiation_decides_as_the_table_of_all_states_does(own_load_price):
    appliances, tariff = RUNS[2].appliances(), RUNS[2].tariff()
    heuristic = Heuristic(own_load_price=own_load_price, iterations=4)
    table = heuristic.policy(appliances, tariff)
    for period, state in enumerate(np.random.default_rng(0).integers(0, 5, (8, 3))):
        bids = heuristic.negotiate(appliances, tariff, period, state)
        assert [last.runs_now for last in bids] == table.decide(period, state).tolist()


@pytest.mark.parametrize(
    ("rule", "prices"),
    [("4.7", [5, 11, 23 / 3]), ("4.8", [5, 11, 17 / 3]), ("4.9", [5, 10, 5])],
)
def test_the_utility_applies_each_rule_as_worked_by_hand(rule, prices):
    """P(z) = z² + 1, and the loads are 2, 4 and 0."""
    pricing = open_period(LoadPrice([9, 1], 1, exponent=2), 1, rule)
    for load_kwh, price in zip([2, 4, 0], prices, strict=True):
        before = pricing.broadcast.price_per_kwh[0]
        pricing = revise(pricing, np.array([load_kwh]))
        assert pricing.broadcast.price_per_kwh == approx([price])
        assert pricing.broadcast.expected_load_kwh == approx([load_kwh])
        assert pricing.price_change == approx(abs(price - before))


def test_a_bid_survives_repeated_late_and_lost_messages():
    appliance, tariff = RUNS[0].appliances()[2], RUNS[0].tariff()
    opening = open_period(tariff, 0)
    first = bid(appliance, 3, opening.broadcast)
    assert first.belief.price_per_kwh == approx(tariff.at(2))
    assert bid(appliance, 3, opening.broadcast, first) is first

    with_others = bid(appliance, 3, revise(opening, first.expected_load_kwh + 1).broadcast, first)
    assert with_others.belief.price_per_kwh == approx(tariff.at(3))
    assert bid(appliance, 3, opening.broadcast, with_others) is with_others

    unheard = bid(appliance, 3, revise(opening, np.zeros(8)).broadcast, first)
    assert unheard.belief.price_per_kwh == approx(tariff.at(2))

    next_period = bid(appliance, 1, open_period(tariff, 1).broadcast, with_others)
    assert next_period.belief.price_per_kwh == approx(tariff.at(2)[1:])
    assert next_period.runs_now


def test_the_utility_names_bad_input():
    tariff = RUNS[0].tariff()
    with pytest.raises(InputError, match=r"4\.7, 4\.8, 4\.9"):
        open_period(tariff, 0, "4.6")
    with pytest.raises(InputError, match="no period 8"):
        open_period(tariff, 8)
    with pytest.raises(InputError, match="6 periods that remain"):
        revise(open_period(tariff, 2), np.zeros(8))
