import math

import numpy as np
import pytest
from pytest import approx

from home_node.devices.state import DeviceState, restated
from home_node.home import Home
from home_node.optimisation.model import Model
from protocol.common.errors import InputError
from tests.support.plain_homes import device_plan, horizon_of, plans_of

EV = {"kind": "ev", "energy_kwh": 5, "max_kw": 4}
LENDER = EV | {"energy_kwh": 0, "discharge_kw": 3, "spare_kwh": 10, "round_trip_efficiency": 0.8}
HEAT_PUMP = {"kind": "heat_pump", "max_kw": 5, "outdoor_c": 0, "cop": 4, "loss_kw_per_c": 0.2}
TANK = {"kind": "water_heater", "max_kw": 3, "tank_litres": 3600 / 4.186 / 5, "loss_kw_per_c": 0}


@pytest.mark.parametrize(
    ("settings", "power_kw"),
    [
        ({}, [0, 4, 1]),
        ({"min_kw": 2}, [0, 3, 2]),
        ({"min_kw": 4}, [0, 4, 1]),  # on or off: it stops a quarter into one slot
        ({"min_kw": 2, "energy_kwh": 0.5}, [0, 0.5, 0]),
        ({"delay_cost_per_kwh_hour": 0.06}, [1, 4, 0]),
        ({"delivered_kwh": 2}, [0, 3, 0]),
        ({"delivered_kwh": 7}, [0, 0, 0]),
        ({"delivered_kwh": -2}, [0, 4, 3]),
    ],
)
def test_a_car_charges(settings, power_kw):
    plan = device_plan(EV | settings, [0.3, 0.1, 0.2])
    assert plan.power_kw == approx(power_kw)
    assert plan.shortfall_kwh == 0


def test_a_car_supplies_the_home_and_nothing_to_the_grid():
    plan, uncontrolled = plans_of({"base_load_kw": 1, "device": [LENDER]}, [0.9, 0.1])
    assert plan.devices[0].power_kw == approx([-1, 1.25])
    assert uncontrolled.devices[0].power_kw == [0, 0]


def test_a_car_does_not_free_solar_power_for_export():
    solar = {"kind": "pv", "available_kw": [0.6, 3, 0], "curtailable": False}
    plan, _ = plans_of({"base_load_kw": 1, "device": [LENDER, solar]}, [0.9, 0.9, 0.1])
    assert plan.load_kw == approx([0, -2, 1.5])


def test_a_car_lends_no_more_than_it_can_spare():
    home = {"base_load_kw": 3, "device": [LENDER | {"spare_kwh": 1}]}
    assert plans_of(home, [0.9, 0.1])[0].devices[0].power_kw == approx([-0.8, 1])


@pytest.mark.parametrize(
    ("settings", "power_kw"),
    [
        ({}, [0, 0, 1.5, 1]),
        ({"delay_cost_per_hour": 0.2}, [1.5, 1, 0, 0]),
        ({"minutes_run": 30, "by": "00:15"}, [1.5, 0, 0, 0]),
        ({"minutes_run": 90}, [0, 0, 0, 0]),
    ],
)
def test_an_appliance_follows_its_profile(settings, power_kw):
    washer = {"kind": "appliance", "profile_kw": [2, 1, 2], "minutes": 90}
    plan = device_plan(washer | settings, [0.2, 0.2, 0.1, 0.1])
    assert plan.power_kw == approx(power_kw)
    assert plan.shortfall_kwh == 0


@pytest.mark.parametrize(("fee", "battery_kw"), [(0, [0, 0]), (0.2, [2, -1.62])])
def test_an_import_fee_makes_it_worth_keeping_solar_power(fee, battery_kw):
    home = {
        "base_load_kw": [0, 3],
        "import_fee_per_kwh": fee,
        "device": [
            {"kind": "battery", "capacity_kwh": 9, "max_kw": 5, "efficiency": 0.9},
            {"kind": "pv", "available_kw": [2, 0]},
        ],
    }
    plan, _ = plans_of(home, [0.1, 0.1])
    assert plan.devices[0].power_kw == approx(battery_kw)
    assert plan.own_cost == approx(fee * (3 + battery_kw[1]))


def test_a_thermostat_replaces_what_the_walls_lose():
    _, uncontrolled = plans_of({"device": [HEAT_PUMP]}, [0.1] * 3)
    assert uncontrolled.load_kw == approx([0.2 * 20 / 4] * 3)


def test_a_heat_pump_heats_ahead_of_a_dear_hour_within_the_band():
    plan = device_plan(HEAT_PUMP | {"max_c": 20.5}, [0.1, 0.5, 0.5])
    assert plan.states["temperature_c"] == approx([20.5, 20, 20])
    assert plan.power_kw[1] < 0.05


def test_a_warm_house_cools_by_newtons_law_and_that_is_no_shortfall():
    plan = device_plan(HEAT_PUMP | {"initial_c": 30, "outdoor_c": 25}, [-0.1] * 2)
    assert plan.states["temperature_c"] == approx([25 + 5 * math.exp(-t / 40) for t in (1, 2)])
    assert plan.shortfall_kwh == 0


def test_a_heat_pump_that_is_too_small_runs_flat_out_and_says_so():
    plan = device_plan(HEAT_PUMP | {"max_kw": 0.5}, [0.5] * 4)
    assert plan.power_kw == approx([0.5] * 4)
    too_cold_c = 10 * (1 - math.exp(-4 / 40))
    assert plan.shortfalls_kwh == approx({"min_c": too_cold_c * 8 / 4}, abs=1e-5)


def test_a_tank_is_heated_when_it_is_cheap_and_left_as_warm_as_it_was():
    plan, uncontrolled = plans_of({"device": [TANK | {"demand_kw": [0, 2.5, 0]}]}, [0.1, 0.3, 0.2])
    assert uncontrolled.load_kw == approx([0, 2.5, 0])
    assert plan.load_kw == approx([2, 0, 0.5])  # 0.2 kWh a degree, and ten degrees of room
    assert plan.devices[0].states["temperature_c"] == approx([70, 57.5, 60])


@pytest.mark.parametrize("slot_minutes", [15, 90, 1440])
def test_daily_hot_water_keeps_its_energy_on_any_slots(slot_minutes):
    prices = np.ones(1440 // slot_minutes)
    calendar = {"slot_minutes": slot_minutes, "start": "2025-01-15T07:10"}
    plan = device_plan(TANK | {"daily_kwh": 8}, prices, **calendar)
    assert sum(plan.power_kw) * slot_minutes / 60 == approx(8)


def test_one_state_restates_every_kind_and_keeps_its_wishes():
    tables = [
        {"kind": "battery", "capacity_kwh": 10, "max_kw": 3, "initial_kwh": 5},
        EV,
        HEAT_PUMP,
        {"kind": "appliance", "power_kw": 1, "minutes": 60},
        {"kind": "pv", "available_kw": 1},
    ]
    devices = Home(id="a", devices=tables).devices
    state = DeviceState(level_kwh=10.2, temperature_c=18, delivered_kwh=2, minutes_run=20)
    battery, car, heat_pump, appliance, solar = (restated(each, state) for each in devices)
    assert (battery.initial_kwh, battery.final_kwh) == (10, 5)
    assert (car.delivered_kwh, heat_pump.initial_c, appliance.minutes_run) == (2, 18, 20)
    assert solar is devices[-1]
    assert [restated(each, DeviceState()) for each in devices] == devices


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (EV | {"min_kw": 5}, "min_kw is above max_kw"),
        (EV | {"discharge_kw": 2}, "needs spare_kwh"),
        ({"kind": "appliance", "minutes": 60}, "give power_kw, or profile_kw"),
        (HEAT_PUMP | {"outdoor_c": 273}, "degrees Celsius"),
        (HEAT_PUMP | {"min_c": 25}, "min_c is above max_c"),
        (HEAT_PUMP | {"setpoint_c": 30}, "setpoint_c is outside"),
        (HEAT_PUMP | {"cop": 0}, "cop is the heat"),
        (TANK | {"daily_kwh": 1, "demand_kw": 1}, "keep one"),
    ],
)
def test_settings_that_disagree_are_refused(device, message):
    with pytest.raises((InputError, ValueError), match=message):
        device_plan(device, [0.1])


def test_a_device_is_told_at_once_of_arrays_that_do_not_match():
    model = Model(horizon_of(3))
    model.begin_device("own", "")
    power = model.variables(2, upper=1)
    for slots in ([0, 1, 2], [2, 3], [-1, 0]):
        with pytest.raises(ValueError, match="one variable for each slot"):
            model.draw(np.array(slots), power)
    with pytest.raises(ValueError, match="the same number of variables"):
        model.constrain([(1.0, power), (1.0, power[:1])], at_most=1)
