"""Open a utility's state file for a command, and find out what span and clock it has."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from protocol.common.database import Database
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import instant_of
from protocol.messages import Announcement
from utility_node.records.feeder import terms_over_time
from utility_node.store import UtilityStore


class Calendar(NamedTuple):
    """How a pilot counts time and money. The currency is empty if it is not known."""

    timezone: str
    slot_minutes: int
    currency: str


def state_file(path: Path) -> Path:
    """The file that a user means, who may name it or its folder. Raises InputError."""
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a name that is too long
        path /= "utility.db"
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(
            f"{path}: there is no such file, or this user may not see it; give the utility's "
            "state file, which is utility.db in its state_dir"
        )
    return path


@contextmanager
def reading_record(path: Path) -> Iterator[Database]:
    """One unchanging view of the file, even while the utility runs. The file is not written."""
    with closing(UtilityStore(state_file(path), read_only=True)) as store, store.database.reading():
        yield store.database


def calendar_of(database: Database) -> Calendar:
    """The latest that the file knows."""
    if history := terms_over_time(database):
        terms = history[-1][1]
        return Calendar(terms.timezone, terms.slot_minutes, terms.currency)
    for (text,) in database.rows(
        "SELECT announcement FROM negotiations ORDER BY sequence DESC LIMIT 1"
    ):
        horizon = Announcement.model_validate_json(text).horizon
        return Calendar(horizon.timezone, horizon.slot_minutes, "")
    minutes = database.rows("SELECT minutes FROM readings LIMIT 1")
    return Calendar("UTC", minutes[0][0] if minutes else 15, "")


def parse_instant(flag: str, text: str, timezone: str, *, is_end: bool = False) -> datetime:
    """A time on the pilot's clock, unless it has an offset. A day alone is taken whole."""
    try:
        if len(text.strip()) <= len("2026-01-14"):
            day = date.fromisoformat(text.strip()) + timedelta(days=is_end)
            instant = datetime.combine(day, time())
        else:
            instant = datetime.fromisoformat(text.strip())
    except (ValueError, OverflowError):
        instant = datetime.min
    if not 1971 <= instant.year <= 2200:
        raise InputError(
            f"{flag}: {text!r:.40} is no day or time; write 2026-01-14 or 2026-01-14T17:00"
        )
    return instant_of(instant, timezone)


def unknown_home(database: Database, home: str) -> InputError:
    """The error for an id of which the file holds nothing."""
    query = "SELECT member FROM readings UNION SELECT member FROM plans"
    known = [name for (name,) in database.rows(query)]
    remedy = suggestion(home, known) if known else "it holds no home at all"
    return InputError(f"{database.path}: it holds nothing of a home {home!r:.80}; {remedy:.400}")
