"""`gridparley compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridparley.cli import options
from gridparley.testbed.layout import MEMORY, ControlMode
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.experiments.comparison import DaysComparison
    from gridparley.scenario.resolve import Scenario
    from gridparley.testbed.comparison import Comparison
    from gridparley.testbed.run import RunOptions


def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: Annotated[
        list[str] | None, typer.Option(help="One more mechanism, as path.py:Name; may be repeated.")
    ] = None,
    broker: options.BrokerName = MEMORY,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    days: options.Days = None,
    control: options.Control = None,
    settlement: options.SettlementName = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run every fitting mechanism, beside the baselines and the central optimum.

    With --days, compare what the meters show instead.

    Exits with 0 if some mechanism converged, 1 if none did, and 2 for bad input.

    Example: gridparley compare examples/street.toml --out comparison
    """
    from gridparley.report import terminal
    from gridparley.report.folder import REPORT, prepare_folder

    scenario, days = (
        options.chosen_scenario(scenario_path, seed),
        options.days_to_run(days, control),
    )
    if days is None and settlement is not None:
        raise InputError("--settlement changes bills, which only --days compares; add --days")
    if out is not None:
        prepare_folder(out)
    for line in terminal.scenario_lines(scenario):
        terminal.say(line, aside=as_json)
    asked: RunOptions = {"broker": broker, "max_rounds": max_rounds, "gap": gap}
    comparison: Comparison | DaysComparison
    if days is None:
        comparison = _one_day(scenario, mechanism or [], asked, out)
    else:
        how = (days, control or ControlMode.PLAN, settlement or "average")
        comparison = _several_days(scenario, mechanism or [], asked, out, *how)
    if as_json:
        print(json.dumps(comparison.to_json()))
    else:
        terminal.show_table(*comparison.table())
        for name, misfit in comparison.skipped.items():
            terminal.say(f"{name} does not fit: {misfit}.")
    if out is not None:
        terminal.say(f"The report is {out / REPORT}", aside=as_json)
    raise typer.Exit(0 if any(result.converged for result in comparison.results.values()) else 1)


def _one_day(
    scenario: "Scenario", also: list[str], asked: "RunOptions", out: Path | None
) -> "Comparison":
    from gridparley.report.folder import write_comparison
    from gridparley.testbed.comparison import compare

    comparison = compare(scenario, also, _announce, **asked)
    if out is not None:
        limits = {"max_rounds": asked["max_rounds"], "gap": asked["gap"]}
        write_comparison(out, comparison, scenario, limits)
    return comparison


def _several_days(
    scenario: "Scenario",
    also: list[str],
    asked: "RunOptions",
    out: Path | None,
    days: int,
    control: ControlMode,
    settlement: str,
) -> "DaysComparison":
    from gridparley.experiments.comparison import compare_days
    from gridparley.experiments.report import write_days_comparison

    comparison = compare_days(
        scenario, days, also, control=control, settlement=settlement, on_start=_announce, **asked
    )
    if out is not None:
        write_days_comparison(out, comparison)
    return comparison


def _announce(name: str) -> None:
    from gridparley.report.terminal import say

    say(f"running {name}", aside=True)
