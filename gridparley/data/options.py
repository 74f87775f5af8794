"""What a file may be unable to tell, how the user is asked for it, and how a series is named."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from gridparley.data import words
from protocol.common.errors import InputError
from protocol.horizon import ZoneName
from protocol.settings import Settings

Name = Annotated[str, Field(min_length=1, max_length=2000)]
_UNIT_IN_BRACKETS = re.compile(r"[(\[][^()\[\]]*wh", re.I)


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


class QuestionError(InputError):
    """What a file cannot tell, with the option that settles it and the likeliest answer.

    `otherwise` is a sentence on other answers. If the answer is `certain`, the reader takes it.
    """

    def __init__(
        self, problem: str, option: str, answer: object, otherwise: str = "", certain: bool = False
    ) -> None:
        advice = f"{problem}; {remedy(option, answer)}"
        super().__init__(f"{advice}. {otherwise}" if otherwise else advice)
        self.problem, self.option, self.answer = problem, option, str(answer)
        self.otherwise, self.certain = otherwise, certain

    def __reduce__(self) -> tuple[type[InputError], tuple[object, ...]]:
        """Another process, such as a sweep's parent, needs only the text."""
        return InputError, self.args

    def proposing(self, answer: str) -> "QuestionError":
        """The same question with another answer."""
        return QuestionError(self.problem, self.option, answer, self.otherwise, self.certain)


def ask(problem: str, option: str, example: object, otherwise: str = "") -> QuestionError:
    """An error that names both the flag and the scenario key that settle it."""
    return QuestionError(problem, option, example, otherwise)


def remedy(option: str, example: object) -> str:
    """The advice to give an option, spelt so that a shell and a scenario take it as it stands."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(example))
    key = json.dumps(text, ensure_ascii=False) if isinstance(example, str) else text
    flag = shlex.quote(text)
    if flag != text and not re.search(r'["$`!\\]', text):
        flag = key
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
    unit = _UNIT_IN_BRACKETS.search(header)
    return (header[: unit.start()].strip() if unit else "") or header


def distinct_names(names: Sequence[str]) -> list[str]:
    """With #1, #2 and so on after the names that occur more than once."""
    counts, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} #{seen[name]}".strip() if counts[name] > 1 else name)
    return numbered


def which_series(available: Sequence[str], asked: str | None = None) -> QuestionError:
    """The error that lists a file's series and proposes the first."""
    problem = f"{words.quote(asked)} does not name one series; " if asked else ""
    return ask(
        f"{problem}it holds {len(available)} series: {words.listing(available)}",
        "series",
        available[0],
    )
