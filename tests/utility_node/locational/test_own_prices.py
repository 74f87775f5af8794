"""`proximal` on an enforced network, against hand-worked answers and the central solve."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from gridparley import InputError, build_scenario, run, solve_central
from gridparley.report.view import run_view
from tests.support.village import one_cable, village
from utility_node.network.power_flow import power_flow

# What the cable carries on three phases when its end is at 0.98 pu: 3 V (V₀ − V) / R.
ROOM_KW = 0.98 * 0.02 * 400**2 / 0.2 / 1000
CAR = {"kind": "ev", "energy_kwh": 10, "max_kw": 11}


def on_one_cable(folder, homes, prices=(0.1, 0.2, 0.3), **network):
    (folder / "net.json").write_text(json.dumps(one_cable()))
    names = [f"h{place}" for place in range(len(homes))]
    tables = {
        "horizon": {"start": "2025-01-15T00:00:00", "hours": len(prices), "slot_minutes": 60},
        "supply": {"price_per_kwh": list(prices)},
        "home": [{"id": name, **home} for name, home in zip(names, homes, strict=True)],
        "network": {
            "file": "net.json",
            "voltage_band": 0.02,
            "margin_pu": 0,
            "other_loads": 0,
            "homes": {name: {"bus": "end"} for name in names},
            **network,
        },
    }
    return build_scenario(tables, folder=folder)


def passes(scenario, result):
    none = np.zeros(scenario.horizon.slots)
    loads = [getattr(result.homes.get(home.id), "load_kw", none) for home in scenario.homes]
    return power_flow(scenario.network, np.array(loads)).passes


def test_two_cars_fill_the_cable_in_the_cheap_hour_and_pay_the_next_hours_price(tmp_path):
    result = run(on_one_cable(tmp_path, [{"device": [CAR]}] * 2), broker="memory")
    best = 0.1 * ROOM_KW + 0.2 * (20 - ROOM_KW)
    assert result.status == "converged"
    assert result.lower_bound <= best + 1e-6 <= result.objective + 2e-6 <= 1.001 * best
    assert result.price_per_kwh == pytest.approx([0.1, 0.2, 0.3])
    assert result.homes["h0"].price_per_kwh == pytest.approx([0.2, 0.2, 0.3], abs=0.005)


def test_a_margin_is_kept_where_it_can_be_and_given_up_where_base_load_is_inside_it(tmp_path):
    homes = [{"device": [CAR]}, {"device": [CAR]}, {"base_load_kw": [0, 0, ROOM_KW - 0.5]}]
    result = run(on_one_cable(tmp_path, homes, margin_pu=0.005), broker="memory")
    assert result.status == "converged" and result.rounds < 30
    assert result.load_kw[0] == pytest.approx(0.985 * 0.015 * 800, abs=0.1)
    assert result.details["network"]["margin_kept"] == pytest.approx(0.13, abs=0.01)


def test_base_load_past_the_limit_is_proven_quickly_and_the_other_slots_stay_safe(tmp_path):
    homes = [{"device": [CAR]}, {"device": [CAR]}, {"base_load_kw": [0, 18, 0]}]
    result = run(on_one_cable(tmp_path, homes, margin_pu=0.001), broker="memory")
    assert result.status == "limit_infeasible" and result.rounds <= 20
    assert "whatever the devices do" in result.reason and "at 01:00, end" in result.reason
    assert result.load_kw[1] == pytest.approx(18, abs=0.05)
    (overload,) = result.overloads
    assert (overload.group, overload.slots) == ("network", [1])
    assert overload.excess_kw[0] == pytest.approx(18 - ROOM_KW, rel=0.05)
    assert "breaks a limit of the network" in run_view(result)["answer"]


def test_relay_cars_take_turns_on_the_cable(tmp_path):
    relay = {"kind": "ev", "energy_kwh": 11, "max_kw": 11, "min_kw": 11}
    scenario = on_one_cable(tmp_path, [{"device": [relay]}] * 4, (0.1, 0.2, 0.3, 0.4, 0.5))
    result = run(scenario, broker="memory")
    assert result.load_kw == pytest.approx([11, 11, 11, 11, 0])
    assert result.stopped_by == "duality_gap" and not result.overloads


def test_a_relay_that_cannot_fit_is_not_called_infeasible_without_a_proof(tmp_path):
    relay = {"kind": "ev", "energy_kwh": 20, "max_kw": 20, "min_kw": 20}
    result = run(on_one_cable(tmp_path, [{"device": [relay]}]), broker="memory")
    assert (result.status, result.stopped_by) == ("round_limit", "no_plan_found")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_plan_and_the_bound_enclose_the_central_optimum(seed):
    scenario = village(seed=seed, margin_pu=0, margin_loading=0, voltage_band=0.045)
    result, central = run(scenario, broker="memory"), solve_central(scenario)
    assert result.status == "converged" and passes(scenario, result)
    slack = 2e-4 * central.objective  # the two are linearised at other points
    assert result.lower_bound <= central.objective + slack
    assert central.lower_bound - slack <= result.objective <= 1.001 * central.objective + slack


def test_limits_in_kw_hold_too_through_nested_aggregators():
    tiers = [
        {"id": "north", "count": 4, "import_limit_kw": 14},
        {"id": "lane", "parent": "north", "count": 3, "import_limit_kw": 4},
    ]
    supply = {"synthetic_prices": True, "import_limit_kw": 24}
    scenario = village(tables={"aggregator": tiers, "supply": supply})
    result = run(scenario, broker="memory", connection="aggregator")
    assert result.status == "converged" and passes(scenario, result) and not result.left_out
    for tier in scenario.tiers:
        load_kw = sum(result.homes[name].load_kw for name in tier.home_ids)
        assert (load_kw <= tier.limits.highest_kw + 1e-6).all()
    lane_kw = sum(result.homes[name].load_kw for name in scenario.tiers[-1].home_ids)
    assert result.peak_kw <= 24 + 1e-6
    assert result.objective == pytest.approx(solve_central(scenario).objective, rel=0.004)
    assert max(lane_kw) == pytest.approx(4, abs=0.1)


def test_an_aggregator_too_large_for_one_message_is_refused():
    horizon = {"start": "2025-01-15T12:00:00", "hours": 72, "slot_minutes": 5}
    scenario = village(tables={"horizon": horizon, "aggregator": [{"id": "all", "count": 12}]})
    with pytest.raises(InputError, match=r"'all' stands for 12 homes.*prices of 11"):
        run(scenario, broker="memory")


def test_lost_messages_and_homes_that_come_and_go_leave_a_safe_plan():
    faults = {
        "drop": 0.2,
        "duplicate": 0.1,
        "reorder": 0.05,
        "join": [{"homes": ["home-003"], "round": 3}],
        "leave": [{"homes": ["home-005"], "round": 8}],
        "restart": [{"node": "home-007", "round": 5}],
    }
    scenario = village(tables={"faults": faults})
    result = run(scenario, broker="memory")
    assert result.status == "converged" and passes(scenario, result)
    assert result.left_out == ["home-005"] and not result.details["network"]["fixed_homes"]


def test_a_warm_start_recalls_each_homes_price():
    scenario = village(voltage_band=0.035)
    cold = run(scenario, broker="memory")
    warm = run(scenario, broker="memory", after=cold)
    assert warm.status == "converged" and warm.rounds < cold.rounds
    assert cold.history[0].overload_kw > 0 == warm.history[0].overload_kw
    assert math.isclose(warm.objective, cold.objective, rel_tol=0.002)


@pytest.mark.parametrize("mechanism", ["optar", "uniform"])
def test_another_mechanism_is_checked_and_never_converged_when_it_fails(mechanism, tmp_path):
    scenario = on_one_cable(tmp_path, [{"device": [CAR]}] * 2)
    free = run(replace(scenario, network=None), broker="memory", mechanism=mechanism)
    result = run(scenario, broker="memory", mechanism=mechanism, connection="aggregator")
    assert result.load_kw == pytest.approx(free.load_kw) and not passes(scenario, result)
    assert (result.status, result.overloads[0].group) == ("round_limit", "network")
    assert "only `proximal`" in result.reason
