"""Each tariff term and device rule, over two days under both controls, judged at the meter.

Under live control a home runs the field's own code, so this also tries each one in a field home.
"""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from tests.support.environment import ROOT

pytestmark = pytest.mark.slow

# From noon on a Friday, the last but one day of the month. Cheapest from 01:00 to 05:00.
HORIZON = {"start": "2026-01-30T12:00", "timezone": "Europe/Berlin", "slot_minutes": 30}
HOURS = np.tile((np.arange(48) / 2 + 12) % 24, 2)
BY_HOUR = [0.1 if 1 <= hour < 5 else 0.4 if 17 <= hour < 20 else 0.25 for hour in range(24)]
PRICES = (np.array(BY_HOUR) + np.arange(24) / 2000).tolist()
CAR = {"kind": "ev", "energy_kwh": 12, "max_kw": 7, "from": "18:00", "by": "07:00"}
BATTERY = {"kind": "battery", "capacity_kwh": 10, "max_kw": 3, "initial_kwh": 2}
PANELS = {"kind": "pv", "available_kw": [0] * 9 + [4] * 6 + [0] * 9}
WASHER = {"kind": "appliance", "power_kw": 2, "minutes": 60, "from": "20:00", "by": "06:00"}
ROOM = {"kind": "heat_pump", "max_kw": 3, "outdoor_c": 3}
FREEZER = {"kind": f"{ROOT}/examples/freezer_device.py:Freezer", "max_kw": 2, "holding_kw": 0.5}
NEAR_KW = 0.15  # in a slot's mean, as a live home acts a minute after its meter


def kwh(power_kw):
    return power_kw.sum() / 2


def extremes(values):
    return values.min(), values.max()


def runs(power_kw):
    return np.count_nonzero(np.diff(power_kw > NEAR_KW, prepend=False, append=False)) / 2


# The home's keys, its devices, and what must hold of its load and of each device's power.
# fmt: off
CASES = {
    "feed-in and vat": (
        {"import_fee_per_kwh": 0.2, "vat": 0.2, "export_price_per_kwh": 0.05}, [PANELS, BATTERY],
        lambda load, pv, battery: load[battery < -NEAR_KW].min() > -NEAR_KW),
    "export above import": (
        {"export_price_per_kwh": 0.15, "base_load_kw": 0}, [BATTERY | {"capacity_kwh": 3}],
        lambda load, battery: load.min() < -1),
    "fees by weekday": (
        {"import_fee_per_kwh": [{"value": 0}, {"days": "sat", "value": 0.5}]}, [CAR],
        lambda load, car: kwh(car[:24]) == approx(12, abs=0.1)),
    "peak charge": (
        {"peak_cost_per_kw": 5, "peak_so_far_kw": 3, "peak_free_kw": 1}, [CAR],
        lambda load, car: 3 - NEAR_KW < load[:48].max() < 3 + NEAR_KW and load[72:].max() < 1.2),
    "discharge power and ceiling": (
        {}, [BATTERY | {"discharge_kw": 5, "max_kwh": 8, "efficiency": 1}],
        lambda load, battery: battery.min() == approx(-5, abs=NEAR_KW)
        and 2 + battery.cumsum().max() / 2 == approx(8, abs=0.1)),
    "level by a time": (
        {}, [BATTERY | {"efficiency": 1, "min_kwh": [
            {"value": 0}, {"from": "21:00", "until": "21:30", "value": 6}]}],
        lambda load, battery: (2 + battery.cumsum()[[17, 65]] / 2 > 5.9).all()),
    "no grid charging": (
        {}, [PANELS, BATTERY | {"grid_charging": False}],
        lambda load, pv, battery: load[battery > NEAR_KW].max() < NEAR_KW),
    "no export": (
        {}, [PANELS, BATTERY | {"export": False}],
        lambda load, pv, battery: load[battery < -NEAR_KW].min() > -NEAR_KW),
    "no feeding the car": (
        {"export_limit_kw": 0}, [CAR | {"by": "20:00"}, BATTERY | {"feed_car": False}],
        lambda load, car, battery: battery[car > NEAR_KW].min() > -0.5 - NEAR_KW),
    "shared inverter": (
        {"inverter_kw": 3}, [PANELS, BATTERY],
        lambda load, pv, battery: np.abs(pv + battery).max() < 3 + NEAR_KW and pv.min() < -3.5),
    "curtailed panels": (
        {"export_limit_kw": 1}, [PANELS], lambda load, pv: load.min() == approx(-1, abs=NEAR_KW)),
    "weekdays": (
        {}, [CAR | {"days": ["sun"]}],
        lambda load, car: (kwh(car[:48]), kwh(car[48:])) == approx((0, 12), abs=0.1)),
    "dated deadline": (
        {}, [CAR | {"by": datetime(2026, 2, 1, 7)}],
        lambda load, car: kwh(car[(HOURS >= 1) & (HOURS < 5)]) == approx(12, abs=0.1)),
    "two windows": (
        {}, [CAR | {"from": ["21:00", "04:00"], "by": ["23:00", "07:00"]}],
        lambda load, car: kwh(car) == approx(24, abs=0.1) and kwh(car[HOURS < 4]) < 0.1),
    "minimum at once": (
        {}, [CAR | {"at_once_kwh": 3.5}],
        lambda load, car: car[HOURS == 18] == approx(7, abs=2 * NEAR_KW)
        and kwh(car[HOURS > 18]) < 0.3),
    "least run time": (
        {}, [CAR | {"min_kw": 3, "min_on_minutes": 120}],
        lambda load, car: runs(car) == 2 and np.count_nonzero(car > NEAR_KW) >= 8),
    "car on a relay": (
        {}, [CAR | {"relay": True}], lambda load, car: runs(car) <= 4 and kwh(car) > 23.9),
    "two runs": (
        {}, [WASHER | {"runs": 2}], lambda load, washer: kwh(washer) == approx(8, abs=0.01)),
    "not loaded": ({}, [WASHER | {"loaded": False}], lambda load, washer: not washer.any()),
    "heat pump on a relay": (
        {}, [ROOM | {"relay": True}], lambda load, pump: kwh(pump[HOURS // 3 == 6]) < 6),
    "temperature schedule": (
        {}, [ROOM | {"min_c": [{"value": 17}, {"from": "07:00", "until": "22:00", "value": 21}]}],
        lambda load, pump: kwh(pump[HOURS >= 22]) < 0.2),
    "air conditioner": (
        {}, [ROOM | {"kind": "air_conditioner", "outdoor_c": 33}],
        lambda load, unit: kwh(unit[(HOURS >= 1) & (HOURS < 5)]) > 10),
    "heat pump that cools": (
        {}, [ROOM | {"cooling": True, "outdoor_c": 33}],
        lambda load, unit: kwh(unit[(HOURS >= 1) & (HOURS < 5)]) > 10),
    "plugin": (
        {}, [FREEZER | {"kwh_per_degree": 0.5}],
        lambda load, freezer: extremes(-18 - np.cumsum(freezer - 0.5))
        == approx((-26, -18), abs=0.1)),
}
# fmt: on


def lived(name, control):
    home, devices, _ = CASES[name]
    homes = [{"id": "a", "base_load_kw": 0.5, "device": devices} | home]
    scenario = gp.build_scenario(
        {"horizon": HORIZON, "supply": {"price_per_kwh": PRICES}, "home": homes}
    )
    return gp.run_days(scenario, 2, control=control, broker="memory")


@pytest.mark.parametrize("name", CASES)
def test_both_controls_keep_the_rule_at_about_the_same_cost(name):
    planned, live = lived(name, "plan"), lived(name, "live")
    for result in (planned, live):
        home = result.metered_homes["a"]
        assert CASES[name][2](home.load_kw, *(each.power_kw for each in home.devices)), (
            result.control
        )
        assert result.realised.missed_kwh < 0.1
        assert (result.realised.comfort_lost_c_hours or 0) < 1
    assert planned.realised.cost == approx(planned.objective, abs=1e-3)
    assert live.realised.cost == approx(live.objective, rel=0.02, abs=0.1)
    # The field's days begin at midnight, so a store ends the run with another charge.
    if not any(device["kind"] in ("battery", FREEZER["kind"]) for device in CASES[name][1]):
        assert live.realised.cost == approx(planned.realised.cost, rel=0.02)
