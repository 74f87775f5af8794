"""Neighbourhoods that are hard to negotiate, against values by hand and an independent judge."""

import numpy as np
import pytest

from benchmarks.convergence import outcome_of
from benchmarks.hard_cases import drawn_case
from benchmarks.judge import judge, limited_tables
from gridparley import build_scenario, load_scenario, run, run_days
from tests.support.environment import shared_file
from tests.support.plan_checks import assert_keeps_limits


def street(prices, homes, **supply):
    horizon = {"start": "2025-01-15T00:00:00", "hours": len(prices), "slot_minutes": 60}
    tables = [{"id": f"h{number}", **home} for number, home in enumerate(homes)]
    return {"horizon": horizon, "supply": {"price_per_kwh": prices, **supply}, "home": tables}


def relay_car(energy_kwh, power_kw, **home):
    car = {"kind": "ev", "energy_kwh": energy_kwh, "max_kw": power_kw, "min_kw": power_kw}
    return {"device": [car], **home}


def negotiated(tables, **options):
    return run(build_scenario(tables), **{"broker": "memory", **options})


@pytest.mark.parametrize(
    ("mix", "twist", "margin"),
    [
        ("cars", "nested_limits", 0.02),
        ("heat_pumps", "two_days", 0.05),
        ("water_heaters", "flat_prices", 0.02),
        ("batteries", "identical_homes", 0.005),
        ("concave_loads", "one_huge_home", 0.02),
        ("all_smooth", "export_limit", 0.05),
        ("all_smooth", "plain", -0.01),
        ("relay_cars", "nested_limits", 0.05),
        ("six_amp_cars", "negative_prices", 0.05),
        ("appliances", "peak_charge", 0.02),
        ("relays_and_appliances", "slope_0", 0.05),
    ],
)
def test_a_drawn_case_meets_the_judges_verdict(mix, twist, margin):
    case = drawn_case(mix, twist, 0, homes=4, slot_minutes=60, margin=margin)
    assert outcome_of(case, judge(case, seconds=30)).fault == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "best", "is_convex"),
    [
        ("nested_limits", 56.031581, 56.031581, True),
        ("target_loosened", 18.392827, 18.392827, True),
        ("three_phases", 227.414, 227.416, True),
        ("appliances_tight", 4.3432, 4.3437, False),
        ("relay_cars_dear", 10.5045, 10.5255, False),
        ("relay_cars_roomy", 41.4084, 41.8188, False),
        ("relay_cars_tight", 62.2132, 62.5773, False),
        ("negative_prices", -4.2007, -4.1327, False),
    ],
)
def test_a_case_with_a_known_optimum(name, least, best, is_convex):
    scenario = load_scenario(shared_file(f"cases/solver/{name}.toml"))
    result = run(scenario, broker="memory")
    assert_keeps_limits(result, scenario)
    assert result.lower_bound <= best + 1e-4
    assert least - 1e-4 <= result.objective <= best + 0.015 * abs(best)
    if is_convex:
        assert (result.stopped_by, result.gap_target) == ("certificate", 0.001)
    else:
        assert result.stopped_by in ("certificate", "duality_gap")


def test_two_days_whose_exports_all_but_cancel_the_bill_are_certified():
    scenario, best = load_scenario(shared_file("cases/solver/two_days.toml")), 1.605840
    result = run(scenario, broker="memory")
    assert_keeps_limits(result, scenario)
    assert result.converged and result.lower_bound <= best <= result.objective + 1e-4
    # The case states its excess as a share of the energy traded, as the gap is.
    assert result.objective - best <= 0.005 * scenario.supply.traded_value(result.load_kw)


HEAT_PUMP = {"kind": "heat_pump", "max_kw": 3, "outdoor_c": [0] * 6 + [-8] * 6}
TANK = {"kind": "water_heater", "max_kw": 3, "tank_litres": 120, "demand_kw": [0] * 10 + [2, 2]}


@pytest.mark.parametrize(
    ("device", "prices", "optimum"),
    [(HEAT_PUMP, [0.1] * 12, 2.705921), (TANK, [0.1] * 10 + [0.3] * 2, 1.137883)],
)
def test_a_store_that_leaks_is_certified_at_once(device, prices, optimum):
    result = negotiated(street(prices, [{"device": [device]}], slope=0.05))
    assert result.converged and result.rounds <= 5
    assert result.lower_bound - 1e-6 <= optimum <= result.objective + 1e-6


@pytest.mark.parametrize(
    ("prices", "homes", "limit_kw", "optimum"),
    [
        ([0.1, 0.2], [relay_car(7, 7)] * 2, 10, 2.1),
        (
            [0.2, 0.1, 0.1, 0.2],
            [{"device": [{"kind": "appliance", "minutes": 120, "power_kw": 2}]}] * 2,
            3,
            1.2,
        ),
        (
            [0.19, 0.13, 0.2, 0.13, 0.15, 0.27],
            [
                relay_car(7, 7, base_load_kw=[0.5, 0, 0, 1, 0.5, 0]),
                relay_car(33, 11),
                relay_car(22, 11),
            ],
            11.75,
            11.55,
        ),
    ],
)
def test_a_duality_gap_ends_the_run_early_on_the_best_plan(prices, homes, limit_kw, optimum):
    result = negotiated(street(prices, homes, import_limit_kw=limit_kw))
    assert (result.status, result.stopped_by) == ("round_limit", "duality_gap")
    assert "duality gap" in result.reason and result.rounds <= 60
    assert result.objective == pytest.approx(optimum) and not result.overloads


def test_a_limit_is_not_called_infeasible_without_a_proof():
    # At part power the cars would fit, so no prices can show that they do not.
    result = negotiated(street([0.1, 0.2], [relay_car(7, 7)] * 3, import_limit_kw=11))
    assert (result.status, result.stopped_by) == ("round_limit", "no_plan_found")
    assert result.overload_kw == pytest.approx(3) and result.rounds < 200


def test_relay_cars_that_need_too_much_energy_are_proven_not_to_fit():
    result = negotiated(street([0.1, 0.2], [relay_car(7, 7)] * 3, import_limit_kw=10))
    assert (result.status, result.stopped_by) == ("limit_infeasible", "infeasibility_proof")


def test_every_round_has_the_same_target():
    targets = set()
    battery = {"kind": "battery", "capacity_kwh": 2, "max_kw": 3, "efficiency": 0.8}
    tables = street([-0.1, -0.12, -0.1, 0.05], [{"device": [battery]}] * 3, slope=0.02)
    negotiated(tables, on_round=lambda demand: targets.add(demand.gap_target))
    assert targets == {0.001}


@pytest.mark.parametrize("mix", ["all_smooth", "relays_and_appliances"])
def test_mixing_and_repair_give_the_same_plan_on_another_layout(mix):
    case = drawn_case(mix, "plain", 0, homes=6, slot_minutes=60, margin=0.05)
    tables = limited_tables(case, judge(case, seconds=30).limits_kw)
    grouped = tables | {"aggregator": [{"id": "north", "count": 4}]}
    direct, summed = negotiated(tables), negotiated(grouped)
    assert direct.rounds == summed.rounds > 8
    np.testing.assert_array_equal(direct.load_kw, summed.load_kw)


def test_a_few_large_relays_find_a_plan_far_from_the_relaxed_one():
    needs = [(33, 11), (33, 11), (22, 11), (21, 7)]
    devices = [{"kind": "ev", "energy_kwh": kwh, "max_kw": kw, "relay": True} for kwh, kw in needs]
    devices.insert(3, {"kind": "appliance", "power_kw": 3, "minutes": 120})
    homes = [{"base_load_kw": 0.5, "device": [device]} for device in devices]
    result = negotiated(
        street([0.17, 0.06, 0.29, 0.05, 0.13, -0.03], homes, import_limit_kw=30.625)
    )
    assert not result.overloads and result.objective <= 1.015 * 11.165  # by enumeration


def test_londons_warm_days_are_certified_in_the_rounds_that_the_release_took():
    result = run_days(load_scenario(shared_file("scenarios/london.toml")), 3, broker="memory")
    assert [day.status for day in result.days] == ["converged"] * 3
    assert result.rounds <= 4 + 3 + 5


def test_a_large_car_leaves_a_slot_that_is_too_small_for_its_least_power():
    case = drawn_case("six_amp_cars", "one_huge_home", 2)
    result = negotiated(limited_tables(case, {"utility": 59.6015}))
    assert not result.overloads and result.objective <= 1.015 * 195.415  # by the judge
