"""Which of a file's parts to read, and how several are read as one.

Parts with the same layout belong together, as when each month has a sheet. Where they cover the
same times, their names tell them apart like any other label. Among different layouts, the one
that holds readings is taken, and if there are several, the user is asked.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from gridparley.data import meaning, words
from gridparley.data.containers.parts import Document, FilePart
from gridparley.data.options import QuestionError, ReadOptions, ask, find_series
from gridparley.data.readings import Readings, joined
from gridparley.data.tables.columns import sort_columns
from gridparley.data.tables.general import read_table
from gridparley.data.tables.stated_units import column_kind
from gridparley.data.tables.table import PART_COLUMN, Row, Table
from gridparley.data.tables.time_columns import find_time_columns
from gridparley.data.units import Kind, find_unit
from protocol.common.errors import InputError

_DOCUMENTS = ("xml feed", "xml Publication_MarketDocument", "nem12", "openadr")


def read_parts(parts: Sequence[FilePart], options: ReadOptions, wanted: Kind | None) -> Readings:
    """One series of a file. The first term of the series option may name one of its parts."""
    first, _, rest = (options.series or "").partition(",")
    for term, others in ((options.series or "", ""), (first.strip(), rest.strip())):
        if len(parts) > 1 and term and (named := _named(parts, term)):
            try:
                inner = options.model_copy(update={"series": others or None})
                return _read_likeliest(named, inner, wanted)
            except QuestionError as question:
                if question.option != "series":
                    raise
                sums = (f"{term}, {each}" for each in question.answer.split(" + "))
                raise question.proposing(" + ".join(sums)) from None
    return _read_likeliest(parts, options, wanted)


def _named(parts: Sequence[FilePart], term: str) -> list[FilePart]:
    """The parts that a term names. A column that has just that name comes before a likeness."""
    exact = [part for part in parts if term in (part.name, _stem(part.name))]
    if exact or any(_has_column(part, term) for part in parts):
        return exact
    return [parts[place] for place in find_series(term, [part.name for part in parts])]


def _stem(name: str) -> str:
    return re.sub(r"\.[A-Za-z]\w{1,6}$", "", name.rpartition("/")[2])


def _has_column(part: FilePart, term: str) -> bool:
    return isinstance(part.body, Table) and bool(find_series(term, part.body.header))


def _read_likeliest(
    parts: Sequence[FilePart], options: ReadOptions, wanted: Kind | None
) -> Readings:
    group = _likeliest(parts, options, wanted) if len(parts) > 1 else list(parts)
    readings = _read_group(group, options, wanted)
    if left_out := [part.name for part in parts if not any(part is each for each in group)]:
        readings.notes.append(f"Not read: {words.listing(left_out)} (option series).")
    if readings.unit.kind == "loads":
        meaning.check_file_name(group[0].name, readings.series, readings.notes)
    return readings


def _likeliest(
    parts: Sequence[FilePart], options: ReadOptions, wanted: Kind | None
) -> list[FilePart]:
    terms = [term.strip() for term in (options.series or "").split(",") if term.strip()]
    left = list(parts)
    for fits in (
        lambda part: not isinstance(part.body, InputError),
        _has_times_of_day,
        lambda part: any(_has_column(part, term) for term in terms),
        lambda part: _may_hold(part, wanted),
        lambda part: not _is_aside(part),
        lambda part: wanted == "prices" and any(kind == wanted for _, kind in _value_names(part)),
    ):
        left = [part for part in left if fits(part)] or left
    groups: dict[Hashable, list[FilePart]] = defaultdict(list)
    for part in left:
        groups[_layout(part)].append(part)
    # A cover sheet's single line may have a time and a number too.
    groups = {key: each for key, each in groups.items() if not _is_one_line(each)} or groups
    group, *others = groups.values()
    if others and _has_times_of_day(group[0]):
        names = [each[0].name for each in groups.values()]
        problem = f"it holds {len(names)} different tables: {words.listing(names)}"
        raise ask(
            problem, "series", ", ".join(filter(None, [_name_of(group, others), options.series]))
        )
    return group if _has_times_of_day(group[0]) else group[:1]


def _is_one_line(group: Sequence[FilePart]) -> bool:
    table = group[0].body
    return len(group) == 1 and isinstance(table, Table) and len(table.sample) == 1


def _name_of(group: Sequence[FilePart], others: Sequence[Sequence[FilePart]]) -> str:
    """A term that chooses all of a group: the name of its only part, or of a column of its own."""
    table = group[0].body
    if len(group) > 1 and isinstance(table, Table):
        for column in sort_columns(table, find_time_columns(table)).values:
            name = table.header[column]
            if not any(_has_column(other[0], name) for other in others):
                return name
    return " + ".join(part.name for part in group)


def _has_times_of_day(part: FilePart) -> bool:
    """False for a cover sheet, a summary by day, or a style sheet beside the XML."""
    if not isinstance(part.body, Table):
        return isinstance(part.body, Document) and part.body.syntax in _DOCUMENTS
    try:
        when = find_time_columns(part.body)
        sort_columns(part.body, when)
    except InputError:
        return False
    return when.dated


def _value_names(part: FilePart) -> list[tuple[str, Kind | None]]:
    if not isinstance(table := part.body, Table):
        return []
    numbers = [column for column, cells in enumerate(table.types) if cells == "number"]
    return [(table.header[column], column_kind(table, column)) for column in numbers]


def _may_hold(part: FilePart, wanted: Kind | None) -> bool:
    kinds = {kind for _, kind in _value_names(part)} - {None}
    return not wanted or not kinds or wanted in kinds


def _is_aside(part: FilePart) -> bool:
    """Whether a part's name, or that of each of its loads, speaks of something else."""
    names = _value_names(part)
    loads = [name for name, kind in names if kind == "loads"]
    name = _stem(part.name)
    # Any download may be called an export.
    if meaning.aside(name if "." not in part.name else re.sub("(?i)export", "", name)):
        return all(kind != "prices" for _, kind in names) or meaning.is_secondary_price(name)
    return bool(loads) and all(map(meaning.aside, loads))


def _layout(part: FilePart) -> Hashable:
    if isinstance(part.body, Table):
        return tuple(part.body.folded), find_unit(part.body.title)
    return part.body.syntax if isinstance(part.body, Document) else part.name


def _read_group(group: Sequence[FilePart], options: ReadOptions, wanted: Kind | None) -> Readings:
    tables = {part.name: part.body for part in group if isinstance(part.body, Table)}
    if tables:
        return read_table(_one_table(tables), options, wanted)
    first, *others = (_read_document(part, options) for part in group)
    if any((other.series, other.unit) != (first.series, first.unit) for other in others):
        names = [part.name for part in group]
        raise ask(f"its files hold different series: {words.listing(names)}", "series", names[0])
    return joined([first, *others], share_homes=True)


def _read_document(part: FilePart, options: ReadOptions) -> Readings:
    try:
        if isinstance(part.body, InputError):
            raise part.body
        assert isinstance(part.body, Document)
        return part.body.read(options)
    except InputError as error:
        if part.name and type(error) is InputError:
            raise InputError(f"{words.quote(part.name)}: {error}") from None
        raise


def _one_table(tables: dict[str, Table]) -> Table:
    """The tables' rows one after another, with a last column that names each row's part."""
    (name, first), *others = tables.items()
    if not others:
        return replace(first, place=lambda row: _place(name, first, row))
    width = len(first.header)

    def labelled(name: str, rows: Iterator[Row] | list[Row]) -> Iterator[Row]:
        padding = [""] * width
        return ([*(row + padding)[:width], name, *row[width:]] for row in rows)

    def place(row: int) -> str:
        for name, table in tables.items():
            if row < (count := sum(1 for _ in table.rows())):
                return _place(name, table, row)
            row -= count
        raise IndexError(row)

    return replace(
        first,
        header=[*first.header, PART_COLUMN],
        sample=list(labelled(name, first.sample)),
        rows=lambda: chain.from_iterable(labelled(n, table.rows()) for n, table in tables.items()),
        place=place,
        notes=(*first.notes, f"Read as one table: {words.listing(list(tables))}."),
    )


def _place(name: str, table: Table, row: int) -> str:
    return f"{table.place(row)} of {words.quote(name)}" if name else table.place(row)
