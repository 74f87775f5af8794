"""`gridparley verify`."""

from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import options
from gridparley.cli.pilot.export import StateFile
from gridparley.cli.report import page_path


def command(
    database: StateFile,
    start: Annotated[
        str | None, typer.Option("--from", help="A day or a time; by default, when control began.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", help="The last day, or a time; by default, the latest.")
    ] = None,
    peak_hours: Annotated[
        str, typer.Option(help="The hours out of which load is meant to move.")
    ] = "17:00-21:00",
    baseline: Annotated[
        list[str] | None,
        typer.Option(help="Comparable days, as 2026-01-05..2026-01-18; by default, those before."),
    ] = None,
    control: Annotated[
        list[str] | None, typer.Option(help="The ids of a control group, as elm-12,oak-3,ash-7.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Also write a page: an .html file, or a folder.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Report what the meters measured: against the plans and the limit, bills, and load shifted.

    Example: gridparley verify state/utility.db --from 2026-02-01 --to 2026-02-28 --out feb.html
    """
    from gridparley.output_files import write_text
    from gridparley.report.page import page_html
    from gridparley.report.terminal import say
    from gridparley.services.utility.records.measurement import measure
    from gridparley.services.utility.records.opening import reading_record
    from gridparley.services.utility.records.question import Question
    from gridparley.services.utility.records.wording import page_view, terminal_lines

    page = out and page_path(out, "verification.html")
    with reading_record(database) as record:
        question = Question.of(record, start, end, peak_hours, baseline or (), control or ())
        measurement = measure(record, question)
    if page:
        write_text(page, page_html(page_view(measurement)))
    if as_json:
        print(measurement.findings.model_dump_json())
        return
    say("\n".join(terminal_lines(measurement.findings)))
    if page:
        say(f"The page is {page}")
