"""A device's behaviour within a slot, and its state from day to day, against its own plans."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from home_node.devices.state import restated
from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from tests.support.environment import ROOT
from tests.support.plain_homes import horizon_of

CAR = {"kind": "ev", "energy_kwh": 12, "max_kw": 3.7, "from": "18:00", "by": "07:00"}
WASHER = {
    "kind": "appliance",
    "profile_kw": [2, 0.5],
    "minutes": 60,
    "from": "20:00",
    "by": "06:00",
}
ROOM = {"kind": "heat_pump", "max_kw": 3, "outdoor_c": 2}
FREEZER = {"kind": f"{ROOT}/examples/freezer_device.py:Freezer", "max_kw": 0.3, "holding_kw": 0.1}
DEVICES = {
    "car": CAR,
    "car on a relay": CAR | {"relay": True},
    "car at two times": CAR | {"from": ["18:00", "03:00"], "by": ["20:00", "07:00"]},
    "car that cannot fill": CAR | {"energy_kwh": 50},
    "appliance": WASHER | {"runs": 2},
    "battery": {"kind": "battery", "capacity_kwh": 8, "max_kw": 2, "final_kwh": 3, "max_kwh": 7},
    "panels": {"kind": "pv", "available_kw": [0] * 8 + [2] * 8 + [0] * 8},
    "heat pump": ROOM,
    "heat pump on a relay": ROOM | {"relay": True},
    "air conditioner": ROOM | {"kind": "air_conditioner", "outdoor_c": 33},
    "heat pump that cools": ROOM | {"cooling": True, "outdoor_c": [0] * 12 + [45] * 12},
    "tank": {"kind": "water_heater", "max_kw": 2},
    "plugin": FREEZER | {"kwh_per_degree": 0.1},
}
PRICES = 0.2 + 0.1 * np.cos(np.arange(48) / 5)
SENSORS = {"level_kwh": "level", "temperature_c": "temperature"}


def day(number, start="2026-01-14T12:00"):
    return horizon_of(48, 30, (datetime.fromisoformat(start) + timedelta(days=number)).isoformat())


def device_of(table):
    return Home.model_validate({"id": "a", "device": [table]}).devices[0]


def plan_of(device, horizon, *, controlled=True):
    planner = Planner(Home(id="a", devices=[device]), horizon)
    program = planner.program
    quick = program.uncontrolled if program.switching.runs and device.kind != "ev" else None
    values = planner.cheapest(PRICES, switched=True).values if quick is None else quick
    return (
        schedule_of(program, values if controlled else program.uncontrolled).describe().devices[0]
    )


def lived_kw(simulated, horizon, commands_kw, cooling_kw=None):
    """The mean power in each slot, from steps of a minute."""
    start_s, drawn_kw = horizon.start.timestamp(), np.zeros((horizon.slots, 30))
    for slot, minute in np.ndindex(drawn_kw.shape):
        cool = None if cooling_kw is None else cooling_kw[slot] > 1e-6
        at_s = start_s + 60 * (30 * slot + minute)
        drawn_kw[slot, minute] = simulated.step(at_s, 60, commands_kw[slot], cool=cool)
    return drawn_kw.mean(axis=1)


def planned_days(table, days, **calendar):
    """Each day's plan, from the state that the last one left."""
    device, state = device_of(table), None
    device = device.anchored(day(0, **calendar)) if "by" in table else device
    for horizon in (day(number, **calendar) for number in range(days)):
        today = restated(device, state)
        plan = plan_of(today, horizon)
        state = today.end_state(horizon, np.array(plan.power_kw), plan.states, plan.shortfalls_kwh)
        yield horizon, plan


@pytest.mark.parametrize("name", DEVICES)
def test_told_its_plans_it_lives_through_the_planned_states(name):
    device = device_of(DEVICES[name])
    simulated = device.simulated(day(0))
    for number, (horizon, plan) in enumerate(planned_days(DEVICES[name], 2)):
        if number:
            simulated.renew(device, horizon)
        commands_kw = [abs(kw) if name == "panels" else kw for kw in plan.power_kw]
        if device.is_on_off:
            commands_kw = [math.inf if kw else 0 for kw in commands_kw]
        drawn_kw = lived_kw(simulated, horizon, commands_kw, plan.states.get("cooling_kw"))
        assert drawn_kw == approx(plan.power_kw, abs=1e-4)
        for state in plan.states.keys() & SENSORS:
            assert simulated.sensors()[SENSORS[state]] == approx(plan.states[state][-1], abs=1e-2)
        assert simulated.missed_kwh == approx(plan.shortfall_kwh, abs=1e-4)
    assert simulated.discomfort_c_hours < 0.05


@pytest.mark.parametrize("name", DEVICES)
def test_left_alone_it_draws_the_energy_of_the_no_control_baseline(name):
    device, horizon = device_of(DEVICES[name]), day(0)
    simulated = device.simulated(horizon)
    drawn_kw = lived_kw(simulated, horizon, [None] * 48)
    baseline_kw = plan_of(device, horizon, controlled=False).power_kw
    # A thermostat on a relay may be at any point of its cycle when the day ends.
    slack_kwh = device.max_kw / 2 if name == "heat pump on a relay" else 0.02
    assert drawn_kw.sum() / 2 == approx(sum(baseline_kw) / 2, abs=slack_kwh)
    assert simulated.starts <= 32  # a run and a rest take 45 minutes


def charged_kwh(table, days, **calendar):
    return [round(sum(plan.power_kw) / 2, 4) for _, plan in planned_days(table, days, **calendar)]


def test_a_car_is_charged_for_working_days_and_is_owed_its_miss_over_the_weekend():
    assert charged_kwh(CAR | {"days": "mon-fri"}, 7) == [12, 12, 0, 0, 12, 12, 12]  # from Wednesday
    short = CAR | {"energy_kwh": 50, "days": "fri"}
    misses = [plan.shortfall_kwh for _, plan in planned_days(short, 4)]
    assert misses == approx([0, 1.9, 1.9, 1.9])


def test_a_dated_need_is_met_once_over_several_days():
    trip = CAR | {"energy_kwh": 120, "by": datetime(2026, 1, 16, 18)}
    charged = charged_kwh(trip, 4)
    assert charged == approx([120 - 30 * 0.75 * 3.7, 24 * 0.75 * 3.7, 6 * 0.75 * 3.7, 0])


def test_a_window_that_spans_two_days_gets_its_need_once():
    midnight = {"start": "2026-01-14T00:00"}
    assert sum(charged_kwh(CAR | {"energy_kwh": 24, "repeat": True}, 3, **midnight)) == approx(
        3 * 24 + 24 - 7 * 0.75 * 3.7
    )
    late = WASHER | {"by": "00:30", "repeat": True}
    days = list(planned_days(late | {"runs_done": 1}, 3, **midnight))
    assert [sum(plan.power_kw) / 2 for _, plan in days] == approx([1.25] * 3)
    assert not any(plan.shortfall_kwh for _, plan in days)


def test_each_session_has_its_own_need_and_loses_what_it_misses():
    start = datetime(2026, 1, 14, 13, tzinfo=UTC)
    stays = [(0, 1, 5), (20, 26, 20), (40, 44, 3)]  # hours from and to, and kWh
    sessions = [
        {"from": start + timedelta(hours=a), "by": start + timedelta(hours=b), "energy_kwh": kwh}
        for a, b, kwh in stays
    ]
    table = {"kind": "ev", "max_kw": 4, "sessions": sessions}
    assert charged_kwh(table, 2) == approx([4 + 11, 9 + 3])
    car = device_of(table)
    simulated = car.simulated(day(0))
    drawn_kwh = lived_kw(simulated, day(0), [None] * 48).sum() / 2
    simulated.renew(car, day(1))
    drawn_kwh += lived_kw(simulated, day(1), [None] * 48).sum() / 2
    assert (drawn_kwh, simulated.missed_kwh, simulated.starts) == approx((27, 1, 3))


def test_a_relay_keeps_its_run_over_the_end_of_a_day():
    pump = device_of(ROOM | {"relay": True, "min_on_minutes": 120, "initial_c": 21})
    state = pump.end_state(day(0), np.array([0.0] * 47 + [3.0]), {}, {})
    assert plan_of(restated(pump, state), day(1)).power_kw[:4] == [3, 3, 3, 0]


def test_a_battery_keeps_its_rules_at_the_real_meter():
    rules = {"grid_charging": False, "export": False, "efficiency": 1, "wear_per_kwh": 0.1}
    battery = device_of({"kind": "battery", "capacity_kwh": 8, "max_kw": 4} | rules)
    planned_kw, rest_kw = np.array([4.0, -2.0, -2.0]), np.array([-2.0, 0.5, 3.0])
    power_kw, more_cost = battery.carried_out(horizon_of(3), planned_kw, rest_kw)
    assert (*power_kw, more_cost) == approx((2, -0.5, -1.5, -0.4))
    assert battery.end_state(horizon_of(3), power_kw, {}, {}).level_kwh == approx(0)
