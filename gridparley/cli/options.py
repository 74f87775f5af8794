"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridparley.testbed.layout import Connection, ControlMode

if TYPE_CHECKING:
    from gridparley.scenario.resolve import Scenario

ScenarioPath = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO]", help="A TOML file; by default, a synthetic neighbourhood."
    ),
]
MechanismName = Annotated[
    str | None,
    typer.Option(
        help="proximal (default), optar, iterative-lp, decentralized, threshold, uniform, "
        "time-of-use, critical-peak, capacity-charge, optar-daily, or path.py:Name."
    ),
]
BrokerName = Annotated[str, typer.Option(help="embedded, memory, or an mqtt:// or mqtts:// URL.")]
Seed = Annotated[
    int | None, typer.Option(min=0, max=2**53 - 1, help="Replaces the scenario's seeds.")
]
MaxRounds = Annotated[int | None, typer.Option(min=1, help="Stop after this many; usually 200.")]
Gap = Annotated[
    float | None,
    typer.Option(
        min=0, max=1, help="Stop at this gap; default 0.001, or 0.005 with on/off devices."
    ),
]
ConnectionKind = Annotated[
    Connection | None,
    typer.Option(
        help="A connection for each home, shard or aggregator; batch also solves the homes as "
        "arrays."
    ),
]
Days = Annotated[
    int | None,
    typer.Option(help="Roll over this many days: plan on forecasts, and pay by the meters."),
]
SettlementName = Annotated[
    str | None,
    typer.Option(
        help="Bill at the average cost (average, the default), the posted price (posted), that "
        "with uplift (uplift), or the utility's one price (common). For one day, also say what "
        "homes would gain by ignoring the plan."
    ),
]
Control = Annotated[
    ControlMode | None,
    typer.Option(
        help="plan (default): devices keep to the plan. live: the field's own services run them "
        "against simulated meters."
    ),
]
Out = Annotated[Path | None, typer.Option(help="A folder for the result, tables and a report.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def days_to_run(days: int | None, control: ControlMode | None) -> int | None:
    """The days that `--days` and `--control` ask for; None is one negotiation, unmetered."""
    return 1 if days is None and control is ControlMode.LIVE else days


def chosen_scenario(path: Path | None, seed: int | None) -> "Scenario":
    """The scenario at `path`, or the built-in one if there is no path."""
    from gridparley.scenario.built_in import synthetic_scenario
    from gridparley.scenario.resolve import load_scenario

    return synthetic_scenario(seed=seed) if path is None else load_scenario(path, seed=seed)
