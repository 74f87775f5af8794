"""Kanakakis et al.'s experiments: linearisation (V-A), consolidation (V-B) and a cap (V-C)."""

from collections.abc import Iterator
from statistics import stdev
from typing import NamedTuple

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
from gridparley.studies.setups.iterative_lp_cases import CAP_WH, ROUNDS, Case, Course
from protocol.common.arrays import Floats
from utility_node.methods.marginal_pricing import step_size

MANY_HOUSEHOLDS = 4000
_SETTLED = slice(119, None)  # Table II's iterations 120 to 200
_REDRAWS = 10
_LIGHTING_RANGE_WH, _SHIFTABLE_RANGE_WH = 600, 2416 - 1548  # of Table I's household
_NOTES = (
    "Household 1 is Table I's. The others' draws are not printed, so they come from the paper's "
    "ranges. The start is ours.",
    "Tables I and III show one draw after 200 rounds. Their error is their rounding, plus the "
    f"last round's step, plus twice the standard deviation of {_REDRAWS} draws of ours. For Table "
    "II it is the rounding, plus twice the standard error of a mean or a deviation over its 81 "
    "rounds.",
    "The paper's gradient-projection baseline is another work's. A central solve stands in for it. "
    "We read 'converges' as a welfare gap under 0.02% and a price error under 0.04.",
)
_WEIGHTS = (
    "Not established. A lighting weight of 3,870 in slot 5 and 3,805 in slot 8, in place of Table "
    "I's 3,865 and 3,845, would give the paper's figures. Both lie in its range of 3,800 to 3,900, "
    "so it may have drawn them anew. Three times as many late households also give slot 8's "
    "figure, but then the shiftable load's is 0.8% off."
)
_OTHERS = (
    "The other households are drawn at random, and set the price that it pays. Our own draws "
    "differ from each other by as much: try another --seed."
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Run the three experiments beside a central solve."""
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
    progress(f"{_REDRAWS} more draws of V-A and V-C")
    redrawn = [
        _printed(Case.draw(rng, 10).iterate(), Case.draw(rng, 10, cap_wh=CAP_WH).iterate())
        for _ in range(_REDRAWS)
    ]
    comparisons = [
        FigureComparison(
            quantity,
            printed.paper,
            printed.ours,
            Evidence.REPRODUCTION,
            error=printed.least_error + 2 * stdev(each[quantity].ours for each in redrawn),
        )
        for quantity, printed in _printed(courses["V-A"], courses["V-C"]).items()
    ]
    comparisons += _table_ii(courses)
    for name in cases:
        comparisons += [
            _converges(f"{name} welfare gap (%)", gaps[name][-1], 0.02),
            _converges(f"{name} price error", errors[name][-1], 0.04),
        ]
    comparisons.append(
        FigureComparison(
            "rounds against gradient projection",
            "Figure 2",
            None,
            Evidence.REPRODUCTION,
            cause="That method is another work's, and is not implemented here.",
        )
    )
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


def _converges(quantity: str, ours: float, most: float) -> FigureComparison:
    return FigureComparison(
        quantity,
        "converges",
        ours,
        Evidence.REPRODUCTION,
        claim=f"at most {most}",
        claim_range=Tolerance(0, most),
    )


class _Printed(NamedTuple):
    paper: float
    ours: float
    least_error: float  # the rounding, and how far the last round's step can move it


def _printed(free: Course, capped: Course) -> dict[str, _Printed]:
    step = step_size(ROUNDS)
    lighting, shiftable = 0.5 + step * _LIGHTING_RANGE_WH, 0.5 + step * _SHIFTABLE_RANGE_WH
    price = 0.005 + step * _LIGHTING_RANGE_WH / 100  # it rises by 1 for each 100 Wh a household
    figures = {
        "V-A price, slots 1-4": _Printed(5.43, free.price[-1, :4].mean(), price),
        "V-A price, slots 5-8": _Printed(6.62, free.price[-1, 4:].mean(), price),
        "Table I shiftable total": _Printed(1862, free.last.shiftable[0].sum(), shiftable),
        "V-C price": _Printed(4.3, capped.price[-1].mean(), price),
        "Table III shiftable total": _Printed(1548, capped.last.shiftable[0].sum(), shiftable),
    }
    tables = (("I", free, (584, 576, 577, 581)), ("III", capped, (315, 311, 312, 314)))
    for table, course, row in tables:
        for slot, paper in enumerate(row, start=5):
            ours = course.last.lighting[0, slot - 1]
            figures[f"Table {table} lighting, slot {slot}"] = _Printed(paper, ours, lighting)
    return figures


def _table_ii(courses: dict[str, Course]) -> Iterator[FigureComparison]:
    plain = courses["V-B"].first_benefits[_SETTLED]
    drawn = courses["V-B consolidated"].first_benefits[_SETTLED, 0]
    rounds, standing = len(drawn), Evidence.REPRODUCTION
    loads = {"shiftable": 66165, "lighting in slot 5": 20780, "lighting in slot 8": 20244}
    for (load, paper), ours in zip(loads.items(), plain.T, strict=True):
        yield FigureComparison(
            f"Table II benefit, {load}",
            paper,
            ours.mean(),
            standing,
            error=0.5 + 2 * ours.std() / rounds**0.5,
            cause=_OTHERS if load == "shiftable" else _WEIGHTS,
        )
    deviation = 261.3
    yield FigureComparison(
        "Table II change by consolidation (%)",
        -0.17,
        100 * (drawn.mean() / plain[:, 0].mean() - 1),
        standing,
        error=0.005 + 100 * 2 * deviation / rounds**0.5 / loads["shiftable"],
        claim="almost the same: within 1%",
        claim_range=Tolerance.around(0, 1),
    )
    yield FigureComparison(
        "Table II its deviation",
        deviation,
        drawn.std(),
        standing,
        error=0.05 + 2 * deviation / (2 * rounds) ** 0.5,
        cause="It depends on how household 1's load is spread over the cheap slots, which is not "
        "unique at the optimum, and follows from the start that the paper does not print.",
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
