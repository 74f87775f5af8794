"""ADP beside exact induction, myopic control and none, on the runs of Liang's Table 3.3."""

from collections.abc import Iterable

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
from gridparley.studies.setups.adp_runs import BLOCK_RATE_RUN, PERIODS, RUNS, AdpRun
from home_node.methods.tasks.adp import learn_adp
from home_node.methods.tasks.days import DayCosts, TaskPolicy, simulate
from home_node.methods.tasks.induction import exact_induction
from home_node.methods.tasks.policies import Myopic, NoControl
from protocol.common.arrays import Floats

_LEARNING_DAYS, _TEST_DAYS = 3000, 2000
_PLOTTED_RUN = "4"
_TABLE_3_4_SUMS = {"exact": 65.3, "ADP": 67.7, "myopic": 77.5, "no control": 118.5}
_PAPERS_DAYS, _PAPERS_MYOPIC_WINS = 100, 9
_NOTES = (
    "The paper only plots its random processes, so Table 3.4 cannot be reproduced: we keep Table "
    "3.3's values, and choose the rest. In two of its runs another policy beats its optimal one.",
    f"Each policy plays the same {_TEST_DAYS:,} days, which ADP has not learnt from. The paper's "
    f"error is twice the standard error of a mean of its {_PAPERS_DAYS} days.",
    "The last row adds block rates and additive demand, and is no part of the ratios.",
)
_DELAYS = (
    "The paper prints neither its delays nor its tasks' sizes. Its myopic bills are near zero in "
    "most runs, so there most demand waits, and what arrives meanwhile is lost at a penalty below "
    "its price. Our tasks must run within 3 periods, so myopic control pays for waiting and then "
    "pays the bill too. With delays of 4 to 6 periods and the penalties halved (the second table), "
    "myopic control beats none in {wins} of {runs} runs, and ADP costs {myopic:.2f} of myopic "
    "control and {none:.2f} of none. Exact induction cannot solve that size."
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Play each policy in each run."""
    runs = {str(number): each for number, each in enumerate(RUNS, start=1)}
    played = {}
    for index, (label, each) in enumerate((runs | {"block rates": BLOCK_RATE_RUN}).items()):
        progress(f"run {label}")
        played[label] = _play(each, np.random.default_rng((seed, index)))
    means = _means(played)
    progress("the same runs with more patient tasks")
    patient = _means(
        {
            label: _play(each.more_patient(), np.random.default_rng((seed, index)), is_small=False)
            for index, (label, each) in enumerate(runs.items())
        }
    )
    patient_sums = {name: sum(row[name] for row in patient.values()) for name in patient["1"]}
    cause = _DELAYS.format(
        wins=_myopic_wins(patient.values()),
        runs=len(runs),
        myopic=patient_sums["ADP"] / patient_sums["myopic"],
        none=patient_sums["ADP"] / patient_sums["no control"],
    )
    daily = {
        name: np.array([played[label][name].disutility for label in runs])
        for name in _TABLE_3_4_SUMS
    }
    comparisons = [_ratio_to(name, daily, cause) for name in ("myopic", "no control", "exact")]
    comparisons += [
        FigureComparison(
            "runs in which myopic beats no control",
            _PAPERS_MYOPIC_WINS,
            _myopic_wins(means[label] for label in runs),
            Evidence.OWN_SETUP,
            error=0,
            claim="it does in most",
            claim_range=Tolerance.between(len(runs) / 2),
            cause=cause,
        ),
        FigureComparison(
            "Table 3.4's disutilities",
            "40 figures",
            None,
            Evidence.OWN_SETUP,
            cause="The prices, arrivals and generation behind them are only plotted.",
        ),
    ]
    patient_rows: list[list[str | float]] = [[run, *row.values()] for run, row in patient.items()]
    rows: list[list[str | float]] = [
        [label, *mean.values(), mean["ADP"] / mean["exact"]] for label, mean in means.items()
    ]
    bought = {name: costs.bought_kwh.mean(axis=0) for name, costs in played[_PLOTTED_RUN].items()}
    return StudyOutcome(
        f"{LIANG}, section 3.4",
        comparisons,
        _NOTES,
        [
            StudyTable("disutility", "Mean disutility", ["run", *daily, "ADP / exact"], rows),
            StudyTable("patient", "With more patient tasks", ["run", *patient_sums], patient_rows),
        ],
        [
            Plot(
                "bought",
                f"Run {_PLOTTED_RUN}",
                "period",
                "mean purchase (kWh)",
                np.arange(PERIODS) + 1,
                bought,
            )
        ],
    )


def _means(played: dict[str, dict[str, DayCosts]]) -> dict[str, dict[str, float]]:
    return {
        label: {name: float(costs.disutility.mean()) for name, costs in by_policy.items()}
        for label, by_policy in played.items()
    }


def _myopic_wins(rows: Iterable[dict[str, float]]) -> int:
    return sum(row["myopic"] < row["no control"] for row in rows)


def _ratio_to(name: str, daily: dict[str, Floats], cause: str) -> FigureComparison:
    """`daily` has each policy's disutility by [run, day]."""
    other = daily[name].mean(axis=1).sum()
    ours = daily["ADP"].mean(axis=1).sum() / other
    variance = (daily["ADP"] - ours * daily[name]).var(axis=1).sum() / _PAPERS_DAYS
    paper = _TABLE_3_4_SUMS["ADP"] / _TABLE_3_4_SUMS[name]
    is_exact = name == "exact"
    return FigureComparison(
        f"ADP / {name}, over the ten runs",
        paper,
        ours,
        Evidence.OWN_SETUP,
        error=2 * variance**0.5 / other,
        claim=f"close to optimal: up to its {paper:.3f}" if is_exact else "ADP is the better",
        claim_range=Tolerance(1, paper) if is_exact else Tolerance.between(below=1),
        cause=cause,
    )


def _play(each: AdpRun, rng: np.random.Generator, *, is_small: bool = True) -> dict[str, DayCosts]:
    home = each.home()
    outlook, start = each.outlook(home), home.state()
    fewer = 1 if is_small else 3  # a large run only looks for a cause, and its days are dearer
    policies: dict[str, TaskPolicy] = {"exact": exact_induction(home, outlook)} if is_small else {}
    policies |= {
        "ADP": learn_adp(home, start, outlook.draw(_LEARNING_DAYS // fewer, rng), rng),
        "myopic": Myopic(home, outlook),
        "no control": NoControl(home),
    }
    days = outlook.draw(_TEST_DAYS // fewer, rng)
    return {name: simulate(home, policy, start, days) for name, policy in policies.items()}
