"""`gridparley study`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import options
from gridparley.studies import DEFAULT_SEED, STUDIES, check_name, run_study


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Without one, the studies are listed.")
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, max=2**53 - 1, help="Of every random draw.")
    ] = DEFAULT_SEED,
    out: Annotated[Path | None, typer.Option(help="A folder for CSV tables and plots.")] = None,
    as_json: options.Json = False,
) -> None:
    """Rerun a paper's experiment, and set our figures against the paper's.

    Exits with 1 if a figure differs and no cause is documented, and with 2 for bad input.

    Example: gridparley study decentralized --out study
    """
    if name is None:
        listing = "\n".join(f"{name:15}{about}" for name, about in STUDIES.items())
        print(json.dumps({"studies": STUDIES}) if as_json else listing)
        return
    check_name(name)

    from gridparley.report.folder import prepare_folder
    from gridparley.report.terminal import say
    from gridparley.studies.output import show_outcome, write_outcome

    if out is not None:
        prepare_folder(out)
    outcome = run_study(name, seed, lambda step: say(f"{name}: {step}", aside=True))
    if as_json:
        print(json.dumps(outcome.to_json(name, seed)))
    else:
        show_outcome(outcome)
    if out is not None:
        write_outcome(out, outcome, name, seed)
        say(f"The tables and plots are in {out}", aside=as_json)
    raise typer.Exit(1 if outcome.unexplained else 0)
