"""Which of a table's columns of values to read."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from gridparley.data import meaning, words
from gridparley.data.options import distinct_names, find_series, short_name
from gridparley.data.tables.selection.request import SeriesRequest
from gridparley.data.tables.stated_units import column_kind
from gridparley.data.tables.table import Table
from gridparley.data.units import Kind, find_currency, given_unit


def narrow(places: list[int], test: Callable[[int], object]) -> list[int]:
    """The places that pass the test, or all of them if none does."""
    return [place for place in places if test(place)] or places


def columns_named(request: SeriesRequest, columns: Sequence[int]) -> list[int]:
    """Those of the columns that the series option names."""
    return [column for term in request.terms for column in _named(request.table, term, columns)]


def choose_columns(
    request: SeriesRequest, columns: list[int], kind: Kind, one_home: bool
) -> list[int]:
    """The column to read, or several if each is a home."""
    table = request.table
    left = filled = narrow(columns, lambda column: table.types[column] == "number")
    request.available = shown_names(table, filled)
    asked: list[str] = []
    for term in list(request.terms):
        found = _named(table, term, columns)
        found = [column for column in found if column in left] if asked else found
        if found and (not asked or len(found) < len(left)):
            request.terms.remove(term)
            asked, left = [*asked, term], found
    may_be_homes = kind == "loads" and one_home and not asked
    if request.every and may_be_homes and len(columns) > 1:
        request.every = False
        return _as_homes(request, columns, columns)
    left = _likeliest(request, left, kind)
    in_turns = kind == "loads" and _count_in_turns(table, left)
    if may_be_homes and not in_turns and (homes := _home_columns(table, left, columns)):
        return _as_homes(request, homes, columns)
    if kind == "loads":
        left = _one_meter(table, left, columns if not asked else left)
    if len(left) > 1:
        every_name = dict(zip(columns, shown_names(table, columns), strict=True))
        names = [every_name[column] for column in left]
        raise request.question(
            names, addable=kind == "loads", may_be_homes=may_be_homes, in_turns=in_turns
        )
    name = short_name(table.header[left[0]])
    if table.header.count(table.header[left[0]]) > 1:
        shown = shown_names(table, columns)[columns.index(left[0])]
        request.notes.append(f"The column {words.quote(shown)} is read (option series).")
    elif len(columns) > 1 and not (asked and words.squeeze(name) in words.squeeze(asked[0])):
        request.notes.append(f"The column {words.quote(name)} is read (option series).")
    if kind == "loads":
        meaning.check_is_electricity(table.header[left[0]], bool(asked), request.notes)
        request.doubt_if_a_register(name, request.available if asked else ())
    else:
        meaning.check_price_name(table.header[left[0]], bool(asked), request.notes)
    request.chosen.append(name)
    return left


def _named(table: Table, term: str, columns: Sequence[int]) -> list[int]:
    names = [table.header[column] for column in columns]
    numbered = "#" in term and term not in names
    return [
        columns[p] for p in find_series(term, shown_names(table, columns) if numbered else names)
    ]


def shown_names(table: Table, columns: Sequence[int]) -> list[str]:
    """The shortest names that tell the columns apart."""
    names = [table.header[column] for column in columns]
    short = [short_name(name) for name in names]
    return short if len(set(short)) == len(short) else distinct_names(names)


def _home_columns(table: Table, likely: list[int], columns: list[int]) -> list[int]:
    """Those that are named like homes, also if they start too late to show in the sample."""
    late = [column for column in columns if table.types[column] == "blank"]
    for group in (sorted({*likely, *late}), likely):
        homes = [column for column in group if not meaning.is_no_home(table.header[column])]
        names = [short_name(table.header[column]) for column in homes]
        if len(homes) > 1 and meaning.look_like_homes(names):
            return homes
    return []


def _count_in_turns(table: Table, columns: list[int]) -> bool:
    """Import and export take turns too, so a zero is idle only under names that are alike."""
    names = [table.header[column] for column in columns]
    if not 1 < len(names) <= meaning.MOST_SHARES:
        return False
    digit = re.compile(r"[1-9]" if meaning.look_like_homes(names) else r"\d")
    counts = [[bool(digit.search(row[column])) for column in columns] for row in table.sample]
    times, series = np.nonzero(np.array(counts))
    return meaning.count_in_turns(times, series, len(columns))


def _as_homes(request: SeriesRequest, homes: list[int], columns: list[int]) -> list[int]:
    table = request.table
    homes = narrow(homes, lambda c: not meaning.is_no_home(table.header[c]))
    homes = narrow(homes, lambda c: column_kind(table, c) != "prices")
    request.leave_out([table.header[column] for column in sorted({*columns} - {*homes})])
    request.notes.append(f"Each of {len(homes):,} columns is read as a home (option series).")
    return homes


def _likeliest(request: SeriesRequest, columns: list[int], kind: Kind) -> list[int]:
    table, given = request.table, given_unit(request.options.unit)
    header, folded = table.header, table.folded
    if given and kind == "prices":
        columns = narrow(columns, lambda c: find_currency(folded[c]) == given.currency)
    for name in request.publisher.series:
        if found := _named(table, name, columns):
            return found
    kinds = {column: column_kind(table, column) for column in columns}
    if kind == "prices":
        columns = narrow(columns, lambda c: not meaning.is_secondary_price(header[c]))
    else:
        columns = narrow(columns, lambda c: not meaning.is_secondary(header[c]))
        columns = narrow(columns, lambda c: not meaning.aside(header[c]))
    columns = narrow(columns, lambda c: kinds[c] in (kind, None))
    columns = narrow(columns, lambda c: kinds[c] or words.VALUE.search(folded[c]))
    columns = narrow(columns, kinds.get)
    if given:
        columns = narrow(columns, lambda c: (u := table.units[c]) and u.symbol == given.symbol)
    return columns


def _one_meter(table: Table, likely: list[int], columns: list[int]) -> list[int]:
    """Of columns that show one consumption in several ways, those that show it once and whole."""
    if not 1 < len(likely) <= 20 and not any(table.types[c] == "blank" for c in columns):
        return likely
    # A register may be blank all through the sample, as over a weekend.
    first = table.header[likely[0]]
    idle = [
        column
        for column in columns
        if table.types[column] == "blank" and meaning.are_registers([first, table.header[column]])
    ]
    likely = sorted({*likely, *idle})
    if (whole := meaning.whole_among([table.header[column] for column in likely])) is not None:
        return [likely[whole]]
    if len({re.sub(r"\b[km]? ?wh?\b| ", "", table.folded[column]) for column in likely}) > 1:
        return likely
    likely = narrow(likely, lambda c: (u := table.units[c]) and u.measure != "power")
    counts = {column: len(table.cells(column)) for column in likely}
    return narrow(likely, lambda c: 2 * counts[c] > max(counts.values()) + 1)
