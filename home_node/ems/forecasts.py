"""Forecasts of a device's settings, such as sunshine and the outdoor temperature.

A forecast arrives as a message or as a file, in one of these shapes:
- `{"start": TIME, "slot_minutes": 15, "values": [...]}`
- `{TIME: value, ...}`, as Forecast.Solar gives it
- `[{"datetime": TIME, "temperature": value}, ...]`, as Home Assistant and Solcast give it
- `[[TIME, value], ...]`, or a table of text with a time and a value on each line
"""

import csv
import math
import re
from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Literal, Self, TypeVar

import numpy as np
from pydantic import model_validator

from home_node.drivers.payloads import JsonPath, Topic, parse, value_at
from home_node.ems.timeline import DAY_S, Step, Timeline
from protocol.common.errors import InputError
from protocol.horizon import Horizon, instant_of
from protocol.settings import MAX_MAGNITUDE, Settings, per_slot

MAX_FORECAST_BYTES = 1_000_000
_TIME_KEYS = ("start", "datetime", "period_start", "time", "timestamp", "period_end")
_VALUE_KEYS = ("value", "pv_estimate", "temperature")
_LONGEST_STEP_S = DAY_S
_STARTS_WITH_TIME = re.compile(r"""\s*"?(\d{1,4}[-./ ]\w{1,9}[-./ ]\d|\d{10})""")
_NUMBER = re.compile(r"[-+.,]?\d")
_DOTTED_DATE = re.compile(r"^(\d\d)\.(\d\d)\.(\d{4})")  # always day first, unlike one with slashes
AnySettings = TypeVar("AnySettings", bound=Settings)


class ForecastSource(Settings):
    """Where a forecast comes from. `path` leads to it in JSON, and `column` names its values."""

    topic: Topic | None = None
    file: Path | None = None
    path: JsonPath = ()
    column: str | None = None
    unit: Literal["W", "kW", "C", "F"] | None = None  # by default, that of the setting

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.topic is None) == (self.file is None):
            raise ValueError("give a topic or a file, and not both")
        return self

    def read(self, payload: bytes, timezone: str) -> list[Step]:
        """The steps in a message or a file. Times without an offset are in `timezone`.

        Raises InputError, which says what is wrong.
        """
        if len(payload) > MAX_FORECAST_BYTES:
            raise InputError(f"it is over {MAX_FORECAST_BYTES:,} bytes; keep only the coming days")
        try:
            steps = self._steps(_parsed(payload), timezone)
        except (ValueError, TypeError, OverflowError, RecursionError, csv.Error) as error:
            raise InputError(f"it cannot be read ({str(error)[:100]})") from None
        if not all(abs(step.value) <= MAX_MAGNITUDE for step in steps):
            raise InputError("a value is not a finite number")
        return [step._replace(value=self._converted(step.value)) for step in steps]

    def _steps(self, data: object, timezone: str) -> list[Step]:
        data = value_at(data, self.path)
        if isinstance(data, dict) and "values" in data:
            start_s = _seconds(data.get("start"), timezone)
            return _even_steps(start_s, 60 * _number(data.get("slot_minutes")), data["values"])
        is_by_end = False
        if isinstance(data, dict):
            pairs = list(data.items())
        elif isinstance(data, list) and all(isinstance(row, list) for row in data):
            pairs = [(at, value) for at, value in data]
        elif isinstance(data, list) and all(isinstance(row, dict) for row in data):
            time_key, value_key = self._keys(list(data[0]))
            pairs = [(row.get(time_key), row.get(value_key)) for row in data]
            is_by_end = time_key == "period_end"
        else:
            raise ValueError("it holds no times and values; check path")
        points = {
            _seconds(at, timezone): _number(value) for at, value in pairs if value not in ("", None)
        }
        return _steps_between(sorted(points.items()), is_by_end=is_by_end)

    def _keys(self, keys: list[str]) -> tuple[str, str]:
        time_key = next((key for key in _TIME_KEYS if key in keys), keys[0] if keys else "")
        others = [key for key in keys if key != time_key]
        wanted = [self.column] if self.column else [*_VALUE_KEYS, *others[: len(others) == 1]]
        for key in wanted:
            if key in others:
                return time_key, key
        if not others:
            raise ValueError("it holds no times and values")
        raise ValueError(f"set column to one of: {', '.join(map(str, others))}")

    def _converted(self, value: float) -> float:
        return {"W": value / 1000, "F": (value - 32) / 1.8}.get(self.unit or "", value)


def _parsed(payload: bytes) -> object:
    """JSON as it stands, or a table of text as a list of rows by column name."""
    is_wide = payload.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = payload.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").strip()
    if text.startswith(("{", "[")):
        return parse(text.encode())
    lines = [line for line in text.splitlines() if line.strip()]
    if not lines:
        raise ValueError("it is empty")
    # Titles, units and totals are passed over: a line of data begins with a time.
    data = [line for line in lines if _STARTS_WITH_TIME.match(line)]
    if not data:
        raise ValueError("no line begins with a time; write one like 2026-01-15T12:00+01:00")
    separator = next((mark for mark in "\t;|" if mark in data[0]), ",")
    heads, rows = (
        [[cell.strip() for cell in row] for row in csv.reader(each, delimiter=separator)]
        for each in (lines[: lines.index(data[0])], data)
    )
    if len(widths := {len(row) for row in rows}) > 1:
        raise ValueError("its lines have different numbers of columns")
    width = widths.pop()
    names = next((row for row in reversed(heads) if len(row) == width and all(row[:2])), [])
    names = [name or str(number + 1) for number, name in enumerate(names or [""] * width)]
    used = [n for n in range(width) if any(_NUMBER.match(row[n]) for row in rows)]
    return [{names[n]: row[n] for n in used} for row in rows]


def _number(value: object) -> float:
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        raise ValueError(f"{value!r} is no number") from None


def _seconds(value: object, timezone: str) -> float:
    """From ISO 8601, or from seconds or milliseconds since 1970."""
    if isinstance(value, float) or str(value).isdigit():
        number = _number(value)
        at_s = number / 1000 if number > 1e11 else number
    else:
        try:
            text = _DOTTED_DATE.sub(r"\3-\2-\1", str(value)).replace("/", "-")
            at_s = instant_of(datetime.fromisoformat(text), timezone).timestamp()
        except ValueError:
            at_s = math.nan
    if not 1e9 <= at_s <= 7e9:
        raise ValueError(f"{value!r} is no time; write it like 2026-01-15T12:00+01:00")
    return at_s


def _even_steps(start_s: float, step_s: float, values: Iterable[object]) -> list[Step]:
    if not 60 <= step_s <= _LONGEST_STEP_S:
        raise ValueError("slot_minutes must be from 1 to 1440")
    steps = [
        Step(start_s + number * step_s, start_s + (number + 1) * step_s, _number(value))
        for number, value in enumerate(values)
    ]
    if not steps:
        raise ValueError("it has no values")
    return steps


def _steps_between(points: list[tuple[float, float]], *, is_by_end: bool) -> list[Step]:
    """Each value holds until the next time, or since the one before if the times are ends."""
    if len(points) < 2:
        raise ValueError("it needs two times or more")
    times_s, values = zip(*points, strict=True)
    usual_s = float(np.median(np.diff(times_s)))
    edges = [times_s[0] - usual_s, *times_s] if is_by_end else [*times_s, times_s[-1] + usual_s]
    return [Step(*span, value) for span, value in zip(pairwise(edges), values, strict=True)]


def forecast_keys(settings: type[Settings]) -> list[str]:
    """The keys of a table that may vary in time."""
    return [
        key
        for key, field in settings.model_fields.items()
        if "profile" in f"{field.annotation}{field.metadata}"
    ]


class Forecasts:
    """The latest forecast of each setting of one device, or of the home."""

    def __init__(self) -> None:
        self.timelines: dict[str, Timeline] = {}

    def lay(self, key: str, start_s: float, step_s: float, values: Iterable[float]) -> None:
        """Forecast the setting `key`, with a value for each `step_s` seconds from `start_s`."""
        self.lay_steps(key, _even_steps(start_s, step_s, values))

    def lay_steps(self, key: str, steps: list[Step]) -> None:
        """Forecast the setting `key` over these steps."""
        timeline = self.timelines.setdefault(key, Timeline())
        timeline.keep(steps[0].start_s - 2 * DAY_S)
        timeline.lay_steps(steps)

    def applied(self, settings: AnySettings, horizon: Horizon) -> AnySettings:
        """The settings with a value for each slot wherever there is a forecast.

        Where a forecast has run out, its last day repeats. Where it has no value at all, the
        setting's own stands.
        """
        update = {}
        for key, timeline in self.timelines.items():
            values, own = timeline.recalled(horizon), getattr(settings, key)
            if not (is_missing := np.isnan(values)).all():
                other = np.nanmean(values) if own is None else per_slot(own, horizon, key)
                update[key] = np.where(is_missing, other, values)
        return settings.model_copy(update=update) if update else settings
