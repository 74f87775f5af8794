"""The central solve's prices and plans, worked by hand."""

import json
from datetime import datetime

import pytest
from pytest import approx

import gridparley as gp

CAR = {"kind": "ev", "energy_kwh": 4, "max_kw": 4}
LAMP = {"kind": "elastic", "weight": 1, "max_kw": 50}


@pytest.mark.parametrize(
    ("device", "supply", "load_kw", "price_per_kwh"),
    [
        (CAR, {"slope": 0.01}, [8, 0], [0.18, 0.3]),
        (CAR, {"slope": 0.01, "import_limit_kw": 6}, [6, 2], [0.32, 0.32]),
        (CAR | {"relay": True}, {"import_limit_kw": 6}, [4, 4], [0.3, 0.3]),  # the relaxed prices
        (LAMP, {"import_limit_kw": 8}, [8, 2 / 0.3], [0.25, 0.3]),
    ],
)
def test_it_gives_the_dual_prices_and_plans_that_add_up(device, supply, load_kw, price_per_kwh):
    tables = {
        "horizon": {"start": datetime(2026, 1, 14), "hours": 2, "slot_minutes": 60},
        "supply": {"price_per_kwh": [0.1, 0.3]} | supply,
        "home": [{"id": name, "name": name.upper(), "device": [device]} for name in "ab"],
    }
    central = gp.solve_central(gp.build_scenario(tables))
    assert central.load_kw == approx(load_kw, abs=1e-3)
    assert central.price_per_kwh == approx(price_per_kwh, abs=1e-4)
    assert {key: home.name for key, home in central.homes.items()} == {"a": "A", "b": "B"}
    drawn_kw = sum(home.devices[0].power_kw for home in central.homes.values())
    assert drawn_kw == approx(load_kw, abs=1e-3)
    assert json.loads(json.dumps(central.to_json()))["peak_kw"] == approx(max(load_kw), abs=1e-3)


def test_a_street_of_relays_gets_a_real_plan_within_its_limit_at_once():
    tables = {
        "horizon": {"start": datetime(2026, 1, 14, 12), "slot_minutes": 30},
        "supply": {"synthetic_prices": True, "slope": 0.002, "import_limit_kw": 18},
        "population": {"count": 6, "ev": 0.7, "heat_pump": 0.7, "relay": 1},
    }
    scenario = gp.build_scenario(tables)
    central = gp.solve_central(scenario, max_seconds=0)
    assert central.status == "feasible" and central.load_kw.max() <= 18 + 1e-6
    assert central.objective - central.lower_bound < 0.1 * central.scale
    for home in scenario.homes:
        for device, plan in zip(home.devices, central.homes[home.id].devices, strict=True):
            is_partial = (plan.power_kw > 1e-6) & (plan.power_kw < device.max_kw - 1e-6)
            assert is_partial.sum() <= (device.kind == "ev") and not plan.shortfall_kwh
