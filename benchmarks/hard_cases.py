"""Seeded neighbourhoods that are hard to negotiate: each mix of devices under each twist.

A case is plain scenario tables with no shared limit yet, and a margin. `benchmarks.judge` finds the
least peak that any plan can reach, and sets the limits that margin above it.
"""

import copy
import zlib
from dataclasses import dataclass
from datetime import datetime

import numpy as np

# The chance that a home has each kind of device.
MIXES = {
    "cars": {"car": 1},
    "batteries": {"battery": 1},
    "heat_pumps": {"heat_pump": 1},
    "water_heaters": {"water_heater": 1},
    "concave_loads": {"elastic": 0.7, "shiftable": 0.7},
    "lending_cars": {"lending_car": 1},
    "all_smooth": {"car": 0.7, "battery": 0.4, "pv": 0.4, "heat_pump": 0.4, "water_heater": 0.4},
    "relay_cars": {"relay_car": 1},
    "six_amp_cars": {"six_amp_car": 1},
    "appliances": {"appliance": 1, "car": 0.4},
    "relays_and_appliances": {"relay_car": 1, "appliance": 0.6},
    "run_times": {"resting_car": 0.7, "relay_heat_pump": 0.4},
    "everything": {
        "relay_car": 0.5,
        "appliance": 0.5,
        "battery": 0.3,
        "pv": 0.4,
        "heat_pump": 0.3,
        "water_heater": 0.3,
    },
}
TWISTS = (
    "plain",
    "slope_0",
    "negative_prices",
    "flat_prices",
    "identical_homes",
    "one_huge_home",
    "export_limit",
    "nested_limits",
    "two_days",
    "peak_charge",
)
_HOMES = (1, 2, 3, 4, 6, 6, 10, 14, 14, 25, 25, 100)
# How far a limit lies above the least peak. Below zero no plan fits, and None is no limit.
_MARGINS = (-0.01, 0.005, 0.02, 0.02, 0.05, 0.05, 0.05, 0.3, None)
_RUN_TIMES = {"relay": True, "min_on_minutes": 60, "min_off_minutes": 60}
_SCALED_UNITS = ("_kw", "_kwh", "_per_c", "_litres", "weight")


@dataclass(frozen=True)
class Case:
    name: str
    tables: dict
    margin: float | None
    limit_key: str = "import_limit_kw"


def drawn_case(mix, twist, seed, **fixed):
    """One case. `homes`, `slot_minutes` and `margin` are drawn unless they are given."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{mix}/{twist}".encode())])
    drawn = {
        "homes": _pick(rng, *_HOMES),
        "slot_minutes": _pick(rng, 60, 60, 30, 15),
        "margin": _pick(rng, *_MARGINS),
    }
    homes, minutes, margin = (drawn | fixed).values()
    days = 2 if twist == "two_days" else 1
    minutes = max(minutes, 30) if days == 2 else minutes
    minutes = min(minutes, 30) if mix == "run_times" else minutes  # an hour's heat is too much
    if twist == "nested_limits":
        homes, margin = max(homes, 6), 0.05 if margin is None else margin
    clock = (12 + np.arange(days * 1440 // minutes) * minutes / 60) % 24
    shares = MIXES[mix] | ({"pv": 0.8} if twist == "export_limit" else {})
    drawn_homes = [_home(rng, clock, shares) for _ in range(homes)]
    if twist == "peak_charge":
        drawn_homes = [home | {"peak_cost_per_kw": 0.1} for home in drawn_homes]
    if twist == "identical_homes":
        drawn_homes = [copy.deepcopy(drawn_homes[0]) for _ in range(homes)]
    if twist == "one_huge_home":
        drawn_homes[0] = _scaled(drawn_homes[0], 20)
    slope = 0.0 if twist == "slope_0" else _pick(rng, 0.005, 0.025, 0.06) / homes
    tables = {
        "horizon": {
            "start": datetime(2025, 2, 11, 12),
            "hours": 24 * days,
            "slot_minutes": minutes,
        },
        "supply": {"price_per_kwh": _prices(rng, clock, twist), "slope": slope},
        "home": [{"id": f"h{number}", **home} for number, home in enumerate(drawn_homes)],
    }
    if twist == "nested_limits":
        ids, third = [home["id"] for home in tables["home"]], homes // 3
        tables["aggregator"] = [
            {"id": "inner", "parent": "outer", "homes": ids[:third]},
            {"id": "outer", "homes": ids[third : 2 * third]},
        ]
    key = "export_limit_kw" if twist == "export_limit" else "import_limit_kw"
    return Case(f"{mix}/{twist}/{seed}", tables, margin, key)


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _bump(clock, hour, width):
    return np.exp(-((((clock - hour + 12) % 24 - 12) / width) ** 2))


def _rounded(values):
    return np.round(values, 4).tolist()


def _prices(rng, clock, twist):
    if twist == "flat_prices":
        return [0.1] * len(clock)
    hours = _pick(rng, clock, np.floor(clock))  # hourly prices tie within the hour
    shape = 0.1 + 0.1 * _bump(hours, 18.5, 2.5) + 0.04 * _bump(hours, 8, 2)
    shape -= 0.055 * (_bump(hours, 3, 2.5) + _bump(hours, 13, 2.5))
    shape += rng.normal(0, 0.005, 96)[(4 * hours).astype(int)]
    return _rounded(shape - (0.11 if twist == "negative_prices" else 0))


def _home(rng, clock, shares):
    shape = 0.3 + _bump(clock, rng.uniform(18, 20.5), 1.8) + rng.uniform(0, 0.15, len(clock))
    home = {
        "base_load_kw": _rounded(rng.uniform(0.6, 1.3) * shape),
        "import_fee_per_kwh": _pick(rng, 0, 0, 0.12),
        "device": [
            _DEVICES[name](rng, clock) for name, share in shares.items() if rng.random() < share
        ],
    }
    return home | _pick(rng, {}, {"import_limit_kw": 15, "export_limit_kw": 9})


def _scaled(table, factor):
    """The same home or device, so many times as large."""

    def scaled(key, value):
        if key == "device":
            return [_scaled(device, factor) for device in value]
        is_size = key.endswith(_SCALED_UNITS) and not key.endswith("_per_kwh")
        return (factor * np.array(value)).tolist() if is_size else value

    return {key: scaled(key, value) for key, value in table.items()}


def _night(rng):
    return {"from": f"{rng.integers(17, 21)}:00", "by": f"0{rng.integers(5, 9)}:00"}


def _car(rng, clock):
    return _night(rng) | {
        "kind": "ev",
        "energy_kwh": round(rng.uniform(5, 22), 3),
        "max_kw": _pick(rng, 3.7, 7.0, 11.0),
        "delay_cost_per_kwh_hour": _pick(rng, 0, 0, 0.002),
    }


def _relay_car(rng, clock):
    car = _car(rng, clock)
    whole_hours_kwh = car["max_kw"] * np.ceil(car["energy_kwh"] / car["max_kw"])
    energy_kwh = _pick(rng, car["energy_kwh"], float(whole_hours_kwh))
    return car | {"min_kw": car["max_kw"], "energy_kwh": energy_kwh}


def _six_amp_car(rng, clock):
    car = _car(rng, clock)
    return car | {"min_kw": 4.1 if car["max_kw"] == 11 else 1.4}


def _resting_car(rng, clock):
    car = _car(rng, clock)
    energy_kwh = car["max_kw"] * float(np.ceil(car["energy_kwh"] / car["max_kw"]))
    return car | _RUN_TIMES | {"energy_kwh": energy_kwh}


def _relay_heat_pump(rng, clock):
    return _heat_pump(rng, clock) | _RUN_TIMES | {"capacity_kwh_per_c": 12.0}


def _lending_car(rng, clock):
    lending = {"discharge_kw": 3.0, "spare_kwh": _pick(rng, 0, 8), "round_trip_efficiency": 0.85}
    return _car(rng, clock) | lending | {"wear_per_kwh": _pick(rng, 0, 0.01)}


def _appliance(rng, clock):
    power_kw = round(rng.uniform(1, 2.2), 3)
    return _night(rng) | {
        "kind": "appliance",
        "minutes": _pick(rng, 60, 90, 120),
        "profile_kw": _pick(rng, [power_kw], [2.0, 0.2, power_kw]),
        "delay_cost_per_hour": _pick(rng, 0, 0.005),
    }


def _battery(rng, clock):
    capacity_kwh = _pick(rng, 5.0, 10.0, 13.5)
    return {
        "kind": "battery",
        "capacity_kwh": capacity_kwh,
        "max_kw": 0.4 * capacity_kwh,
        "efficiency": round(rng.uniform(0.88, 0.97), 3),
        "initial_kwh": capacity_kwh / 2,
        "min_kwh": _pick(rng, 0, capacity_kwh / 10),
        "wear_per_kwh": _pick(rng, 0, 0.005, 0.02),
    }


def _pv(rng, clock):
    available_kw = rng.uniform(3, 8) * np.maximum(_bump(clock, 13, 3.2) - 0.01, 0)
    return {"kind": "pv", "available_kw": _rounded(available_kw), "curtailable": rng.random() < 0.5}


def _heat_pump(rng, clock):
    outdoor_c = rng.uniform(-4, 3) + 6 * _bump(clock, 14, 4.5)
    return {
        "kind": "heat_pump",
        "max_kw": round(rng.uniform(2.5, 4), 2),
        "outdoor_c": _rounded(outdoor_c),
        "cop": _rounded(2.8 + outdoor_c / 12),
        "loss_kw_per_c": round(rng.uniform(0.1, 0.22), 3),
        "capacity_kwh_per_c": round(rng.uniform(4, 12), 2),
        "min_c": 19,
        "setpoint_c": 20,
        "max_c": 22,
        "discomfort_per_c_hour": _pick(rng, 0, 0, 0.02),
    }


def _water_heater(rng, clock):
    taps_kw = rng.uniform(0.7, 1.4) * (_bump(clock, 20, 1.8) + _bump(clock, 7, 1.2))
    return {
        "kind": "water_heater",
        "max_kw": 3.0,
        "tank_litres": _pick(rng, 120, 200, 300),
        "demand_kw": _rounded(taps_kw),
        "loss_kw_per_c": 0.0015,
        "ambient_c": 18,
        "min_c": 45,
        "setpoint_c": 60,
        "max_c": 70,
    }


def _elastic(rng, clock):
    weight = round(rng.uniform(0.03, 0.15), 3)
    return {"kind": "elastic", "weight": weight, "offset_kwh": 0.3, "max_kw": 2.0}


def _shiftable(rng, clock):
    weight = round(rng.uniform(0.4, 1.2), 3)
    return {"kind": "shiftable", "weight": weight, "offset_kwh": 0.5, "max_kw": 1.5}


_DEVICES = {
    "car": _car,
    "relay_car": _relay_car,
    "six_amp_car": _six_amp_car,
    "resting_car": _resting_car,
    "relay_heat_pump": _relay_heat_pump,
    "lending_car": _lending_car,
    "appliance": _appliance,
    "battery": _battery,
    "pv": _pv,
    "heat_pump": _heat_pump,
    "water_heater": _water_heater,
    "elastic": _elastic,
    "shiftable": _shiftable,
}
