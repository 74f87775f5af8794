"""Plans that keep a real feeder's limits: rounds, time and cost, with pandapower as the judge.

Example: python -m benchmarks.network_plans --cases tight wide --seeds 1 2 3 --judged 96
"""

import argparse
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from gridparley import build_scenario, run
from gridparley.toml_files import read_toml
from tests.support.pandapower_judge import judge_scenario
from utility_node.network.power_flow import power_flow

FOLDER = Path(__file__).parents[2] / "shared" / "scenarios"
SUMMER = {
    "horizon": {"start": datetime(2025, 5, 14, 0)},
    "supply": {"price_file": "../data/prices/smard_hourly_2025-03-24_56d.csv"},
    "population": {
        "load_file": "../data/loads/lcl_long_2013-07-01_7d.csv",
        "load_start": datetime(2013, 7, 3, 0),
        "pv": 0.8,
        "heat_pump": 0,
    },
}
FILE_RATINGS = {"voltage_band": 0.1, "line_limit_a": None}
SIMBENCH = "../data/networks/simbench_lv_rural2_99.pandapower.json"
# Each case changes feeder.toml. None removes a key.
CASES = {
    "tight": {},
    "wide": {"network": FILE_RATINGS},
    "summer": SUMMER | {"network": FILE_RATINGS | {"source_pu": 1.05}},
    "summer-7": SUMMER | {"network": FILE_RATINGS | {"source_pu": 1.05, "voltage_band": 0.07}},
    "summer-5": SUMMER | {"network": {"source_pu": 1.05}},
    "simbench": {
        "population": {"count": 99},
        "network": FILE_RATINGS | {"file": SIMBENCH, "source_pu": None},
    },
    "appliances": {"population": {"appliance": 0.6}},
    "relays": {"population": {"relay": 1, "appliance": 0.6}, "network": FILE_RATINGS},
}


def scenario_of(case, seed):
    tables = read_toml(FOLDER / "feeder.toml")
    for name, changes in CASES[case].items():
        merged = tables[name] | changes
        tables[name] = {key: value for key, value in merged.items() if value is not None}
    return build_scenario(tables, seed=seed, folder=FOLDER, source=str(FOLDER / "feeder.toml"))


def tightest_slots(flow, count):
    """Half by voltage, and the rest by loading."""
    deviation = np.abs(flow.voltage_pu[:, flow.network.is_in_band] - 1).max(axis=(1, 2))
    by_voltage, by_loading = np.argsort(-deviation), np.argsort(-flow.loading.max(axis=1))
    return list(dict.fromkeys([*by_voltage[: (count + 1) // 2], *by_loading]))[:count]


def measure(case, seed, judged, broker):
    scenario = scenario_of(case, seed)
    free = run(replace(scenario, network=None), broker="memory")
    began, cpu_began = time.perf_counter(), time.process_time()
    result = run(scenario, broker=broker)
    seconds, cpu_s = time.perf_counter() - began, time.process_time() - cpu_began
    load_kw, free_kw = (
        np.array([each.homes[home.id].load_kw for home in scenario.homes])
        for each in (result, free)
    )
    flow = power_flow(scenario.network, load_kw)
    verdict = judge_scenario(scenario, load_kw[:, tightest_slots(flow, judged)])
    unaware_pu = power_flow(scenario.network, free_kw).home_voltage_pu
    is_safe = flow.passes and verdict.passes(scenario.network.voltage_band)
    print(
        f"| {case} | {seed} | {result.stopped_by} | {result.rounds} | {seconds:.1f} | {cpu_s:.1f} "
        f"| {result.objective / free.objective - 1:.2%} | {result.gap or 0:.2%} "
        f"| {np.nanmin(verdict.voltage_pu):.4f} | {np.nanmax(verdict.voltage_pu):.4f} "
        f"| {np.nanmax(verdict.line_a):.0f} | {'yes' if is_safe else 'NO'} "
        f"| {np.nanmin(unaware_pu):.3f} to {np.nanmax(unaware_pu):.3f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--judged", type=int, default=4, help="slots for pandapower, 1 s each")
    parser.add_argument("--broker", default="memory")
    options = parser.parse_args()
    print(
        "| Case | Seed | Stopped by | Rounds | Seconds | CPU s | Extra cost | Gap | Lowest pu "
        "| Highest pu | Most A | Safe | pu with no network |\n" + "|---" * 13 + "|"
    )
    for case in options.cases:
        for seed in options.seeds:
            measure(case, seed, options.judged, options.broker)


if __name__ == "__main__":
    main()
