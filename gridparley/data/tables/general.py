"""The general reader: any table of times and values, whoever published it."""

import re
from dataclasses import dataclass

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions, ask
from gridparley.data.readings import SOLE_HOME, Codes, NoValuesError, Readings, Times, compact
from gridparley.data.series import UNDATED_START
from gridparley.data.tables.clock_times import ClockTimes, read_clock_times
from gridparley.data.tables.columns import Columns, sort_columns
from gridparley.data.tables.instants import ClockColumn
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.publishers import Publisher, publisher_of
from gridparley.data.tables.scan import Scan, check_values, home_rows, listed_rows, scan, timed_rows
from gridparley.data.tables.selection.columns import choose_columns, columns_named, shown_names
from gridparley.data.tables.selection.request import SeriesRequest
from gridparley.data.tables.selection.rows import RowChoice
from gridparley.data.tables.selection.stacked import section_labels
from gridparley.data.tables.stated_units import BIDDING_ZONE, UnitEvidence, likely_kinds
from gridparley.data.tables.table import Table
from gridparley.data.tables.time_columns import TimeColumns, find_time_columns
from gridparley.data.units import Kind, given_unit
from protocol.common.arrays import Bools
from protocol.common.errors import InputError

_COLUMNS_SAMPLED = 20


def read_table(table: Table, options: ReadOptions, wanted: Kind | None) -> Readings:
    """One series of a table. `wanted` is the kind to prefer where it holds prices and loads."""
    publisher = publisher_of(table.syntax, table.folded, table.title)
    when = find_time_columns(table)
    columns = sort_columns(table, when)
    return _Reader(table, publisher, when, columns, options, list(table.notes)).read(wanted)


@dataclass
class _Reader:
    table: Table
    publisher: Publisher
    when: TimeColumns
    columns: Columns
    options: ReadOptions
    notes: list[str]

    def read(self, wanted: Kind | None) -> Readings:
        table, publisher, notes = self.table, self.publisher, self.notes
        request = SeriesRequest(table, publisher, self.options, notes)
        kind, is_kind_known = self._kind(request, wanted)
        home_column = self.columns.home if kind == "loads" and not publisher.one_home else None
        columns = list(self.when.across) or choose_columns(
            request, self.columns.values, kind, one_home=home_column is None
        )

        body = self._scan(columns)
        times, row_stamp, is_data = self._times(body, home_column)
        if self.when.roles and (sections := section_labels(table, body, row_stamp, is_data)):
            body.texts[len(table.header)] = sections
        rows = RowChoice(request, body, row_stamp, is_data, home_column, kind)
        rows.choose()
        check_values(table, columns, body.values, rows.keep)
        evidence = UnitEvidence(table, columns, body, rows.keep, publisher)
        unit = evidence.settle(kind, is_kind_known, given_unit(self.options.unit), notes)

        # In a log of changes, 'unavailable' is a reading too: it ends the value before it.
        is_log = publisher.changes_only and unit.measure != "counter"
        valued = rows.keep[:, None] & (~np.isnan(body.values) | is_log)
        if not valued.any():
            raise NoValuesError
        home_ids, homes = self._homes(body, rows.home, columns, kind)
        stamp, home = _where(valued, self._stamps(row_stamp)), _where(valued, homes)
        exists = None
        if times is None:
            placed = self._undated(stamp)
        else:
            used, stamp = compact(stamp)
            whole = times.take(np.flatnonzero(times.readable))
            clock = ClockColumn(self.when, publisher, self.options, notes, whole)
            placed, exists = clock.place(times.take(used), stamp, home, unit)
        kept = int(rows.keep.sum())
        readings = Readings(
            format=publisher.format,
            series=next(iter(request.chosen), ""),
            available_series=request.available,
            unit=unit,
            home_ids=home_ids,
            home=home,
            times=placed,
            values=body.values[valued],
            notes=notes,
            changes_only=publisher.changes_only,
            counts={"data_rows": kept, "rows_without_value": kept - int(valued.any(axis=1).sum())},
            place=lambda reading: table.place(int(np.flatnonzero(valued)[reading]) // len(columns)),
        )
        if exists is not None and not exists.all():
            readings.keep(exists)
        return readings

    def _kind(self, request: SeriesRequest, wanted: Kind | None) -> tuple[Kind, bool]:
        """What to read the table as, and whether anything says so."""
        asked = columns_named(request, self.columns.values)
        likely = likely_kinds(self.table, self.columns, asked, self.publisher)
        given = given_unit(self.options.unit)
        for kind in (wanted, given.kind if given else None, *likely):
            if kind and (not likely or kind in likely):
                return kind, True
        names = (self.table.header[column] for column in self.columns.values)
        return ("prices" if any(map(BIDDING_ZONE.fullmatch, names)) else "loads"), False

    def _scan(self, columns: list[int]) -> Scan:
        table = self.table
        numbers = NumberReader(self.options.decimal, table.usual_decimal)
        for group in (columns, self.columns.values):
            numbers.learn(row[place] for row in table.sample for place in group[:_COLUMNS_SAMPLED])
        body = scan(table, list(self.when.roles.values()), self.columns.labels, columns, numbers)
        if suffix := self.publisher.tariff_suffix:
            for column, coded in body.texts.items():
                body.texts[column] = coded.renamed([re.sub(suffix, "", x) for x in coded.labels])
        return body

    def _times(self, body: Scan, home_column: int | None) -> tuple[ClockTimes | None, Codes, Bools]:
        """The table's stamps, each row's index into them, and the rows that hold data."""
        times = None
        if self.when.dated:
            times = read_clock_times(
                body.times.labels, self.when, self.publisher, self.options, self.notes
            )
        if times is not None and self.when.roles:
            is_data = timed_rows(self.table, body, times, self.notes)
            return times, body.times.codes, is_data
        if self.when.across:
            if times is not None and not times.readable.all():
                name = list(self.when.across.values())[int(times.readable.argmin())]
                raise InputError(f"the column {words.quote(name)} is no date and time; correct it")
            return times, body.times.codes, home_rows(body, home_column)
        if body.texts:
            column = min(body.texts)
            raise InputError(
                f"no column holds dates that can be read (the first of "
                f"{words.quote(self.table.header[column])} is "
                f"{words.quote(body.texts[column].labels[0])}); write them like 2025-01-15 13:30"
            )
        return None, np.arange(len(body.values), dtype=np.int32), listed_rows(body)

    def _homes(
        self, body: Scan, column: int | None, columns: list[int], kind: Kind
    ) -> tuple[list[str], Codes]:
        """The homes' ids, and an index into them that broadcasts over the values."""
        if column is not None:
            coded = body.texts[column]
            return [label or SOLE_HOME for label in coded.labels], coded.codes[:, None]
        if self.when.across and not self.when.roles and not (kind == "loads" and body.texts):
            rows = np.arange(len(body.values), dtype=np.int32)
            return [f"row {row + 1}" for row in rows], rows[:, None]
        if self.when.across or len(columns) == 1:
            return [SOLE_HOME], np.zeros((1, 1), np.int32)
        names = shown_names(self.table, columns)
        return names, np.arange(len(columns), dtype=np.int32)[None, :]

    def _stamps(self, row_stamp: Codes) -> Codes:
        """An index into the stamps that broadcasts over the values."""
        across = len(self.when.across) or 1
        return row_stamp[:, None] * np.int32(across) + np.arange(across, dtype=np.int32)

    def _undated(self, stamp: Codes) -> Times:
        minutes = self.options.interval_minutes or self.publisher.interval_minutes
        if minutes is None:
            count = int(stamp.max()) + 1
            whole_days = [each for each in (15, 30, 60) if count % (1440 // each) == 0]
            raise ask(
                f"it has no dates, so the interval of its {count:,} values is unknown",
                "interval_minutes",
                next(iter(whole_days), 15),
                "That is a guess, so give the minutes that its source states",
            )
        if not self.options.interval_minutes:
            self.notes.append(f"The file has no times; this publisher uses {minutes} minutes.")
        steps = np.arange(stamp.max() + 1)
        if self.when.across:
            steps = np.array([int(number) for number in self.when.across.values()])
        starts = int(UNDATED_START.timestamp()) + (steps - steps.min()) * 60 * minutes
        return Times(stamp, starts, np.full_like(starts, 60 * minutes), None)


def _where(valued: Bools, codes: Codes) -> Codes:
    return np.broadcast_to(codes, valued.shape)[valued]
