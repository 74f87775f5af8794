import numpy as np
import pytest
from pytest import approx

from gridparley.studies.loops import iterate_lp, optar_equilibrium
from home_node.methods.budgeted_demand import BudgetedUsers
from home_node.methods.linearisation import Households, Loads
from protocol.common.errors import InputError
from utility_node.methods.marginal_pricing import QuadraticCost

USER = BudgetedUsers([[1, 1]], budgets=[10], scale=6)


@pytest.mark.parametrize(
    ("gamma", "tariff", "demand", "welfare"),
    [(1, (2, 3), (2, 1), 6.250557), (0.9, (2.173495, 3.259921), (1.760531, 0.840536), 5.535657)],
)
def test_the_equilibrium_of_one_user_and_two_slots(gamma, tariff, demand, welfare):
    found = optar_equilibrium(USER, base=(0, 2), slope=1, gamma=gamma)
    assert found.tariff == approx(tariff, abs=1e-5)
    assert found.demand[0] == approx(demand, abs=1e-5)
    assert gamma * found.procured[0] == approx(demand, abs=1e-5)
    assert found.welfare == approx(welfare, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_market_clears(seed):
    rng = np.random.default_rng(seed)
    users = BudgetedUsers(rng.uniform(1, 3, (3, 12)), rng.uniform(1, 20, 3), scale=2)
    counts, chances = rng.integers(1, 500, 3), (0.3, 0.7)
    found = optar_equilibrium(
        users, rng.random(12), (0.01, 0.03), gamma=0.9, user_counts=counts, slope_chances=chances
    )
    assert counts @ found.demand == approx(0.9 * np.dot(chances, found.procured), abs=1e-3)


@pytest.mark.parametrize("wrong", [{"gamma": 0}, {"slope_chances": (0.5,)}, {"user_counts": -1}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        optar_equilibrium(USER, base=0, slope=1, **wrong)


def test_the_loop_takes_the_hand_worked_step_and_nears_the_optimum():
    household = Households(
        shiftable_weight=[4],
        shiftable_range=(1, 10),
        lighting_weight=[[0, 9]],
        lighting_range=(1, 5),
    )
    start = Loads(np.array([[1.0, 1.0]]), np.array([[0.0, 2.0]]))
    first, *_, last = iterate_lp(household, QuadraticCost(0.5, 0), start, 1000)
    assert first.price == approx([3.25, 3.5])
    assert last.price == approx([2, 3], abs=0.02)
    assert last.welfare == approx(6.160099, abs=0.01)


@pytest.mark.parametrize(
    "wrong",
    [
        {"gain": 5},
        {"later_gain": -1},
        {"consolidating": True},
        {"start": Loads(np.ones((1, 3)), np.ones((1, 3)))},
        {"start": Loads(np.full((1, 2), 9.0), np.array([[0.0, 2.0]]))},
    ],
)
def test_the_loop_refuses_what_would_give_nonsense(wrong):
    household = Households(
        shiftable_weight=[4],
        shiftable_range=(1, 10),
        lighting_weight=[[0, 9]],
        lighting_range=(1, 5),
    )
    start = Loads(np.ones((1, 2)), np.array([[0.0, 2.0]]))
    with pytest.raises(InputError, match=next(iter(wrong))):
        iterate_lp(household, QuadraticCost(0.5, 0), **{"start": start} | wrong)
