"""A sweep's runs as one tidy table, and each cell's means with their confidence intervals."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gridparley.formatting import amount, cost_heading
from gridparley.report.csv_files import write_csv
from gridparley.sweep.design import Cell, Design
from gridparley.sweep.journal import RunFigures
from gridparley.sweep.parameters import label
from protocol.messages import Status

Outcomes = Mapping[tuple[int, int], RunFigures]
_UNCONTROLLED = "peak with no control (kW)"


class Interval(NamedTuple):
    """A mean, and half the width of its 95% confidence interval. NaN is not known."""

    mean: float
    margin: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        """Student's interval for the mean of these values."""
        count = len(values)
        if count < 2:
            return cls(values[0] if values else math.nan, math.nan)
        error = np.std(values, ddof=1) / math.sqrt(count)
        return cls(float(np.mean(values)), float(stdtrit(count - 1, 0.975) * error))

    def __str__(self) -> str:
        if not self.margin > 1e-5 * abs(self.mean):
            return "-" if math.isnan(self.mean) else amount(self.mean)
        decimals = max(0, 1 - math.floor(math.log10(self.margin)))
        return f"{self.mean:,.{decimals}f}±{self.margin:,.{decimals}f}"


@dataclass(frozen=True)
class CellSummary:
    """One cell over all seeds."""

    cell: Cell
    converged: int
    intervals: dict[str, Interval]  # by heading


def summarise(design: Design, outcomes: Outcomes) -> list[CellSummary]:
    """Runs that did not converge count too: leaving them out would flatter a mechanism."""
    summaries = []
    for number, cell in enumerate(design.cells):
        runs = [outcomes[number, seed] for seed in design.seeds]
        figures = _figures(runs, design.currency)
        intervals = {heading: Interval.of(values) for heading, values in figures.items()}
        converged = sum(run.status == Status.CONVERGED for run in runs)
        summaries.append(CellSummary(cell, converged, intervals))
    return summaries


def _figures(runs: list[RunFigures], currency: str) -> dict[str, list[float]]:
    """Each run's figures by heading: the cost first, and the peak second."""
    if metered := [run.metered.by_heading(currency) for run in runs if run.metered]:
        return {heading: [each[heading] for each in metered] for heading in metered[0]}
    kept = [run.network.by_heading() for run in runs if run.network]
    certified = [run.gap for run in runs if run.gap is not None and not run.overload_kw]
    figures: dict[str, list[float]] = {
        cost_heading(currency): [run.objective for run in runs],
        "peak (kW)": [run.peak_kw for run in runs],
        "over limit (kW)": [run.overload_kw for run in runs],
        _UNCONTROLLED: [run.no_control_peak_kw for run in runs],
        "rounds": [run.rounds for run in runs],
        "gap (%)": [100 * gap for gap in certified if len(certified) == len(runs)],
    }
    return figures | {
        heading: [each[heading] for each in kept] for heading in (kept[0] if kept else ())
    }


@dataclass(frozen=True)
class Pair:
    """Two mechanisms at the same values of the keys, compared seed by seed.

    Both meet the same homes in each seed, so the homes' spread drops out of the difference.
    """

    cell: Cell
    other: Cell
    differences: dict[str, Interval]  # by heading: the cell's figure less the other's
    cheaper_seeds: int


def pairs(design: Design, outcomes: Outcomes) -> list[Pair]:
    """Each mechanism against each that was named before it."""
    by_values = defaultdict(list)
    for number, cell in enumerate(design.cells):
        runs = [outcomes[number, seed] for seed in design.seeds]
        by_values[label(cell.values)].append((cell, _figures(runs, design.currency)))
    found = []
    for cells in by_values.values():
        for (other, theirs), (cell, ours) in itertools.combinations(cells, 2):
            less = {
                heading: np.subtract(values, theirs[heading]).tolist()
                for heading, values in ours.items()
                if heading not in ("gap (%)", _UNCONTROLLED)
            }
            cheaper = sum(each < 0 for each in next(iter(less.values())))
            differences = {heading: Interval.of(values) for heading, values in less.items()}
            found.append(Pair(cell, other, differences, cheaper))
    return found


def pairs_table(design: Design, compared: list[Pair]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, as people read them."""
    headings = ["mechanism", "less", *design.parameters, "cheaper in", *compared[0].differences]
    return headings, [
        [
            each.cell.mechanism.name,
            each.other.mechanism.name,
            *map(label, each.cell.values.values()),
            f"{each.cheaper_seeds}/{len(design.seeds)}",
            *map(str, each.differences.values()),
        ]
        for each in compared
    ]


def write_pairs(path: Path, design: Design, compared: list[Pair]) -> None:
    """A row for each pair and figure. The margin is blank with one seed."""
    rows = (
        [
            each.cell.mechanism.name,
            each.other.mechanism.name,
            *_cells(each.cell),
            heading,
            interval.mean,
            None if math.isnan(interval.margin) else interval.margin,
        ]
        for each in compared
        for heading, interval in each.differences.items()
    )
    headings = ["mechanism", "less", *design.parameters, "figure", "mean_difference", "margin_95"]
    write_csv(path, headings, rows)


def summary_table(
    design: Design, summaries: list[CellSummary]
) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, as people read them."""
    headings = ["mechanism", *design.parameters, "converged", *summaries[0].intervals]
    return headings, [
        [
            each.cell.mechanism.name,
            *map(label, each.cell.values.values()),
            f"{each.converged}/{len(design.seeds)}",
            *map(str, each.intervals.values()),
        ]
        for each in summaries
    ]


def write_table(path: Path, design: Design, outcomes: Outcomes) -> None:
    """A row for each run."""
    rows = (
        [cell.mechanism.name, *_cells(cell), *outcomes[number, seed].columns().values()]
        for number, cell in enumerate(design.cells)
        for seed in design.seeds
    )
    write_csv(path, ["mechanism", *design.parameters, *outcomes[design.runs[0]].columns()], rows)


def _cells(cell: Cell) -> list[object]:
    return [value if is_number(value) else label(value) for value in cell.values.values()]


def is_number(value: object) -> bool:
    """Whether a key's value can lie on an axis."""
    return isinstance(value, int | float) and not isinstance(value, bool)
