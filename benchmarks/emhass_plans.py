"""Plan homes with EMHASS's optimiser. `emhass_homes.py` runs this in EMHASS's own environment.

It reads a JSON list of homes from standard input, and prints each one's load and CPU seconds.
"""

import asyncio
import json
import logging
import sys
import time
from importlib.metadata import version
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

DATA = Path(emhass.__file__).parent / "data"
PATHS = {
    "root_path": DATA.parent,
    "data_path": DATA,
    "associations_path": DATA / "associations.csv",
}
LOG = logging.getLogger("emhass")


def plan(home):
    battery, car = home["battery"], home["car"]
    config = json.loads((DATA / "config_defaults.json").read_text()) | {
        "optimization_time_step": 15,
        "lp_solver_mip_rel_gap": 0.001,  # gridparley's own target
        "num_threads": 1,
        "set_use_pv": True,
        "compute_curtailment": True,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "maximum_power_from_grid": 1000 * home["limit_kw"],
        "maximum_power_to_grid": 1000 * home["limit_kw"],
        "battery_charge_power_max": 1000 * battery["max_kw"],
        "battery_discharge_power_max": 1000 * battery["max_kw"] / battery["efficiency"],
        "battery_charge_efficiency": battery["efficiency"],
        "battery_discharge_efficiency": battery["efficiency"],
        "battery_nominal_energy_capacity": 1000 * battery["capacity_kwh"],
        "battery_minimum_state_of_charge": 0,
        "battery_maximum_state_of_charge": 1,
        "capacity_cost_per_kw": home["peak_cost_per_kw"],
        "number_of_deferrable_loads": 1,
        "nominal_power_of_deferrable_loads": [1000 * car["max_kw"]],
        "operating_hours_of_each_deferrable_load": [car["energy_kwh"] / car["max_kw"]],
        "treat_deferrable_load_as_semi_cont": [False],
        "start_timesteps_of_each_deferrable_load": [car["first_slot"]],
        "end_timesteps_of_each_deferrable_load": [car["end_slot"]],
    }
    for key, value in config.items():
        if isinstance(value, list) and ("deferrable" in key or key.startswith(("def_", "is_el"))):
            config[key] = value[:1]
    site = {"time_zone": "UTC", "Latitude": 51, "Longitude": 10, "Altitude": 0}
    params = asyncio.run(utils.build_params(PATHS, site, config, LOG))
    settings = utils.get_yaml_parse(json.dumps(params, default=str), LOG)
    index = pd.date_range("2025-01-01", periods=len(home["load_kw"]), freq="15min", tz="UTC")
    prices = pd.DataFrame({"buy": home["import_per_kwh"], "sell": home["export_per_kwh"]}, index)
    pv_w, load_w = (pd.Series(1000 * np.array(home[key]), index) for key in ("pv_kw", "load_kw"))
    began = time.process_time()
    optimiser = Optimization(*settings, "buy", "sell", "profit", PATHS, LOG)
    table = optimiser.perform_dayahead_forecast_optim(
        prices, pv_w, load_w, 0.5, 0.5, current_period_peak=1000 * home["peak_so_far_kw"]
    )
    return {
        "cpu_seconds": time.process_time() - began,
        "load_kw": (table["P_grid"] / 1000).tolist(),
        "battery_kw": (-table["P_batt"] / 1000).tolist(),
        "car_kwh": table["P_deferrable0"].sum() / 4000,
        "status": table["optim_status"].iloc[0],
        "version": version("emhass"),
    }


if __name__ == "__main__":
    homes = json.load(sys.stdin)
    plan(homes[0])  # so that no home pays for the first imports
    print(json.dumps([plan(home) for home in homes]))
