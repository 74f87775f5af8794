"""Read a TOML file into settings, with errors that name the file, the place and the remedy."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gridparley.data.text import read_text
from protocol.common.errors import InputError

Table = TypeVar("Table", bound=BaseModel)
_MOST_ERRORS = 5
_TYPED_MARKS = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_QUOTED_NUMBER = re.compile(r"'[-+ ]*[\d.,]+ *'")
_CURLY_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_toml(path: Path | str) -> dict[str, Any]:
    """Read a TOML file's tables, or raise an InputError that says how to mend it."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty; is it the right one, and was it saved?")
    try:
        return _parsed(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}{_hint(text, error)}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: a value is nested too deeply or is too long; shorten it"
        ) from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # What word processors and web pages do to text that is pasted through them.
        plain = text.translate(_TYPED_MARKS).translate(_CURLY_QUOTES)
        return tomllib.loads(re.sub(r"\A\s*```\w*|```\s*\Z", "", plain))


def _hint(text: str, error: Exception) -> str:
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
    if "\\" in line:
        return f"; write the path in {line!r} with / or in single quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return f"; write the number in {line!r} with a decimal point"
    if "overwrite" in str(error) or "twice" in str(error):
        return f"; {line!r} repeats a key or table, so remove one of the two"
    return (
        f"; mend {line!r} (text and clock times go in quotes)" if line else "; is the file whole?"
    )


def validated(model: type[Table], table: Any, source: object) -> Table:
    """Check a table against a model. `source` names its file, and perhaps a place in it."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problems = [_problem(details, table) for details in error.errors()[:_MOST_ERRORS]]
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems)) from None


def beside(folder: Path, path: Path) -> Path:
    """A path that is relative to a file's folder, whichever way its slashes lean."""
    return folder / Path(str(path).replace("\\", "/")).expanduser()


def _problem(details: ErrorDetails, table: Any) -> str:
    steps, message = details["loc"], details["msg"]
    if details["type"] == "missing":
        steps, message = steps[:-1], f"{steps[-1]!r} is missing; add it"
    elif details["type"] == "value_error":
        message = message.removeprefix("Value error, ")
        if _QUOTED_NUMBER.search(repr(details["input"])) and message.startswith("give a number"):
            message += ", with a decimal point and no quotes"
    elif details["type"] in ("model_type", "dict_type"):
        message = f"write this as one table, under [{steps[-1] if steps else ''}]"
    elif details["type"] == "list_type" and isinstance(details["input"], dict):
        message = "there may be several of these, so write the heading with [[double brackets]]"
    elif details["type"] == "too_long":
        most, count = details["ctx"]["max_length"], len(details["input"])
        message = f"there are {count:,} of these, and the limit is {most:,}; use fewer"
    elif details["type"] == "string_too_long":
        most = details["ctx"]["max_length"]
        message = f"it is longer than the limit of {most:,} characters; shorten it"
    else:
        given = repr(details["input"])[:60]
        message = f"{message.replace('Input should', 'it must')}, not {given}; correct it"
    place = _place(steps, table)
    return f"{place}: {message}" if place else message


def _place(steps: tuple[int | str, ...], table: Any) -> str:
    """Such as `home 2 ('a'), device 1 ('ev'), max_kw`."""
    words: list[str] = []
    for step in steps:
        if isinstance(step, int) and isinstance(table, list) and words:
            table = table[step]
            label = isinstance(table, dict) and (table.get("id") or table.get("kind"))
            words[-1] += f" {step + 1}" + (f" ({str(label)[:64]!r})" if label else "")
        elif isinstance(table, dict) and step in table:
            table = table[step]
            words.append(f"[{step}]" if isinstance(table, dict) and not words else str(step))
    return ", ".join(words)
