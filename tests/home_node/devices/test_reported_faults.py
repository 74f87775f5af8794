"""What users of similar planners have reported, and the cases of the same kind."""

import json

import numpy as np
import pytest
from pytest import approx

from gridparley.result import Result
from gridparley.scenario.resolve import build_scenario
from gridparley.testbed.run import run
from tests.support.plain_homes import device_plan, plans_of, random_home

EV = {"kind": "ev", "energy_kwh": 10, "max_kw": 4}
WASHER = {"kind": "appliance", "power_kw": 2, "minutes": 70}
BATTERY = {"kind": "battery", "capacity_kwh": 10, "max_kw": 3, "efficiency": 0.9}
QUARTERS = {"slot_minutes": 15}


def negotiate(homes, prices=0.1, slope=0.001, **horizon):
    homes = [{"id": f"h{number}", **home} for number, home in enumerate(homes)]
    supply = {"price_per_kwh": prices, "slope": slope}
    scenario = build_scenario({"horizon": horizon, "supply": supply, "home": homes})
    return run(scenario, broker="memory", max_rounds=30)


@pytest.mark.parametrize(
    ("day", "opens", "closes", "slots", "plugged_in"),
    [
        ("03-29", "01:00", "02:30", 92, range(4, 8)),  # 02:30 becomes 03:00
        ("03-29", "02:30", "04:00", 92, range(8, 12)),
        ("03-29", "01:00", "04:00", 92, range(4, 12)),
        ("03-29", "02:10", "02:40", 92, range(0)),  # the clocks skip all of it
        ("10-25", "01:00", "02:30", 100, range(4, 10)),  # the first 02:30
        ("10-25", "01:00", "04:00", 100, range(4, 20)),
    ],
)
def test_a_window_on_a_day_when_the_clocks_change(day, opens, closes, slots, plugged_in):
    car = EV | {"energy_kwh": 50, "from": opens, "by": closes}
    days = {"start": f"2026-{day}T00:00", "end": f"2026-{day[:3]}{int(day[3:]) + 1}T00:00"}
    result = negotiate([{"device": [car]}], **days, timezone="Europe/Berlin")
    assert result.load_kw == approx([4 * (slot in plugged_in) for slot in range(slots)], abs=1e-5)
    assert result.homes["h0"].devices[0].shortfall_kwh == approx(50 - len(plugged_in))


def test_a_stored_plan_that_spans_the_autumn_change_reloads_whole():
    days = {"start": "2026-10-25T00:00", "end": "2026-10-26T00:00", "timezone": "Europe/Berlin"}
    result = negotiate([{"device": [EV]}], **days)
    stored = result.model_dump_json()
    reloaded = Result.model_validate_json(stored)
    assert len(set(json.loads(stored)["slot_starts"])) == 100
    assert np.diff([start.timestamp() for start in reloaded.slot_starts]).tolist() == [900] * 99
    assert reloaded.load_kw.tolist() == result.load_kw.tolist()


@pytest.mark.parametrize(("curtailable", "load_kw"), [(True, [0.5, -2.5]), (False, [-2.5, -2.5])])
def test_solar_surplus_at_a_negative_price(curtailable, load_kw):
    solar = {"kind": "pv", "available_kw": 3, "curtailable": curtailable}
    home = {"base_load_kw": 0.5, "device": [solar]}
    result = negotiate([home], [-0.2, 0.1], 0, start="2025-05-11", hours=2, slot_minutes=60)
    assert result.load_kw == approx(load_kw, abs=1e-5)
    assert result.objective == approx(-0.2 * load_kw[0] + 0.1 * load_kw[1], abs=1e-5)


def test_a_full_lossy_battery_at_a_negative_price_never_runs_both_ways():
    home = {"device": [BATTERY | {"initial_kwh": 10}]}
    result = negotiate([home], -0.25, 0, start="2025-05-11", hours=2, slot_minutes=60)
    battery = result.homes["h0"].devices[0]
    assert battery.power_kw == approx([-3 * 0.81, 3], abs=1e-4)
    assert battery.states["level_kwh"] == approx([7.3, 10], abs=1e-4)
    assert result.lower_bound <= result.objective == approx(-0.25 * 3 * 0.19, abs=1e-4)


@pytest.mark.parametrize(
    ("step_minutes", "slot_minutes", "expected"),
    [(15, 60, [0.25, 0.65]), (60, 15, [0.1] * 4 + [0.2] * 4), (60, 40, [0.1, 0.15, 0.2])],
)
def test_prices_are_averaged_or_repeated(tmp_path, step_minutes, slot_minutes, expected):
    minutes = [step_minutes * number for number in range(8)]
    rows = [
        f"2025-10-01T{at // 60:02}:{at % 60:02}:00Z,{100 * (number + 1)}"
        for number, at in enumerate(minutes)
    ]
    (tmp_path / "prices.csv").write_text("\n".join(["start,price (EUR/MWh)", *rows]))
    tables = {
        "horizon": {"start": "2025-10-01", "hours": 2, "slot_minutes": slot_minutes},
        "supply": {"price_file": "prices.csv"},
        "home": [{"id": "a"}],
    }
    assert build_scenario(tables, folder=tmp_path).supply.price_per_kwh == approx(expected)


def test_a_battery_below_its_minimum_recovers_as_fast_as_it_can():
    battery = BATTERY | {"initial_kwh": 1, "min_kwh": 5}
    plan = device_plan(battery, [0.9, 0.8, 0.1])
    assert plan.states["level_kwh"] == approx([3.7, 5, 5])
    assert plan.shortfalls_kwh == approx({"min_kwh": 1.3})
    limited, _ = plans_of({"import_limit_kw": 2, "device": [battery]}, [0.9, 0.8, 0.7, 0.1])
    assert limited.devices[0].states["level_kwh"] == approx([2.8, 4.6, 5, 5])


@pytest.mark.parametrize(
    ("settings", "power_kw"),
    [
        ({}, [0, 2, 2, 2, 2, 4 / 3]),
        ({"by": "01:10"}, [2, 2, 2, 2, 4 / 3, 0]),
        ({"from": "00:10", "by": "01:20"}, [2 / 3, 2, 2, 2, 2, 2 / 3]),
        ({"minutes": 5}, [0, 0, 0, 0, 0, 2 / 3]),
    ],
)
def test_a_run_that_fills_no_whole_slots_draws_exactly_its_energy(settings, power_kw):
    plan = device_plan(WASHER | settings, [6, 5, 4, 3, 2, 1], **QUARTERS)
    assert plan.power_kw == approx(power_kw)
    assert plan.shortfall_kwh == 0


@pytest.mark.parametrize(
    ("opens", "closes", "power_kw"),
    [
        ("01:00", "02:00", [0, 3.7, 0]),
        ("00:30", "01:30", [1.85, 1.85, 0]),
        ("01:10", "01:40", [0, 1.85, 0]),
        ("02:00", "07:00", [0, 0, 3.7]),  # it closes after the horizon
        ("18:00", "01:00", [3.7, 0, 0]),  # it opened before
        ("05:00", "07:00", [0, 0, 0]),
    ],
)
def test_a_car_gets_what_its_window_allows_and_the_rest_is_a_shortfall(opens, closes, power_kw):
    plan = device_plan(EV | {"max_kw": 3.7, "from": opens, "by": closes}, [0.1] * 3)
    assert plan.power_kw == approx(power_kw)
    assert plan.shortfalls_kwh == approx({"energy_kwh": 10 - sum(power_kw)})


def test_a_window_in_progress_is_planned_less_what_was_delivered():
    car = EV | {"from": "23:00", "by": "02:00", "delivered_kwh": 7}
    plan = device_plan(car, np.arange(96, 0, -1), **QUARTERS, start="2025-01-15T00:25")
    # The seventh slot, from 01:55, has five minutes in the window.
    assert plan.power_kw[:7] == approx([0, 0, 0, 8 / 3, 4, 4, 4 / 3])
    assert not any(plan.power_kw[7:])


@pytest.mark.parametrize(
    ("home", "missed"),
    [
        ({"device": [WASHER | {"by": "01:00"}]}, {"run": 7 / 3}),
        ({"import_limit_kw": 1.5, "device": [WASHER]}, {"run": 7 / 3}),
        ({"import_limit_kw": 2, "device": [EV]}, {"energy_kwh": 4}),
        ({"import_limit_kw": 1, "device": [EV | {"min_kw": 1.4}]}, {"energy_kwh": 10}),
        ({"device": [BATTERY | {"final_kwh": 10}]}, {"final_kwh": 1.9}),
        ({"import_limit_kw": 1, "base_load_kw": [0, 3, 0]}, {"import_limit_kw": 2}),
        (
            {
                "export_limit_kw": 1,
                "device": [{"kind": "pv", "available_kw": 2, "curtailable": False}],
            },
            {"export_limit_kw": 3},
        ),
    ],
)
def test_one_impossible_wish_is_named_and_the_neighbour_is_served(home, missed):
    result = negotiate([home, {"device": [EV]}], start="2025-01-15", hours=3, slot_minutes=60)
    unlucky, neighbour = result.homes.values()
    named = {key: kwh for device in unlucky.devices for key, kwh in device.shortfalls_kwh.items()}
    assert result.converged
    assert named | unlucky.over_limit_kwh == approx(missed, abs=1e-4)
    assert neighbour.load_kw.sum() == approx(10, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_homes_on_connections_that_are_far_too_weak_all_get_a_plan(seed):
    rng = np.random.default_rng(seed)
    homes = [random_home(rng, 6) | {"import_limit_kw": rng.uniform(2, 3)} for _ in range(3)]
    prices = rng.uniform(-0.1, 0.4, 6).tolist()
    result = negotiate(homes, prices, start="2025-01-15", hours=6, slot_minutes=60)
    assert not result.absent and not result.left_out
    assert result.lower_bound <= result.objective + 1e-6
    for home, plan in zip(homes, result.homes.values(), strict=True):
        assert plan.load_kw.max() <= home["import_limit_kw"] + 1e-5
