"""The instants and durations of the formats that follow ISO 8601."""

import re
from datetime import datetime

from gridparley.data import words
from gridparley.data.limits import FIRST_YEAR, LAST_YEAR

_DURATION = re.compile(
    r"P(?:0+Y)?(?:0+M)?(?:(\d{1,3})W)?(?:(\d{1,4})D)?"
    r"(?:T(?:(\d{1,5})H)?(?:(\d{1,6})M)?(?:(\d{1,8})(?:\.0+)?S)?)?"
)


def instant_seconds(text: object) -> int:
    """Seconds since 1970. Raises ValueError."""
    try:
        instant = datetime.fromisoformat(str(text).strip())
    except ValueError:
        instant = datetime.min
    if instant.tzinfo is None or not FIRST_YEAR <= instant.year <= LAST_YEAR:
        raise ValueError(f"{words.quote(str(text))} is no time such as 2025-01-15T12:00:00Z")
    return int(instant.timestamp())


def duration_seconds(text: object) -> int:
    """Raises ValueError, also for a duration of no time or of months."""
    match = _DURATION.fullmatch(str(text).strip())
    parts = zip(match.groups("0"), (604800, 86400, 3600, 60, 1), strict=True) if match else ()
    if not (seconds := sum(int(count) * size for count, size in parts)):
        raise ValueError(f"{words.quote(str(text))} is no duration such as PT15M")
    return seconds
