"""Huang et al.: the reference values, and a user's best answer against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from gridparley.studies.setups import optar_users as paper
from home_node.methods.budgeted_demand import BudgetedUsers
from utility_node.methods.tariff_adjustment import next_tariff, procurement, settlement

USER, BASE = BudgetedUsers([1, 1], 10, scale=6), np.array([0.0, 2.0])


def adjusted(gamma, iterations):
    tariff = np.zeros(2)
    for _ in range(iterations):
        procured = procurement(tariff, BASE, 1, gamma)
        tariff = next_tariff(tariff, USER.demand(tariff)[0], procured, gamma, 0.1)
    return tariff


def test_the_first_steps_from_zero():
    assert [*adjusted(1, 1), *adjusted(1, 2)] == approx([0.5, 0.5, 0.95, 1])


@pytest.mark.parametrize(
    ("gamma", "prices", "demand", "supply", "welfare"),
    [
        (1, (2, 3), (2, 1), (2, 1), 6.250557),
        (0.9, (2.173495, 3.259921), (1.760531, 0.840536), (1.956146, 0.933929), 5.535657),
    ],
)
def test_the_tiny_equilibrium(gamma, prices, demand, supply, welfare):
    tariff = adjusted(gamma, 300)
    used, bought = USER.demand(tariff), procurement(tariff, BASE, 1, gamma)
    found = [*tariff, *used[0], *bought, USER.utility(used)[0] - (bought / 2 + BASE) @ bought]
    assert found == approx([*prices, *demand, *supply, welfare], abs=1e-5)


def test_a_shortfall_is_bought_and_a_surplus_sold():
    assert settlement(np.array([3.0, 1]), np.array([2.0, 3]), 3, 2.7) == approx(3 - 5.4)


@pytest.mark.parametrize("seed", range(4))
def test_a_users_demand_is_the_optimum_of_a_solver(seed):
    rng = np.random.default_rng(seed)
    weights, price, budget = rng.uniform(0.5, 3, 6), rng.uniform(-0.1, 1, 6) * seed, 1 + 3 * seed
    used = cp.Variable(6, nonneg=True)
    gain = 0.8 * cp.sum(cp.log(1 + cp.multiply(weights, used))) - price @ used
    cp.Problem(cp.Maximize(gain), [cp.sum(used) <= budget]).solve()
    assert BudgetedUsers(weights, budget, 0.8).demand(price)[0] == approx(used.value, abs=2e-3)


def test_the_equilibrium_of_each_half():
    (prices, first), (_, second) = map(paper.equilibrium, paper.BASES)
    levels = [2.441, 1.246, 1.949, 2.603, 2.913, 3.728, 3.600, 3.398, 2.599]
    assert prices == approx(np.repeat(levels, [2, 6, 1, 1, 3, 4, 1, 3, 3]), abs=0.001)
    assert (first, second) == approx((34.528, 25.784), abs=0.0005)


def test_five_thousand_days():
    conditions = paper.Conditions.draw(np.random.default_rng(0))
    optar, uniform = paper.play(conditions), paper.play(conditions, uniform_price=1)
    assert uniform.utility.mean(axis=0) == approx([1.0191, 1.4295, 1.4798], abs=5e-5)
    assert optar.utility.mean(axis=0) == approx([0.991, 1.365, 1.292], abs=0.005)
    ours, theirs = (days.welfare.reshape(2, -1).mean(axis=1) for days in (optar, uniform))
    assert ours == approx([36.3, 29.9], abs=0.6)
    assert [ours[0] / theirs[0], ours.sum() / theirs.sum()] == approx([1.17, 1.28], abs=0.02)
    assert ours[1] / theirs[1] == approx(1.44, abs=0.03)


def test_the_expected_welfare_of_any_low_uniform_price():
    users = np.random.default_rng(0).multinomial(paper.USERS, paper.TYPE_CHANCES, 4000)
    for base, expected in zip(paper.BASES, (31.0765, 20.6952), strict=True):
        days = paper.Conditions(users, np.resize(paper.SLOPES, 4000), np.tile(base, (4000, 1)))
        assert paper.play(days, uniform_price=1).welfare.mean() == approx(expected, abs=0.03)
    assert paper.TYPES.demand(3.4 / paper.UNIT_RATIO) == approx(paper.TYPES.demand(0))
