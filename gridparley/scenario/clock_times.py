"""A date and time as people write one."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any

from pydantic import BeforeValidator

_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})(?:[T ,]+(.+))?")


def clock_time(value: Any) -> datetime:
    """Read a TOML date, or text such as 2025-01-15T12:00 or 15.1.2025 12:00."""
    if isinstance(value, str):
        value = _parsed(value.strip())
    if not isinstance(value, date):
        raise ValueError(f"{value!r} is no date and time; write it like 2025-01-15T12:00:00")
    if not 1971 <= value.year <= 2199:
        raise ValueError(f"the year {value.year} is out of range; use one from 1971 to 2199")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _parsed(text: str) -> datetime | str:
    match = _DATE.fullmatch(text)
    if match is None:
        return text
    year, month, day = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) <= 2:
        year, day = day, year
        if match[2] != "." and month != day and max(month, day) <= 12:
            raise ValueError(
                f"{text!r} could have the day or the month first; write the year first"
            )
        month, day = (day, month) if month > 12 else (month, day)
    try:
        clock = re.sub(r"^(?=\d:)", "0", match[5] or "00:00")
        return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{clock}")
    except ValueError:
        return text


DateAndTime = Annotated[datetime, BeforeValidator(clock_time)]
