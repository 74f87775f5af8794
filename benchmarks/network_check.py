"""The AC check of a scenario's plan, beside pandapower's power flow of the same loads.

python -m benchmarks.network_check ../shared/scenarios/feeder.toml
"""

import sys
import time

import numpy as np

import gridparley as gp
from tests.support.pandapower_judge import judge_scenario
from utility_node.network.linear import linearise
from utility_node.network.power_flow import power_flow

JUDGED_SLOTS = 8  # half are those with the lowest voltage, and half are spread over the day


def cpu_seconds(work):
    began = time.process_time()
    return work(), time.process_time() - began


def main(path):
    scenario = gp.load_scenario(path)
    network, load_kw = scenario.network, gp.run(scenario, broker="memory").home_loads_kw
    print(f"tangents: {cpu_seconds(lambda: linearise(network, load_kw))[1]:.2f} CPU s")
    for name, share in (("the plan", 1), ("twice the plan", 2)):
        flow, seconds = cpu_seconds(lambda share=share: power_flow(network, share * load_kw))
        voltage_pu = flow.voltage_pu[:, network.is_in_band]
        lowest = np.argsort(voltage_pu.min(axis=(1, 2)))[: JUDGED_SLOTS // 2]
        slots = np.union1d(lowest, np.linspace(0, len(voltage_pu) - 1, len(lowest)).astype(int))
        judged = judge_scenario(scenario, share * load_kw[:, slots])
        line_a = flow.current_a[slots][:, ~network.circuit.is_transformer]
        print(
            f"{name}: {seconds:.2f} CPU s for {len(voltage_pu)} slots, down to "
            f"{voltage_pu.min():.3f} pu; in {len(slots)} slots pandapower differs by at most "
            f"{np.abs(judged.voltage_pu - voltage_pu[slots]).max():.1e} pu and "
            f"{np.abs(judged.line_a - line_a).max():.2f} A"
        )


if __name__ == "__main__":
    main(sys.argv[1])
