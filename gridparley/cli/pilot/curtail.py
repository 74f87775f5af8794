"""`gridparley curtail`."""

from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import options


def command(
    config: Annotated[
        Path | None, typer.Option(help="The utility's configuration, for its port and its secret.")
    ] = None,
    import_limit_kw: Annotated[
        float | None, typer.Option(min=0, help="The most that the feeder may draw.")
    ] = None,
    export_limit_kw: Annotated[
        float | None, typer.Option(min=0, help="The most that it may feed in.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", help="Such as 17:30 or 2026-01-20T17:30, local; by default, now."),
    ] = None,
    until: Annotated[str | None, typer.Option(help="When it ends, written like --from.")] = None,
    minutes: Annotated[float | None, typer.Option(help="Or else, how long it lasts.")] = None,
    cancel: Annotated[
        str | None, typer.Option(metavar="ID", help="End this curtailment now.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="Where it listens; default http://127.0.0.1:9470.")
    ] = None,
    secret_file: Annotated[
        Path | None, typer.Option(help="A copy of the utility's secret, in place of --config.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Lower a running utility's limit for a time, cancel that, or list what was delivered.

    Example: gridparley curtail --config utility.toml --import-limit-kw 25 --minutes 120
    """
    from gridparley.report.terminal import say
    from gridparley.services.utility.curtail_client import send
    from gridparley.services.utility.curtailment import CurtailRequest
    from gridparley.toml_files import validated

    flags = {
        "import_limit_kw": import_limit_kw,
        "export_limit_kw": export_limit_kw,
        "start": start,
        "until": until,
        "minutes": minutes,
        "cancel": cancel,
    }
    answer = send(validated(CurtailRequest, flags, "the flags"), config, url, secret_file)
    if as_json:
        print(answer.model_dump_json())
    else:
        say("\n".join(answer.lines()))
