"""Kanakakis et al.: the reference values, and the vectorised LP against SciPy's."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from gridparley.studies.setups.iterative_lp_cases import Case
from home_node.methods.linearisation import Households, Loads
from protocol.common.errors import InputError
from utility_node.methods.marginal_pricing import QuadraticCost, step_size


def tiny(cap=None):
    return Households(
        shiftable_weight=4,
        shiftable_range=(1, 10),
        lighting_weight=[0, 9],
        lighting_range=(1, 5),
        cap=cap,
    )


def test_one_round_by_hand():
    cost, start = QuadraticCost(0.5, 0), Loads(np.array([[1.0, 1]]), np.array([[0.0, 2]]))
    loads = tiny().step(cost.price(start.total), start, step_size(1))
    assert [*loads.shiftable[0], *loads.lighting[0]] == approx([3.25, 0.75, 0, 2.75])
    assert cost.price(loads.total) == approx([3.25, 3.5])
    assert [step_size(100), step_size(121)] == approx([0.025, 0.03 / 11])


@pytest.mark.parametrize(
    ("cap", "prices", "welfare"), [(None, [2, 3], 6.160099), (2.5, [2, 2.5], 5.894205)]
)
def test_the_iteration_reaches_the_tiny_optimum(cap, prices, welfare):
    cost, households = QuadraticCost(0.5, 0), tiny(cap)
    loads = Loads(np.array([[1.0, 0.5]]), np.array([[0.0, 2]]))
    for number in range(1, 3001):
        loads = households.step(cost.price(loads.total), loads, 2 / (number + 2))
    shiftable, lighting = households.utilities(loads)
    assert cost.price(loads.total) == approx(prices, abs=0.01)
    assert shiftable.sum() + lighting.sum() - cost.total(loads.total) == approx(welfare, abs=1e-3)


def test_the_optimum_of_table_ones_household():
    rng = np.random.default_rng(0)
    prices, welfare = Case.draw(rng, 1).optimum()
    assert prices == approx([5.44133] * 4 + [6.62977, 6.59193, 6.59597, 6.61369], abs=2e-5)
    assert welfare == approx(159333.71, abs=0.01)
    capped = Case.draw(rng, 1, cap_wh=350)
    assert capped.optimum()[1] == approx(155266.50, abs=0.01)
    last = capped.iterate().last
    assert last.lighting[0, 4:] == approx([315.222, 311.389, 311.797, 313.591], abs=1.5)
    assert last.shiftable.sum() == approx(1548)


@pytest.mark.parametrize("cap_wh", [None, 350])
@pytest.mark.parametrize("seed", range(3))
def test_two_hundred_rounds_come_near_the_central_optimum(seed, cap_wh):
    case = Case.draw(np.random.default_rng(seed), 10, cap_wh=cap_wh)
    course, (prices, welfare) = case.iterate(), case.optimum()
    assert 0 <= 1 - course.welfare[-1] / welfare < 0.0002
    assert course.price[-1] == approx(prices, abs=0.04)
    assert prices[4:] == approx(4.3 if cap_wh else 6.62, abs=1e-5 if cap_wh else 0.03)


def test_consolidation_keeps_each_total_and_the_mean_load():
    rng = np.random.default_rng(0)
    case = Case.draw(rng, 4000, late=200)
    drawn = case.households.consolidated(case.start, rng)
    assert ((drawn.shiftable > 0).sum(axis=1) == 1).all() and not drawn.shiftable[-200:, :6].any()
    assert drawn.shiftable.sum(axis=1) == approx(case.start.shiftable.sum(axis=1))
    assert drawn.total / 4000 == approx(case.start.total / 4000, abs=45)
    assert case.iterate().price[-1] == approx([5.29] * 4 + [6.62] * 2 + [6.83] * 2, abs=0.04)
    assert case.iterate(rng).price[119:, 0].std() == approx(0.125, rel=0.3)
    with pytest.raises(InputError, match="could break a household's cap"):
        tiny(2.5).consolidated(case.start, rng)


@pytest.mark.parametrize("cap_wh", [None, 350, 600])
def test_the_closed_form_solves_the_lp(cap_wh):
    rng = np.random.default_rng(0)
    case = Case.draw(rng, 12, late=0 if cap_wh else 4, cap_wh=cap_wh)
    homes, at = case.households, case.start
    for number in range(12):
        price = rng.uniform(2, 20 if cap_wh else 8, 8)
        slope = homes.shiftable_weight[number] / at.shiftable[number].sum()
        lit = homes.lighting_weight[number] / np.maximum(at.lighting[number], 1)
        cost, total = np.append(price - slope, price - lit), np.repeat([1.0, 0], 8)
        rows = np.vstack([total, -total, np.hstack([np.eye(8)] * 2)])
        most = [homes.most_total[number], -homes.least_total[number], *[cap_wh or 1e5] * 8]
        bounds = [(0, 1e5 * may) for may in homes.may_run[number]] + [(0, 0)] * 4 + [(200, 800)] * 4
        answer = homes.linear_answer(price, at)
        found = np.append(answer.shiftable[number], answer.lighting[number])
        assert cost @ found == approx(linprog(cost, rows, most, bounds=bounds).fun)
        assert (rows @ found <= np.add(most, 1e-9)).all()
