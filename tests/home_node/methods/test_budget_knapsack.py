import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from home_node.methods.tasks.budget_knapsack import chain_as_group, solve_knapsack
from home_node.methods.tasks.convex_tariffs import BlockRates, RisingPrice
from protocol.common.errors import InputError

items = st.lists(st.tuples(st.integers(0, 4), st.integers(-3, 9)), max_size=3)
any_costs = st.lists(st.integers(-5, 20), min_size=37, max_size=37).map(np.array)


def test_the_worked_knapsack():
    packing = solve_knapsack([[(2, 7)], [(3, 6)], [(1, 4), (2, 6)]], lambda z: z**2 / 2)
    assert (packing.net_value, packing.weight, packing.chosen) == (6.5, 3, (0, None, 0))


def test_the_example_that_defeats_the_greedy_rule():
    packing = solve_knapsack([[(1, 11)], [(2, 21.5)]], BlockRates([10, 11.5], [2]).bill)
    assert (packing.net_value, packing.chosen) == (1.5, (None, 0))


@settings(max_examples=60)
@given(st.lists(items, max_size=4), any_costs)
def test_the_knapsack_agrees_with_brute_force_under_any_cost(groups, costs):
    def net(taken):
        return sum(value for _, value in taken) - costs[sum(weight for weight, _ in taken)]

    packing = solve_knapsack(groups, lambda z: costs[z.astype(int)])
    taken = [g[i] for g, i in zip(groups, packing.chosen, strict=True) if i is not None]
    best = max(map(net, itertools.product(*([(0, 0), *group] for group in groups))))
    assert packing.net_value == net(taken) == best
    assert packing.weight == sum(weight for weight, _ in taken)


def test_a_chain_offers_only_its_tails():
    assert chain_as_group([(1, 9), (2, 1), (4, 2)]) == [(7, 12), (6, 3), (4, 2)]


def test_each_block_is_charged_at_its_own_rate():
    assert BlockRates([1, 3], [2]).bill(np.array([-1.0, 1, 2, 3])) == approx([-1, 1, 2, 5])


@pytest.mark.parametrize(
    "tariff",
    [BlockRates(2), BlockRates([1, 2, 4], [0, 3]), RisingPrice(1, 0.5), RisingPrice(1, 0.2, 2)],
)
@pytest.mark.parametrize("worth", [-1, 0.5, 1, 1.5, 2, 3, 5])
def test_the_battery_rule_buys_what_a_search_would(tariff, worth):
    grid = np.linspace(-2, 6, 801)
    bought = np.clip(tariff.purchase_at(np.array(float(worth))), -2, 6)
    assert tariff.bill(bought) - worth * bought <= (tariff.bill(grid) - worth * grid).min() + 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_knapsack([[(1.5, 1)]], np.square), "whole numbers"),
        (lambda: solve_knapsack([[(-1, 1)]], np.square), "at least 0"),
        (lambda: solve_knapsack([(1, 1)], np.square), "pairs"),
        (lambda: solve_knapsack([[(10**12, 1)]], np.square), "limit is 100,000,000"),
        (lambda: BlockRates([3, 1], [2]), "must rise"),
        (lambda: BlockRates([1, 3]), "one threshold"),
        (lambda: RisingPrice(1, 0), "use BlockRates"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
