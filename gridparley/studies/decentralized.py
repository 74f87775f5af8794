"""Liang's six runs (Table 4.2), with every policy's mean cost worked out exactly."""

import numpy as np

from gridparley.studies import LIANG, Progress
from gridparley.studies.outcome import (
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from gridparley.studies.setups.decentralized_runs import (
    LEARNING_DAYS,
    PERIODS,
    PHASE_SHIFTS,
    RUNS,
    START,
    DecentralizedRun,
    Heuristic,
    daily_costs,
    drawn_days,
    learnt_policy,
)
from home_node.methods.deadlines.joint_induction import backward_induction
from home_node.methods.deadlines.joint_policy import ExpectedCost, JointPolicy, evaluate, no_control
from protocol.common.arrays import Floats

_TABLE_4_2 = {
    "optimal": (15.09, 41.25, 48.39, 56.24, 67.51, 74.51),
    "heuristic": (15.89, 42.52, 50.71, 58.67, 74.73, 79.56),
    "Q-learning": (15.48, 42.37, 49.68, 56.43, 72.13, 77.08),
    "no control": (30.32, 79.16, 79.16, 80.18, 164.36, 147.14),
}
_PAPERS_DAYS, _DRAWN_DAYS = 100, 1000
_NEAR_OPTIMAL = ("heuristic", "Q-learning")
_NOTES = (
    f"The appliances' phase shifts are not printed. Ours, {PHASE_SHIFTS}, were fitted to the "
    "optimal and no-control columns.",
    f"Our figures are exact means. The paper's are means of {_PAPERS_DAYS} days, so its error is "
    f"twice the standard error of such a mean, which we find from {_DRAWN_DAYS:,} drawn days. For "
    "a ratio, both policies play the same days.",
    "The heuristic uses the own-load price of eq. 4.4, and rule 4.7 for 200 iterations.",
)
_PHASES = (
    "The phase shifts are fitted, and no choice of them meets every figure. The paper's runs 5 and "
    "6 must have the same expected cost with no control, yet it prints 164.36 and 147.14."
)
_CAUSES = {
    "optimal": _PHASES,
    "no control": _PHASES,
    "heuristic": "The paper does not say which future load is priced. Our appliances each allow "
    "for their own load (eq. 4.4), which is nearer the optimum. With the one shared price of eq. "
    "4.5 they are as high as the paper's or higher: see the second table.",
    "Q-learning": "The paper gives neither its step's constant nor its number of iterations, and "
    "the ratio falls as learning goes on. The table has ours after a tenth of the days as well.",
}


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Work out each policy's cost in each run."""
    costs, comparisons = [], []
    for index, each in enumerate(RUNS):
        progress(f"run {index + 1} of {len(RUNS)}")
        rng = np.random.default_rng((seed, index))
        policies, model = _policies(each, rng), (each.appliances(), each.tariff(), START)
        costs.append({name: evaluate(policy, *model) for name, policy in policies.items()})
        days = drawn_days(each, rng, _DRAWN_DAYS)
        daily = {name: daily_costs(policies[name], each, days) for name in _TABLE_4_2}
        comparisons += [_compared(index, name, costs[-1], daily) for name in _TABLE_4_2]
    rows = [
        [number, *(by_policy[name].disutility for name in _TABLE_4_2)]
        for number, by_policy in enumerate(costs, start=1)
    ]
    variants = [name for name in costs[0] if name not in _TABLE_4_2]
    ratios = [
        [number, *(each[name].disutility / each["optimal"].disutility for name in variants)]
        for number, each in enumerate(costs, start=1)
    ]
    loads = {name: costs[2][name].load_kwh for name in _TABLE_4_2}
    return StudyOutcome(
        f"{LIANG}, section 4.3",
        comparisons,
        _NOTES,
        [
            StudyTable("disutility", "Expected disutility", ["run", *_TABLE_4_2], rows),
            StudyTable("variants", "Other readings, over the optimum", ["run", *variants], ratios),
        ],
        [Plot("load", "Run 3", "period", "expected load (kWh)", np.arange(PERIODS) + 1, loads)],
    )


def _policies(each: DecentralizedRun, rng: np.random.Generator) -> dict[str, JointPolicy]:
    appliances, tariff = each.appliances(), each.tariff()
    return {
        "optimal": backward_induction(appliances, tariff)[0],
        "heuristic": Heuristic().policy(appliances, tariff),
        "Q-learning": learnt_policy(each, rng),
        "no control": no_control(appliances, PERIODS),
        "Q-learning, a tenth of the days": learnt_policy(each, rng, LEARNING_DAYS // 10),
        "heuristic, one shared price": Heuristic(own_load_price=False).policy(appliances, tariff),
    }


def _compared(
    index: int, name: str, costs: dict[str, ExpectedCost], daily: dict[str, Floats]
) -> FigureComparison:
    quantity, paper = f"run {index + 1}, {name}", _TABLE_4_2[name][index]
    ours, optimal = costs[name].disutility, costs["optimal"].disutility
    if name not in _NEAR_OPTIMAL:
        error = 2 * daily[name].std() / _PAPERS_DAYS**0.5
        return FigureComparison(quantity, paper, ours, Evidence.FITTED, error, cause=_CAUSES[name])
    # The delta method gives the standard error of a ratio of two means.
    spread = (daily[name] - ours / optimal * daily["optimal"]).std() / optimal
    most = max(np.divide(_TABLE_4_2[name], _TABLE_4_2["optimal"]))
    return FigureComparison(
        f"{quantity} / optimal",
        paper / _TABLE_4_2["optimal"][index],
        ours / optimal,
        Evidence.FITTED,
        error=2 * spread / _PAPERS_DAYS**0.5,
        claim=f"close to optimal: up to its {most:.3f}",
        claim_range=Tolerance(1, most),
        cause=_CAUSES[name],
    )
