"""What a file may be unable to tell, how the user is asked for it, and how a series is named."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from gridparley.data import words
from protocol.common.errors import InputError
from protocol.horizon import ZoneName
from protocol.settings import Settings

Name = Annotated[str, Field(min_length=1, max_length=300)]


class ReadOptions(Settings):
    """Each is a flag of `inspect` and a key beside `price_file` or `load_file`."""

    timezone: ZoneName | None = Field(None, description="The zone of the file's clock times.")
    series: Name | None = Field(None, description="The column, area or channel to read.")
    unit: Name | None = Field(None, description="Such as kWh, kW, 'kWh (cumulative)', EUR/MWh.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Whether 01/02/2025 has the day or the month first."
    )
    stamps: Literal["start", "end"] | None = Field(
        None, description="Whether a time marks the start or the end of its interval."
    )
    interval_minutes: int | None = Field(
        None, ge=1, le=1440, description="The length of an interval, where times do not give it."
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, where 1,234 could be read both ways."
    )


def options_from_flags(**flags: object) -> ReadOptions:
    """Check a command's flags, with errors that name the flag."""
    try:
        return ReadOptions.model_validate(flags)
    except ValidationError as error:
        first = error.errors()[0]
        problem = first["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        raise InputError(f"--{str(first['loc'][0]).replace('_', '-')}: {problem}") from None


def ask(problem: str, option: str, example: object) -> InputError:
    """An error that names both the flag and the scenario key that settle it."""
    return InputError(f"{problem}; {remedy(option, example)}")


def remedy(option: str, example: object) -> str:
    """The advice to give an option, spelt as a flag and as a scenario's key."""
    key = f'"{example}"' if isinstance(example, str) else str(example)
    flag = key if any(mark in str(example) for mark in " ()|$") else example
    return f"give --{option.replace('_', '-')} {flag}, or {option} = {key} in the scenario"


def find_series(name: str, available: Sequence[str]) -> list[int]:
    """The places of the series that a name fits best: exactly, as written loosely, or in part."""
    folded, squeezed = words.fold(name), words.squeeze(name)
    exact = [place for place, each in enumerate(available) if each == name]
    if exact or not squeezed:
        return exact
    return [
        place
        for place, each in enumerate(available)
        if squeezed in (words.squeeze(each), words.squeeze(short_name(each)))
    ] or [place for place, each in enumerate(available) if f" {folded} " in f" {words.fold(each)} "]


def short_name(header: str) -> str:
    """A column's name without its unit and what follows that."""
    for opening in "[(":
        name, _, rest = header.partition(opening)
        if name.strip() and "wh" in rest.lower():
            return name.strip()
    return header


def which_series(available: Sequence[str], asked: str | None = None) -> InputError:
    """The error that lists a file's series and asks for one."""
    problem = f"{words.quote(asked)} does not name one series; " if asked else ""
    return ask(
        f"{problem}it holds {len(available)} series: {words.listing(available)}",
        "series",
        words.quote(available[0])[1:-1],
    )
