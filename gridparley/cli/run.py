"""`gridparley run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import gridparley.progress as progress
from gridparley.cli import node_options, options
from gridparley.cli.reader_flags import with_reader_flags
from gridparley.formatting import percent
from gridparley.output_files import TableFormat
from gridparley.testbed.layout import EMBEDDED, ControlMode
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.result import Result
    from gridparley.scenario.resolve import Scenario
    from gridparley.testbed.run import RunOptions


class _Output(NamedTuple):
    folder: Path | None
    table_format: TableFormat
    as_json: bool


def _own(text: str, *names: str, **settings: Any) -> Any:
    panel = "Your own data (with no scenario, or in place of its values)"
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


@with_reader_flags
def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: options.MechanismName = None,
    broker: options.BrokerName = EMBEDDED,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    days: options.Days = None,
    control: options.Control = None,
    settlement: options.SettlementName = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes that host homes; by default, one a core.")
    ] = None,
    connection: options.ConnectionKind = None,
    metrics_port: node_options.MetricsPort = None,
    out: options.Out = None,
    tables: Annotated[
        TableFormat | None, typer.Option(help="What --out writes its tables as; by default, csv.")
    ] = None,
    as_json: options.Json = False,
    prices: Annotated[Path | None, _own("A price file, as its publisher exports it.")] = None,
    loads: Annotated[Path | None, _own("A file of meter readings: one home for each.")] = None,
    day: Annotated[
        str | None,
        _own("2025-05-11, or with a time to start at; by default, the first day.", "--date"),
    ] = None,
    slope: Annotated[float | None, _own("How much a kW of load raises the price.", min=0)] = None,
    import_limit_kw: Annotated[float | None, _own("The feeder's limit.", min=0)] = None,
    slot_minutes: Annotated[int | None, _own("By default, 15.", min=1, max=1440)] = None,
    **flags: str | None,
) -> None:
    """Negotiate a plan between a utility and simulated homes.

    Exits with 0 for a converged plan, 1 for any other ending, and 2 for bad input.

    Example: gridparley run examples/street.toml --out results
    """
    from gridparley.report.folder import REPORT
    from gridparley.report.terminal import say
    from gridparley.runtime.links import collect_garbage_seldom
    from gridparley.scenario.overrides import Overrides, scenario_with
    from gridparley.testbed.days.totals import is_agreed

    if tables and out is None:
        raise InputError("--tables says how --out writes; give --out a folder too")
    collect_garbage_seldom()
    progress.show_progress()
    output = _Output(out, tables or TableFormat.CSV, as_json)
    given = {key: value for key, value in flags.items() if value is not None}
    overrides = Overrides(prices, loads, day, slope, import_limit_kw, slot_minutes, given)
    scenario = scenario_with(scenario_path, overrides, seed)
    asked: RunOptions = {
        "mechanism": mechanism,
        "broker": broker,
        "max_rounds": max_rounds,
        "gap": gap,
        "workers": workers,
        "connection": connection,
        "metrics_port": metrics_port,
    }
    if (days := options.days_to_run(days, control)) is None:
        result = _run_once(scenario, asked, settlement, output)
    else:
        result = _roll(scenario, days, control or ControlMode.PLAN, asked, settlement, output)
    if out is not None:
        say(f"The report is {out / REPORT}", aside=as_json)
    raise typer.Exit(0 if result.converged or (days and is_agreed(result)) else 1)


def _run_once(
    scenario: "Scenario",
    asked: "RunOptions",
    settlement: str | None,
    output: _Output,
) -> "Result":
    from gridparley.report import terminal
    from gridparley.report.folder import prepare_folder, write_run
    from gridparley.testbed.grid.location import cost_of_location
    from gridparley.testbed.run import prepare
    from gridparley.testbed.settlement import Settlement, settle

    out, table_format, as_json = output
    rule = settlement and Settlement.named(settlement)
    if not as_json:
        asked["on_round"] = terminal.show_round
    elif len(scenario.homes) >= progress.MANY_HOMES:
        asked["on_round"] = lambda demand: progress.log.info(
            "Negotiating: round %d, gap %s", demand.round, percent(demand.gap)
        )
    run = prepare(scenario, **asked)
    if out is not None:
        prepare_folder(out)
    wiring = run.state.wiring
    for line in terminal.scenario_lines(scenario):
        terminal.say(line, aside=as_json)
    terminal.say(
        f"Broker {run.broker_name}, topics {wiring.prefix}/#; {wiring.layout}.", aside=as_json
    )
    result = settle(scenario, run.run(), rule) if rule else run.run()
    result = cost_of_location(scenario, result)
    (terminal.show_json if as_json else terminal.show_result)(result)
    if out is not None:
        write_run(out, result, scenario, tables=table_format)
    return result


def _roll(
    scenario: "Scenario",
    days: int,
    control: ControlMode,
    asked: "RunOptions",
    settlement: str | None,
    output: _Output,
) -> "Result":
    from gridparley.report import days as days_report
    from gridparley.report import terminal
    from gridparley.services.simulation.days import prepare_days
    from gridparley.testbed.settlement import Settlement, settled_days

    out, table_format, as_json = output
    rule = Settlement.for_days(settlement or Settlement.AVERAGE)
    roll = prepare_days(scenario, days, control=control, **asked)
    if out is not None:
        days_report.prepare_days_folder(out)
    for line in terminal.scenario_lines(roll.scenario):
        terminal.say(line, aside=as_json)
    if as_json:
        lived = progress.Progress("Rolling", days, "day")
        result = roll.run(on_day=lambda _: lived.advance())
    else:
        result = roll.run(on_day=days_report.show_day)
    result = settled_days(result, rule)
    (terminal.show_json if as_json else days_report.show_days)(result)
    if out is not None:
        days_report.write_days(out, result, scenario, table_format)
    return result
