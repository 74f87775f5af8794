"""`gridparley compare`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from gridparley import terminal
from gridparley.cli import options
from gridparley.testbed.layout import MEMORY

if TYPE_CHECKING:
    from gridparley.comparison import Comparison


def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: Annotated[
        list[str] | None, typer.Option(help="One more mechanism, as path.py:Name; may be repeated.")
    ] = None,
    broker: options.BrokerName = MEMORY,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    as_json: options.Json = False,
) -> None:
    """Run every fitting mechanism, beside the baselines and the central optimum.

    Exits with 0 if some mechanism converged, 1 if none did, and 2 for bad input.

    Example: gridparley compare examples/street.toml
    """
    from gridparley.comparison import compare

    scenario = options.chosen_scenario(scenario_path, seed)
    for line in terminal.scenario_lines(scenario):
        terminal.say(line, aside=as_json)
    comparison = compare(
        scenario,
        mechanism or [],
        lambda name: terminal.say(f"running {name}", aside=True),
        broker=broker,
        max_rounds=max_rounds,
        gap=gap,
    )
    if as_json:
        print(json.dumps(comparison.to_json()))
    else:
        cost = terminal.cost_heading(scenario.currency)
        headings = ["plan", "status", "rounds", cost, "peak (kW)", "gap", "above optimum"]
        terminal.show_table(headings, _rows(comparison))
        for name, misfit in comparison.skipped.items():
            terminal.say(f"{name} does not fit: {misfit}.")
    raise typer.Exit(0 if any(result.converged for result in comparison.results.values()) else 1)


def _rows(comparison: "Comparison") -> Iterator[list[str]]:
    def figures(objective: float, peak_kw: float, gap: float | None) -> list[str]:
        shares = [gap, comparison.central.above(objective)]
        return [terminal.amount(objective), f"{peak_kw:,.1f}", *map(terminal.percent, shares)]

    for name, plan in comparison.baselines.items():
        status = "over limit" if plan.overload_kw else ""
        yield [name.replace("_", " "), status, "", *figures(plan.objective, plan.peak_kw, None)]
    for name, result in comparison.results.items():
        status = "over limit" if result.overloads else result.status
        yield [
            name,
            status,
            str(result.rounds),
            *figures(result.objective, result.peak_kw, result.gap),
        ]
    central = comparison.central
    if central.objective is None or central.load_kw is None:
        yield ["central", central.status]
    else:
        yield [
            "central",
            central.status,
            "",
            *figures(central.objective, central.load_kw.max(), None),
        ]
