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
    as_json: options.Json = False,
) -> None:
    """Show who is online, the last negotiation and the next. Exits with 1 if the utility is down.

    Example: gridparley status --config utility.toml
    """
    from gridparley.report.terminal import say
    from gridparley.services.utility.monitoring.client import ask

    status = ask(config, url)
    if as_json:
        print(status.model_dump_json())
    else:
        say("\n".join(status.lines()))
    raise typer.Exit(0 if status.running else 1)
