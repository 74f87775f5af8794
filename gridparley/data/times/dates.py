"""Written dates as days since 1970, in the one order that suits all of a file's dates."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

from gridparley.data import words
from gridparley.data.limits import FIRST_YEAR, LAST_YEAR
from gridparley.data.options import ask

DAY_SECONDS = 86400
_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei maj mag|jun juin giu|jul juil lug|"
    "aug aou ago|sep set|oct okt ott out|nov|dec dez dic des"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}


@lru_cache(maxsize=4096)
def date_fields(text: str) -> tuple[tuple[int, ...], tuple[str, ...]] | None:
    """A date's three numbers as they stand, and the orders they could be in."""
    if text.isdecimal():
        return (int(text[:4]), int(text[4:6]), int(text[6:])), ("ymd",)
    fields = re.findall(r"\d+", text)
    if len(fields) == 2:
        name = words.fold(max(re.findall(r"[^\W\d_]+", text), key=len))
        if not (month := _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])):
            return None
        return (int(fields[0]), month, int(fields[1])), ("ymd" if len(fields[0]) > 2 else "dmy",)
    numbers = tuple(map(int, fields))
    if len(fields[0]) == len(fields[2]) == 1:  # an OBIS code such as 1.8.0
        return None
    if len(fields[0]) > 2:
        return numbers, ("ymd",)
    return numbers, ("dmy", "mdy") if len(fields[2]) > 2 else ("dmy", "mdy", "ymd")


def _day_number(text: str, order: str) -> int | None:
    fields = date_fields(text)
    assert fields is not None
    numbers, orders = fields
    parts = dict(zip(order if order in orders else orders[0], numbers, strict=True))
    year = parts["y"] if parts["y"] > 99 else parts["y"] + (1900 if parts["y"] >= 70 else 2000)
    try:
        day = date(year, parts["m"], parts["d"])
    except ValueError:
        return None
    return day.toordinal() - _EPOCH if FIRST_YEAR <= year <= LAST_YEAR else None


def day_numbers(
    dates: Sequence[str],
    given_order: str | None,
    usual_order: str | None,
    notes: list[str],
    is_american: bool = False,
) -> dict[str, int | None]:
    """Days since 1970 for each written date; None for one that no calendar has.

    `is_american` only decides which order is proposed, if the user has to be asked.
    """
    orders = [given_order] if given_order else ["dmy", "mdy", "ymd"]
    readings = {order: [_day_number(text, order) for text in dates] for order in orders}
    fewest = min(days.count(None) for days in readings.values())
    possible: dict[str, list[int | None]] = {}
    for order, days in readings.items():
        if days.count(None) == fewest and days not in possible.values():
            possible[order] = days
    order = next(iter(possible))
    if len(possible) > 1 and not fewest:
        order, reason = _likely_order(dates, possible, usual_order, is_american)
        first = {"dmy": "day", "mdy": "month", "ymd": "year"}[order]
        notes.append(f"Dates are read with the {first} first, {reason} (option date_order).")
    return dict(zip(dates, possible[order], strict=True))


def _likely_order(
    dates: Sequence[str],
    possible: dict[str, list[int | None]],
    usual_order: str | None,
    is_american: bool,
) -> tuple[str, str]:
    def unbroken(days: list[int | None]) -> bool:
        known = {day for day in days if day is not None}
        return max(known) - min(known) < 2 * len(known)

    if len(orders := [order for order, days in possible.items() if unbroken(days)]) == 1:
        return orders[0], "since only then do the days follow one another"
    if usual_order in possible:
        return usual_order, "as this publisher writes them"
    if "dmy" in possible and "." in dates[0]:
        return "dmy", "as is the rule for dates with dots"
    raise ask(
        f"the date {words.quote(dates[0])} could be in the order {' or '.join(possible)}",
        "date_order",
        "mdy" if is_american and "mdy" in possible else next(iter(possible)),
        "The letters stand for day, month and year, so check that this is the file's order",
    )
