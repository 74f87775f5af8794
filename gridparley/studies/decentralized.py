"""Liang's six runs (Table 4.2), with every policy's mean cost worked out exactly."""

import numpy as np

from gridparley.studies import LIANG, Progress
from gridparley.studies.decentralized_runs import (
    PERIODS,
    PHASE_SHIFTS,
    RUNS,
    START,
    DecentralizedRun,
    Heuristic,
    learnt_policy,
)
from gridparley.studies.outcome import (
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from home_node.methods.deadlines.joint_induction import backward_induction
from home_node.methods.deadlines.joint_policy import ExpectedCost, evaluate, no_control

_TABLE_4_2 = {
    "optimal": (15.09, 41.25, 48.39, 56.24, 67.51, 74.51),
    "heuristic": (15.89, 42.52, 50.71, 58.67, 74.73, 79.56),
    "Q-learning": (15.48, 42.37, 49.68, 56.43, 72.13, 77.08),
    "no control": (30.32, 79.16, 79.16, 80.18, 164.36, 147.14),
}
_MOST_RATIOS = {"heuristic": 1.05, "Q-learning": 1.07}
_NOTES = (
    f"The appliances' phase shifts are not printed. Ours, {PHASE_SHIFTS}, were fitted to the "
    "optimal and no-control columns.",
    "The paper averages 100 samples, with standard errors of 3-6%, so those columns agree within "
    "15%. Our figures are exact means.",
    "The heuristic uses the own-load price of eq. 4.4, and rule 4.7 for 200 iterations.",
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    costs, comparisons = [], []
    for index, each in enumerate(RUNS):
        progress(f"run {index + 1} of {len(RUNS)}")
        costs.append(_costs(each, np.random.default_rng((seed, index))))
        optimal = costs[-1]["optimal"].disutility
        for name, column in _TABLE_4_2.items():
            quantity, paper, ours = (
                f"run {index + 1}, {name}",
                column[index],
                costs[-1][name].disutility,
            )
            tolerance = Tolerance.around(paper, 0.15 * paper)
            if name in _MOST_RATIOS:
                quantity, tolerance = f"{quantity} / optimal", Tolerance(1, _MOST_RATIOS[name])
                paper, ours = paper / _TABLE_4_2["optimal"][index], ours / optimal
            comparisons.append(FigureComparison(quantity, paper, ours, tolerance, Evidence.FITTED))
    rows = [
        [number, *(cost.disutility for cost in by_policy.values())]
        for number, by_policy in enumerate(costs, start=1)
    ]
    loads = {name: cost.load_kwh for name, cost in costs[2].items()}
    return StudyOutcome(
        f"{LIANG}, section 4.3",
        comparisons,
        _NOTES,
        [StudyTable("disutility", "Expected disutility", ["run", *_TABLE_4_2], rows)],
        [Plot("load", "Run 3", "period", "expected load (kWh)", np.arange(PERIODS) + 1, loads)],
    )


def _costs(each: DecentralizedRun, rng: np.random.Generator) -> dict[str, ExpectedCost]:
    appliances, tariff = each.appliances(), each.tariff()
    policies = {
        "optimal": backward_induction(appliances, tariff)[0],
        "heuristic": Heuristic().policy(appliances, tariff),
        "Q-learning": learnt_policy(each, rng),
        "no control": no_control(appliances, PERIODS),
    }
    return {name: evaluate(policy, appliances, tariff, START) for name, policy in policies.items()}
