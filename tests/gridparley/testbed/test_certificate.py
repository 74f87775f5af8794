"""Bound <= central optimum <= objective, against an independent solve, for plans that are real."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cvxpy_central import central_optimum
from benchmarks.neighbourhoods import drawn_tables, with_limit
from gridparley import build_scenario, run, solve_central
from tests.support.plan_checks import (
    assert_brackets,
    assert_can_be_carried_out,
    assert_keeps_limits,
)
from tests.support.small_street import street_tables

CONCAVE_LOADS = [
    {"kind": "elastic", "weight": 0.2, "offset_kwh": 1, "max_kw": 2},
    {"kind": "shiftable", "weight": 0.8, "offset_kwh": 0.5, "max_kw": 1.5},
]


def negotiated(tables, **options):
    scenario = build_scenario(tables)
    result = run(scenario, broker="memory", **options)
    assert_can_be_carried_out(result, scenario)
    return result, scenario


def test_two_cars_by_hand():
    # 9 kWh of load want the two cheapest hours; the feeder lets 6 kW into the cheapest.
    result, _ = negotiated(street_tables(), gap=1e-6)
    np.testing.assert_allclose(result.load_kw, [1, 6, 4, 1], atol=1e-3)
    assert result.objective == pytest.approx(0.3 + 0.6 + 0.8 + 0.4 + 0.005 * 54, abs=1e-4)
    # Both hours cost the same at the margin, once the limit has its price.
    assert result.price_per_kwh[1:3] == pytest.approx([0.24, 0.24], abs=2e-3)
    assert result.baselines["no_control"].load_kw.tolist() == [9, 1, 1, 1]
    assert result.baselines["price_only"].load_kw.tolist() == [1, 9, 1, 1]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    homes=st.integers(1, 5),
    mechanism=st.sampled_from(["proximal", "optar", "iterative-lp", "uniform"]),
    slope=st.sampled_from([None, 0.0]),
    is_concave=st.booleans(),
    max_rounds=st.sampled_from([1, 3, 25]),
)
def test_whenever_it_stops_the_optimum_lies_in_the_gap(
    seed, homes, mechanism, slope, is_concave, max_rounds
):
    tables = drawn_tables(seed, homes, slots=24, slope=slope)
    tables["home"][0]["device"] += CONCAVE_LOADS * is_concave
    result, scenario = negotiated(tables, mechanism=mechanism, max_rounds=max_rounds)

    assert_brackets(result, central_optimum(scenario)[0])
    traded = scenario.horizon.slot_hours * abs(scenario.supply.price_per_kwh) @ abs(result.load_kw)
    gap = (result.objective - result.lower_bound) / max(abs(result.objective), traded)
    assert result.gap == pytest.approx(gap, abs=1e-9)
    assert result.converged == (gap <= 0.001)


@pytest.mark.parametrize(("looseness", "most_rounds"), [(None, 15), (0.5, 30)])
def test_a_hundred_convex_homes_certify_in_few_rounds(looseness, most_rounds):
    tables = drawn_tables(0, 100)
    result, scenario = negotiated(with_limit(tables, looseness) if looseness else tables)
    assert result.converged and result.gap <= 0.001 and result.rounds <= most_rounds
    assert_brackets(result, central_optimum(scenario)[0])
    assert_keeps_limits(result, scenario)


@pytest.mark.parametrize("seed", range(4))
def test_appliances_run_whole_within_every_limit(seed):
    tables = with_limit(drawn_tables(seed, 8, slots=24, appliances=1), 0.7)
    result, scenario = negotiated(tables)
    central = solve_central(scenario)
    assert result.converged and result.gap <= 0.005
    assert result.lower_bound <= central.objective + 1e-6
    assert central.lower_bound <= result.objective + 1e-6
    assert_keeps_limits(result, scenario)


@pytest.mark.parametrize("mechanism", ["proximal", "optar", "iterative-lp"])
def test_the_unit_of_price_changes_nothing(mechanism):
    def in_unit(factor):
        tables = drawn_tables(2, 6, slots=24)
        tables["supply"] = {key: factor * value for key, value in tables["supply"].items()}
        for home in tables["home"]:
            home["import_fee_per_kwh"] *= factor
            for battery in (device for device in home["device"] if device["kind"] == "battery"):
                battery["wear_per_kwh"] *= factor
        return negotiated(tables, mechanism=mechanism, max_rounds=30)[0]

    plain, *others = map(in_unit, (1, 2**-10, 2**17))
    for other in others:
        assert other.rounds == plain.rounds
        np.testing.assert_allclose(other.load_kw, plain.load_kw, atol=1e-3)


def test_an_export_limit_curtails_the_sun():
    tables = drawn_tables(1, 6, slots=24)
    for home in tables["home"]:
        home["device"].append({"kind": "pv", "available_kw": [5] * 5 + [0] * 19})
    tables["supply"]["export_limit_kw"] = 4
    result, scenario = negotiated(tables)
    assert result.converged and result.load_kw.min() == pytest.approx(-4, abs=0.2)
    assert_keeps_limits(result, scenario)
    assert_brackets(result, central_optimum(scenario)[0])


def test_an_impossible_limit_gives_the_least_overload_and_its_slots():
    # The cars' 8 kWh and 2 kWh of base load must fit in two hours that carry 4 kW.
    tables = street_tables()
    tables["supply"]["import_limit_kw"] = 4
    for home in tables["home"]:
        home["device"][0] |= {"from": "01:00", "by": "03:00"}
    result, scenario = negotiated(tables)
    assert result.status == "limit_infeasible" and result.reason.startswith("proven")
    (fault,) = result.overloads
    assert (fault.group, fault.slots) == ("utility", [1, 2])
    assert fault.excess_kw == pytest.approx([1, 1], abs=0.05)
    assert solve_central(scenario).status == "limit_infeasible"


@pytest.mark.parametrize("seed", range(3))
def test_the_central_solve_agrees_with_cvxpy(seed):
    tables = with_limit(drawn_tables(seed, 6, slots=24), 0.5)
    tables["home"][0]["device"] += CONCAVE_LOADS * (seed % 2)
    tables["aggregator"] = [{"id": "pair", "count": 2, "import_limit_kw": 6}]
    scenario = build_scenario(tables)
    optimum, load_kw = central_optimum(scenario)
    central = solve_central(scenario)
    assert (central.status, central.objective) == ("optimal", pytest.approx(optimum, rel=1e-5))
    np.testing.assert_allclose(central.load_kw, load_kw, atol=0.05)


def test_a_warm_start_from_the_same_day_ends_sooner():
    tables = with_limit(drawn_tables(3, 10, slots=24), 0.5)
    cold, scenario = negotiated(tables)
    warm, _ = negotiated(tables, after=cold)
    assert warm.converged and warm.rounds <= cold.rounds / 2
    assert_brackets(warm, central_optimum(scenario)[0])
