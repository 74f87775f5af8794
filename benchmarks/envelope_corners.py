"""Check a day's envelopes by AC power flow, at corners by phase and at random points.

Example: python -m benchmarks.envelope_corners ../shared/scenarios/feeder.toml --judged 12
"""

import argparse
import time

import numpy as np

from gridparley import load_scenario, run
from tests.support.pandapower_judge import judge_scenario
from utility_node.live.network.envelopes import operating_envelopes
from utility_node.network.power_flow import power_flow


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--judged", type=int, default=12, help="points for pandapower to solve")
    asked = parser.parse_args()
    scenario, random = load_scenario(asked.scenario), np.random.default_rng(0)
    network, result = scenario.network, run(scenario, broker="memory")
    homes, plans_kw = result.homes.values(), result.home_loads_kw
    most_kw = np.array([home.import_envelope_kw for home in homes])
    least_kw = -np.array([home.export_envelope_kw for home in homes])
    began_s = time.process_time()
    operating_envelopes(network, plans_kw)
    print(
        f"{result.status}, cost {result.objective:.2f}; envelopes in "
        f"{time.process_time() - began_s:.2f} s of CPU; they cover the plan in "
        f"{((least_kw - 1e-6 <= plans_kw) & (plans_kw <= most_kw + 1e-6)).mean():.0%} of "
        f"home-slots, and zero in {((least_kw <= 0) & (most_kw >= 0)).mean():.0%}; "
        f"median width {np.median(most_kw - least_kw):.2f} kW"
    )
    phase = np.abs(network.kva_per_kw).argmax(axis=1)
    parts = [corner >> phase & 1 for corner in range(8)]
    parts += [*random.integers(0, 2, (8, len(phase))), *random.random((8, len(phase)))]
    points_kw = np.hstack([least_kw + part[:, None] * (most_kw - least_kw) for part in parts])
    flow = power_flow(network, points_kw)
    deviation = np.abs(flow.home_voltage_pu - 1).max(axis=(0, 1))
    used = np.maximum(deviation / network.voltage_band, flow.loading.max(axis=1))
    print(f"{flow.safe.sum()} of {len(used)} points pass; at most {used.max():.2%} of a limit")
    if asked.judged:
        judged = judge_scenario(scenario, points_kw[:, np.argsort(-used)[: asked.judged]])
        print(
            f"pandapower on the tightest {asked.judged}: "
            f"{'safe' if judged.passes(network.voltage_band) else 'NOT SAFE'}, "
            f"{judged.voltage_pu.min():.5f} to {judged.voltage_pu.max():.5f} pu, "
            f"{judged.line_a.max():.1f} A"
        )


if __name__ == "__main__":
    main()
