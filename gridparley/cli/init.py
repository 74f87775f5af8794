"""`gridparley init`."""

import shlex
from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from protocol.common.errors import InputError


class Kind(StrEnum):
    SCENARIO = "scenario"
    HOME = "home"
    UTILITY = "utility"


# The package that holds each template, and the command to try next.
_TEMPLATES = {
    Kind.SCENARIO: ("scenario", "gridparley run {}"),
    Kind.HOME: ("services/home", "gridparley home --config {} --check"),
    Kind.UTILITY: ("services/utility", "gridparley utility --config {} --check"),
}


def command(
    kind: Annotated[Kind, typer.Argument(help="What the file is to describe.")] = Kind.SCENARIO,
    path: Annotated[
        Path | None, typer.Argument(help="A new file, or a folder; by default, KIND.toml here.")
    ] = None,
) -> None:
    """Write a commented scenario, home or utility file to start from. Nothing is overwritten.

    Example: gridparley init scenario my-street.toml
    """
    from gridparley.report.terminal import say

    package, next_step = _TEMPLATES[kind]
    template = (files("gridparley") / package / "template.toml").read_bytes()
    path = path or Path()
    try:
        if path.is_dir():
            path /= f"{kind}.toml"
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        with path.open("xb") as file:
            file.write(template)
    except FileExistsError:
        raise InputError(f"{path}: it exists, and is left as it is; give another path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); give another") from None
    say(f"Wrote {path}. Edit it, then: {next_step.format(shlex.quote(str(path)))}")
