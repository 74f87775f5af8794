"""`gridparley export`."""

from pathlib import Path
from typing import Annotated

import typer

StateFile = Annotated[
    Path, typer.Argument(help="The utility's state file, utility.db, or the folder that holds it.")
]


def command(
    database: StateFile,
    out: Annotated[Path, typer.Option(help="The folder for the CSV files.")],
    home: Annotated[str | None, typer.Option(help="Only what is held of this home.")] = None,
) -> None:
    """Write a pilot's readings, plans, prices, events, overrides and shortfalls as CSV.

    Example: gridparley export state/utility.db --out records
    """
    write_files(database, out, home)


def write_files(database: Path, out: Path, home: str | None) -> None:
    """Export, and say what was written."""
    from gridparley.formatting import counted
    from gridparley.report.terminal import say
    from gridparley.services.utility.records.export import export
    from gridparley.services.utility.records.opening import reading_record

    with reading_record(database) as record:
        rows = export(record, out, home)
    for name, count in rows.items():
        say(f"{out / name}: {counted(count, 'row')}")
