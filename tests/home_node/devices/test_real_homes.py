"""Retail tariffs, real batteries, windows and cooling: right values worked by hand or in CVXPY."""

import re
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from benchmarks.retail_homes import verdict
from gridparley.toml_files import read_toml
from tests.support.environment import ROOT, shared_file

BATTERY = {"kind": "battery", "capacity_kwh": 10, "max_kw": 5, "efficiency": 1}
CAR = {"kind": "ev", "energy_kwh": 10, "max_kw": 7}
NIGHTLY = CAR | {"from": "18:00", "by": "07:00"}
WASHER = {"kind": "appliance", "power_kw": 2, "minutes": 60}
ROOM = {"max_kw": 3, "loss_kw_per_c": 0.4, "capacity_kwh_per_c": 4, "min_c": 22, "max_c": 25}
COOLER = ROOM | {"kind": "air_conditioner", "outdoor_c": 35}
NIGHT = [0.3] * 12 + [0.1] * 6 + [0.3] * 6  # from noon
NOON, FRIDAY = {"start": datetime(2026, 1, 14, 12)}, {"start": datetime(2026, 1, 16, 12)}
SUNDAY = datetime(2026, 1, 18, 7)


def pv(*available_kw, **keys):
    return {"kind": "pv", "available_kw": list(available_kw), **keys}


def scenario_of(prices, devices, home=None, horizon=None):
    """One home, by default on hours from midnight on a Wednesday."""
    slots = {"start": datetime(2026, 1, 14), "timezone": "Europe/Berlin", "slot_minutes": 60}
    slots |= horizon or {}
    slots.setdefault("hours", len(prices) * slots["slot_minutes"] / 60)
    homes = [{"id": "a", "device": devices, **(home or {})}]
    return gp.build_scenario({"horizon": slots, "supply": {"price_per_kwh": prices}, "home": homes})


def planned(*case):
    return gp.run(scenario_of(*case), broker="memory")


# fmt: off
CASES = {
    "two runs": (0.6, [0.3, 0.1, 0.2, 0.4], [WASHER | {"runs": 2}]),
    "two long runs": (1.2, [0.3, 0.1, 0.1, 0.1, 0.4], [WASHER | {"runs": 2, "minutes": 120}]),
    "one run of two is under way": (
        0.5, [0.3, 0.1, 0.2], [WASHER | {"runs": 2, "minutes_run": 30}]),
    "discharge power": (-2, [0.1, 0.1, 0.5, 0.2], [BATTERY | {"max_kw": 2.5, "discharge_kw": 5}]),
    "ceiling": (-4.15, [0.1, 0.5, 0.1, 0.4], [
        BATTERY | {"max_kwh": 8, "initial_kwh": 9.5, "final_kwh": 3}]),
    "level by a time": (1.5, [0.3, 0.2, 0.1, 0.1], [BATTERY | {"min_kwh": [0, 10, 0, 0]}]),
    "level by the clock": (1.5, [0.3, 0.2, 0.1, 0.1], [BATTERY | {"min_kwh": [
        {"value": 0}, {"from": "02:10", "until": "02:20", "value": 10}]}]),
    "no export": (-0.9, [0.3, 0.5, 0.1, 0.1], [
        pv(4, 0.5, 0, 0), BATTERY | {"initial_kwh": 6, "final_kwh": 0, "export": False},
    ], {"base_load_kw": 1}),
    "no grid charging": (
        1.65, [0.05, 0.2, 0.4, 0.4], [pv(0, 3, 0, 0), BATTERY | {"grid_charging": False}],
        {"base_load_kw": [1, 1, 3, 3], "export_limit_kw": 0}),
    "no feeding the car": (2.1, [0.3, 0.4], [
        CAR | {"energy_kwh": 7}, BATTERY | {"initial_kwh": 10, "final_kwh": 0, "feed_car": False},
    ], {"base_load_kw": 1, "export_limit_kw": 0}),
    "shared inverter": (
        -2.8, [0.2, 0.5, 0.3], [pv(0, 4, 0), BATTERY | {"initial_kwh": 5, "final_kwh": 0}],
        {"base_load_kw": 1, "inverter_kw": 5}),
    "the battery takes what the inverter clips": (
        -1.4, [0.2, 0.2], [pv(7, 0, curtailable=False), BATTERY], {"inverter_kw": 5}),
    "peak charge": (
        5.61, [0.1, 0.11, 0.12, 0.13], [CAR | {"energy_kwh": 12, "max_kw": 11}],
        {"base_load_kw": 0.5, "peak_cost_per_kw": 4, "peak_so_far_kw": 2.5}),
    "a new month has a new peak": (
        0.8 + 4 * 2, [0.1, 0.1], [CAR | {"energy_kwh": 8}],
        {"peak_cost_per_kw": 4, "peak_so_far_kw": 5, "peak_free_kw": 1},
        {"start": datetime(2026, 1, 31, 23)}),
    "feed-in": (
        0.22, [0.1, 0.02, 0.45, 0.15], [pv(0, 4, 0, 0), BATTERY | {"capacity_kwh": 8, "max_kw": 4}],
        {"base_load_kw": 1, "import_fee_per_kwh": 0.2, "export_price_per_kwh": 0.08}),
    "export above import": (0.1, [0.2] * 4, [
        pv(0, 3, 0, 0),
        BATTERY | {"capacity_kwh": 4, "max_kw": 2, "efficiency": 0.95, "wear_per_kwh": 0.06},
    ], {"base_load_kw": 1, "export_price_per_kwh": 0.25}),
    "vat": (
        1.1173, [0.1, 0.1, 0.3, 0.3],
        [BATTERY | {"capacity_kwh": 4, "max_kw": 2, "efficiency": 0.9}],
        {"base_load_kw": 1, "import_fee_per_kwh": 0.1, "vat": 0.25}),
    "vat on a negative price": (-0.5, [-0.2], [pv(5)], {"base_load_kw": 2, "vat": 0.25}),
    "a day's fees": (
        0.91, [0.1] * 96, [CAR | {"energy_kwh": 7}],
        {"import_fee_per_kwh": [0.03] * 6 + [0.12] * 18}, {"slot_minutes": 15}),
    "a day's prices": (1.0, NIGHT, [CAR], {}, {"slot_minutes": 15, "hours": 18}),
    "fees by weekday": (1.2, [0.1] * 48, [CAR], {"import_fee_per_kwh": [
        {"value": 0.02}, {"days": "mon-fri", "value": 0.2}]}, FRIDAY),
    "dated deadline": (
        1.0, [0.3] * 24 + NIGHT, [CAR | {"from": "18:00", "by": SUNDAY}], {}, FRIDAY),
    "minimum at once": (3.0, [0.4, 0.3, 0.1, 0.1], [CAR | {"energy_kwh": 15, "at_once_kwh": 5}]),
    "two windows": (0.9, [0.3, 0.1, 0.05, 0.05, 0.2, 0.4], [
        CAR | {"energy_kwh": 6, "max_kw": 3, "from": ["00:00", "04:00"], "by": ["02:00", "06:00"]},
    ]),
    "two nights": (2.2, NIGHT * 2, [
        NIGHTLY | {"repeat": True},
        WASHER | {"power_kw": 1, "from": "20:00", "by": "06:00", "repeat": True},
    ], {}, NOON),
    "weekdays": (5.0, NIGHT * 7, [NIGHTLY | {"days": ["Mon-Fri"]}], {}, NOON),
    "least run time": (0.1005, [0.1, 0.101] * 4, [
        {"kind": "ev", "energy_kwh": 1, "max_kw": 1, "min_kw": 1, "min_on_minutes": 30},
    ], {}, {"slot_minutes": 15}),
    "a run under way goes on": (0.5, [0.4, 0.3, 0.1], [
        {"kind": "ev", "energy_kwh": 2, "max_kw": 1, "relay": True, "min_on_minutes": 60,
         "on_for_minutes": 10}]),
    "a rest under way goes on": (0.3, [0.1, 0.3, 0.4], [
        {"kind": "ev", "energy_kwh": 1, "max_kw": 1, "relay": True, "off_for_minutes": 5}]),
    "cooling": (1.9177, [0.1] * 4 + [0.5] * 4, [COOLER]),
    "a heat pump that cools": (
        1.9177, [0.1] * 4 + [0.5] * 4, [COOLER | {"kind": "heat_pump", "cooling": True}]),
}
# fmt: on


@pytest.mark.parametrize("name", CASES)
def test_the_negotiation_and_the_central_solve_find_the_right_value(name):
    right, *case = CASES[name]
    scenario = scenario_of(*case)
    result = gp.run(scenario, broker="memory")
    assert result.converged and not result.notes
    assert not any(device.shortfall_kwh for device in result.homes["a"].devices)
    assert result.lower_bound <= right + 1e-4
    assert result.objective == approx(right, rel=2e-3)
    assert gp.solve_central(scenario).objective == approx(right, abs=2e-4)


def test_every_shared_case_has_the_value_in_its_header():
    paths = sorted(shared_file("cases/homes").glob("*.toml"))
    assert paths
    for path in paths:
        if right := re.search(r"Right objective: (\S+)", path.read_text()):
            result = gp.run(gp.load_scenario(path), broker="memory")
            assert result.objective == approx(float(right[1]), rel=2e-3), path.name


@pytest.mark.parametrize("seed", range(12))
def test_drawn_combinations_agree_with_an_independent_model(seed):
    assert not verdict(seed)[0].isupper()


def test_a_bill_from_the_meter_is_the_planned_own_cost():
    terms = {"import_fee_per_kwh": 0.1, "vat": 0.2, "export_price_per_kwh": 0.05}
    terms |= {"base_load_kw": [3, 1], "peak_cost_per_kw": 2, "peak_so_far_kw": 2.5}
    scenario = scenario_of([0.3, 0.2], [pv(0, 3)], terms)
    home, load_kw = scenario.homes[0], np.array([3.0, -2.0])
    paid = 3 * 0.4 * 1.2 - 2 * 0.05 + 2 * 0.5
    own_cost = home.retail_cost(load_kw, scenario.horizon, scenario.supply.price_per_kwh)
    assert own_cost == approx(paid - (3 * 0.3 - 2 * 0.2))
    assert gp.run(scenario, broker="memory").homes["a"].own_cost == approx(own_cost, abs=1e-5)
    assert home.after(load_kw, scenario.horizon).peak_so_far_kw == 3


@pytest.mark.parametrize(("hours", "peak_kw"), [(1, 9), (2, 0), (3, 1)])
def test_the_peak_is_forgotten_at_the_end_of_the_month(hours, peak_kw):
    terms = {"peak_cost_per_kw": 2, "peak_so_far_kw": 9}
    scenario = scenario_of([0.1] * hours, [], terms, {"start": datetime(2026, 1, 31, 22)})
    load_kw = np.array([3.0, 2.0, 1.0])[:hours]
    assert scenario.homes[0].after(load_kw, scenario.horizon).peak_so_far_kw == peak_kw


def test_a_room_is_warm_by_the_time_that_its_period_begins():
    min_c = [{"value": 16}, {"from": "06:30", "until": "22:00", "value": 21}]
    heat_pump = {"kind": "heat_pump", "max_kw": 4, "outdoor_c": 0, "min_c": min_c}
    room_c = planned([0.2] * 24, [heat_pump]).homes["a"].devices[0].states["temperature_c"]
    assert room_c[5:22] == approx(21, abs=0.02)  # from 06:00 to 22:00
    assert room_c[[1, 23]].max() < 20.5


def test_a_heat_pump_heats_and_cools_on_one_day_but_never_at_once():
    unit = ROOM | {"kind": "heat_pump", "cooling": True, "outdoor_c": [5] * 4 + [40] * 8}
    plan = planned([-0.1] * 12, [unit]).homes["a"].devices[0]
    cooling_kw, room_c = plan.states["cooling_kw"], plan.states["temperature_c"]
    assert np.minimum(cooling_kw, plan.power_kw - cooling_kw) == approx(0, abs=1e-5)
    assert 0 < cooling_kw.sum() < plan.power_kw.sum()
    assert 22 - 1e-5 <= room_c.min() <= room_c.max() <= 25 + 1e-5


# fmt: off
NOTES = [
    ("ev: only its first window is planned; add repeat = true", NIGHT * 2, [NIGHTLY], {}, NOON),
    ("only its first", [0.1] * 36, [WASHER | {"from": "20:00", "by": "06:00"}], {}, NOON),
    ("so they are read from 12:00", NIGHT, [], {"import_fee_per_kwh": NIGHT}, NOON),
    ("none of its days is in the hours from Wed", NIGHT, [NIGHTLY | {"days": "sat"}], {}, NOON),
    ("spare_kwh has no effect", NIGHT, [CAR | {"spare_kwh": 5}]),
    ("peak costs nothing", NIGHT, [], {"peak_so_far_kw": 3}),
    ("elastic: only its first window", NIGHT * 2, [
        {"kind": "elastic", "weight": 1, "max_kw": 1, "by": "07:00"}], {}, NOON),
    ("above max_c at times, and it cannot cool", [0.1] * 8, [COOLER | {"kind": "heat_pump"}]),
    ("below min_c at times, and it cannot heat", [0.1] * 8, [COOLER | {"outdoor_c": 0}]),
    ("closes on Sun 07:00 outlasts the horizon", NIGHT, [CAR | {"by": SUNDAY}], {}, FRIDAY),
    ("dated window lies outside", NIGHT, [CAR | {"by": datetime(2026, 1, 1, 7)}]),
    ("washer: it is not loaded", NIGHT, [WASHER | {"name": "washer", "loaded": False}]),
    ("inverter_kw limits nothing", NIGHT, [CAR], {"inverter_kw": 5}),
    ("fee_per_kwh are read from midnight", [0.1] * 3, [], {"import_fee_per_kwh": NIGHT}, NOON),
    ("rest time is shortened", [0.1] * 3, [CAR | {
        "max_kw": 5, "from": ["00:00", "02:00"], "by": ["01:00", "03:00"], "relay": True,
        "min_on_minutes": 120}]),
]
ERRORS = [
    ("write 21% as 0.21", [], {"vat": 21}),
    ("no period covers sat 00:00", [], {"base_load_kw": [{"days": "mon-fri", "value": 1}]}),
    ("period 1: unknown key 'to'", [], {"base_load_kw": [{"to": "07:00", "value": 1}]}),
    ("has 5 values but the horizon has 4 slots", [], {"export_price_per_kwh": [1] * 5}),
    ("'Montag' is no weekday", [NIGHTLY | {"days": ["Montag"]}]),
    ("same number of times", [NIGHTLY | {"by": ["20:00", "07:00"]}]),
    ("repeat needs a `by` that is a clock time", [CAR | {"by": SUNDAY, "repeat": True}]),
    ("days make it repeat", [NIGHTLY | {"days": "sat", "repeat": False}]),
    ("final_kwh is above max_kwh", [BATTERY | {"final_kwh": 9, "max_kwh": 8}]),
    ("move it to the home", [BATTERY | {"inverter_kw": 5}]),
    ("no date with a time", [CAR | {"by": SUNDAY.date()}]),
    ("is not before by", [CAR | {"from": SUNDAY, "by": datetime(2026, 1, 17)}]),
    ("add min_kw, or relay = true", [CAR | {"min_on_minutes": 30}]),
    ("add relay = true", [COOLER | {"min_off_minutes": 30}]),
    ("add cooling = true", [COOLER | {"kind": "heat_pump", "cooling_cop": 3}]),
    ("min_kwh is above max_kwh", [BATTERY | {"min_kwh": [0, 9, 0, 0], "max_kwh": 8}]),
    ("at_once_kwh is a part of energy_kwh", [CAR | {"at_once_kwh": 11}]),
]
# fmt: on


@pytest.mark.parametrize("case", NOTES, ids=lambda case: case[0])
def test_what_is_not_planned_as_asked_gets_a_note(case):
    (note,) = planned(*case[1:]).notes
    assert case[0] in note


@pytest.mark.parametrize("case", ERRORS, ids=lambda case: case[0])
def test_a_wrong_setting_is_refused_with_its_remedy(case):
    with pytest.raises(gp.InputError, match=re.escape(case[0])):
        scenario_of([0.1] * 4, *case[1:])


@pytest.mark.parametrize(
    ("device", "key", "hint"),
    [
        (CAR, "max_kwh", None),
        (CAR, "min_kwh", None),
        (CAR, "energy_wh", None),
        (BATTERY, "charge_kw", "max_kw"),
        (CAR, "min_on_hours", None),
        (CAR, "max_on_minutes", None),
        (CAR, "min_on_minuts", "min_on_minutes"),
        (CAR, "enrgy_kwh", "energy_kwh"),
        (CAR, "energy", "energy_kwh"),
        (CAR, "maxkw", "max_kw"),
        (CAR, "mx_kw", "max_kw"),
        (BATTERY, "min_kw", None),
        (BATTERY, "capacity_kw", None),
        (BATTERY, "import", None),
        (BATTERY, "eficiency", "efficiency"),
        (WASHER, "power_w", None),
        (COOLER, "indoor_c", None),
        (COOLER, "max_f", None),
    ],
)
def test_a_hint_never_has_another_unit_or_meaning(device, key, hint):
    with pytest.raises(gp.InputError, match=f"did you mean '{hint}'" if hint else "use one of"):
        scenario_of([0.1], [device | {key: 1}])


def test_the_example_of_the_manual_plans_with_no_shortfall(tmp_path):
    example = (ROOT / "docs" / "devices.md").read_text().split("```toml\n")[1].partition("```")[0]
    (tmp_path / "devices.toml").write_text(f"[[home]]\n{example}")
    devices = read_toml(tmp_path / "devices.toml")["home"][0]["device"]
    result = planned(NIGHT, devices, {}, NOON)
    assert [device.shortfall_kwh for device in result.homes["a"].devices] == [0, 0, 0]
