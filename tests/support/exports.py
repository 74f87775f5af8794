"""Made-up values, written in the layouts of many publishers' exports.

In a row's template, `s` and `e` are an interval's start and end on the local clock, `S` and `E`
the same in UTC, `n` its number within the day, `v` its value and `c` that with a decimal comma.
"""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo


@dataclass
class Interval:
    s: datetime
    e: datetime
    n: int
    v: float

    def fill(self, template):
        start, end = self.s.astimezone(UTC), self.e.astimezone(UTC)
        wall_end = self.s.replace(tzinfo=None) + (end - start)
        return template.format(
            **vars(self),
            S=start,
            E=end,
            c=str(self.v).replace(".", ","),
            iso=self.s.isoformat(),
            iso_end=self.e.isoformat(),
            epoch=int(start.timestamp()),
            wall_end=wall_end,
            end_24=f"{wall_end:%H:%M}".replace("00:00", "24:00"),
            hour_ending=self.s.hour + 1,
            repeated="NY"[self.s.fold],
        )


def intervals(first_day, days, minutes, timezone):
    zone, step, draw = ZoneInfo(timezone), timedelta(minutes=minutes), random.Random(1)
    found = []
    for day in (first_day + timedelta(days=number) for number in range(days)):
        start, number = datetime.combine(day, time(), zone).astimezone(UTC), 1
        while start.astimezone(zone).date() == day:
            value = draw.randrange(1, 400) / 100
            found.append(
                Interval(start.astimezone(zone), (start + step).astimezone(zone), number, value)
            )
            start, number = start + step, number + 1
    return found


def rows(head, template, foot="", order=1):
    return lambda each: "\n".join([head, *(i.fill(template) for i in each[::order]), foot])


def records(frame, template, order=1):
    """JSON: the frame's @ stands for the records, and a template's <> for braces."""

    def write(each):
        filled = ", ".join(interval.fill(template) for interval in each[::order])
        return frame.replace("@", filled).replace("<", "{").replace(">", "}")

    return write


def by_day(each):
    return [list(day) for _, day in groupby(each, key=lambda interval: interval.s.date())]


def day_rows(head, opening, separator=","):
    def write(each):
        lines = [
            separator.join([day[0].fill(opening), *(str(interval.v) for interval in day)])
            for day in by_day(each)
        ]
        return "\n".join([head, *lines])

    return write


def epex(each):
    hours = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {n}" for n in range(4, 25))]
    lines = ["# Prices - EPEX Spot Market Auction - austria - Currency: EUR"]
    lines.append(",".join(["Delivery day", *hours, "Minimum", "Maximum", "Baseload"]))
    for day in by_day(each)[::-1]:
        cells = [str(interval.v) for interval in day]
        cells[2 + (len(day) == 24) : 2 + (len(day) == 24)] = [""] * (25 - len(day))
        lines.append(",".join([f"{day[0].s:%d/%m/%Y}", *cells, "0.01", "3.99", "2.0"]))
    return "\n".join(lines)


def energy_charts(each):
    starts = [int(interval.s.timestamp()) for interval in each]
    return json.dumps({"unix_seconds": starts, "price": [i.v for i in each], "unit": "EUR / MWh"})


def entsoe_xml(each):
    periods = "".join(
        "<TimeSeries><currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType><Period>"
        + day[0].fill("<timeInterval><start>{S:%Y-%m-%dT%H:%MZ}</start>")
        + day[-1].fill("<end>{E:%Y-%m-%dT%H:%MZ}</end></timeInterval>")
        + "<resolution>PT15M</resolution>"
        + "".join(
            now.fill("<Point><position>{n}</position><price.amount>{v}</price.amount></Point>")
            for before, now in zip([None, *day], day, strict=False)
            if not before or before.v != now.v
        )
        + "</Period></TimeSeries>"
        for day in by_day(each)
    )
    return f'<Publication_MarketDocument xmlns="urn:x">{periods}</Publication_MarketDocument>'


@dataclass
class Export:
    write: Callable[[list[Interval]], str]
    unit: str
    minutes: int = 60
    timezone: str = "Europe/Berlin"
    options: dict = field(default_factory=dict)  # what the file cannot tell
    encoding: str = "utf-8"
    clock_changes: bool = True  # whether the layout can show them
