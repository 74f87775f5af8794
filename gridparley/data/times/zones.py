"""Which clock a file's times are on, and the instants that its clock times stand for."""

import re
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gridparley.data import words
from gridparley.data.times.dates import DAY_SECONDS
from protocol.common.arrays import Ints

NEM_TIME = "Australia/Brisbane"  # UTC+10 all year
_NAMED_CLOCKS = {
    r"cet|cest|mez|mesz": "Europe/Berlin",
    r"eet|eest": "Europe/Athens",
    r"bst|wet|uk time": "Europe/London",
    r"ept|edt": "America/New_York",
    r"cpt|cdt": "America/Chicago",
    r"ppt|pdt": "America/Los_Angeles",
    r"est": "Etc/GMT+5",
    r"aest": NEM_TIME,
    r"utc|gmt": "UTC",
}
_ZONES_WITH_SUMMER_TIME = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver "
    "America/Los_Angeles America/Halifax Australia/Sydney Australia/Adelaide Pacific/Auckland"
)
_zone_names = cache(available_timezones)


def zone_named_in(text: str) -> str | None:
    """The zone that a text such as 'Time (CET)' or 'UTC+1' names."""
    full_name = re.search(r"\b[A-Z][a-z]+(?:/[A-Z]\w+)+", text)
    if full_name and full_name[0] in _zone_names():
        return full_name[0]
    folded = words.fold(text)
    named = (zone for names, zone in _NAMED_CLOCKS.items() if re.search(rf"\b({names})\b", folded))
    zone = next(named, None)
    shift = re.search(r"(?:UTC|GMT) ?([-+]\d\d?)(:?\d\d)?", text, re.I)
    if zone != "UTC" or not shift:
        return zone
    return None if (shift[2] or "00")[-2:] != "00" else _fixed_zone(int(shift[1]) * 3600)


def is_fixed(timezone: str) -> bool:
    """Whether a zone's clock is the same in summer and in winter."""
    zone = ZoneInfo(timezone)
    return zone.utcoffset(datetime(2025, 1, 1)) == zone.utcoffset(datetime(2025, 7, 1))


def _fixed_zone(offset_seconds: int) -> str | None:
    hours, rest = divmod(offset_seconds, 3600)
    if rest or not -12 <= hours <= 14:
        return None
    return f"Etc/GMT{-hours:+d}" if hours else "UTC"  # these names have the opposite sign


def zone_with_offsets(clock_seconds: Ints, offset_seconds: Ints) -> str:
    """A zone whose clock agrees with the file's offsets, or else UTC."""
    if np.ptp(offset_seconds) == 0:
        return _fixed_zone(int(offset_seconds[0])) or "UTC"
    for zone in _ZONES_WITH_SUMMER_TIME.split():
        first, second = utc_offsets(clock_seconds, zone)
        if ((offset_seconds == first) | (offset_seconds == second)).all():
            return zone
    return "UTC"


def utc_offsets(clock_seconds: Ints, timezone: str) -> tuple[Ints, Ints]:
    """Each clock time's offset before and after any change of the clocks that affects it.

    The first is larger where the time occurs twice, and smaller where it is skipped.
    """
    zone = ZoneInfo(timezone)

    def offsets(seconds: Ints, fold: int) -> Ints:
        times = (datetime(1970, 1, 1) + timedelta(seconds=each) for each in seconds.tolist())
        found = (zone.utcoffset(time.replace(fold=fold)) or timedelta() for time in times)
        return np.array([offset.total_seconds() for offset in found], dtype=np.int64)

    days, day = np.unique(clock_seconds // DAY_SECONDS, return_inverse=True)
    first = offsets(days * DAY_SECONDS - 7200, 0)[day]
    changing = first != offsets((days + 1) * DAY_SECONDS + 7200, 1)[day]
    second = first.copy()
    first[changing] = offsets(clock_seconds[changing], 0)
    second[changing] = offsets(clock_seconds[changing], 1)
    return first, second
