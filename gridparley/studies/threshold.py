"""Almahmoud et al.'s heuristics as ratios to the optimum (section VI), and Table I."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gridparley.studies import Progress
from gridparley.studies.outcome import (
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from protocol.common.arrays import Floats
from utility_node.methods.threshold.estimation import estimated_window
from utility_node.methods.threshold.exact import exact
from utility_node.methods.threshold.heuristics import (
    greedy,
    sliding_window,
    uniform,
    uniform_ratio_bound,
)
from utility_node.methods.threshold.problem import Posting, Problem, least_peak, match_supply

JOBS, LEVELS, HORIZONS, DRAWS = 64, 3, (24, 100), 60
METHODS: dict[str, Callable[[Problem], Posting]] = {
    "greedy": greedy,
    **{f"uniform τ{level}": partial(uniform, level=level) for level in (2, 3)},
    **{f"window {width}": partial(sliding_window, width=width) for width in (3, 6, 9)},
    **{
        f"window {width}, future estimated": partial(
            estimated_window, width=width, sees_waiting=True
        )
        for width in (3, 6)
    },
    "window 3, all estimated": partial(estimated_window, width=3),
}
_PAPER = {
    "peak": {"greedy": 1.2, "window 3": 1.13, "window 6": 1.04, "window 9": 1.01}
    | {"window 3, future estimated": 1.14, "window 6, future estimated": 1.06},
    "matching": {"greedy": 1.42, "window 3": 1.08, "window 6": 1.01, "window 9": 1.001}
    | {"window 3, future estimated": 1.17, "window 6, future estimated": 1.19},
}
_TABLE_I_LEVELS = (3, 6, 9, 12, 15)
_TABLE_I_SIZES = {3: 821, 6: 1_057_538}  # those that it prints in full
_NOTES = (
    f"The paper's appliance data are not printed. Ours: {JOBS} jobs of 0.5 to 3 kWh with uniform "
    f"arrivals and deadlines, a flat supply at the mean load, and {DRAWS} draws.",
    "The paper averages 30 draws at each horizon from 3 to 100, so its error is its rounding. We "
    "average over 24 and 100. On other data, only the order of the methods can be tested.",
    "The ending is the paper's: jobs that still wait cost nothing. The table gives their energy.",
)
_OUR_JOBS = (
    "The jobs are ours, not the paper's metered appliances. The table shows how far a ratio moves "
    "with the number of jobs in a period alone, from K = 24 to K = 100."
)
_OUR_ESTIMATOR = (
    "The paper cites its estimator and does not give it. Ours fits one steady rate for each "
    "deadline, which is all that our uniform arrivals have, so a longer window knows no more."
)


def draw_arrivals(rng: np.random.Generator, periods: int) -> Floats:
    arrivals_kwh = np.zeros((periods, LEVELS))
    cells = rng.integers(periods, size=JOBS), rng.integers(LEVELS, size=JOBS)
    np.add.at(arrivals_kwh, cells, rng.uniform(0.5, 3, JOBS))
    return arrivals_kwh


def problems(arrivals_kwh: Floats) -> dict[str, Problem]:
    flat_kwh = arrivals_kwh.sum() / len(arrivals_kwh)
    return {"peak": least_peak(arrivals_kwh), "matching": match_supply(arrivals_kwh, flat_kwh)}


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Set each heuristic against the optimum on drawn jobs."""
    rng = np.random.default_rng(seed)
    columns: dict[tuple[str, int], Floats] = {}
    for periods in HORIZONS:
        progress(f"{DRAWS} draws of {periods} periods")
        drawn = [problems(draw_arrivals(rng, periods)) for _ in range(DRAWS)]
        for goal in _PAPER:
            columns[goal, periods] = np.mean([_ratios(each[goal]) for each in drawn], axis=0)
    comparisons = []
    for goal, figures in _PAPER.items():
        means = np.mean([columns[goal, periods] for periods in HORIZONS], axis=0)
        ours = dict(zip(METHODS, means, strict=False))
        for name, paper in figures.items():
            claim, claim_range = _claim(goal, name, ours)
            comparisons.append(
                FigureComparison(
                    f"{goal}, {name}",
                    paper,
                    ours[name],
                    Evidence.OWN_SETUP,
                    error=0.0005 if paper < 1.005 else 0.005,
                    claim=claim,
                    claim_range=claim_range,
                    cause=_OUR_ESTIMATOR if "estimated" in name else _OUR_JOBS,
                )
            )
    comparisons.append(
        FigureComparison(
            "peak, uniform",
            1.15,
            None,
            Evidence.OWN_SETUP,
            cause="The paper does not say which threshold it posts. The table has each of them.",
        )
    )
    headings = [f"{goal}, K = {periods}" for goal, periods in columns]
    names = [*METHODS, "kWh that the optimum leaves"]
    rows = [
        [name, *row] for name, row in zip(names, np.transpose([*columns.values()]), strict=True)
    ]
    progress("exact prices up to N = 15")
    sizes = [[n, _graph_size(n), 2 ** (n - 1), _greedy_ratio(rng, n)] for n in _TABLE_I_LEVELS]
    size_headings = ["N", "the paper's graph", "our states", "greedy / exact peak"]
    bars = {heading: column[:6] for heading, column in zip(headings, columns.values(), strict=True)}
    return StudyOutcome(
        'Almahmoud et al., "Dynamic Pricing in Smart Grids under Thresholding Policies"',
        [*comparisons, *_formulas()],
        _NOTES,
        [
            StudyTable("ratios", "Mean ratio to the optimum", ["method", *headings], rows),
            StudyTable("sizes", "Solved exactly at K = 24", size_headings, sizes),
        ],
        [Plot("ratios", "Figure 3", "method", "ratio to the optimum", names[:6], bars)],
    )


def _claim(goal: str, name: str, ours: dict[str, float]) -> tuple[str, Tolerance]:
    """The order that the paper finds among the methods, as a range for one of them."""
    better, worse = {
        "greedy": ("window 3", None),
        "window 3": ("window 6", "greedy"),
        "window 6": ("window 9", "window 3"),
        "window 9": (None, "window 6"),
        "window 3, future estimated": ("window 3", "greedy"),
        "window 6, future estimated": (
            "window 6",
            "window 3, future estimated" if goal == "peak" else "greedy",
        ),
    }[name]
    sides = [f"above {better}"] * bool(better) + [f"below {worse}"] * bool(worse)
    return ", ".join(sides), Tolerance.between(
        ours[better] if better else -np.inf, ours[worse] if worse else np.inf
    )


def _ratios(problem: Problem) -> list[float]:
    best = exact(problem)
    ratios = [method(problem).objective / best.objective for method in METHODS.values()]
    return [*ratios, best.unserved_kwh]


def _greedy_ratio(rng: np.random.Generator, levels: int) -> float:
    problem = least_peak(rng.poisson(1, (24, levels)))
    return greedy(problem).objective / exact(problem).objective


def _graph_size(levels: int, periods: int = 24) -> int:
    """Vertices and edges, from the proof of Theorem V.1."""
    layer = levels ** (levels - 1)
    return int(2 + layer * (periods - levels + 4) + layer * levels * (periods - levels + 1))


def _formulas() -> Iterator[FigureComparison]:
    standing = Evidence.REPRODUCTION
    for levels, paper in _TABLE_I_SIZES.items():
        ours = _graph_size(levels)
        yield FigureComparison(f"Table I, N = {levels}", paper, ours, standing, error=0)
    for rate in (100, 10):
        yield FigureComparison(
            f"Theorem IV.5 at rate {rate}",
            "under 2",
            uniform_ratio_bound(rate, 100),
            standing,
            claim_range=Tolerance(1, 2),
            cause="The paper's own formula is under 2 only from a rate of about 55." * (rate < 55),
        )
