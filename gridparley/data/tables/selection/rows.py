"""Which rows of a long table to read, going by their labels."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridparley.data import meaning, words
from gridparley.data.options import find_series, which_series
from gridparley.data.readings import Codes
from gridparley.data.tables.columns import AREA_PREFIX
from gridparley.data.tables.scan import Coded, Scan
from gridparley.data.tables.selection.columns import narrow
from gridparley.data.tables.selection.request import SeriesRequest
from gridparley.data.tables.selection.stacked import delivered_among
from gridparley.data.tables.table import PART_COLUMN, SECTION_COLUMN
from gridparley.data.units import Kind, find_currency
from protocol.common.arrays import Bools

_MOST_KINDS = 200  # a column with more labels does not say what kind of reading a row is
_TELLS_THE_KIND = words.any_of(
    "type typ kind category register direction richtung flow commodity product service fuel medium "
    "channel entity sensor measure(?:ment)? obis(?:code)? units? uom einheit eenheid unite unidad",
    "energieart maleenhed",
)
_TELLS_THE_SPAN = words.any_of("resolution resolutie duration granularity aggregation auflosung")
_LONG_SPAN = re.compile(r"P\d+[DWMY]|(1 ?)?(day|daily|(week|month|year)(ly)?)", re.I)
_DESCRIBES_THE_HOME = words.any_of(
    "heating heat has tariff? tarief rate plan address street city status quality comments? notes? "
    "group customer household dwelling building"
)


@dataclass
class RowChoice:
    """Narrows `keep` to the rows of one series. `home` is the column that names their homes."""

    request: SeriesRequest
    body: Scan
    stamp: Codes
    keep: Bools
    home: int | None
    kind: Kind

    def choose(self) -> None:
        """Follow the request, leave out what is no home's electricity, and part what is left."""
        texts = dict(self.body.texts)
        named = {self._follow(term, texts) for term in list(self.request.terms)}
        if self.kind == "loads":
            self._keep_electricity(texts, named)
        if self.home is not None:
            del texts[self.home]
        while (column := self._splitting_column(texts)) is not None:
            self._choose_label(column, texts.pop(column))
        if self.kind == "loads":
            self._check_title()
        else:
            self._check_one_currency(texts)
        self._name_series(texts)

    def _header(self, column: int) -> str:
        header = self.request.table.header
        return header[column] if column < len(header) else SECTION_COLUMN

    def _present(self, coded: Coded[str]) -> dict[int, str]:
        return {code: coded.labels[code] for code in coded.present(self.keep)}

    def _keep_only(self, coded: Coded[str], codes: list[int]) -> None:
        self.keep = self.keep & np.isin(np.arange(len(coded.labels)), codes)[coded.codes]

    def _follow(self, term: str, texts: dict[int, Coded[str]]) -> int | None:
        """Keep the rows with the label that a term names, and return that label's column."""
        request, matches = self.request, []
        for column, coded in texts.items():
            present = self._present(coded)
            codes, names = list(present), list(present.values())
            if len(found := find_series(term, names)) == 1:
                matches.append((names[found[0]] != term, column, codes[found[0]], names))
        if not matches:
            return None
        _, column, code, names = min(matches, key=lambda match: match[0])
        name = texts[column].labels[code]
        request.terms.remove(term)
        request.chosen.insert(0, name.removeprefix(AREA_PREFIX))
        request.available = names if len(names) > 1 else request.available
        if self.kind == "loads" and column != self.home:
            request.doubt_if_a_register(name, names[:_MOST_KINDS])
        self._keep_only(texts[column], [code])
        return column

    def _keep_electricity(self, texts: dict[int, Coded[str]], named: set[int | None]) -> None:
        """Gas, money or export is left out wherever it is, not only beside other readings."""
        request = self.request
        for name in request.publisher.series if request.publisher.one_home and not named else ():
            for coded in texts.values():
                if name in coded.labels:
                    self._take(coded, [coded.labels.index(name)])
                    return
        for column, coded in sorted(texts.items(), key=lambda item: item[0] == self.home):
            header = words.fold(self._header(column))
            is_home, is_added = column == self.home, self._header(column) == PART_COLUMN
            if not is_home and (
                is_added or len(coded.labels) > _MOST_KINDS or _DESCRIBES_THE_HOME.search(header)
            ):
                continue
            tells_kind = bool(_TELLS_THE_KIND.search(header))
            present = self._present(coded)
            if _TELLS_THE_SPAN.search(header):
                self._drop_totals(coded, present)
                continue
            test: Callable[[str], object] = meaning.aside if tells_kind else _is_plain_aside
            if is_home:
                test = partial(meaning.is_no_home, under=header)
            wanted = [code for code, name in present.items() if not test(name)]
            if wanted and len(wanted) < len(present):
                self._take(coded, wanted, is_home)
            elif present and not wanted and (tells_kind or is_home):
                first = next(iter(present.values()))
                meaning.check_is_electricity(first, bool(named - {None}) or is_home, request.notes)

    def _drop_totals(self, coded: Coded[str], present: dict[int, str]) -> None:
        totals = {code: name for code, name in present.items() if _LONG_SPAN.fullmatch(name)}
        if 0 < len(totals) < len(present):
            listed = words.listing(list(totals.values()))
            self.request.notes.append(f"Left out: the totals for each {listed}.")
            self._keep_only(coded, [code for code in present if code not in totals])

    def _check_title(self) -> None:
        """A line such as 'Service: Gas' may be all that tells a gas export from an electric one."""
        for line in self.request.table.title_lines:
            key, *value = map(words.fold, re.split("[:;]", line, maxsplit=1))
            tells_kind = (_TELLS_THE_KIND if value else words.CONSUMPTION).search(key)
            if tells_kind and len(self.request.chosen) < 2:
                meaning.check_file_name(line, "".join(self.request.chosen), self.request.notes)

    def _check_one_currency(self, texts: dict[int, Coded[str]]) -> None:
        """Prices in currencies that follow one another are no more one series than side by side."""
        for column, coded in texts.items():
            if words.CURRENCY.search(words.fold(self._header(column))):
                codes = {find_currency(name): name for name in self._present(coded).values()}
                if len(names := [name for code, name in codes.items() if code]) > 1:
                    raise self.request.question(names, addable=False, may_be_homes=False)

    def _take(self, coded: Coded[str], codes: list[int], is_home: bool = False) -> None:
        request, present, wanted = self.request, self._present(coded), set(codes)
        request.leave_out([name for code, name in present.items() if code not in wanted])
        if not is_home:
            request.available = list(present.values())
            request.chosen[:0] = [coded.labels[codes[0]]] if len(codes) == 1 else []
        self._keep_only(coded, codes)

    def _splitting_column(self, texts: dict[int, Coded[str]]) -> int | None:
        """The column that best tells apart rows of the same home and time, if there are many."""
        keep, rows = self.keep, int(self.keep.sum())
        varied = [column for column, coded in texts.items() if len(coded.present(keep)) > 1]
        if not varied:
            return None
        key = self.stamp[keep].astype(np.int64)
        if self.home is not None:
            homes = self.body.texts[self.home]
            key = key * len(homes.labels) + homes.codes[keep]

        def distinct(codes: Codes | None) -> int:
            keys = key if codes is None else key * (int(codes.max()) + 1) + codes
            return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))

        if (without := distinct(None)) > 0.9 * rows:
            return None
        added = [c for c in varied if self._header(c) in (PART_COLUMN, SECTION_COLUMN)]
        if added:  # downloads that merely overlap are one series
            sums = np.unique(np.nansum(self.body.values[keep], axis=1), return_inverse=True)[1]
            if distinct(sums.astype(np.int32)) <= 1.05 * without:
                varied = [column for column in varied if column not in added]
        # A column that numbers the rows tells them all apart, and means nothing.
        varied = [column for column in varied if len(texts[column].labels) <= max(rows // 2, 30)]
        scores = {column: distinct(texts[column].codes[keep]) for column in varied}
        best = max(
            varied,
            key=lambda c: (scores[c], c not in added, self._says_most(texts[c])),
            default=None,
        )
        return best if best is not None and scores[best] > 1.05 * without else None

    def _says_most(self, coded: Coded[str]) -> tuple[bool, bool]:
        """Of columns that part the rows alike, 'Solar' says more than 'B1', and that than '2'."""
        has_aside = self.kind == "loads" and any(map(meaning.aside, coded.labels[:_MOST_KINDS]))
        return has_aside, not coded.labels[0].isdecimal()

    def _choose_label(self, column: int, coded: Coded[str]) -> None:
        request, present = self.request, self._present(coded)
        header, is_loads = self._header(column), self.kind == "loads"
        left = self._likeliest(present)
        may_be_homes = is_loads and self.home is None and not request.publisher.one_home
        homes = narrow(left, lambda code: not meaning.is_no_home(present[code]))
        are_alike = may_be_homes and _name_homes(header, [present[code] for code in homes])
        in_turns = are_alike and self._count_in_turns(coded, left)
        if may_be_homes and (request.every or (are_alike and not in_turns)):
            self.home = column
            self._take(coded, homes, is_home=True)
            request.notes.append(f"{words.quote(header)} names the homes.")
            return
        if is_loads and (whole := meaning.whole_among([present[c] for c in left])) is not None:
            left = [left[whole]]
        if is_loads and header == SECTION_COLUMN:
            values = {code: self.body.values[self.keep & (coded.codes == code)] for code in present}
            left = narrow(left, delivered_among(values).__contains__)
        request.available = names = list(present.values())
        if len(left) > 1:
            likely = [present[code] for code in left]
            raise request.question(
                likely, addable=is_loads, may_be_homes=may_be_homes, in_turns=in_turns
            )
        name = present[left[0]]
        request.notes.append(
            f"Of {words.listing(names)}, only {words.quote(name)} is read (option series)."
        )
        request.chosen.insert(0, name)
        self._keep_only(coded, left)

    def _count_in_turns(self, coded: Coded[str], codes: list[int]) -> bool:
        counts = (np.abs(self.body.values) > 0).any(axis=1)
        rows = self.keep & np.isin(coded.codes, codes) & counts
        times, series = self.stamp[rows].astype(np.int64), coded.codes[rows].astype(np.int64)
        return meaning.count_in_turns(times, series, len(codes))

    def _likeliest(self, present: dict[int, str]) -> list[int]:
        codes = list(present)
        for name in self.request.publisher.series:
            if found := find_series(name, list(present.values())):
                return [codes[place] for place in found]
        if self.kind == "prices" or self.request.publisher.one_home:
            return codes
        codes = narrow(codes, lambda code: not meaning.aside(present[code]))
        return narrow(codes, lambda code: not meaning.is_secondary(present[code]))

    def _name_series(self, texts: dict[int, Coded[str]]) -> None:
        """A name that fits nothing is an error, unless the file's only series has no name."""
        request, table, chosen = self.request, self.request.table, self.request.chosen
        areas = self._areas(texts)
        by_default = any(find_series(name, chosen) for name in request.publisher.series)
        if areas and len(chosen) == 1 and not (request.options.series or by_default):
            chosen.insert(0, areas[0])
        for term in request.terms:
            if find_series(term, [*areas, *table.title_lines]):
                chosen.insert(0, term)
                continue
            names = [words.fold(name) for name in chosen]
            generic = (words.PRICE, words.LOAD, words.VALUE, re.compile(r"wh?\b|^$"))
            if areas or len(names) > 1 or not all(any(p.search(n) for p in generic) for n in names):
                choices = areas or request.available or chosen
                raise which_series(sorted(choices, key=lambda name: name not in chosen), term)
            request.notes.append(f"The file does not name its series; it is taken as {term!r}.")
            chosen.insert(0, term)

    def _areas(self, texts: dict[int, Coded[str]]) -> list[str]:
        """The market areas of the rows. Several, each at its own times, are joined in doubt."""
        header = self.request.table.header
        areas = [
            name[len(AREA_PREFIX) :] for name in header if name.upper().startswith(AREA_PREFIX)
        ]
        for column, coded in texts.items() if not areas else ():
            if words.AREA.search(words.fold(self._header(column))):
                names = [name.removeprefix(AREA_PREFIX) for name in self._present(coded).values()]
                areas += names[:1]
                if self.kind == "prices" and len(list(filter(None, names))) > 1:
                    self.request.available, areas[-1] = names, " and ".join(names[:3])
                    self.request.notes.append(
                        words.Doubt(
                            f"The areas {words.listing(names)} have prices at different times, "
                            "and are joined as one series (option series)."
                        )
                    )
        return areas


def _is_plain_aside(label: str) -> bool:
    """Where a column's name does not say that it tells the kind, only a short label is believed."""
    reason = meaning.aside(label)
    return (
        reason in (meaning.Aside.COMMODITY, meaning.Aside.EXPORT)
        and len(words.fold(label).split()) <= 2
    )


def _name_homes(header: str, names: list[str]) -> bool:
    if len(names) < 2 or words.PART_OF_A_HOME.search(words.fold(header)):
        return False
    # Files and sheets are numbered for many reasons.
    says_home = header != PART_COLUMN or words.HOME.search(words.fold(names[0]))
    return bool(says_home) and meaning.look_like_homes(names)
