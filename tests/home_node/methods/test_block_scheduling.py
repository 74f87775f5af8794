"""Li et al., against reference values, CVXPY and brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from home_node.methods.blocks.unit_placement import ThresholdTariff, is_optimal, place_units
from home_node.methods.blocks.water_filling import price_of_anarchy, water_fill
from protocol.common.errors import InputError


def test_the_central_schedule_moves_energy_between_customers():
    loads = ([(1, 3, 5), (2, 2, 8)], [6, 2])
    central, apart = water_fill(*loads, group_size=None), water_fill(*loads)
    assert (central.cost, central.received.tolist()) == (153, [4, 4])
    assert central.flexible.tolist() == [[3, 1, 0], [2, 2, 0]]
    assert (apart.cost, apart.flexible.tolist()) == (157, [[4, 2, 0], [1, 1, 0]])
    assert price_of_anarchy(*loads) == approx(4 / 153)


def test_a_larger_group_can_cost_more():
    costs = [water_fill(np.zeros((4, 1)), [1, 3, 1, 3], group_size=n).cost for n in (1, 2, 3, 4)]
    assert costs == approx([20, 16, 52 / 3, 16])


def test_the_mean_price_of_anarchy():
    draws = np.random.default_rng(0).random((1000, 2, 20, 24))
    means = [100 * np.mean([price_of_anarchy(*each, n) for each in draws]) for n in (1, 2, 5, 10)]
    for ours, expected in zip(means, [0.67, 0.32, 0.10, 0.04], strict=True):
        assert ours == approx(expected, abs=expected / 10 + 0.005)


@pytest.mark.parametrize("group_size", [1, 2, 5])
def test_water_filling_is_the_optimum_of_a_solver(group_size):
    rng = np.random.default_rng(group_size)
    fixed, flexible, placed = rng.uniform(-1, 4, (5, 6)), rng.uniform(0, 5, 5), cp.Variable((5, 6))
    groups = [slice(first, first + group_size) for first in range(0, 5, group_size)]
    kept = [cp.sum(placed[group]) == flexible[group].sum() for group in groups]
    best = cp.Problem(cp.Minimize(3 * cp.sum_squares(fixed + placed)), [placed >= 0, *kept]).solve()
    assert water_fill(fixed, flexible, group_size=group_size, scale=3).cost == approx(
        best, rel=1e-5
    )


def test_units_under_thresholds_that_vary():
    allocation = place_units([1, 4, 2], 6, ThresholdTariff([3, 2, 5]))
    assert (allocation.cost, allocation.flexible.tolist()) == (17, [[3, 0, 3]])


@given(st.integers(0, 10**6))
def test_placement_and_proposition_1_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    fixed, thresholds = rng.integers(0, 5, (2, 2, 2))
    units, tariff = rng.integers(0, 4, 2), ThresholdTariff(thresholds, 2, 0.5, 3)

    def cost(placed):
        cells = zip((fixed.ravel() + placed), thresholds.ravel(), strict=True)
        return sum(
            3 * (2 + 0.5 * max(m + 1 - limit, 0)) for top, limit in cells for m in range(top)
        )

    choices = itertools.combinations_with_replacement(range(4), units.sum())
    every = [np.bincount(np.array(cells, dtype=int), minlength=4) for cells in choices]
    least = min(map(cost, every))
    assert place_units(fixed, units, tariff, group_size=None).cost == least
    own = [placed for placed in every if placed[:2].sum() == units[0]]
    assert place_units(fixed, units, tariff).cost == min(map(cost, own))
    for placed in every:
        assert is_optimal(fixed, placed.reshape(2, 2), tariff) == (cost(placed) == least)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: water_fill([[1, 2]], [1, 2]), "flexible has shape"),
        (lambda: water_fill([1, 2], -1), "at least 0"),
        (lambda: water_fill([1, 2], 1, group_size=0), "group_size"),
        (lambda: place_units([1, 2], 1.5, ThresholdTariff(1)), "whole numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
