"""Dates and times as exports write them, taken apart but not yet placed on any clock."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from gridparley.data.times.dates import DAY_SECONDS, date_fields

LONGEST_DAY_SECONDS = DAY_SECONDS + 3600  # some publishers count the autumn day on to 25:00
_SPREADSHEET_DAYS_TO_1970 = 25569
OFFSET_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7},
    **{"MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9},
}

_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?P<date>\d{{1,4}}(?P<mark>[-./])\d\d?(?P=mark)\d{{1,4}}"
    rf"|\d{{1,4}}\. \d\d?\. \d{{1,4}}|\d{{4}} ?[年년] ?\d\d? ?[月월] ?\d\d?[日일]"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-./ ]{{0,2}}{_NAME}[-/, ]{{0,2}}\d{{1,4}}"
    rf"|{_NAME}[- ]\d\d?(?:st|nd|rd|th)?[-, ]{{1,2}}\d{{4}}|(?:19|20)\d{{6}})"
)
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?| ?Uhr| ?h)?"
    rf"(?: ?\(?(?P<zone>{'|'.join(OFFSET_HOURS)})?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\)?"
    r"(?:\[[\w/]+\]| \([^\d()]+ Time\))?)"
)
_BEFORE_TIME = re.compile(r"^[T_,:. ]*(?:(?:at|um|kl\.?|klo) )?", re.I)
_WHOLE_HOURS = re.compile(r"(?<![^ T])(\d\d?) ?- ?(\d\d?)$")
_RANGE = re.compile(r" (?:-|to|bis|à) | ?[–—~] ?|/(?=\d{4}-)|(?<=:\d\d)-(?=\d+[-./]\d+[-./])")


class Stamp(NamedTuple):
    """The parts of a written date or time. One that is not written is None."""

    day: str | int | None  # a date as written, or days since 1970 where that is certain
    seconds: int | None = None  # since midnight
    offset_seconds: int | None = None


def split_range(text: str) -> tuple[str, str]:
    """The start and the end in '00:00 - 01:00' or '00-01'; the end is empty if there is none."""
    plain = unicodedata.normalize("NFKC", text[:120].replace("&nbsp;", " "))
    hours = _WHOLE_HOURS.search(plain) if "-" in plain[-4:] else None
    if hours and (int(hours[2]) - int(hours[1])) % 24 == 1 and int(hours[1]) < 25:
        plain = f"{plain[: hours.start()]}{hours[1]}:00 - {hours[2]}:00"
    parts = _RANGE.split(" ".join(plain.split()), maxsplit=1)
    return parts[0].strip("'=\""), parts[1] if len(parts) > 1 else ""


def parse_stamp(text: str) -> Stamp | None:
    """A date, a time of day, or both."""
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{9,16}(?:\.\d+)?", text):
        return _numeric_stamp(text)
    if not (match := _DATE.match(text)):
        return _time_of_day(text)
    day, rest = match["date"], _BEFORE_TIME.sub("", text[match.end() :])
    if not date_fields(day):
        return None
    if not rest:
        return Stamp(day)
    time = _time_of_day(rest)
    return time and Stamp(day, time.seconds, time.offset_seconds)


def _numeric_stamp(text: str) -> Stamp | None:
    """Such as 202501151300, a spreadsheet's count of days, or a Unix time in s, ms or µs."""
    if len(text) in (10, 12, 14) and re.fullmatch(r"(199|20[0-9])\d[01]\d[0-3]\d+", text):
        time = _time_of_day(text[8:])
        return time and Stamp(text[:8], time.seconds)
    number = float(text.replace(",", "."))
    if number < 1e5:
        days, seconds = divmod(round(number * DAY_SECONDS), DAY_SECONDS)
        return Stamp(days - _SPREADSHEET_DAYS_TO_1970, seconds) if 30000 < days < 70000 else None
    while number > 1e11:
        number /= 1000
    return Stamp(*divmod(round(number), DAY_SECONDS), 0) if 3e8 < number < 7e9 else None


@lru_cache(maxsize=4096)
def _time_of_day(text: str) -> Stamp | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] in "Pp")
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 59 or seconds > LONGEST_DAY_SECONDS:
        return None
    offset = OFFSET_HOURS[match["zone"]] * 3600 if match["zone"] else None
    if match["sign"]:
        size = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
        offset = size if match["sign"] == "+" else -size
    return Stamp(None, seconds, offset)
