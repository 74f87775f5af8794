"""Ten single homes with panels, a battery, a car and a retail tariff, against EMHASS.

python -m venv /tmp/emhass && /tmp/emhass/bin/pip install emhass
python -m benchmarks.emhass_homes /tmp/emhass/bin/python PRICES.csv LOADS.csv

The prices are SMARD's from 24 March 2025, and the loads are a table with a column for each home.
Each home has another day and one of five tariffs. Both loads are billed by `bill` below.
"""

import json
import subprocess
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import gridparley as gp

LIMIT_KW = 17
FEE = {"import_fee_per_kwh": 0.15, "vat": 0.19}
TARIFFS = {
    "fixed feed-in": FEE | {"export_price_per_kwh": 0.08},
    "export at wholesale": FEE,
    "fees by the clock": {"import_fee_per_kwh": [0.04] * 6 + [0.1] * 11 + [0.25] * 4 + [0.1] * 3},
    "peak charge": FEE
    | {"export_price_per_kwh": 0.04, "peak_cost_per_kw": 4, "peak_so_far_kw": 2.5},
    "export above import": {"import_fee_per_kwh": 0.03, "export_price_per_kwh": 0.15},
}


def scenario_of(number, tariff, prices, loads):
    start = datetime(2025, 3, 25, 12) + timedelta(days=5 * number)
    supply = {"price_file": prices, "series": "Deutschland/Luxemburg"}
    tables = {"horizon": {"start": start, "timezone": "Europe/Berlin"}, "supply": supply}
    population = {"load_file": loads, "count": 10, "pv": 1, "battery": 1, "ev": 1}
    population["drawn"] = {"battery": {"wear_per_kwh": 0}}
    drawn = gp.build_scenario(tables | {"population": population}).homes[number]
    home = {"id": "a", "base_load_kw": drawn.base_load_kw, "device": drawn.devices, **tariff}
    limits = {"import_limit_kw": LIMIT_KW, "export_limit_kw": LIMIT_KW}
    return gp.build_scenario(tables | {"home": [home | limits]})


def for_emhass(scenario, tariff):
    home, horizon = scenario.homes[0], scenario.horizon
    car, battery, panels = home.devices
    wholesale = scenario.supply.price_per_kwh
    hours = [start.hour for start in horizon.local_starts()]
    fee = np.broadcast_to(tariff["import_fee_per_kwh"], 24)[hours]
    slots = np.flatnonzero(car.jobs_in(horizon)[0].shares(horizon)).tolist()
    return {
        "load_kw": home.base_load_kw.tolist(),
        "pv_kw": panels.available_kw.tolist(),
        "import_per_kwh": ((wholesale + fee) * (1 + tariff.get("vat", 0))).tolist(),
        "export_per_kwh": (0 * wholesale + tariff.get("export_price_per_kwh", wholesale)).tolist(),
        "peak_cost_per_kw": home.peak_cost_per_kw,
        "peak_so_far_kw": home.peak_so_far_kw,
        "limit_kw": LIMIT_KW,
        "battery": battery.model_dump(include={"capacity_kwh", "max_kw", "efficiency"}),
        "car": car.model_dump(include={"energy_kwh", "max_kw"})
        | {"first_slot": slots[0], "end_slot": slots[-1] + 1},
    }


def bill(home, load_kw):
    load_kw = np.array(load_kw)
    energy = np.where(load_kw > 0, home["import_per_kwh"], home["export_per_kwh"]) @ load_kw / 4
    return energy + home["peak_cost_per_kw"] * max(load_kw.max() - home["peak_so_far_kw"], 0)


def main(python, prices, loads):
    names = [*TARIFFS, *TARIFFS]
    scenarios = [scenario_of(n, TARIFFS[name], prices, loads) for n, name in enumerate(names)]
    homes = [for_emhass(each, TARIFFS[name]) for each, name in zip(scenarios, names, strict=True)]
    script = Path(__file__).with_name("emhass_plans.py")
    printed = subprocess.check_output([python, "-P", script], input=json.dumps(homes), text=True)
    theirs = json.loads(printed.splitlines()[-1])
    gp.run(scenarios[0], broker="memory")  # so that no home pays for the first imports
    print(f"tariff | bill | EMHASS {theirs[0]['version']} | CPU s | EMHASS | rounds, gap | theirs")
    for name, scenario, home, other in zip(names, scenarios, homes, theirs, strict=True):
        began = time.process_time()
        result = gp.run(scenario, broker="memory")
        seconds = time.process_time() - began
        assert abs(other["car_kwh"] - home["car"]["energy_kwh"]) < 1e-3
        print(
            f"{name} | {bill(home, result.load_kw):.3f} | {bill(home, other['load_kw']):.3f} | "
            f"{seconds:.2f} | {other['cpu_seconds']:.2f} | {result.rounds}, {result.gap:.2%} | "
            f"{other['status']}, battery {min(other['battery_kw']):.2f} to "
            f"{max(other['battery_kw']):.2f} of {home['battery']['max_kw']} kW",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
