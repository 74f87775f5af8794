"""Write CSV in which a user's text stays text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from gridparley.output_files import replacing

_FORMULA_MARKS = ("=", "+", "-", "@")


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """UTF-8 with commas. None is an empty cell."""
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, headings))
        writer.writerows([inert(c) if isinstance(c, str) else c for c in row] for row in rows)


def inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text
