"""`gridparley erase`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli.pilot.export import StateFile, write_files
from protocol.common.errors import InputError


def command(
    database: StateFile,
    home: Annotated[str, typer.Option(help="The id of the home that leaves.")],
    out: Annotated[
        Path | None, typer.Option(help="A folder to which its data is exported first.")
    ] = None,
    no_export: Annotated[
        bool, typer.Option("--no-export", help="Erase it without keeping a copy.")
    ] = False,
) -> None:
    """Export all that is held of one home, and then erase it for good. Stop the utility first.

    Example: gridparley erase state/utility.db --home elm-12 --out for-elm-12
    """
    from gridparley.formatting import counted
    from gridparley.report.terminal import say
    from gridparley.services.utility.records.opening import state_file, unknown_home
    from protocol.common.database import StoreLockedError
    from utility_node.records import erasure
    from utility_node.store import UtilityStore

    if (out is None) != no_export:
        raise InputError("give either --out, a folder for the home's copy, or --no-export")
    path = state_file(database)
    try:
        store = UtilityStore(path)
    except StoreLockedError:
        raise InputError(
            f"{path}: the utility is running on it; stop the utility for a moment, and do this "
            "again (the homes keep their plans and their readings meanwhile)"
        ) from None
    with closing(store):
        if not (rows := erasure.rows_by_table(store.database, home)):
            store.database.rewrite()  # in case an earlier erasure was cut short
            raise unknown_home(store.database, home)
        if out is not None:
            write_files(path, out, home)
        erasure.erase(store.database, home)
    readings = rows.pop("readings", 0)
    say(
        f"Erased {home} from {path}: {counted(readings, 'reading')} and "
        f"{counted(sum(rows.values()), 'other row')}."
    )
    say("Backups, logs and earlier exports still hold it. Revoke the home, or it will send more.")
