"""Find a mechanism or a device by name: built in, installed by a package, or in a user's file."""

import difflib
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from protocol.errors import InputError


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not known: the nearest that is, or else all of them."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of: {', '.join(choices)}"


def is_reference(name: str) -> bool:
    """Whether a name points at code, as `path.py:Name` or `module:Name` do."""
    return ":" in name


def load_reference(reference: str) -> object:
    """Import `path.py:Name` or `module:Name`. This runs code: never pass it a message's text."""
    source, _, attribute = reference.rpartition(":")
    try:
        is_file = source.endswith(".py")
        module = _load_file(Path(source)) if is_file else importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source}: cannot be loaded: {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        names = [name for name in vars(module) if not name.startswith("_")]
        raise InputError(f"{source} defines no {attribute!r}; {suggestion(attribute, names)}")
    return getattr(module, attribute)


def _load_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give the path of a Python file, as path.py:Name")
    name = "gridparley_plugin_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def installed(group: str) -> dict[str, str]:
    """The names that installed packages offer under an entry-point group, with their references."""
    return {point.name: point.value for point in entry_points(group=group)}


def find(name: str, what: str, built_in: Mapping[str, str]) -> object:
    """Load the `what` ("mechanism" or "device") that a user named."""
    if is_reference(name):
        return load_reference(name)
    known = built_in if name in built_in else {**installed(f"gridparley.{what}s"), **built_in}
    if name not in known:
        raise InputError(f"{name!r} is no known {what}; {suggestion(name, known)}")
    return load_reference(known[name])
