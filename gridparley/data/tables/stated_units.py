"""What a table says of its unit: in a column's name, beside its values, in a column or above."""

import re
from collections.abc import Iterator, Sequence

from gridparley.data import words
from gridparley.data.tables.columns import Columns
from gridparley.data.tables.numbers import unit_beside
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.scan import Scan
from gridparley.data.tables.table import Table
from gridparley.data.units import (
    UNKNOWN_CURRENCY,
    Kind,
    Unit,
    find_currency,
    find_unit,
    settle_unit,
)
from protocol.common.arrays import Bools
from protocol.common.errors import InputError

_MOST_LABELS_SEARCHED = 100


def column_unit(table: Table, column: int) -> Unit | None:
    """The unit beside a column's values or in its name."""
    return find_unit(_beside_values(table, column)) or find_unit(table.header[column])


def column_kind(table: Table, column: int) -> Kind | None:
    """Whether a column's name and unit speak of prices, of a home's load, or of neither."""
    name, unit = table.folded[column], column_unit(table, column)
    if (unit and unit.kind == "prices") or words.PRICE.search(name):
        return "loads" if unit and unit.kind == "loads" and "tarif" in name else "prices"
    if unit and unit.scale > 1:  # megawatts are a market's volume, not a home's load
        return None
    return "loads" if unit or words.LOAD.search(name) else None


def likely_kinds(
    table: Table, columns: Columns, asked: Sequence[int], publisher: Publisher
) -> list[Kind]:
    """What the table may hold, the likeliest first. `asked` are the columns the user named."""
    filled = [column for column in columns.values if table.types[column] == "number"]
    filled = filled or columns.values
    texts = [cell for column in columns.labels for cell in table.cells(column)[:1]]
    elsewhere = next(filter(None, map(find_unit, [*texts, *table.title_lines])), None)
    units = list(filter(None, [elsewhere, *(column_unit(table, column) for column in filled)]))
    # A meter's export may give prices too, but a market's never has volumes in kWh.
    metered = any(unit.kind == "loads" and unit.scale <= 1 for unit in units)
    kinds = {column_kind(table, column) for column in asked} - {None}
    if not kinds and publisher.unit and not metered:
        return ["prices" if "/" in publisher.unit else "loads"]
    kinds = kinds or {column_kind(table, column) for column in filled} - {None}
    order: list[Kind] = ["loads", "prices"] if metered else ["prices", "loads"]
    return [kind for kind in order if kind in kinds] or [unit.kind for unit in units[:1]]


def series_unit(
    table: Table,
    columns: Sequence[int],
    body: Scan,
    keep: Bools,
    *,
    kind: Kind,
    given: Unit | None,
    publisher: Publisher,
    notes: list[str],
) -> Unit:
    """The unit of the rows that are kept, in the columns that were read."""
    stated = (
        _only_unit([column_unit(table, column) for column in columns], "its columns have")
        or next(filter(None, _units_in_labels(table, body, keep, kind)), None)
        or _unit_in_title(table, kind, given, notes)
    )
    currency = _currency(table, columns[0], body, keep)
    usual = find_unit((publisher.unit or "").format(currency=currency))
    if not stated and usual and usual.currency == currency and given and given.scale == usual.scale:
        stated = usual  # the file's own currency outweighs the one given
    per = re.search(r"\bper ([km])wh\b", table.folded[columns[0]])
    if per and kind == "prices" and not (stated or given or usual):
        stated = find_unit(f"{currency or UNKNOWN_CURRENCY}/{per[1]}wh")
        notes.append("Prices are read in whole units of their currency, not cents (option unit).")
    return settle_unit(kind, stated, given, usual, notes)


def _beside_values(table: Table, column: int) -> str:
    return "".join(map(unit_beside, table.cells(column)[:1]))


def _only_unit(found: Sequence[Unit | None], subject: str) -> Unit | None:
    units = {unit.symbol: unit for unit in found if unit}
    if len(units) > 1:
        raise InputError(f"{subject} the units {words.listing(list(units))}; export each alone")
    return next(iter(units.values()), None)


def _units_in_labels(table: Table, body: Scan, keep: Bools, kind: Kind) -> Iterator[Unit | None]:
    """From a column of units, or from labels such as 'Active Import (kW)'."""
    for column, coded in body.texts.items():
        codes = coded.present(keep)[:_MOST_LABELS_SEARCHED]
        found = (find_unit(coded.labels[code]) for code in codes)
        subject = f"its column {words.quote(table.header[column])} has"
        yield _only_unit([unit for unit in found if unit and unit.kind == kind], subject)


def _unit_in_title(table: Table, kind: Kind, given: Unit | None, notes: list[str]) -> Unit | None:
    """A line such as 'Unit: kWh' is believed; a mere mention only if the user gives none."""
    lines = [line for line in table.title_lines if (unit := find_unit(line)) and unit.kind == kind]
    if labelled := [line for line in lines if words.UNIT.match(words.fold(line))]:
        return find_unit(labelled[0])
    if given or not lines:
        return None
    notes.append(f"The unit is taken from the line {words.quote(lines[0])}.")
    return find_unit(lines[0])


def _currency(table: Table, column: int, body: Scan, keep: Bools) -> str:
    labels = [
        coded.labels[coded.codes[keep.argmax()]]
        for place, coded in body.texts.items()
        if words.CURRENCY.search(table.folded[place])
    ]
    texts = [_beside_values(table, column), table.header[column], *labels, *table.title_lines]
    return next(filter(None, map(find_currency, texts)), "")
