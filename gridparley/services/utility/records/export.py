"""Write a pilot's record as CSV files: all of it, or what is held of one home."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.output_files import PRIVATE_FOLDER, write_text, writing
from gridparley.report.csv_files import write_csv
from gridparley.services.utility.records.opening import calendar_of, unknown_home
from protocol.common.database import Database
from protocol.common.errors import InputError
from utility_node.records.archive import PLAN_DTYPE
from utility_node.records.erasure import rows_by_table

MANIFEST = "export.json"
_VERSION = 1
_OF_HOME = "(?1 IS NULL OR member = ?1)"
# Each file's headings, and its query. A column that is named as a time holds seconds since 1970.
_TIMES = ("start", "end", "announced", "cancelled", "due")
_HOMES_TABLES = {
    "readings": (
        "start,home,minutes,load_kw,energy_kwh,planned_kw,price_per_kwh,aggregator",
        f"""SELECT readings.start_s, member, readings.minutes, load_kw,
            round(load_kw * readings.minutes / 60, 9), planned_kw,
            coalesce(readings.price_per_kwh, iif(planned_kw IS NULL, NULL, slots.price_per_kwh)),
            via
        FROM readings LEFT JOIN negotiated_slots AS slots USING (start_s, minutes)
        WHERE {_OF_HOME} ORDER BY 1, 2""",
    ),
    "overrides": (
        "start,end,home,kind,device",
        f"""SELECT since_s, until_s, member, kind, device FROM overrides
        WHERE {_OF_HOME} ORDER BY 1, 3""",
    ),
    "shortfalls": (
        "due,home,device,missing_kwh,most_warned_kwh,cause",
        f"""SELECT due_s, member, device, missing_kwh, warned_kwh, cause FROM shortfalls
        WHERE {_OF_HOME} ORDER BY 1, 2""",
    ),
}
_FEEDER_TABLES = {
    "prices": (
        "start,minutes,wholesale_per_kwh,planned_wholesale_per_kwh,negotiated_per_kwh,negotiation",
        """SELECT start_s, minutes, per_kwh, wholesale_per_kwh, price_per_kwh, negotiation
        FROM (SELECT start_s, minutes FROM published_prices
            UNION SELECT start_s, minutes FROM negotiated_slots)
        LEFT JOIN published_prices USING (start_s, minutes)
        LEFT JOIN negotiated_slots USING (start_s, minutes) ORDER BY 1, 2""",
    ),
    "events": (
        "start,end,id,source,import_limit_kw,export_limit_kw,announced,cancelled",
        """SELECT start_s, end_s, id, source, import_limit_kw, export_limit_kw, announced_s,
            CASE WHEN cancelled_s < end_s THEN cancelled_s END FROM events ORDER BY 1, 7""",
    ),
    "overloads": (
        "start,end,peak_excess_kw",
        "SELECT start_s, end_s, round(peak_excess_kw, 3) FROM overloads ORDER BY 1",
    ),
}
_PLANS = "start,member,minutes,load_kw,homes,negotiation"


def export(database: Database, folder: Path, home: str | None = None) -> dict[str, int]:
    """Write the files, and return how many rows each has. Raises InputError.

    With a `home`, the files hold only its rows, and those of the whole feeder are left out.
    """
    if home is not None and not rows_by_table(database, home):
        raise unknown_home(database, home)
    calendar = calendar_of(database)
    tables: dict[str, tuple[str, Iterable[Any]]] = {
        name: (headings, database.each_row(query, home))
        for name, (headings, query) in _HOMES_TABLES.items()
    }
    tables["plans"] = (_PLANS, _plan_rows(database, home))
    if home is None:
        tables |= {
            name: (headings, database.each_row(query))
            for name, (headings, query) in _FEEDER_TABLES.items()
        }
    _prepare(folder, home)
    zone = ZoneInfo(calendar.timezone)
    stamp = lru_cache(4096)(lambda s: datetime.fromtimestamp(round(s), zone).isoformat())
    manifest = {"format": "gridparley-export", "version": _VERSION, "home": home}
    write_text(folder / MANIFEST, json.dumps(manifest | calendar._asdict(), indent=1) + "\n")
    return {
        f"{name}.csv": _write(folder / f"{name}.csv", headings.split(","), rows, stamp)
        for name, (headings, rows) in tables.items()
    }


def _prepare(folder: Path, home: str | None) -> None:
    """Only an earlier export of the same is replaced, so no home is handed another's rows."""
    with writing(folder):
        if folder.is_file():
            raise InputError(f"{folder}: it is a file; give --out a folder")
        folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        names = [f"{name}.csv" for name in (*_HOMES_TABLES, *_FEEDER_TABLES, "plans")]
        if not (found := [name for name in (*names, MANIFEST) if (folder / name).exists()]):
            return
    try:
        earlier = json.loads((folder / MANIFEST).read_bytes())
        is_the_same = (earlier["format"], earlier["home"]) == ("gridparley-export", home)
    except (OSError, ValueError, KeyError, TypeError):
        is_the_same = False
    if not is_the_same:
        raise InputError(
            f"{folder}: its {found[0]} is not from an earlier export of the same homes; "
            "give --out another folder"
        )


def _write(
    path: Path, headings: Sequence[str], rows: Iterable[Any], stamp: Callable[[float], str]
) -> int:
    times, count = [n for n, heading in enumerate(headings) if heading in _TIMES], 0

    def with_times() -> Iterator[list[Any]]:
        nonlocal count
        for row in map(list, rows):
            count += 1
            for n in times:
                row[n] = None if row[n] is None else stamp(row[n])
            yield row

    write_csv(path, headings, with_times())
    return count


def _plan_rows(database: Database, home: str | None) -> Iterator[tuple[object, ...]]:
    """For each member and slot, the last plan that was committed for it."""
    plans = database.each_row(
        f"""SELECT member, start_s, minutes, load_kw, homes, negotiation FROM plans
        WHERE {_OF_HOME} ORDER BY member, id""",
        home,
    )
    for member, its_plans in groupby(plans, key=lambda plan: plan[0]):
        by_start_s = {
            start_s + 60 * minutes * slot: (minutes, load_kw, homes, negotiation)
            for _, start_s, minutes, blob, homes, negotiation in its_plans
            for slot, load_kw in enumerate(np.frombuffer(blob, PLAN_DTYPE).tolist())
        }
        yield from ((start_s, member, *by_start_s[start_s]) for start_s in sorted(by_start_s))
