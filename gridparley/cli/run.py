"""`gridparley run`."""

from typing import Annotated

import typer

from gridparley.cli import options
from gridparley.testbed.layout import EMBEDDED


def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: options.MechanismName = None,
    broker: options.BrokerName = EMBEDDED,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes that host homes; by default, one a core.")
    ] = None,
    connection: options.ConnectionKind = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Negotiate a plan between a utility and simulated homes.

    Exits with 0 for a converged plan, 1 for any other ending, and 2 for bad input.

    Example: gridparley run examples/street.toml --out results
    """
    from gridparley import terminal
    from gridparley.report.folder import prepare_folder, write_run
    from gridparley.testbed.run import prepare

    scenario = options.chosen_scenario(scenario_path, seed)
    run = prepare(
        scenario,
        mechanism=mechanism,
        broker=broker,
        max_rounds=max_rounds,
        gap=gap,
        workers=workers,
        connection=connection,
        on_round=(lambda _: None) if as_json else terminal.show_round,
    )
    if out is not None:
        prepare_folder(out)
    wiring = run.stage.wiring
    for line in terminal.scenario_lines(scenario):
        terminal.say(line, aside=as_json)
    terminal.say(f"Broker {broker}, topics {wiring.prefix}/#; {wiring.layout}.", aside=as_json)
    result = run.run()
    (terminal.show_json if as_json else terminal.show_result)(result)
    if out is not None:
        write_run(out, result, scenario)
    raise typer.Exit(0 if result.converged else 1)
