"""Read a table of charging sessions: who plugged in when, until when, and for how much energy."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridparley.data import words
from gridparley.data.behaviour.columns import ColumnReader, TableFile, choose, needs, reading
from gridparley.data.options import Name
from gridparley.data.tables.numbers import is_blank
from gridparley.data.tables.time_columns import TimeColumns
from gridparley.data.times.stamps import parse_stamp
from gridparley.data.times.zones import zone_named_in
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_MOST_KWH = 500
# The time at the charger counts, and not the time that the current flowed.
_START = (r"plug(ged)? ?in|(?<!dis)connect|arriv|ankunft", r"start|begin|from|von|created|debut")
_END = (r"plug(ged)? ?out|unplug|disconnect|depart|leav", r"end|stop|finish|until|\bto\b|bis|fin")
_NO_TOTAL = r"^(?!.*(meter|start|stop|request|price|cost|per k|solar|green))"
_ENERGY = (rf"{_NO_TOTAL}.*\bk?wh\b", rf"{_NO_TOTAL}.*(energ|consum|verbrauch|verbruik)")
_USER = (
    r"^(user|driver|customer|participant|household|home)( id| name)?$",
    r"^(vehicle|car|ev|fahrzeug)( id| name)?$",
    r"^(rfid|card|id tag|tag)( id| name)?$",
    r"^(cp ?id|(charger|charg(e|ing) ?point|station|loadpoint|ladepunkt)( id| name)?)$",
)


class SessionsFile(TableFile):
    """`ev_sessions_file`. The further keys name columns whose headings do not speak clearly."""

    start: Name | None = None
    end: Name | None = None
    energy: Name | None = None
    user: Name | None = None
    unit: Literal["kWh", "Wh"] | None = None


class ChargingSession(NamedTuple):
    """One stay at a charger. Times are seconds since 1970."""

    start_s: float
    end_s: float
    energy_kwh: float


@dataclass(frozen=True)
class SessionTable:
    """Each user's sessions in order of time, none overlapping the next."""

    by_user: dict[str, list[ChargingSession]]
    notes: tuple[str, ...]


def read_sessions(file: SessionsFile, timezone: str) -> SessionTable:
    """Read the sessions. `timezone` is for clock times, if the file and its keys name none."""
    with reading(file) as reader:
        starts_s, ends_s = _stays_s(reader, file, timezone)
        energy_kwh = _energy_kwh(reader, file, is_session=~np.isnan(starts_s))
        headings = dict(enumerate(reader.table.header))
        user = choose(headings, "user", file.user, _USER)
        users = ["everyone"] * len(starts_s) if user is None else reader.cells(user)
        by_user: dict[str, list[ChargingSession]] = defaultdict(list)
        usable = np.flatnonzero((ends_s > starts_s) & (energy_kwh > 0))
        for row in usable[np.argsort(starts_s[usable], kind="stable")].tolist():
            own = by_user[users[row]]
            if not own or own[-1].end_s <= starts_s[row]:
                own.append(
                    ChargingSession(*map(float, (starts_s[row], ends_s[row], energy_kwh[row])))
                )
        if not by_user:
            raise InputError("no row has a start, a later end and some energy; export it again")
    kept = sum(map(len, by_user.values()))
    for count, why in (
        (int((~np.isnan(starts_s)).sum()) - len(usable), "with no end, no length or no energy"),
        (len(usable) - kept, "that began before the same user's last one had ended"),
    ):
        if count:
            reader.notes.append(f"Left out: {words.count(count, 'session')} {why}.")
    return SessionTable(dict(sorted(by_user.items())), tuple(reader.notes))


def _stays_s(reader: ColumnReader, file: SessionsFile, timezone: str) -> list[Floats]:
    table = reader.table
    dated = {place: table.header[place] for place, kind in enumerate(table.types) if kind == "date"}
    if len(dated) < 2:
        raise InputError(
            "it needs two columns of dates and times, for plugging in and out; write them like "
            "2025-01-15 18:30"
        )
    places = []
    for key, given, patterns in (("start", file.start, _START), ("end", file.end, _END)):
        if (place := choose(dated, key, given, patterns)) is None:
            raise needs(
                f"no heading says where a session's {key} is", key, next(iter(dated.values()))
            )
        places.append(place)
        del dated[place]
    columns = [_time_columns(reader, place) for place in places]
    if columns[0].roles.keys() != columns[1].roles.keys():
        raise InputError(
            "only one of start and end has its time in a column apart; write both alike"
        )
    stays_s = reader.instants_s(columns, timezone)
    for place, instants_s in zip(places, stays_s, strict=True):
        cells = reader.cells(place)
        # A title or a sum under the table has no digits here, and a damaged date has.
        for row in np.flatnonzero(np.isnan(instants_s)).tolist():
            if not is_blank(cells[row]) and cells[row][0].isdigit():
                raise reader.refuse(
                    row, place, "is no date and time; write it like 2025-01-15 18:30"
                )
    return stays_s


def _time_columns(reader: ColumnReader, place: int) -> TimeColumns:
    """A date's time of day is in its own cell, or in the next column."""
    table = reader.table
    columns = TimeColumns({"date": place}, timezone=zone_named_in(table.header[place]))
    if not any(
        stamp and stamp.seconds is not None for stamp in map(parse_stamp, table.cells(place))
    ):
        if table.types[place + 1 : place + 2] != ["time"]:
            heading = words.quote(table.header[place])
            raise InputError(f"{heading} has no times of day; write them like 2025-01-15 18:30")
        columns.roles["time"] = place + 1
    return columns


def _energy_kwh(reader: ColumnReader, file: SessionsFile, is_session: np.ndarray) -> Floats:
    table = reader.table
    numeric = {n: table.header[n] for n, kind in enumerate(table.types) if kind == "number"}
    if (place := choose(numeric, "energy", file.energy, _ENERGY)) is None:
        raise needs("no column of numbers is headed kWh or energy", "energy", "Energy (kWh)")
    is_wh = file.unit == "Wh" or (
        not file.unit and re.search(r"(?<!\bk )\bwh\b", table.folded[place])
    )
    energy_kwh = reader.numbers(place) / (1000 if is_wh else 1)
    for row in np.flatnonzero(is_session & (np.abs(energy_kwh) > _MOST_KWH)).tolist():
        if np.isinf(energy_kwh[row]):
            raise reader.refuse(row, place, "is no number; correct it")
        problem = reader.refuse(row, place, "is more kWh than a car holds")
        raise needs(f"{problem}; correct it, or if the column is in Wh", "unit", "Wh")
    return energy_kwh
