"""Homes as plain tables: plan one, draw one at random, or model one without the product's code."""

from datetime import datetime

import numpy as np

from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from protocol.horizon import Horizon, instant_of


def horizon_of(slots, slot_minutes=60, start="2025-01-15T00:00", timezone="UTC"):
    begin = instant_of(datetime.fromisoformat(start), timezone)
    return Horizon(start=begin, slot_minutes=slot_minutes, slots=slots, timezone=timezone)


def plans_of(home, prices, **calendar):
    """A home's cheapest real plan at these prices, and its plan with no control."""
    home = Home.model_validate({"id": "a", **home})
    planner = Planner(home, horizon_of(len(prices), **calendar))
    cheapest = planner.cheapest(np.array(prices, dtype=float), switched=True).values
    return [
        schedule_of(planner.program, values).describe()
        for values in (cheapest, planner.program.uncontrolled)
    ]


def device_plan(device, prices, **calendar):
    return plans_of({"device": [device]}, prices, **calendar)[0].devices[0]


def random_home(rng, slots):
    """For hourly slots from midnight. Every wish can be met."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def profile(low, high):
        return rng.uniform(low, high, slots).round(2).tolist()

    devices = [
        {
            "kind": "ev",
            "energy_kwh": pick(4, 6, 8.5),
            "max_kw": 4,
            "min_kw": pick(0, 1.4, 2),
            "from": pick("00:00", "00:30", "01:00"),
            "by": f"{slots - 1:02}:{pick('00', '15')}",
            "delay_cost_per_kwh_hour": pick(0, 0.01),
            "discharge_kw": pick(0, 2),
            "spare_kwh": pick(0, 3),
            "round_trip_efficiency": pick(0.8, 1.0),
            "wear_per_kwh": pick(0, 0.01),
        },
        {
            "kind": "appliance",
            "profile_kw": pick([2.0], [2.0, 0.2, 1.0]),
            "minutes": pick(60, 90, 150),
            "from": pick("00:00", "00:30"),
            "by": f"{slots:02}:00",
            "delay_cost_per_hour": pick(0, 0.03),
        },
        {
            "kind": "battery",
            "capacity_kwh": 4,
            "max_kw": 2,
            "efficiency": pick(0.8, 1.0),
            "initial_kwh": pick(0, 2, 4),
            "wear_per_kwh": pick(0, 0.01),
        },
        {"kind": "pv", "available_kw": profile(0, 3), "curtailable": pick(True, False)},
        {
            "kind": "heat_pump",
            "max_kw": 4,
            "outdoor_c": profile(-5, 10),
            "cop": profile(2.5, 4),
            "loss_kw_per_c": 0.2,
            "capacity_kwh_per_c": 4,
            "min_c": 19,
            "max_c": 22,
            "setpoint_c": 20,
            "discomfort_per_c_hour": pick(0, 0.05),
        },
        {
            "kind": "water_heater",
            "max_kw": 3,
            "tank_litres": 120,
            "demand_kw": profile(0, 2),
            "loss_kw_per_c": 0.002,
            "ambient_c": 15,
            "min_c": 45,
            "max_c": 70,
            "setpoint_c": 55,
            "discomfort_per_c_hour": 0,
        },
    ]
    return {
        "base_load_kw": profile(0.1, 2),
        "import_fee_per_kwh": pick(0, 0.1),
        "device": [device for device in devices if rng.random() < 0.6],
    }


def reference_model(cp, home, slots):
    """A `random_home` in cvxpy: its load, own cost, constraints and each device's power."""
    models = [_MODELS[device["kind"]](cp, device, slots) for device in home["device"]]
    powers = [power for power, _, _ in models]
    load = sum(powers) + cp.Constant(np.array(home["base_load_kw"]))
    rules = [rule for _, _, own in models for rule in own]
    for device, power in zip(home["device"], powers, strict=True):
        if device["kind"] == "ev":
            exports = cp.Variable(slots, boolean=True)
            rules += [load >= -20 * exports, power >= -20 * (1 - exports)]
    fees = home["import_fee_per_kwh"] * cp.sum(cp.pos(load))
    return load, fees + sum(cost for _, cost, _ in models), rules, powers


def _minutes(device):
    return [60 * int(device[key][:2]) + int(device[key][3:]) for key in ("from", "by")]


def _ev(cp, ev, slots):
    opens, closes = _minutes(ev)
    minute = np.arange(60 * slots).reshape(slots, 60)
    plugged = ((minute >= opens) & (minute < closes)).mean(axis=1)
    charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    on = cp.Variable(slots, boolean=True)
    level = cp.cumsum(charge - discharge / ev["round_trip_efficiency"])
    rules = [
        charge <= cp.multiply(ev["max_kw"] * plugged, on),
        charge >= cp.multiply(ev["min_kw"] * plugged, on),
        discharge <= cp.multiply(ev["discharge_kw"] * plugged, 1 - on),
        level >= -ev["spare_kwh"],
        level <= ev["energy_kwh"],
        level[-1] == ev["energy_kwh"],
    ]
    waited_hours = np.maximum(np.arange(slots) - opens / 60, 0)
    delay = ev["delay_cost_per_kwh_hour"] * waited_hours @ charge
    return charge - discharge, delay + ev["wear_per_kwh"] * cp.sum(discharge), rules


def _appliance(cp, appliance, slots):
    opens, closes = _minutes(appliance)
    minutes, steps = appliance["minutes"], appliance["profile_kw"]
    by_minute = np.repeat(steps, minutes // len(steps))
    runs = [
        np.pad(by_minute, (start, 60 * slots - start - minutes)).reshape(slots, 60).mean(axis=1)
        for start in range(0, closes - minutes + 1, 60)
        if start >= opens
    ]
    chosen = cp.Variable(len(runs), boolean=True)
    delay = appliance["delay_cost_per_hour"] * np.arange(len(runs)) @ chosen
    return np.array(runs).T @ chosen, delay, [cp.sum(chosen) == 1]


def _battery(cp, battery, slots):
    charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    on, efficiency = cp.Variable(slots, boolean=True), battery["efficiency"]
    level = battery["initial_kwh"] + cp.cumsum(efficiency * charge - discharge / efficiency)
    rules = [
        charge <= battery["max_kw"] * on,
        discharge <= battery["max_kw"] * (1 - on),
        level >= 0,
        level <= battery["capacity_kwh"],
        level[-1] >= battery["initial_kwh"],
    ]
    return charge - discharge, battery["wear_per_kwh"] * cp.sum(charge + discharge), rules


def _pv(cp, pv, slots):
    available, power = np.array(pv["available_kw"]), cp.Variable(slots)
    return power, 0, [power >= -available, power <= (0 if pv["curtailable"] else -available)]


def _heater(cp, heater, slots):
    if heater["kind"] == "heat_pump":
        capacity, around = heater["capacity_kwh_per_c"], np.array(heater["outdoor_c"])
        cop, taken = np.array(heater["cop"]), 0
    else:
        capacity, around = heater["tank_litres"] * 4.186 / 3600, heater["ambient_c"]
        cop, taken = 1, np.array(heater["demand_kw"])
    power, temperature = cp.Variable(slots, nonneg=True), cp.Variable(slots + 1)
    loss, setpoint = heater["loss_kw_per_c"], heater["setpoint_c"]
    steady = around + (cp.multiply(cop, power) - taken) / loss
    # A million of Euler's steps, in place of the closed form.
    kept = (1 - loss / capacity / 1e6) ** 1e6
    rules = [
        power <= heater["max_kw"],
        temperature[0] == setpoint,
        temperature[1:] == kept * temperature[:-1] + (1 - kept) * steady,
        temperature >= heater["min_c"],
        temperature <= heater["max_c"],
        temperature[-1] >= setpoint,
    ]
    chill = cp.sum(cp.pos(setpoint - temperature[1:]))
    return power, heater["discomfort_per_c_hour"] * chill, rules


_MODELS = {
    "ev": _ev,
    "appliance": _appliance,
    "battery": _battery,
    "pv": _pv,
    "heat_pump": _heater,
    "water_heater": _heater,
}
