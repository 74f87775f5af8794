"""Find a mechanism or a device by name: built in, installed by a package, or in a user's file."""

import difflib
import importlib
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path

from protocol.common.errors import InputError
from protocol.common.plugin_files import import_file

_OWN_PACKAGES = ("home_node.", "protocol.settings", "utility_node.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not known: the nearest that is, or else all of them."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of: {', '.join(choices)}"


def is_reference(name: str) -> bool:
    """Whether a name points at code, as `path.py:Name` or `module:Name` do."""
    return ":" in name


def file_of(reference: str) -> Path | None:
    """The file of a `path.py:Name`."""
    source = reference.rpartition(":")[0]
    return Path(source).expanduser() if source.endswith(".py") else None


def load_reference(reference: str) -> object:
    """Import `path.py:Name` or `module:Name`. This runs code: never pass it a message's text."""
    source, _, attribute = reference.rpartition(":")
    path = file_of(reference)
    if path is not None and not path.is_file():
        raise InputError(f"{path}: no such file; give the path of a Python file, as path.py:Name")
    try:
        module = import_file(path) if path else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        problem = _described(error, {str(path.resolve())} if path else set())
        raise InputError(f"{source}: cannot be loaded: {problem}") from error
    if not hasattr(module, attribute):
        names = [name for name in vars(module) if not name.startswith("_")]
        remedy = suggestion(attribute, names) if names else "is it the right file?"
        raise InputError(f"{source} defines no {attribute!r}; {remedy}")
    return getattr(module, attribute)


def is_built_in(cls: type) -> bool:
    """Whether a class is gridparley's own, and not a plugin's."""
    return cls.__module__.startswith(_OWN_PACKAGES)


@contextmanager
def blamed(cls: type, *passing: type[Exception]) -> Iterator[None]:
    """Turn what a third party's class raises into an error that names it and its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if is_built_in(cls) or isinstance(error, (InputError, *passing)):
            raise
        modules = (sys.modules.get(base.__module__) for base in cls.mro() if not is_built_in(base))
        problem = _described(error, {getattr(module, "__file__", "") for module in modules})
        raise InputError(f"the plugin {cls.__name__} failed: {problem}") from error


def _described(error: BaseException, files: set[str]) -> str:
    """The error, and the last line of these files that led to it."""
    text = f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename in files:
            return f"{text} ({frame.filename}, line {frame.lineno}, in {frame.name})"
    return text


def installed(group: str) -> dict[str, str]:
    """The names that installed packages offer under an entry-point group, with their references."""
    return {point.name: point.value for point in entry_points(group=group)}


def find(name: str, what: str, built_in: Mapping[str, str]) -> object:
    """Load the `what` ("mechanism" or "device") that a user named."""
    if is_reference(name):
        return load_reference(name)
    known = built_in if name in built_in else {**installed(f"gridparley.{what}s"), **built_in}
    if name.endswith(".py"):
        raise InputError(f"{name}: add the name of the {what} in that file, as {name}:Name")
    if name not in known:
        raise InputError(f"{name!r} is no known {what}; {suggestion(name, known)}")
    return load_reference(known[name])
