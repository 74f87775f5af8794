"""`gridparley inspect`: what was understood of a price file, a load file or a meter capture."""

import json
from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli.options import Json

Option = typer.Option


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices, loads or a meter capture.")],
    timezone: Annotated[
        str | None,
        Option(metavar="TZ", help="The zone of the file's clock, such as Europe/Berlin."),
    ] = None,
    series: Annotated[
        str | None, Option(metavar="NAME", help="The column, area or channel to read.")
    ] = None,
    unit: Annotated[
        str | None, Option(metavar="U", help="Such as kWh, kW, 'kWh (cumulative)' or EUR/MWh.")
    ] = None,
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy|ymd", help="How to read a date like 01/02/2025.")
    ] = None,
    stamps: Annotated[
        str | None, Option(metavar="start|end", help="Which end of its interval a time marks.")
    ] = None,
    interval_minutes: Annotated[
        int | None, Option(metavar="N", help="The length of an interval, if no times give it.")
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="How to read a number like 1,234.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say what a data file holds: its format, series, unit, zone, span and gaps.

    Example: gridparley inspect prices.csv --series DK1
    """
    from gridparley.data.options import options_from_flags
    from gridparley.data.summary import describe_file, summary_lines
    from gridparley.report.terminal import say

    options = options_from_flags(
        timezone=timezone,
        series=series,
        unit=unit,
        date_order=date_order,
        stamps=stamps,
        interval_minutes=interval_minutes,
        decimal=decimal,
    )
    summary = describe_file(file, options)
    if as_json:
        print(json.dumps(summary, allow_nan=False))
    else:
        say("\n".join([str(file), *summary_lines(summary)]))
