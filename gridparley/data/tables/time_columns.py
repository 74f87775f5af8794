"""Which of a table's columns tell the time, and whether it runs down the rows or across them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from gridparley.data import words
from gridparley.data.tables.table import PART_COLUMN, Table, cell_type
from gridparley.data.times.dates import DAY_SECONDS
from gridparley.data.times.stamps import OFFSET_HOURS, Stamp, parse_stamp, split_range
from gridparley.data.times.zones import zone_named_in
from protocol.common.errors import InputError

_FEWEST_PERIODS = 12
_NUMBERED = re.compile(r"(\D*?) ?(\d{1,6}) ?[ab]?")
_PERIOD_PREFIX = re.compile(r"(h|hh|he|hr|v|t|p|q|qh|x|kwh|value|uur|ora)?")


@dataclass
class TimeColumns:
    """Columns by their role: date (with or without a time), time, end, zone, year, month, day,
    period (a number within the day), and minute or part (within that period)."""

    roles: dict[str, int] = field(default_factory=dict)
    across: dict[int, str] = field(default_factory=dict)  # columns that are named by a time
    numbered: bool = False  # those names are numbers of periods
    hourly: bool = False  # the periods are called hours
    marks_start: bool = False
    marks_end: bool = False
    timezone: str | None = None  # as the header names it
    spent: set[int] = field(default_factory=set)  # all that tell of time, used or not

    @property
    def dated(self) -> bool:
        """Whether the table has dates at all."""
        return bool(self.roles) or (bool(self.across) and not self.numbered)


def find_time_columns(table: Table) -> TimeColumns:
    """Give each column that tells the time its role."""
    dates = _date_columns(table)
    found = TimeColumns(spent={*dates, *(c for c, t in enumerate(table.types) if t == "time")})
    dates = [c for c in dates if not words.BOOKKEEPING.search(table.folded[c])] or dates
    calendar = _calendar_columns(table)
    found.spent |= {*calendar.values(), *_counting_columns(table)}
    timed = [column for column in dates if _has_times(table, column)]
    dated = bool(dates) or len(calendar) == 3
    found.across = _columns_named_by_time(table, dated)
    runs_down = timed or (dated and ("time" in table.types or _counting_columns(table)))
    if not found.across and not runs_down:
        found.across = _numbered_columns(table)
        found.numbered = bool(found.across)
    if dates:
        found.roles = {"date": _best(table, dates)}
    elif len(calendar) == 3:
        found.roles = calendar
    if not dated and _are_days(table, found.across):
        _find_time_of_day(table, found)
    elif found.roles and not found.across:
        if timed:
            _set_start_and_end(table, found, "date", timed)
        else:
            _find_time_of_day(table, found)
    _find_zone(table, found)
    found.spent |= {*found.across, *found.roles.values()}
    return found


def _are_days(table: Table, across: dict[int, str]) -> bool:
    """Whether each column is a day, whose hours run down the rows."""
    stamps = (parse_stamp(name) for name in across.values())
    has_hours = "time" in table.types or bool(_counting_columns(table))
    return bool(across) and has_hours and all(s and s.day and not s.seconds for s in stamps)


def _stamps(table: Table, column: int) -> list[Stamp]:
    parsed = (parse_stamp(split_range(cell)[0]) for cell in table.cells(column))
    return [stamp for stamp in parsed if stamp]


def _date_columns(table: Table) -> list[int]:
    def numeric_dates(column: int, least_digits: int) -> bool:
        cells = table.cells(column) if table.types[column] == "number" else []
        long = bool(cells) and len(re.split("[.,]", cells[0])[0]) >= least_digits
        return long and 2 * sum(s.day is not None for s in _stamps(table, column)) > len(cells)

    dates = [
        column
        for column, name in enumerate(table.folded)
        if table.header[column] != PART_COLUMN
        and (
            table.types[column] == "date" or (words.TIME.search(name) and numeric_dates(column, 5))
        )
    ]
    if dates or words.HOME.search(table.folded[0]):
        return dates
    # A spreadsheet's five-digit days could be any number, unless they head the rows unnamed.
    return [0] if numeric_dates(0, 8 if table.folded[0] else 5) else []


def _calendar_columns(table: Table) -> dict[str, int]:
    patterns = {"year": words.YEAR, "month": words.MONTH, "day": words.DAY}
    return {
        role: column
        for role, pattern in patterns.items()
        for column, name in enumerate(table.folded)
        if pattern.fullmatch(name) and table.types[column] == "number"
    }


def _counting_columns(table: Table) -> list[int]:
    """Columns that number hours, periods or minutes."""
    return [
        column
        for column, name in enumerate(table.folded)
        if any(pattern.search(name) for pattern in (words.HOUR, words.PERIOD, words.MINUTE))
        and not any(p.search(name) for p in (words.PRICE, words.LOAD, re.compile(r"wh?\b|\d")))
        and 2 * sum(period_number(cell) is not None for cell in table.cells(column))
        > len(table.cells(column))
    ]


def period_number(cell: str) -> int | None:
    """The 3 in '3', 'H03', '3A' or '3.0'. Quarters are counted through: 'H2Q1' is 5."""
    if quarter := re.fullmatch(r"H(\d\d?)Q([1-4])", cell.strip()):
        return 4 * (int(quarter[1]) - 1) + int(quarter[2])
    match = re.fullmatch(r"[a-z]{0,4} ?(\d{1,6})(?:\.0|[abx*])?", cell.strip().lower())
    return int(match[1]) if match else None


def _has_times(table: Table, column: int) -> bool:
    """False for dates alone, also where each has a needless midnight and the time is elsewhere."""
    seconds = [stamp.seconds for stamp in _stamps(table, column)]
    if set(seconds) == {0}:
        return "time" not in table.types and not _counting_columns(table)
    return 2 * seconds.count(None) <= len(seconds)


def _is_end(table: Table, column: int) -> bool:
    name = table.folded[column]
    return bool(words.END.search(name)) and not words.START.search(name)


def _best(table: Table, columns: Sequence[int]) -> int:
    """Prefer times that vary, starts, and times that need no zone."""

    def rank(column: int) -> tuple[bool, ...]:
        stamps = _stamps(table, column)
        offsets = {stamp.offset_seconds for stamp in stamps} - {None}
        absolute = bool(offsets) or zone_named_in(table.header[column]) == "UTC"
        is_first_day = words.START.search(table.folded[column]) and not _has_times(table, column)
        return len(set(stamps)) > 1 or bool(is_first_day), not _is_end(table, column), absolute

    return max(columns, key=rank)


def _set_start_and_end(table: Table, found: TimeColumns, role: str, columns: list[int]) -> None:
    start = found.roles[role] = _best(table, columns)
    found.marks_start = bool(words.START.search(table.folded[start]))
    found.marks_end = _is_end(table, start)
    zone = zone_named_in(table.header[start])
    ends = [c for c in columns if _is_end(table, c) and zone_named_in(table.header[c]) == zone]
    if ends and not found.marks_end:
        found.roles["end"] = ends[0]


def _find_time_of_day(table: Table, found: TimeColumns) -> None:
    counting = _counting_columns(table)
    times = [
        column
        for column, name in enumerate(table.folded)
        if table.types[column] == "time"
        or (words.TIME.search(name) and _looks_like_times(table.cells(column)))
    ]
    if times:
        found.spent |= set(times)
        _set_start_and_end(table, found, "time", times)
        return
    minutes = [column for column in counting if words.MINUTE.search(table.folded[column])]
    hours = [column for column in counting if words.HOUR.search(table.folded[column])]
    periods = [column for column in counting if column not in minutes + hours]
    if not hours + periods:
        periods = _columns_that_count_up(table)[:1]
    if not hours + periods:
        raise InputError(
            "it has dates but no time of day; export values for each hour or a shorter interval"
        )
    found.roles["period"] = (hours + periods)[0]
    found.hourly = bool(hours)
    if hours and minutes:
        found.roles["minute"] = minutes[0]
    elif hours and periods and set(table.cells(periods[0])) >= {"1", "2"}:
        numbers = [period_number(cell) or 0 for cell in table.cells(periods[0])]
        if max(numbers) > 12:
            found.roles["period"], found.hourly = periods[0], False
        elif max(numbers) in (2, 4, 12):
            found.roles["part"] = periods[0]


def _columns_that_count_up(table: Table) -> list[int]:
    """Periods under a name that is not known: 1, 2, 3 and so on, starting again each day."""
    dates = _date_columns(table)

    def counts_up(column: int) -> bool:
        days = defaultdict(list)
        for row in table.sample:
            days[tuple(row[date] for date in dates)].append(period_number(row[column]))
        runs = [list(dict.fromkeys(numbers)) for numbers in days.values()]
        return len(runs[0]) >= _FEWEST_PERIODS and all(
            run[0] in (0, 1) and run == list(range(run[0], run[0] + len(run))) for run in runs[:2]
        )

    return [
        column for column, each in enumerate(table.types) if each == "number" and counts_up(column)
    ]


def _looks_like_times(cells: list[str]) -> bool:
    """Such as 00.30 or 0030, which pass for numbers."""
    fitting = [cell for cell in cells if re.fullmatch(r"[012]\d\.?[0-5][05]", cell)]
    return 2 * len(fitting) > len(cells)


def _find_zone(table: Table, found: TimeColumns) -> None:
    for column, name in enumerate(table.folded):
        if found.roles and words.ZONE.search(name) and table.types[column] == "text":
            found.spent.add(column)
            if set(table.cells(column)) <= OFFSET_HOURS.keys():
                found.roles.setdefault("zone", column)
    names = (table.header[c] for role, c in found.roles.items() if role not in ("end", "zone"))
    lines = (line for line in table.title_lines if words.ZONE.match(words.fold(line)))
    found.timezone = next(filter(None, map(zone_named_in, [*names, *lines])), None)


def _columns_named_by_time(table: Table, dated: bool) -> dict[int, str]:
    """Times of day if the rows are `dated`, and otherwise dates with their times."""
    labels = _labels(table)
    for column in _counting_columns(table) if not dated else ():
        labels.pop(column, None)
    wanted = "time" if dated else "date"
    named = {column: label for column, label in labels.items() if cell_type(label) == wanted}
    if len(named) < _FEWEST_PERIODS and not 1 < len(named) == len(labels):
        return {}
    return _with_closing_midnight(named) if dated else named


def _numbered_columns(table: Table) -> dict[int, str]:
    """Such as H01 to H24, or V001 to V672, each with its number."""
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for column, label in _labels(table).items():
        if match := _NUMBERED.fullmatch(words.fold(label)):
            families[match[1]][column] = match[2]
    prefix, family = max(families.items(), key=lambda item: len(item[1]), default=("", {}))
    timelike = any(p.search(prefix) for p in (words.HOUR, words.PERIOD))
    is_periods = len(family) >= _FEWEST_PERIODS and (timelike or _PERIOD_PREFIX.fullmatch(prefix))
    return family if is_periods else {}


def _labels(table: Table) -> dict[int, str]:
    """The value columns' names, without words before a time or brackets after it."""
    return {
        column: re.sub(r"^[^\d(]*(?=\d\d?:)| ?[(\[].*", "", table.header[column])
        for column, cells in enumerate(table.types)
        if cells in ("number", "blank")
    }


def _with_closing_midnight(named: dict[int, str]) -> dict[int, str]:
    """In 0:30, 1:00, ..., 23:30, 0:00 each column is named by its end."""
    columns = list(named)
    stamps = [parse_stamp(split_range(label)[0]) for label in named.values()]
    seconds = [stamp.seconds or 0 for stamp in stamps if stamp]
    for edge, neighbour in ((0, 1), (-1, -2)):
        if seconds[edge] == 0 and seconds[neighbour] == max(seconds) > DAY_SECONDS / 2:
            return named | {columns[edge]: "24:00"}
    return named
