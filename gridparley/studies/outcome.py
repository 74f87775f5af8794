"""What a study finds: figures set against the paper's, tables and plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from numpy.typing import ArrayLike

FORMAT_VERSION = 1
ROUNDING = 1e-9

Cell = str | int | float | None


class Evidence(StrEnum):
    """How much an agreement proves."""

    REPRODUCTION = "reproduction"
    FITTED = "fitted match"
    OWN_SETUP = "own set-up"

    @property
    def meaning(self) -> str:
        """The standing in a sentence."""
        return {
            Evidence.REPRODUCTION: "the paper gives what is needed to repeat the experiment",
            Evidence.FITTED: "a missing parameter was fitted to the paper's figures, so agreement "
            "is not independent evidence",
            Evidence.OWN_SETUP: "the paper omits its data, so its claim is tested on ours",
        }[self]


class Verdict(StrEnum):
    """How one of our figures stands to the paper's."""

    REPRODUCED = "reproduced"
    CLAIM_HOLDS = "claim holds"
    DIFFERS = "differs"
    UNTESTABLE = "cannot be tested"


@dataclass(frozen=True)
class Tolerance:
    """A closed range of values."""

    least: float = -math.inf
    most: float = math.inf

    @classmethod
    def around(cls, centre: float, margin: float) -> "Tolerance":
        """The values within `margin` of `centre`."""
        return cls(centre - margin, centre + margin)

    @classmethod
    def between(cls, above: float = -math.inf, below: float = math.inf) -> "Tolerance":
        """The values strictly between two others, by more than rounding."""
        return cls(above + ROUNDING, below - ROUNDING)

    def __contains__(self, value: float) -> bool:
        return bool(self.least <= value <= self.most)

    def __str__(self) -> str:
        if self.least == -math.inf:
            return f"at most {figure(self.most)}"
        if self.most == math.inf:
            return f"at least {figure(self.least)}"
        return f"{figure(self.least)} to {figure(self.most)}"


@dataclass(frozen=True)
class FigureComparison:
    """One figure of a paper's, and ours.

    Attributes:
        quantity: What is compared.
        paper: Its figure, or its words where it prints none.
        ours: Our figure, or None if the paper leaves out what is needed to make one.
        standing: How much an agreement would prove.
        error: The paper's own error, from its rounding and its sampling; never our target.
        claim: What the paper concludes from the figure.
        claim_range: The values of ours that bear that out.
        cause: What we found out about why the figures are not the same.
    """

    quantity: str
    paper: float | str
    ours: float | None
    standing: Evidence
    error: float | None = None
    claim: str = ""
    claim_range: Tolerance | None = None
    cause: str = ""

    @property
    def verdict(self) -> Verdict:
        """The best of the four that our figure earns."""
        if self.ours is None:
            return Verdict.UNTESTABLE
        if self._error_range and self.ours in self._error_range:
            return Verdict.REPRODUCED
        if self.claim_range and self.ours in self.claim_range:
            return Verdict.CLAIM_HOLDS
        return Verdict.DIFFERS

    @property
    def judged_by(self) -> Tolerance | None:
        """The range that decided the verdict."""
        if self.verdict is Verdict.REPRODUCED:
            return self._error_range
        return self.claim_range or self._error_range

    @property
    def shown_cause(self) -> str:
        """The cause, unless there is no difference to explain."""
        return "" if self.verdict is Verdict.REPRODUCED else self.cause

    @property
    def _error_range(self) -> Tolerance | None:
        if self.error is None or isinstance(self.paper, str):
            return None
        return Tolerance.around(self.paper, self.error)

    def record(self) -> dict[str, Any]:
        """A row of study.json and comparisons.csv."""
        tolerance = self.judged_by or Tolerance()
        return {
            "quantity": self.quantity,
            "paper": _plain(self.paper),
            "ours": _plain(self.ours),
            "least": _plain(tolerance.least),
            "most": _plain(tolerance.most),
            "agrees": None if self.ours is None else self.verdict is not Verdict.DIFFERS,
            "standing": self.standing.value,
            "verdict": self.verdict.value,
            "paper_error": _plain(self.error),
            "claim": self.claim,
            "cause": self.shown_cause,
        }


@dataclass(frozen=True)
class StudyTable:
    """Figures of ours that are shown, and not judged."""

    name: str  # of its CSV file
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        """Each row by its headings."""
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
    """All that one study found."""

    source: str  # author, title and section
    comparisons: Sequence[FigureComparison]
    notes: Sequence[str] = ()  # what is ours or fitted, and how the paper's error was found
    tables: Sequence[StudyTable] = ()
    plots: Sequence[Plot] = ()

    @property
    def verdicts(self) -> dict[Verdict, int]:
        """How many figures have each verdict."""
        given = [comparison.verdict for comparison in self.comparisons]
        return {verdict: given.count(verdict) for verdict in Verdict}

    @property
    def unexplained(self) -> list[str]:
        """The quantities that differ with no documented cause."""
        differing = (each for each in self.comparisons if each.verdict is Verdict.DIFFERS)
        return [each.quantity for each in differing if not each.cause]

    def to_json(self, name: str, seed: int) -> dict[str, Any]:
        """The content of study.json."""
        return {
            "version": FORMAT_VERSION,
            "study": name,
            "seed": seed,
            "source": self.source,
            "agrees": not self.verdicts[Verdict.DIFFERS],
            "verdicts": {verdict.value: count for verdict, count in self.verdicts.items()},
            "unexplained": self.unexplained,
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
