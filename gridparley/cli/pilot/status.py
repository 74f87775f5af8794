"""`gridparley status`."""

from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import options


def command(
    config: Annotated[
        Path | None, typer.Option(help="The utility's configuration, for its port and its state.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="Where it listens; default http://127.0.0.1:9470.")
    ] = None,
    homes: Annotated[bool, typer.Option("--homes", help="List each home's health too.")] = False,
    as_json: options.Json = False,
) -> None:
    """Show who is online, the plan, the meters and the homes' health. Exits with 1 if it is down.

    Example: gridparley status --config utility.toml
    """
    from gridparley.report.terminal import say
    from gridparley.services.utility.monitoring.client import ask

    status = ask(config, url)
    if as_json:
        print(status.model_dump_json())
    else:
        say("\n".join(status.lines()))
        if homes and status.running:
            say("\n".join(["", *status.health_table()]))
    raise typer.Exit(0 if status.running else 1)
