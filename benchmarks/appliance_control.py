"""Time Liang's chapter 4 methods (Table 4.3), and compare the heuristic's variants exactly.

Run: python benchmarks/appliance_control.py
"""

import time
from functools import partial

import numpy as np

from gridparley.studies.setups.decentralized_runs import PERIODS, RUNS, START, Heuristic
from home_node.methods.deadlines.appliance import DeadlineAppliance
from home_node.methods.deadlines.joint_induction import backward_induction
from home_node.methods.deadlines.joint_policy import evaluate
from protocol.price_belief import UpdateRule

VARIANTS = {
    "own-load price, rule 4.7": Heuristic(),
    "own-load price, rule 4.7, 5 iterations": Heuristic(iterations=5),
    "own-load price, rule 4.8": Heuristic(UpdateRule.LOAD_CHANGE),
    "own-load price, rule 4.9": Heuristic(UpdateRule.AVERAGE_LOAD),
    "shared price, rule 4.7": Heuristic(own_load_price=False),
}


def time_induction(count: int, max_delay: int) -> float:
    appliance = partial(
        DeadlineAppliance,
        arrival_chance=np.full(PERIODS + 1, 0.2),
        delay_chance=np.full(max_delay, 1 / max_delay),
        deferral_cost=1,
        lost_arrival_cost=5,
    )
    appliances = [appliance(energy_kwh=1 + number % 2) for number in range(count)]
    started = time.process_time()
    backward_induction(appliances, RUNS[2].tariff())
    return time.process_time() - started


def ratios_to_optimum(heuristic: Heuristic) -> list[float]:
    ratios = []
    for run in RUNS:
        appliances, tariff = run.appliances(), run.tariff()
        cost = evaluate(heuristic.policy(appliances, tariff), appliances, tariff, START)
        ratios.append(cost.disutility / backward_induction(appliances, tariff)[1][START])
    return ratios


if __name__ == "__main__":
    for count, max_delay in [(3, 4), (3, 6), (4, 4), (7, 4)]:
        seconds = time_induction(count, max_delay)
        print(f"induction, {count} appliances, L = {max_delay}: {seconds:.3f} s of CPU")
    for name, heuristic in VARIANTS.items():
        ratios = ratios_to_optimum(heuristic)
        print(f"{name}: {min(ratios):.3f} to {max(ratios):.3f} of the optimum")
