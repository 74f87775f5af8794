"""`gridparley compare`."""

import json
from typing import Annotated

import typer

from gridparley.cli import options
from gridparley.testbed.layout import MEMORY


def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: Annotated[
        list[str] | None, typer.Option(help="One more mechanism, as path.py:Name; may be repeated.")
    ] = None,
    broker: options.BrokerName = MEMORY,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run every fitting mechanism, beside the baselines and the central optimum.

    Exits with 0 if some mechanism converged, 1 if none did, and 2 for bad input.

    Example: gridparley compare examples/street.toml --out comparison
    """
    from gridparley.report import terminal
    from gridparley.report.folder import REPORT, prepare_folder, write_comparison
    from gridparley.testbed.comparison import compare

    scenario = options.chosen_scenario(scenario_path, seed)
    if out is not None:
        prepare_folder(out)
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
        terminal.show_table(*comparison.table())
        for name, misfit in comparison.skipped.items():
            terminal.say(f"{name} does not fit: {misfit}.")
    if out is not None:
        write_comparison(out, comparison, scenario, {"max_rounds": max_rounds, "gap": gap})
        terminal.say(f"The report is {out / REPORT}", aside=as_json)
    raise typer.Exit(0 if any(result.converged for result in comparison.results.values()) else 1)
