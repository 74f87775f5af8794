"""Write the API reference from the docstrings: python docs/write_reference.py"""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

PAGES = {
    "reference.md": (
        "API reference",
        "gridparley gridparley.environment gridparley.data.openadr home_node.meters",
    ),
    "reference-methods.md": (
        "API reference: the papers' methods",
        "utility_node.methods home_node.methods protocol.load_price protocol.price_belief",
    ),
}
# What public functions return, or hand to a plugin. Users reach these, and need not import them.
_REACHED = (
    "gridparley.testbed.central.solve:CentralSolution",
    "gridparley.experiments.comparison:DaysComparison",
    "gridparley.experiments.figures:MeteredFigures",
    "gridparley.studies.loops:OptarEquilibrium",
    "gridparley.studies.loops:LpIteration",
    "protocol.horizon:Horizon",
    "utility_node.market.supply:Supply",
)
_OWN = ("gridparley.", "home_node.", "protocol.", "utility_node.")


def pages() -> dict[str, str]:
    """The text of each page, by its file's name."""
    made = "`python docs/write_reference.py` writes this page from the docstrings."
    return {
        name: "\n\n".join([f"# {title}", made, *_blocks(roots.split())]) + "\n"
        for name, (title, roots) in PAGES.items()
    }


def _blocks(roots: list[str]) -> Iterator[str]:
    for module in _modules(roots):
        if things := [(name, getattr(module, name)) for name in _offered(module)]:
            yield f"## `{module.__name__}`"
            yield _markdown(module.__doc__)
        for name, thing in things:
            yield from _described(name, thing)
        if module.__name__ == "gridparley":
            yield "## What these return, or hand to a plugin"
            for thing in map(pkgutil.resolve_name, _REACHED):
                yield from _described(thing.__name__, thing)


def _described(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isfunction(thing):
        yield f"`{name}{_signature(thing)}`"
    yield _markdown(thing.__doc__)
    for key, member in _members(thing):
        yield f"**`{name}.{key}{_signature(member)}`**"
        yield _markdown(member.__doc__)


def _modules(roots: list[str]) -> Iterator[ModuleType]:
    for root in roots:
        yield (module := importlib.import_module(root))
        if root != "gridparley":  # whose own names are public, and whose modules are not
            found = pkgutil.walk_packages(getattr(module, "__path__", []), f"{root}.")
            yield from (importlib.import_module(each.name) for each in found)


def _offered(module: ModuleType) -> list[str]:
    def is_code(name: str) -> bool:
        thing = getattr(module, name)
        is_own = hasattr(module, "__all__") or getattr(thing, "__module__", "") == module.__name__
        return is_own and (inspect.isclass(thing) or inspect.isfunction(thing))

    names = getattr(module, "__all__", vars(module))
    return [name for name in names if not name.startswith("_") and is_code(name)]


def _members(thing: Any) -> Iterator[tuple[str, Any]]:
    for key in vars(thing) if inspect.isclass(thing) else ():
        member = getattr(thing, key, None)
        is_method = inspect.isroutine(member) and getattr(member, "__module__", "").startswith(_OWN)
        is_code = isinstance(member, property | cached_property) or is_method
        if is_code and not key.startswith(("_", "model_")):
            yield key, member


def _signature(thing: Any) -> str:
    """Without annotations, as the docstring gives each parameter's meaning and unit."""
    if not callable(thing):
        return ""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    text = re.sub(r"<\w+\.\w+: ('[^']*')>", r"\1", str(inspect.Signature(parameters)))
    return re.sub(r"<[^<>]*(<\w+>[^<>]*)*>", "...", text).replace("PosixPath", "Path")


def _markdown(docstring: str | None) -> str:
    """A section such as `Args:` becomes a list. An indented block is already Markdown's code."""
    lines, is_listing = [], False
    for line in inspect.cleandoc(docstring or "").splitlines():
        if re.fullmatch(r"(Args|Attributes|Returns|Yields|Raises):", line):
            lines += [f"*{line}*", ""]
            is_listing = True
        elif is_listing and line.startswith("    "):
            lines.append(re.sub(r"^([*\w]+): ", r"- `\1`: ", line[4:]).replace("    ", "  "))
        else:
            lines.append(line)
            is_listing = False
    return "\n".join(lines)


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, "utf-8")
