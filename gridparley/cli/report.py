"""`gridparley report`."""

from pathlib import Path
from typing import Annotated

import typer

from protocol.common.errors import InputError


def command(
    source: Annotated[
        Path,
        typer.Argument(help="The folder of `--out`, its result.json, or a utility's database."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="An .html file, or a folder; by default, report.html by the source."),
    ] = None,
    negotiation: Annotated[
        str | None, typer.Option(help="A database's negotiation; by default, the last decided.")
    ] = None,
) -> None:
    """Make the report again from a stored run or comparison, or from a utility's database.

    Example: gridparley report results
    """
    from gridparley.output_files import write_text
    from gridparley.progress import show_progress
    from gridparley.report.folder import REPORT
    from gridparley.report.page import page_html
    from gridparley.report.stored import stored_view
    from gridparley.report.terminal import say
    from gridparley.runtime.links import collect_garbage_seldom

    if (source / "journal.jsonl").exists():
        raise InputError(
            f"{source}: this is a sweep; give its command again, which runs nothing twice"
        )
    collect_garbage_seldom()
    show_progress()
    view = stored_view(source, negotiation)
    out = page_path(out or (source if source.is_dir() else source.parent), REPORT)
    write_text(out, page_html(view))
    say(view["answer"])
    say(f"The report is {out}")


def page_path(out: Path, usual_name: str) -> Path:
    """The file for a page, given one or its folder. Raises InputError if another file is there."""
    from gridparley.output_files import writing
    from gridparley.report.page import is_page

    if out.suffix.lower() not in (".html", ".htm"):
        out /= usual_name
    with writing(out):
        if out.exists() and not is_page(out):
            raise InputError(f"{out}: it is no report of gridparley's; give --out another file")
    return out
