"""Every fitting mechanism and tariff on the same homes over the same days."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from gridparley.experiments.figures import MeteredFigures
from gridparley.formatting import amount
from gridparley.mechanism import Mechanism
from gridparley.scenario.resolve import Scenario
from gridparley.services.simulation.days import prepare_days
from gridparley.testbed.comparison import fitting_mechanisms
from gridparley.testbed.days.result import DaysResult
from gridparley.testbed.layout import MEMORY, ControlMode
from gridparley.testbed.run import RunOptions
from gridparley.testbed.settlement import Settlement, settled_days
from protocol.messages import Status

NO_CONTROL = "no control"


@dataclass(frozen=True)
class DaysComparison:
    """What `compare_days` returns.

    Attributes:
        results: The result of each mechanism that ran, by its name.
        skipped: Why each of the others was left out, by its name.
    """

    results: dict[str, DaysResult]
    skipped: dict[str, str]

    @property
    def first(self) -> DaysResult:
        """The first result. All have the same days, homes and uncontrolled load."""
        return next(iter(self.results.values()))

    @property
    def figures(self) -> dict[str, MeteredFigures]:
        """What the meters showed with no control, and then under each mechanism."""
        controlled = {name: MeteredFigures.of(result) for name, result in self.results.items()}
        return {NO_CONTROL: MeteredFigures.with_no_control(self.first), **controlled}

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Headings and rows, as people read them."""
        rows = {name: each.by_heading(self.first.currency) for name, each in self.figures.items()}
        return ["mechanism", *rows[NO_CONTROL], "days converged", "rounds"], [
            [
                name,
                *(_cell(heading, value) for heading, value in row.items()),
                *(_effort(self.results[name]) if name in self.results else ("", "")),
            ]
            for name, row in rows.items()
        ]

    def to_json(self) -> dict[str, Any]:
        """The comparison as the `result.json` that `compare --days --out` writes."""
        figures = {name: each.model_dump() for name, each in self.figures.items()}
        run = {"status", "reason", "rounds", "negotiations", "messages", "seconds"}
        return {
            "version": 1,
            "mechanisms": {
                name: result.model_dump(mode="json", include=run) | figures[name]
                for name, result in self.results.items()
            },
            "no_control": figures[NO_CONTROL],
            "days": len(self.first.days),
            **self.first.model_dump(mode="json", include={"control", "settlement", "currency"}),
            "skipped": self.skipped,
        }


def compare_days(
    scenario: Scenario,
    days: int,
    also: Sequence[str | Mechanism] = (),
    *,
    control: ControlMode | str = "plan",
    settlement: Settlement | str = "average",
    on_start: Callable[[str], None] = lambda name: None,
    **options: Unpack[RunOptions],
) -> DaysComparison:
    """Roll a scenario over the same days under every known mechanism that fits it.

    Args:
        scenario: The homes and the supply. Its horizon must be one day long.
        days: The number of days.
        also: Further mechanisms, as names, `path.py:Name` or `Mechanism` objects.
        control: `plan` or `live`, as for `run_days`.
        settlement: How the metered cost is shared among the homes: `average` or `posted`.
        on_start: Called with the name of each mechanism just before it runs.
        **options: The options of `run_days`. The broker is `memory` unless another is given.

    Raises:
        InputError: No mechanism fits the homes, or an option is wrong.
    """
    rule = Settlement.for_days(settlement)
    scenario, mechanisms, skipped = fitting_mechanisms(scenario, also, is_live=control == "live")
    runs = {}
    for name, mechanism in mechanisms.items():
        own: RunOptions = {"broker": MEMORY, **options, "mechanism": mechanism}
        runs[name] = prepare_days(scenario, days, control=control, **own)
    results = {}
    for name, run in runs.items():
        on_start(name)
        results[name] = settled_days(run.run(), rule)
    return DaysComparison(results, skipped)


def _effort(result: DaysResult) -> tuple[str, str]:
    converged = sum(day.status is Status.CONVERGED for day in result.days)
    return f"{converged}/{len(result.days)}", f"{result.rounds:,}"


def _cell(heading: str, value: float) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    if heading.endswith("(%)"):
        return f"{value:.2f}"
    return amount(value) if heading.startswith(("cost", "spread")) else f"{value:,.1f}"
