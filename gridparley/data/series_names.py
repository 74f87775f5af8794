"""Finding a series by the name that a user gives it."""

from collections.abc import Sequence

from gridparley.data import words
from gridparley.data.options import ask
from protocol.common.errors import InputError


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
    problem = f"{words.quote(asked)} does not name one series; " if asked else ""
    return ask(
        f"{problem}it holds {len(available)} series: {words.listing(available)}",
        "series",
        words.quote(available[0])[1:-1],
    )
