"""The general reader: any table of times and values, whoever published it."""

import re
from dataclasses import dataclass

import numpy as np

from gridparley.data import words
from gridparley.data.options import ReadOptions, ask, short_name
from gridparley.data.readings import NO_VALUES, SOLE_HOME, Codes, Readings, Times, compact
from gridparley.data.series import UNDATED_START
from gridparley.data.tables.clock_times import ClockTimes, read_clock_times
from gridparley.data.tables.columns import Columns, sort_columns
from gridparley.data.tables.instants import ClockColumn
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.publishers import Publisher, publisher_of
from gridparley.data.tables.scan import Scan, check_values, home_rows, listed_rows, scan, timed_rows
from gridparley.data.tables.selection import Selection
from gridparley.data.tables.stated_units import likely_kinds, series_unit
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
        table, publisher, options, notes = self.table, self.publisher, self.options, self.notes
        selection = Selection(table, publisher, options, notes)
        kind = self._kind(selection, wanted)
        home_column = self.columns.home if kind == "loads" else None
        columns = list(self.when.across) or selection.value_columns(
            self.columns.values, kind, one_home=home_column is None
        )

        body = self._scan(columns)
        times, row_stamp, is_data = self._times(body, home_column)
        keep, home_column = selection.rows(body.texts, row_stamp, home_column, is_data, kind)
        check_values(table, columns, body.values, keep)
        given = given_unit(options.unit)
        unit = series_unit(
            table, columns, body, keep, kind=kind, given=given, publisher=publisher, notes=notes
        )

        # In a log of changes, 'unavailable' is a reading too: it ends the value before it.
        is_log = publisher.changes_only and unit.measure != "counter"
        valued = keep[:, None] & (~np.isnan(body.values) | is_log)
        if not valued.any():
            raise InputError(NO_VALUES)
        home_ids, homes = self._homes(body, home_column, columns)
        stamp, home = _where(valued, self._stamps(row_stamp)), _where(valued, homes)
        values = body.values[valued]
        if times is None:
            placed = self._undated(stamp)
        else:
            used, stamp = compact(stamp)
            clock = ClockColumn(self.when, publisher, options, notes)
            placed, exists = clock.place(times.take(used), stamp, home, unit)
            if not exists.all():
                placed = placed._replace(stamp=placed.stamp[exists])
                home, values = home[exists], values[exists]
        rows = int(keep.sum())
        return Readings(
            format=publisher.format,
            series=next(iter(selection.chosen), ""),
            available_series=selection.available,
            unit=unit,
            home_ids=home_ids,
            home=home,
            times=placed,
            values=values,
            notes=notes,
            changes_only=publisher.changes_only,
            counts={"data_rows": rows, "rows_without_value": rows - int(valued.any(axis=1).sum())},
        )

    def _kind(self, selection: Selection, wanted: Kind | None) -> Kind:
        asked = selection.columns_named(self.columns.values)
        likely = likely_kinds(self.table, self.columns, asked, self.publisher)
        given = given_unit(self.options.unit)
        for kind in (wanted, given.kind if given else None, *likely):
            if kind and (not likely or kind in likely):
                return kind
        raise ask(
            "it names no unit, such as kW or kWh for loads, or EUR/MWh for prices", "unit", "kWh"
        )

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
            is_data = timed_rows(self.table, body, times.readable, self.notes)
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

    def _homes(self, body: Scan, column: int | None, columns: list[int]) -> tuple[list[str], Codes]:
        """The homes' ids, and an index into them that broadcasts over the values."""
        if column is not None:
            coded = body.texts[column]
            return [label or SOLE_HOME for label in coded.labels], coded.codes[:, None]
        if self.when.across and not self.when.roles:
            rows = np.arange(len(body.values), dtype=np.int32)
            return [f"row {row + 1}" for row in rows], rows[:, None]
        if self.when.across or len(columns) == 1:
            return [SOLE_HOME], np.zeros((1, 1), np.int32)
        names = [short_name(self.table.header[place]) for place in columns]
        if len(set(names)) < len(names):
            raise InputError("two of its columns have the same name; give each home its own")
        return names, np.arange(len(columns), dtype=np.int32)[None, :]

    def _stamps(self, row_stamp: Codes) -> Codes:
        """An index into the stamps that broadcasts over the values."""
        across = len(self.when.across) or 1
        return row_stamp[:, None] * np.int32(across) + np.arange(across, dtype=np.int32)

    def _undated(self, stamp: Codes) -> Times:
        minutes = self.options.interval_minutes or self.publisher.interval_minutes
        if minutes is None:
            raise ask("it has no dates, so its interval is unknown", "interval_minutes", 15)
        if not self.options.interval_minutes:
            self.notes.append(f"The file has no times; this publisher uses {minutes} minutes.")
        steps = np.arange(stamp.max() + 1)
        if self.when.across:
            steps = np.array([int(number) for number in self.when.across.values()])
        starts = int(UNDATED_START.timestamp()) + (steps - steps.min()) * 60 * minutes
        return Times(stamp, starts, np.full_like(starts, 60 * minutes), None)


def _where(valued: Bools, codes: Codes) -> Codes:
    return np.broadcast_to(codes, valued.shape)[valued]
