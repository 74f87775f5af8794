"""Kanakakis et al.'s experiments: linearisation (V-A), consolidation (V-B) and a cap (V-C)."""

from collections.abc import Iterator

import numpy as np

from gridparley.studies import Progress
from gridparley.studies.iterative_lp_cases import CAP_WH, ROUNDS, Case, Course
from gridparley.studies.outcome import (
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from protocol.common.arrays import Floats

MANY_HOUSEHOLDS = 4000
_SETTLED = slice(119, None)  # Table II's iterations 120 to 200
_NOTES = (
    "Household 1 is Table I's. The others' draws are not printed, so they come from the paper's "
    "ranges; with 10 households that moves the day's price by up to 0.3. The start is ours.",
    "Table II's household was probably drawn anew, so it is matched only to 2%.",
    "The paper's gradient-projection baseline is another work's. A central solve stands in for it.",
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    rng = np.random.default_rng(seed)
    cases = {
        "V-A": Case.draw(rng, 10),
        "V-B": Case.draw(rng, MANY_HOUSEHOLDS, late=MANY_HOUSEHOLDS // 20),
        "V-C": Case.draw(rng, 10, cap_wh=CAP_WH),
    }
    courses, optima = {}, {}
    for name, case in cases.items():
        progress(f"{name}, {len(case.start.shiftable):,} households, and its central solve")
        courses[name], optima[name] = case.iterate(), case.optimum()
    progress("V-B with consolidation")
    courses["V-B consolidated"] = cases["V-B"].iterate(consolidating=rng)
    optima["V-B consolidated"] = optima["V-B"]
    gaps = {name: 100 * (1 - each.welfare / optima[name][1]) for name, each in courses.items()}
    errors = {name: abs(each.price - optima[name][0]).max(axis=1) for name, each in courses.items()}
    comparisons = [*_printed_figures(courses), *_table_ii(courses)]
    for name in cases:
        comparisons += [
            _claim(f"{name} welfare gap (%)", "converges", gaps[name][-1], Tolerance(0, 0.02)),
            _claim(f"{name} price error", "converges", errors[name][-1], Tolerance(0, 0.04)),
        ]
    rows = [
        [name, after, gaps[name][after - 1], errors[name][after - 1]]
        for name in courses
        for after in (50, 100, 200)
    ]
    headings = ["case", "rounds", "welfare gap (%)", "largest price error"]
    return StudyOutcome(
        'Kanakakis et al., "An Iterative Price-Based Approach for Optimal Demand-Response", '
        "section V",
        comparisons,
        _NOTES,
        [StudyTable("convergence", "Distance from the central optimum", headings, rows)],
        _plots(courses, gaps),
    )


def _claim(quantity: str, paper: str, ours: float, tolerance: Tolerance | None) -> FigureComparison:
    return FigureComparison(quantity, paper, ours, tolerance, Evidence.REPRODUCTION)


def _near(quantity: str, paper: float, ours: float, margin: float) -> FigureComparison:
    return FigureComparison(
        quantity, paper, ours, Tolerance.around(paper, margin), Evidence.REPRODUCTION
    )


def _printed_figures(courses: dict[str, Course]) -> Iterator[FigureComparison]:
    free, capped = courses["V-A"], courses["V-C"]
    yield _near("V-A price, slots 1-4", 5.43, free.price[-1, :4].mean(), 0.3)
    yield _near("V-A price, slots 5-8", 6.62, free.price[-1, 4:].mean(), 0.04)
    yield _near("Table I shiftable total", 1862, free.last.shiftable[0].sum(), 110)
    for slot, paper in enumerate((584, 576, 577, 581), start=5):
        yield _near(f"Table I lighting, slot {slot}", paper, free.last.lighting[0, slot - 1], 6)
    yield _near("V-C price", 4.3, capped.price[-1].mean(), 0.01)
    yield _near("Table III shiftable total", 1548, capped.last.shiftable[0].sum(), 1)
    for slot, paper in enumerate((315, 311, 312, 314), start=5):
        yield _near(f"Table III lighting, slot {slot}", paper, capped.last.lighting[0, slot - 1], 2)


def _table_ii(courses: dict[str, Course]) -> Iterator[FigureComparison]:
    plain = courses["V-B"].first_benefits[_SETTLED].mean(axis=0)
    drawn = courses["V-B consolidated"].first_benefits[_SETTLED, 0]
    loads = {"shiftable": 66165, "lighting in slot 5": 20780, "lighting in slot 8": 20244}
    for (load, paper), ours in zip(loads.items(), plain, strict=True):
        yield _near(f"Table II benefit, {load}", paper, ours, 0.02 * paper)
    change = 100 * (drawn.mean() / plain[0] - 1)
    yield _near("Table II change by consolidation (%)", -0.17, change, 0.3)
    yield FigureComparison(
        "Table II its deviation", 261.3, drawn.std(), None, Evidence.REPRODUCTION
    )


def _plots(courses: dict[str, Course], gaps: dict[str, Floats]) -> list[Plot]:
    rounds = np.arange(1, ROUNDS + 1)

    def prices(figure: int, *names: str) -> Plot:
        lines = {
            f"{name}, slot {slot}": courses[name].price[:, slot - 1]
            for name in names
            for slot in (1, 5, 8)
        }
        return Plot(f"figure-{figure}", f"Figure {figure}", "round", "price", rounds, lines)

    return [
        prices(2, "V-A"),
        prices(4, "V-B consolidated", "V-B"),
        prices(6, "V-C"),
        Plot("gap", "Welfare below the optimum", "round", "gap (%)", rounds, gaps, log_y=True),
    ]
