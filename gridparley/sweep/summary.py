"""A sweep's runs as one tidy table, and each cell's means with their confidence intervals."""

import math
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


class Interval(NamedTuple):
    """A mean, and half the width of its 95% confidence interval. NaN is not known."""

    mean: float
    margin: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        count = len(values)
        if count < 2:
            return cls(values[0] if values else math.nan, math.nan)
        error = np.std(values, ddof=1) / math.sqrt(count)
        return cls(float(np.mean(values)), float(stdtrit(count - 1, 0.975) * error))

    def __str__(self) -> str:
        if not self.margin > 1e-9 * abs(self.mean):
            return "-" if math.isnan(self.mean) else amount(self.mean)
        decimals = max(0, 1 - math.floor(math.log10(self.margin)))
        return f"{self.mean:,.{decimals}f}±{self.margin:,.{decimals}f}"


@dataclass(frozen=True)
class CellSummary:
    cell: Cell
    converged: int
    intervals: dict[str, Interval]  # by heading


def summarise(design: Design, outcomes: Outcomes) -> list[CellSummary]:
    """Runs that did not converge count too: leaving them out would flatter a mechanism."""
    summaries = []
    for number, cell in enumerate(design.cells):
        runs = [outcomes[number, seed] for seed in design.seeds]
        certified = [run.gap for run in runs if run.gap is not None and not run.overload_kw]
        figures: dict[str, Sequence[float]] = {
            cost_heading(design.currency): [run.objective for run in runs],
            "peak (kW)": [run.peak_kw for run in runs],
            "rounds": [run.rounds for run in runs],
            "gap (%)": [100 * gap for gap in certified if len(certified) == len(runs)],
        }
        intervals = {heading: Interval.of(values) for heading, values in figures.items()}
        converged = sum(run.status == Status.CONVERGED for run in runs)
        summaries.append(CellSummary(cell, converged, intervals))
    return summaries


def summary_table(
    design: Design, summaries: list[CellSummary]
) -> tuple[list[str], list[list[str]]]:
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
    columns = [name for name in RunFigures.model_fields if name != "cell"]
    rows = (
        [
            cell.mechanism.name,
            *(value if is_number(value) else label(value) for value in cell.values.values()),
            *(getattr(outcomes[number, seed], name) for name in columns),
        ]
        for number, cell in enumerate(design.cells)
        for seed in design.seeds
    )
    write_csv(path, ["mechanism", *design.parameters, *columns], rows)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
