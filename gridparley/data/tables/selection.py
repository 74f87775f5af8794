"""Which of a table's columns and rows hold the series that is wanted, and whose it is."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions, ask, find_series, remedy, short_name, which_series
from gridparley.data.readings import Codes
from gridparley.data.tables.columns import AREA_PREFIX
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.scan import Coded
from gridparley.data.tables.stated_units import column_kind, column_unit
from gridparley.data.tables.table import Table
from gridparley.data.units import Kind, find_currency, given_unit
from protocol.common.arrays import Bools
from protocol.common.errors import InputError

EVERY_SERIES = "all"


def _look_like_homes(names: Sequence[str]) -> bool:
    """Names such as house_a and house_b, or MT_001 and MT_002, but not L1 and L2."""
    folded = [words.fold(short_name(name)) for name in names]
    stems = {re.sub(r"[\d ]+", " ", name).strip() for name in folded}
    if any(words.PART_OF_A_HOME.search(stem) or words.ASIDE.search(stem) for stem in stems):
        return False
    return len(stems) == 1 or all(
        words.HOME.match(stem) and len(words.LOAD.sub("", stem)) == len(stem) for stem in stems
    )


def _narrow(places: list[int], test: Callable[[int], object]) -> list[int]:
    return [place for place in places if test(place)] or places


@dataclass
class Selection:
    """Each comma-separated term of the series option picks a column, or rows by a label.

    Without a term, the likeliest is taken and noted. Among equals, the user must choose.
    """

    table: Table
    publisher: Publisher
    options: ReadOptions
    notes: list[str]
    chosen: list[str] = field(default_factory=list)
    available: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        asked = self.options.series or ""
        other_names = self.publisher.aliases.get(words.squeeze(asked), ())
        asked = next((name for name in other_names if find_series(name, self.table.header)), asked)
        whole = find_series(asked, self.table.header) or "," not in asked
        terms = [asked] if whole else asked.split(",")
        self._every = asked.lower() == EVERY_SERIES
        self._terms = [term.strip() for term in terms if term.strip() and not self._every]

    def columns_named(self, columns: Sequence[int]) -> list[int]:
        """Those of the columns that the series option names."""
        names = self._names(columns)
        return [columns[place] for term in self._terms for place in find_series(term, names)]

    def _names(self, columns: Sequence[int]) -> list[str]:
        return [self.table.header[column] for column in columns]

    def value_columns(self, columns: list[int], kind: Kind, one_home: bool) -> list[int]:
        """The column to read, or several if each is a home."""
        filled = _narrow(columns, lambda column: self.table.types[column] == "number")
        self.available = [short_name(name) for name in self._names(filled)]
        asked = [t for t in self._terms if find_series(t, self._names(columns))][:1]
        if asked:
            self._terms.remove(asked[0])
            filled = [columns[place] for place in find_series(asked[0], self._names(columns))]
        may_be_homes = kind == "loads" and one_home and not asked
        if self._every and may_be_homes and len(columns) > 1:
            self._every = False
            return self._as_homes(columns)
        left = self._likeliest(filled, kind)
        if may_be_homes and (homes := self._home_columns(left, columns)):
            return self._as_homes(homes)
        if len(left) > 1:
            names = [short_name(name) for name in self._names(left)]
            names = names if len(set(names)) == len(names) else self._names(left)
            raise self._which(names, may_be_homes)
        name = short_name(self.table.header[left[0]])
        if len(columns) > 1 and not (asked and words.squeeze(name) in words.squeeze(asked[0])):
            self.notes.append(f"The column {words.quote(name)} is read (option series).")
        self.chosen.append(name)
        return left

    def _home_columns(self, likely: list[int], columns: list[int]) -> list[int]:
        """Those that are named like homes, also if they start too late to show in the sample."""
        late = [column for column in columns if self.table.types[column] == "blank"]
        for group in (sorted({*likely, *late}), likely):
            homes = [column for column in group if not words.TOTAL.match(self.table.folded[column])]
            if len(homes) > 1 and _look_like_homes(self._names(homes)):
                return homes
        return []

    def _as_homes(self, columns: list[int]) -> list[int]:
        self.notes.append(f"Each of {len(columns):,} columns is read as a home (option series).")
        return columns

    def _likeliest(self, columns: list[int], kind: Kind) -> list[int]:
        folded, given = self.table.folded, given_unit(self.options.unit)
        if given and kind == "prices":
            columns = _narrow(columns, lambda c: find_currency(folded[c]) == given.currency)
        for name in self.publisher.series:
            if found := find_series(name, self._names(columns)):
                return [columns[place] for place in found]
        kinds = {column: column_kind(self.table, column) for column in columns}
        columns = _narrow(columns, lambda c: not words.ASIDE.search(folded[c]))
        columns = _narrow(columns, lambda c: kinds[c] in (kind, None))
        columns = _narrow(columns, lambda c: kinds[c] or words.VALUE.search(folded[c]))
        columns = _narrow(columns, kinds.get)
        if given:
            units = {column: column_unit(self.table, column) for column in columns}
            columns = _narrow(columns, lambda c: (u := units[c]) and u.symbol == given.symbol)
        return columns

    def _which(self, names: Sequence[str], may_be_homes: bool) -> InputError:
        if self.chosen and self.options.series and not self._terms:
            both = f"{self.options.series}, {words.quote(names[0])[1:-1]}"
            return ask(f"that leaves {len(names)} series: {words.listing(names)}", "series", both)
        error = which_series(names, self.options.series)
        if may_be_homes:
            return InputError(f"{error}. If each is a home, {remedy('series', EVERY_SERIES)}")
        return error

    def rows(
        self, texts: dict[int, Coded[str]], stamp: Codes, home: int | None, keep: Bools, kind: Kind
    ) -> tuple[Bools, int | None]:
        """The rows of the series, and the column that names their homes."""
        texts = dict(texts)
        for term in list(self._terms):
            keep = self._rows_named(term, texts, keep)
        homes = texts.pop(home) if home is not None else None
        while (column := _splitting_column(texts, stamp, homes, keep)) is not None:
            coded = texts.pop(column)
            present = coded.present(keep)
            names = [coded.labels[code] for code in present]
            left = self._likeliest_labels(names, kind)
            may_be_homes = kind == "loads" and home is None
            if may_be_homes and (self._every or (len(left) > 1 and _look_like_homes(names))):
                home, homes = column, coded
                self.notes.append(f"{words.quote(self.table.header[column])} names the homes.")
                continue
            self.available = names
            if len(left) > 1:
                raise self._which(names, may_be_homes)
            self.notes.append(
                f"Of {words.listing(names)}, only {words.quote(names[left[0]])} is read "
                "(option series)."
            )
            self.chosen.insert(0, names[left[0]])
            keep = keep & (coded.codes == present[left[0]])
        self._name_series(texts, keep)
        return keep, home

    def _rows_named(self, term: str, texts: dict[int, Coded[str]], keep: Bools) -> Bools:
        matches = []
        for coded in texts.values():
            present = coded.present(keep)
            names = [coded.labels[code] for code in present]
            if len(found := find_series(term, names)) == 1:
                matches.append((names[found[0]] != term, coded, present[found[0]], names))
        if not matches:
            return keep
        _, coded, code, names = min(matches, key=lambda match: match[0])
        self._terms.remove(term)
        self.chosen.insert(0, coded.labels[code].removeprefix(AREA_PREFIX))
        self.available = names if len(names) > 1 else self.available
        chosen: Bools = keep & (coded.codes == code)
        return chosen

    def _likeliest_labels(self, names: list[str], kind: Kind) -> list[int]:
        for name in self.publisher.series:
            if found := find_series(name, names):
                return found
        places = list(range(len(names)))
        if kind == "prices":
            return places
        return _narrow(places, lambda place: not words.ASIDE.search(words.fold(names[place])))

    def _name_series(self, texts: dict[int, Coded[str]], keep: Bools) -> None:
        """A name that fits nothing is an error, unless the file's only series has no name."""
        areas = [
            name[len(AREA_PREFIX) :]
            for name in self.table.header
            if name.upper().startswith(AREA_PREFIX)
        ] or [
            coded.labels[code].removeprefix(AREA_PREFIX)
            for column, coded in texts.items()
            if words.AREA.search(self.table.folded[column])
            for code in coded.present(keep)[:1]
        ]
        by_default = any(find_series(name, self.chosen) for name in self.publisher.series)
        if areas and len(self.chosen) == 1 and not (self.options.series or by_default):
            self.chosen.insert(0, areas[0])
        for term in self._terms:
            if find_series(term, [*areas, *self.table.title_lines]):
                self.chosen.insert(0, term)
                continue
            names = [words.fold(name) for name in self.chosen]
            generic = (words.PRICE, words.LOAD, words.VALUE, re.compile(r"wh?\b|^$"))
            if areas or len(names) > 1 or not all(any(p.search(n) for p in generic) for n in names):
                raise which_series(areas or self.available or self.chosen, term)
            self.notes.append(f"The file does not name its series; it is taken as {term!r}.")
            self.chosen.insert(0, term)


def _splitting_column(
    texts: dict[int, Coded[str]], stamp: Codes, homes: Coded[str] | None, keep: Bools
) -> int | None:
    """The column that best tells apart rows of the same home and time, if there are many such."""
    rows = int(keep.sum())
    varied = [column for column, coded in texts.items() if len(coded.present(keep)) > 1]
    if not varied:
        return None
    key = stamp[keep].astype(np.int64)
    if homes:
        key = key * len(homes.labels) + homes.codes[keep]

    def distinct(column: int | None) -> int:
        keys = (
            key if column is None else key * len(texts[column].labels) + texts[column].codes[keep]
        )
        return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))

    if (without := distinct(None)) > 0.9 * rows:
        return None
    # A column that numbers the rows tells them all apart, and means nothing.
    varied = [column for column in varied if len(texts[column].labels) <= max(rows // 2, 30)]
    scores = {column: distinct(column) for column in varied}
    named = {c: not texts[c].labels[0].isdecimal() for c in varied}
    best = max(varied, key=lambda column: (scores[column], named[column]), default=None)
    return best if best is not None and scores[best] > 1.05 * without else None
