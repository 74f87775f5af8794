"""`threshold` and `decentralized` on homes with ordinary cars and appliances."""

import itertools

import numpy as np
import pytest

import gridparley as gp
from tests.support.environment import shared_file
from tests.support.plan_checks import assert_can_be_carried_out

pytestmark = pytest.mark.slow

STEERING = [{"name": "threshold"}, {"name": "decentralized", "iterations": 3}]
both = pytest.mark.parametrize("mechanism", STEERING, ids=lambda table: table["name"])


def street(mechanism, homes, price=0.2, hours=6, slot_minutes=60):
    return gp.build_scenario(
        {
            "horizon": {"start": "2025-01-15T00:00", "hours": hours, "slot_minutes": slot_minutes},
            "supply": {"price_per_kwh": price, "slope": 0.001},
            "home": [{"id": f"h{number}", **home} for number, home in enumerate(homes)],
            "mechanism": mechanism,
        }
    )


def test_threshold_finds_the_least_peak_that_a_cars_jobs_allow():
    # Its two hours of charging are two jobs, one in each half of the window.
    base_kw, car = np.array([3, 1, 2, 2, 0, 3.0]), {"kind": "ev", "energy_kwh": 8, "max_kw": 4}
    result = gp.run(street(STEERING[0], [{"base_load_kw": base_kw, "device": [car]}]))
    halves = itertools.product(range(3), range(3, 6))
    assert result.peak_kw == min(4 + base_kw[list(slots)].max() for slots in halves) == 5


def test_decentralized_gives_each_job_its_cheapest_start():
    car = {"kind": "ev", "energy_kwh": 8, "max_kw": 4}
    washer = {"kind": "appliance", "profile_kw": [2, 1], "minutes": 120}
    prices = [0.3, 0.1, 0.5, 0.2, 0.15, 0.4]
    result = gp.run(street(STEERING[1], [{"device": [car, washer]}], prices), broker="memory")
    charging, washing = (device.power_kw.tolist() for device in result.homes["h0"].devices)
    assert (charging, washing) == ([0, 4, 0, 0, 4, 0], [0, 0, 0, 2, 1, 0])


@both
def test_a_homes_own_rules_outrank_the_mechanism(mechanism):
    car = {"kind": "ev", "energy_kwh": 9, "max_kw": 3.7, "from": "00:40", "by": "05:10"}
    washer = {"kind": "appliance", "power_kw": 2, "minutes": 70}
    homes = [
        {"import_limit_kw": 4, "base_load_kw": 0.5, "device": [car, washer]},
        {"device": [car | {"min_kw": 1.4}, {"kind": "battery", "capacity_kwh": 4, "max_kw": 2}]},
        {"device": [car | {"relay": True}, washer | {"runs": 2}]},
        {"device": [car | {"at_once_kwh": 3}]},
        {"base_load_kw": 1, "device": [car | {"discharge_kw": 2, "spare_kwh": 3}]},
        {"device": [car | {"energy_kwh": 0}]},
    ]
    prices = np.random.default_rng(1).uniform(-0.1, 0.4, 24)
    result = gp.run(street(mechanism, homes, prices, slot_minutes=15), broker="memory")
    assert result.converged and result.homes["h0"].load_kw.max() <= 4 + 1e-6
    assert not any(each.shortfall_kwh for home in result.homes.values() for each in home.devices)
    assert result.homes["h3"].devices[0].power_kw[:6].sum() / 4 >= 3 - 1e-6


@both
def test_drawn_homes_get_real_plans(mechanism):
    scenario = gp.synthetic_scenario(homes=4, seed=2)
    table = scenario.tables.model_dump(by_alias=True, exclude_unset=True) | {"mechanism": mechanism}
    scenario = gp.build_scenario(table, seed=2)
    assert_can_be_carried_out(gp.run(scenario, broker="memory"), scenario)


@pytest.mark.parametrize("name", ["threshold", "decentralized"])
def test_london_peaks_under_no_control(name):
    scenario = gp.load_scenario(shared_file("scenarios/london.toml"))
    result = gp.run(scenario, mechanism=name, broker="memory")
    assert result.peak_kw < result.baselines["no_control"].peak_kw
    assert not any(each.shortfall_kwh for home in result.homes.values() for each in home.devices)
