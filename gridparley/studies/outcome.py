"""What a study finds: figures set against the paper's, tables and plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from numpy.typing import ArrayLike

FORMAT_VERSION = 1

Cell = str | int | float | None


class Evidence(StrEnum):
    """How much an agreement proves."""

    REPRODUCTION = "reproduction"
    FITTED = "fitted match"
    OWN_SETUP = "own set-up"

    @property
    def meaning(self) -> str:
        return {
            Evidence.REPRODUCTION: "the paper gives what is needed to repeat the experiment",
            Evidence.FITTED: "a missing parameter was fitted to the paper's figures, so agreement "
            "is not independent evidence",
            Evidence.OWN_SETUP: "the paper omits its data, so its claim is tested on ours",
        }[self]


@dataclass(frozen=True)
class Tolerance:
    """The closed range in which our figure agrees."""

    least: float = -math.inf
    most: float = math.inf

    @classmethod
    def around(cls, centre: float, margin: float) -> "Tolerance":
        return cls(centre - margin, centre + margin)

    def __contains__(self, value: float) -> bool:
        return bool(self.least <= value <= self.most)

    def __str__(self) -> str:
        if self.least == -math.inf:
            return f"at most {figure(self.most)}"
        if self.most == math.inf:
            return f"at least {figure(self.least)}"
        return f"{figure(self.least)} to {figure(self.most)}"


Claim = tuple[str, float | str, float, Tolerance | None]  # a comparison, but for its standing


@dataclass(frozen=True)
class FigureComparison:
    quantity: str
    paper: float | str | None  # text for a range or a claim in words; None if it prints nothing
    ours: float
    tolerance: Tolerance | None  # None for a figure that is shown but not judged
    standing: Evidence

    @property
    def agrees(self) -> bool | None:
        return None if self.tolerance is None else self.ours in self.tolerance

    def record(self) -> dict[str, Any]:
        tolerance = self.tolerance or Tolerance()
        return {
            "quantity": self.quantity,
            "paper": _plain(self.paper),
            "ours": _plain(self.ours),
            "least": _plain(tolerance.least),
            "most": _plain(tolerance.most),
            "agrees": self.agrees,
            "standing": self.standing.value,
        }


@dataclass(frozen=True)
class StudyTable:
    name: str  # of its CSV file
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.headings, map(_plain, row), strict=True)) for row in self.rows]


@dataclass(frozen=True)
class Plot:
    """Lines over one axis of numbers; where `x` holds labels, groups of bars."""

    name: str  # of its PNG file, and of the CSV file of its numbers
    title: str
    x_label: str
    y_label: str
    x: ArrayLike
    series: Mapping[str, ArrayLike]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class StudyOutcome:
    source: str  # author, title and section
    comparisons: Sequence[FigureComparison]
    notes: Sequence[str] = ()  # what is ours or fitted; why these tolerances
    tables: Sequence[StudyTable] = ()
    plots: Sequence[Plot] = ()

    @property
    def agrees(self) -> bool:
        return all(comparison.agrees is not False for comparison in self.comparisons)

    def to_json(self, name: str, seed: int) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "study": name,
            "seed": seed,
            "source": self.source,
            "agrees": self.agrees,
            "comparisons": [comparison.record() for comparison in self.comparisons],
            "notes": list(self.notes),
            "tables": {table.name: table.records() for table in self.tables},
        }


def figure(cell: Cell) -> str:
    """Five significant digits, but no exponent on a large number."""
    if cell is None or isinstance(cell, str):
        return "-" if cell is None else cell
    return f"{round(cell):,}" if 10_000 <= abs(cell) < math.inf else f"{cell:.5g}"


def _plain(cell: Any) -> Cell:
    """JSON knows neither numpy's numbers nor infinity."""
    plain: Cell = cell.item() if hasattr(cell, "item") else cell
    return None if isinstance(plain, float) and not math.isfinite(plain) else plain
