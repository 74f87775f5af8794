"""A flag for each way of reading a data file: for both files, for the prices, and for the loads."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gridparley.data.options import ReadOptions

_PANEL = "Reading the files (as --price-... or --load-... for one file alone)"
_METAVARS = {"date_order": "dmy|mdy|ymd", "stamps": "start|end", "decimal": "point|comma"}


def with_reader_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the flags to Typer in place of the command's `**flags`, which then receives them."""
    signature = inspect.signature(command)
    named = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    flags = [
        _flag(prefix, key, field.description)
        for prefix in ("", "price_", "load_")
        for key, field in ReadOptions.model_fields.items()
    ]
    command.__annotations__ = {each.name: each.annotation for each in (*named, *flags)}
    vars(command)["__signature__"] = signature.replace(parameters=[*named, *flags])
    return command


def _flag(prefix: str, key: str, description: str | None) -> inspect.Parameter:
    option = typer.Option(
        help=description,
        metavar=_METAVARS.get(key, "N" if key == "interval_minutes" else "NAME"),
        rich_help_panel=_PANEL,
        hidden=bool(prefix),
    )
    annotation: Any = Annotated[str | None, option]
    return inspect.Parameter(
        prefix + key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
