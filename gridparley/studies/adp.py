"""ADP beside exact induction, myopic control and none, on the runs of Liang's Table 3.3."""

import numpy as np

from gridparley.studies import LIANG, Progress
from gridparley.studies.adp_runs import BLOCK_RATE_RUN, PERIODS, RUNS, AdpRun
from gridparley.studies.outcome import (
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from home_node.methods.tasks.adp import learn_adp
from home_node.methods.tasks.days import DayCosts, TaskPolicy, simulate
from home_node.methods.tasks.induction import exact_induction
from home_node.methods.tasks.policies import Myopic, NoControl

_LEARNING_DAYS, _TEST_DAYS = 3000, 2000
_TABLE_3_4_SUMS = {"exact": 65.3, "ADP": 67.7, "myopic": 77.5, "no control": 118.5}
_NOTES = (
    "The paper only plots its random processes, so Table 3.4 cannot be reproduced: we keep Table "
    "3.3's values, and choose the rest. In two of its runs another policy beats its optimal one.",
    f"Each policy plays the same {_TEST_DAYS:,} days, which ADP has not learnt from.",
    "The last row adds block rates and additive demand, and is no part of the ratios.",
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    runs = {str(number): each for number, each in enumerate(RUNS, start=1)}
    played = {}
    for index, (label, each) in enumerate((runs | {"block rates": BLOCK_RATE_RUN}).items()):
        progress(f"run {label}")
        played[label] = _play(each, np.random.default_rng((seed, index)))
    means = {
        label: {name: float(costs.disutility.mean()) for name, costs in by_policy.items()}
        for label, by_policy in played.items()
    }
    sums = {name: sum(means[label][name] for label in runs) for name in _TABLE_3_4_SUMS}
    comparisons = [
        FigureComparison(
            f"ADP / {name}, over the ten runs",
            _TABLE_3_4_SUMS["ADP"] / _TABLE_3_4_SUMS[name],
            sums["ADP"] / sums[name],
            None if name == "exact" else Tolerance(most=1),
            Evidence.OWN_SETUP,
        )
        for name in ("myopic", "no control", "exact")
    ]
    rows: list[list[str | float]] = [
        [label, *mean.values(), mean["ADP"] / mean["exact"]] for label, mean in means.items()
    ]
    bought = {name: costs.bought_kwh.mean(axis=0) for name, costs in played["4"].items()}
    return StudyOutcome(
        f"{LIANG}, section 3.4",
        comparisons,
        _NOTES,
        [StudyTable("disutility", "Mean disutility", ["run", *sums, "ADP / exact"], rows)],
        [Plot("bought", "Run 4", "period", "mean purchase (kWh)", np.arange(PERIODS) + 1, bought)],
    )


def _play(each: AdpRun, rng: np.random.Generator) -> dict[str, DayCosts]:
    home = each.home()
    outlook, start = each.outlook(home), home.state()
    policies: dict[str, TaskPolicy] = {
        "exact": exact_induction(home, outlook),
        "ADP": learn_adp(home, start, outlook.draw(_LEARNING_DAYS, rng), rng),
        "myopic": Myopic(home, outlook),
        "no control": NoControl(home),
    }
    days = outlook.draw(_TEST_DAYS, rng)
    return {name: simulate(home, policy, start, days) for name, policy in policies.items()}
