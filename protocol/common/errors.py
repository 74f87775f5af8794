"""The one error that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """Bad input. The text names the file, the place and the remedy; commands exit with 2."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the place in front of any `InputError` from inside, which keeps its class."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise
