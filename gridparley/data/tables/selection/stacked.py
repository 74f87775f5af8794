"""Tables that stand one below another in a file, each under its own title or header."""

from collections import Counter
from itertools import permutations

import numpy as np

from gridparley.data import meaning, words
from gridparley.data.readings import Codes
from gridparley.data.tables.scan import Coded, Scan
from gridparley.data.tables.table import Table
from gridparley.data.units import find_unit
from protocol.common.arrays import Bools, Floats


def section_labels(table: Table, body: Scan, stamp: Codes, is_data: Bools) -> Coded[str] | None:
    """For each row, which of the stacked tables it is in; None if there is only one.

    Tables that follow one another in time, such as one for each day, have the same label.
    """
    starts = np.flatnonzero(is_data & ~np.r_[False, is_data[:-1]])
    if len(starts) < 2:
        return None
    section = np.maximum(np.searchsorted(starts, np.arange(len(is_data)), side="right") - 1, 0)
    worded = np.array([any(map(str.isalpha, "".join(cells))) for cells in body.times.labels])
    between = ~is_data & worded[body.times.codes]
    between[starts[-1] :] = False
    if not between.any():  # blank rows alone do not begin another table
        return None
    titles: list[list[str]] = [[] for _ in starts]
    for row, cells in zip(range(starts[-1]), table.rows(), strict=False):
        if between[row] and row > starts[0]:
            titles[section[row] + 1].append("; ".join(filter(None, map(str.strip, cells))))
    own = [*table.title_lines, "; ".join(filter(None, table.header))]
    titles[0] = own[-max(len(titles[1]), 1) :]
    phrases = [dict.fromkeys(filter(_is_telling, "; ".join(t).split("; "))) for t in titles]
    common = set(phrases[0]).intersection(*phrases)
    seen, names = Counter[tuple[int, str]](), []
    for start, found in zip(starts.tolist(), phrases, strict=True):
        said = " ".join(phrase for phrase in found if phrase not in common)
        seen[key := (int(stamp[start]), said)] += 1
        names.append(said if said and seen[key] == 1 else f"table {seen[key]} {said}".strip())
    return Coded(names, section.astype(np.int32)).renamed(names)


def _is_telling(phrase: str) -> bool:
    """Whether a part of a title says what is measured, and is not a date or a total."""
    folded = words.fold(phrase)
    if sum(map(str.isdigit, phrase)) > 3 or words.TOTAL.match(folded):
        return False
    return bool(meaning.aside(phrase) or words.LOAD.search(folded) or find_unit(phrase))


def delivered_among(tables: dict[int, Floats]) -> list[int]:
    """Of unnamed tables of energy received, delivered and net, the one delivered to the home.

    Received energy is never positive, or else it shows as the net going below zero.
    """
    if len(tables) > 3:
        return []
    total = {code: float(np.nansum(values)) for code, values in tables.items()}
    draws = {code: bool((values > 0).any()) for code, values in tables.items()}
    feeds = {code: bool((values < 0).any()) for code, values in tables.items()}
    for delivered, received, net in permutations(tables, 3):
        is_export = not draws[received] or (feeds[net] and not feeds[received])
        balances = np.isclose(total[delivered] - abs(total[received]), total[net], 0.01, 0.001)
        if is_export and balances and draws[delivered] and not feeds[delivered]:
            return [delivered]
    return [code for code in tables if draws[code]]
