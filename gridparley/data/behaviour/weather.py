"""Read outdoor temperature and sunshine: from PVGIS, Home Assistant's history, or any table."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridparley.data import words
from gridparley.data.behaviour.columns import ColumnReader, TableFile, choose, needs, reading
from gridparley.data.options import Name
from gridparley.data.tables.time_columns import find_time_columns
from gridparley.data.times.dates import DAY_SECONDS
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

TYPICAL_YEAR = 2001  # any year that is no leap year would do
_COLDEST_C, _HOTTEST_C, _BRIGHTEST_W_PER_M2 = -70, 60, 1600
_OTHER_TEMPERATURE = (
    r"^(?!.*(dew|wet|feel|apparent|soil|indoor|inside|room|cpu|water|cell|module|\bmin|\bmax))"
)
_TEMPERATURE = (
    rf"{_OTHER_TEMPERATURE}(?=.*temp).*(outdoor|outside|aussen|buiten|\bute|exter|ambient|\bair\b)",
    rf"{_OTHER_TEMPERATURE}.*(temp|\bt2m\b|dry ?bulb|\btt tu\b|\btamb\b)",
    r"^(t|outdoor|outside)( c| f)?$",
)
# Irradiance on the panels' own plane is the best, and else that on the ground.
_IRRADIANCE = (
    r"^g i\b|\bgti\b|\bpoa\b|tilted",
    r"^g h\b|\bghi\b|global|shortwave|allsky",
    r"^(?!.*(direct|diffuse|beam|\buv\b|infrared))"
    r".*(irradia|radiation|strahlung|straling|w per m2)",
)
_SERIES_NAME = r"^(entity id|statistic id|sensor|entity|variable|parameter|name|series)$"


class WeatherFile(TableFile):
    """`weather_file`. `temperature` and `irradiance` name a column or a sensor."""

    temperature: Name | None = None
    irradiance: Name | None = None
    unit: Literal["C", "F", "K"] | None = None


class Samples(NamedTuple):
    """Values at rising instants, in seconds since 1970."""

    at_s: Floats
    values: Floats
    is_held: bool  # each lasts until the next, as in a log of changes

    def at(self, instants_s: Floats) -> Floats:
        """The values at these instants. Before the first and after the last, they stay level."""
        if self.is_held:
            return self.values[np.maximum(np.searchsorted(self.at_s, instants_s, "right") - 1, 0)]
        return np.interp(instants_s, self.at_s, self.values)


@dataclass(frozen=True)
class WeatherTable:
    """A file's weather. It has at least one of the two series."""

    outdoor_c: Samples | None
    irradiance_w_per_m2: Samples | None
    notes: tuple[str, ...]

    @property
    def span_s(self) -> tuple[float, float]:
        """The first and the last instant of the file."""
        series = [each.at_s for each in (self.outdoor_c, self.irradiance_w_per_m2) if each]
        return min(float(at_s[0]) for at_s in series), max(float(at_s[-1]) for at_s in series)


class _Series(NamedTuple):
    name: str
    column: int
    rows: np.ndarray


def read_weather(file: WeatherFile, timezone: str) -> WeatherTable:
    """Read the weather. `timezone` is for clock times, if the file and its keys name none."""
    with reading(file) as reader:
        when = find_time_columns(reader.table)
        if not when.roles:
            raise InputError("no column holds dates and times; write them like 2025-01-15 13:00")
        (at_s,) = reader.instants_s([when], timezone)
        at_s = _within_one_year(at_s, reader.notes)
        series, is_log = _series(reader, when.spent, ~np.isnan(at_s))
        names = {place: each.name for place, each in enumerate(series)}
        found: list[Samples | None] = []
        for key, given, patterns, convert in (
            ("temperature", file.temperature, _TEMPERATURE, _celsius),
            ("irradiance", file.irradiance, _IRRADIANCE, _w_per_m2),
        ):
            if (place := choose(names, key, given, patterns)) is None:
                reader.notes.append(f"It has no {key}, so the built-in one is used.")
                found.append(None)
            else:
                values = convert(reader, series[place], file)
                found.append(_samples(at_s[series[place].rows], values, is_log, reader.notes))
        if not any(found):
            problem = f"none of {words.listing(list(names.values()))} is named as a temperature"
            raise needs(f"{problem} or an irradiance", "temperature", names.get(0, "T2m"))
    return WeatherTable(found[0], found[1], tuple(dict.fromkeys(reader.notes)))


def _series(
    reader: ColumnReader, spent: set[int], is_timed: np.ndarray
) -> tuple[list[_Series], bool]:
    """The series, each in a column or among a sensor's rows, and whether they log changes."""
    table = reader.table
    headings = {place: name for place, name in enumerate(table.header) if place not in spent}
    label = next((n for n in headings if re.search(_SERIES_NAME, table.folded[n])), None)
    value = next((n for n in headings if table.folded[n] in ("state", "value", "mean")), None)
    if label is None or value is None:
        rows = np.flatnonzero(is_timed)
        numeric = [place for place in headings if table.types[place] == "number"]
        return [_Series(headings[place], place, rows) for place in numeric], False
    labels = np.array(reader.cells(label), dtype=object)
    names = dict.fromkeys(labels[is_timed])
    if len(names) > 1000:
        raise InputError("it has over 1,000 sensors; export only the weather's")
    series = [_Series(name, value, np.flatnonzero(is_timed & (labels == name))) for name in names]
    return series, table.folded[value] == "state"


def _values(reader: ColumnReader, series: _Series) -> Floats:
    values: Floats = reader.numbers(series.column)[series.rows]
    if np.isinf(values).any():
        row = int(series.rows[np.isinf(values).argmax()])
        raise reader.refuse(row, series.column, "is no number; correct it, or leave it empty")
    values[values <= -999] = np.nan  # how weather services mark a missing value
    if np.isnan(values).all():
        raise InputError(f"{words.quote(series.name)} has no values; export it again")
    return values


def _celsius(reader: ColumnReader, series: _Series, file: WeatherFile) -> Floats:
    values = _values(reader, series)
    named = re.search(r"\b(?:deg ?)?(f|k)(?:ahrenheit|elvin)?$", words.fold(series.name))
    unit = file.unit or (named[1].upper() if named else "K" if np.nanmin(values) > 200 else "C")
    outdoor_c: Floats = {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}[unit]
    if (is_wrong := (outdoor_c < _COLDEST_C) | (outdoor_c > _HOTTEST_C)).any():
        problem = reader.refuse(int(series.rows[is_wrong.argmax()]), series.column, "is no weather")
        raise needs(f"{problem} in degrees {unit}; correct it, or for Fahrenheit", "unit", "F")
    return outdoor_c


def _w_per_m2(reader: ColumnReader, series: _Series, file: WeatherFile) -> Floats:
    values: Floats = _values(reader, series) * (
        1000 if re.search(r"\bkwh?\b", words.fold(series.name)) else 1
    )
    if (is_wrong := values > _BRIGHTEST_W_PER_M2).any():
        row = int(series.rows[is_wrong.argmax()])
        raise reader.refuse(row, series.column, "is brighter than the sun; give irradiance in W/m2")
    return np.maximum(values, 0.0)


def _samples(at_s: Floats, values: Floats, is_log: bool, notes: list[str]) -> Samples:
    known = ~np.isnan(values)
    at_s, first = np.unique(at_s[known], return_index=True)
    if (gap_s := float(np.diff(at_s).max(initial=0))) > 1.5 * DAY_SECONDS:
        notes.append(f"Gaps of up to {gap_s / DAY_SECONDS:.0f} days are bridged.")
    return Samples(at_s, values[known][first], is_log)


def _within_one_year(at_s: Floats, notes: list[str]) -> Floats:
    """A typical year takes each month from another year. Any other file keeps its dates."""
    known = ~np.isnan(at_s)
    instants = at_s[known].astype("datetime64[s]")
    months = instants.astype("datetime64[M]")
    numbers, counts = np.unique(months.astype(int), return_counts=True)
    # A few hours at a month's edge may spill into the next, by the zone or by marking ends.
    whole = numbers[counts > counts.max(initial=0) / 2]
    if len(whole) < 2 or len(set(whole % 12)) < len(whole) or np.ptp(whole) < 12:
        return at_s
    notes.append("Its months are from different years, so it is read as a typical year.")
    firsts = np.datetime64(f"{TYPICAL_YEAR}-01") + months.astype(int) % 12
    moved_s = at_s.copy()
    moved_s[known] = (firsts.astype("datetime64[s]") + (instants - months)).astype(float)
    return moved_s
