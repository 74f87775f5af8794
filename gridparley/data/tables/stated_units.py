"""What a table says of its unit: in a column's name, beside its values, in a column or above."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridparley.data import meaning, words
from gridparley.data.options import ask
from gridparley.data.resampling.counters import keeps_rising
from gridparley.data.tables.columns import Columns
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.scan import Scan
from gridparley.data.tables.table import PART_COLUMN, SECTION_COLUMN, Table
from gridparley.data.units import (
    PER_EURO,
    UNKNOWN_CURRENCY,
    Kind,
    Unit,
    find_currency,
    find_unit,
    in_currency,
    settle_unit,
)
from protocol.common.arrays import Bools
from protocol.common.errors import InputError

_MOST_LABELS_SEARCHED = 100
_MOST_VALUES_JUDGED = 1000
BIDDING_ZONE = re.compile(r"(NO|SE|DK)[1-5]|FI|DE-LU|SYS")
_NODAL_PRICE = words.any_of("lb?mps? locational")
_POWER = words.any_of("power demand load", "leistung puissance vermogen potencia")
_PER_ENERGY = re.compile(r"^(?!.*(?:\bk?g\b|co2)).* per ([km])wh\b")
_TARIFF = words.any_of("tariff rates?")


def column_kind(table: Table, column: int) -> Kind | None:
    """Whether a column's name and unit speak of prices, of a home's load, or of neither."""
    name, unit = table.folded[column], table.units[column]
    if (unit and unit.kind == "prices") or words.PRICE.search(_TARIFF.sub("", name)):
        return "prices"
    # 'Tariff' and 'rate' name prices, but also the registers of a meter.
    is_register = meaning.names_a_register(name)
    if _TARIFF.search(name) and not unit and not is_register:
        return "prices"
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
    units = list(filter(None, [elsewhere, *(table.units[column] for column in filled)]))
    # A meter's export may give prices too, but a market's never has volumes in kWh.
    metered = any(unit.kind == "loads" and unit.scale <= 1 for unit in units)
    kinds = {column_kind(table, column) for column in asked} - {None}
    if not kinds and publisher.unit and not metered:
        return ["prices" if "/" in publisher.unit else "loads"]
    kinds = kinds or {column_kind(table, column) for column in filled} - {None}
    order: list[Kind] = ["loads", "prices"] if metered else ["prices", "loads"]
    found = [kind for kind in order if kind in kinds] or [unit.kind for unit in units[:1]]
    said = words.fold(" ".join([*texts, table.title]))
    is_priced = words.PRICE.search(_TARIFF.sub("", said)) and not words.LOAD.search(said)
    is_per_energy = any(_PER_ENERGY.search(table.folded[column]) for column in filled)
    return found or (["prices"] if is_priced or is_per_energy else [])


@dataclass
class UnitEvidence:
    """The unit of the rows that are kept, in the columns that were read."""

    table: Table
    columns: Sequence[int]
    body: Scan
    keep: Bools
    publisher: Publisher

    def settle(self, kind: Kind, is_kind_known: bool, given: Unit | None, notes: list[str]) -> Unit:
        """What the file states, or else the user or the publisher. Failing those, ask."""
        table = self.table
        stated = (
            self._in_labels([len(table.header)], kind)  # a stacked table's own header
            or _only_unit([table.units[c] for c in self.columns], "its columns have")
            or self._in_labels(self._nearest_first(), kind)
            or _unit_in_title(table, kind, given, notes)
        )
        currency = next(iter(self._currencies(with_title=True)), "")
        usual = find_unit((self.publisher.unit or "").format(currency=currency))
        if (
            not stated
            and usual
            and usual.currency == currency
            and given
            and given.scale == usual.scale
        ):
            stated = usual  # the file's own currency outweighs the one given
        per = _PER_ENERGY.search(table.folded[self.columns[0]])
        if per and kind == "prices" and not (stated or given or usual):
            stated = find_unit(f"{currency or UNKNOWN_CURRENCY}/{per[1]}wh")
            notes.append(
                "Prices are read in whole units of their currency, not cents (option unit)."
            )
        if not any(unit and unit.kind == kind for unit in (stated, given, usual)):
            raise self._question(kind, is_kind_known, currency)
        unit = settle_unit(kind, stated, given, usual, notes)
        named = self._currencies(with_title=False) if kind == "prices" else []
        if len(named) > 1 and stated:
            both = f"The file names both {named[0]} and {named[1]} as its prices' currency"
            notes.append(words.Doubt(f"{both}; they are read in {unit.symbol}."))
        if stated or not named or named[0] == unit.currency:
            return unit
        if unit.currency != UNKNOWN_CURRENCY:
            notes.append(
                words.Doubt(
                    f"The file names the currency {named[0]}, so its prices are read in that and "
                    f"not in {unit.currency} (option unit)."
                )
            )
        return in_currency(unit, named[0])

    def _nearest_first(self) -> list[int]:
        """The columns of labels. Where each value has a column of units, that follows it."""
        width = len(self.table.header)
        labels = [c for c in self.body.texts if c < width and self.table.header[c] != PART_COLUMN]
        is_repeated = sum(bool(words.UNIT.match(self.table.folded[c])) for c in labels) > 1
        return sorted(labels, key=lambda c: (c - self.columns[0]) % width if is_repeated else c)

    def _in_labels(self, columns: Sequence[int], kind: Kind) -> Unit | None:
        """From a column of units, or from labels such as 'Active Import (kW)'."""
        for column in filter(self.body.texts.__contains__, columns):
            coded = self.body.texts[column]
            codes = coded.present(self.keep)[:_MOST_LABELS_SEARCHED]
            found = (find_unit(coded.labels[code]) for code in codes)
            subject = f"its column {words.quote([*self.table.header, SECTION_COLUMN][column])} has"
            if unit := _only_unit([u for u in found if u and u.kind == kind], subject):
                return unit
        return None

    def _currencies(self, with_title: bool) -> list[str]:
        table, column = self.table, self.columns[0]
        labels = [
            self.body.texts[place].labels[self.body.texts[place].codes[self.keep.argmax()]]
            for place, name in enumerate(table.folded)
            if place in self.body.texts and words.CURRENCY.search(name)
        ]
        lines = [
            line
            for line in table.title_lines
            if with_title or words.CURRENCY.match(words.fold(line))
        ]
        texts = [table.beside_values(column), table.header[column], *labels, *lines]
        return list(dict.fromkeys(filter(None, map(find_currency, texts))))

    def _question(self, kind: Kind, is_kind_known: bool, currency: str) -> InputError:
        """Propose the unit in which the values would be of an ordinary size."""
        values = self.body.values[self.keep][:_MOST_VALUES_JUDGED]
        values = (values if len(values) > 1 else values.T)[:, 0]
        values = values[np.isfinite(values)]
        size = float(np.median(np.abs(values[values != 0]))) if values.any() else 0.0
        if kind == "prices":
            zone = BIDDING_ZONE.fullmatch(self.table.header[self.columns[0]])
            per = "kWh" if size < 2 * PER_EURO.get(currency, 1) else "MWh"
            if zone and zone[1] and per == "kWh":  # a retailer's, and so in crowns
                currency = currency or f"{zone[1]}K"
            if _NODAL_PRICE.search(" ".join([*self.table.folded, words.fold(self.table.title)])):
                currency = currency or "USD"
            return ask(
                "it does not say what unit its prices are in",
                "unit",
                f"{currency or 'EUR'}/{per}",
                "That fits their size; others are ct/kWh, p/kWh, USD/MWh and the like",
            )
        is_power = _POWER.search(self.table.folded[self.columns[0]])
        unit = ("k" if size < 20 else "") + ("W" if is_power else "Wh")
        if not is_power and (keeps_rising(values) or keeps_rising(values[::-1])):
            rise = np.median(np.abs(np.diff(values))[np.diff(values) != 0])
            unit = f"{'k' if rise < 20 else ''}Wh (cumulative)" if size > 30 * rise else unit
        return ask(
            "it does not say whether its values are power (kW, W), energy for each interval "
            "(kWh, Wh) or a counter ('kWh (cumulative)')",
            "unit",
            unit,
            "That fits their size"
            + ("" if is_kind_known else "; for prices, give one like EUR/MWh"),
        )


def _only_unit(found: Sequence[Unit | None], subject: str) -> Unit | None:
    units = {unit.symbol: unit for unit in found if unit}
    if len(units) > 1:
        raise InputError(f"{subject} the units {words.listing(list(units))}; export each alone")
    return next(iter(units.values()), None)


def _unit_in_title(table: Table, kind: Kind, given: Unit | None, notes: list[str]) -> Unit | None:
    """A line such as 'Unit: kWh' is believed; a mere mention only if the user gives none."""
    lines = [line for line in table.title_lines if (unit := find_unit(line)) and unit.kind == kind]
    if labelled := [line for line in lines if words.UNIT.match(words.fold(line))]:
        return find_unit(labelled[0])
    if given or not lines:
        return None
    notes.append(f"The unit is taken from the line {words.quote(lines[0])}.")
    return find_unit(lines[0])
