"""When a car or an appliance may run: by the clock, on some weekdays, or by a date."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from itertools import takewhile
from typing import Annotated, Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from home_node.devices.state import Stateful
from home_node.optimisation.model import Model
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon, instant_of
from protocol.profiles import WEEKDAYS, Weekdays, clock_time

MAX_WINDOWS = 48
# Of the hours after the horizon that a job may count on. The rest is a margin.
SHARE_LEFT_FOR_LATER = 0.75
_LONGEST_DAY_HOURS = 25
Span = tuple[datetime, datetime]
Edge = time | datetime
_HAS_DATE = re.compile(r"\s*\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")


def dated_time(value: Any) -> datetime:
    """Read a date with a time of day, on the home's clock unless it has an offset."""
    problem = f"{str(value)[:40]!r} is no date with a time; write it like 2026-01-18T07:00:00"
    if isinstance(value, str) and ":" in value:
        try:
            value = datetime.fromisoformat(re.sub(r"[T ](?=\d:)", "T0", value.strip()))
        except ValueError:
            raise ValueError(problem) from None
    if not isinstance(value, datetime):
        raise ValueError(problem)
    if not 1971 <= value.year <= 2199:
        raise ValueError(f"the year {value.year} is out of range; use one from 1971 to 2199")
    return value


def _edge(value: Any) -> Edge:
    is_dated = isinstance(value, date) or (isinstance(value, str) and _HAS_DATE.match(value))
    return dated_time(value) if is_dated else clock_time(value)


def _edges(value: Any) -> Edge | list[Edge] | None:
    if not isinstance(value, list | tuple):
        return None if value is None else _edge(value)
    if not 1 <= len(value) <= MAX_WINDOWS:
        raise ValueError(f"the list has {len(value)} times; give 1 to {MAX_WINDOWS}")
    return [_edge(each) for each in value]


def _spelled(edges: Any) -> Any:
    if isinstance(edges, list):
        return [edge.isoformat() for edge in edges]
    return edges and edges.isoformat()


_AS_TEXT = PlainSerializer(_spelled, when_used="json")
Edges = Annotated[Any, PlainValidator(_edges), _AS_TEXT]
DatedTime = Annotated[datetime, PlainValidator(dated_time), _AS_TEXT]


class Job(NamedTuple):
    """One need, and the spans of time in which it may be met.

    Attributes:
        spans: Instants from and to, in order and apart.
        energy_kwh: A charging session's own need, in place of the device's.
        runs_on: Whether it goes on after the horizon that it was found for.
    """

    spans: tuple[Span, ...]
    energy_kwh: float | None = None
    runs_on: bool = False

    @property
    def opens(self) -> datetime:
        """When its first span begins."""
        return self.spans[0][0]

    @property
    def closes(self) -> datetime:
        """Its deadline."""
        return self.spans[-1][1]

    def positions(self, horizon: Horizon) -> list[tuple[float, float]]:
        """Where each span begins and ends within a horizon, counted in slots."""
        return [
            (max(horizon.position(begin), 0), min(horizon.position(end), horizon.slots))
            for begin, end in self.spans
        ]

    def shares(self, horizon: Horizon) -> Floats:
        """The share of each slot that lies in its spans."""
        return _shares(self.spans, horizon).copy()

    def hours_later(self, horizon: Horizon) -> list[float]:
        """The hours of each span after the horizon that it may count on."""
        after = (end - max(begin, horizon.end) for begin, end in self.spans if self.runs_on)
        return [SHARE_LEFT_FOR_LATER * max(span / timedelta(hours=1), 0) for span in after]


class Scheduled(Stateful):
    """A device with a job to do inside a window, or inside several that share one need.

    Attributes:
        opens: `from` in a file: a clock time, a date with a time, or a list of either.
        closes: `by` in a file, likewise. The last of a list is the deadline.
        days: The weekdays on which a job is due. They make it repeat.
        repeat: Whether each day of a long horizon has its job, and not only the first.
    """

    opens: Edges = Field(default=None, alias="from")
    closes: Edges = Field(default=None, alias="by")
    days: Weekdays | None = None
    repeat: bool | None = None

    @model_validator(mode="after")
    def _windows_agree(self) -> Self:
        opens, closes = _listed(self.opens), _listed(self.closes)
        if len(opens) != len(closes):
            raise ValueError("from and by must list the same number of times; pair them up")
        if len({isinstance(edge, datetime) for edge in closes}) > 1:
            raise ValueError("by has times with and without a date; give all a date, or none")
        if self.days and self.repeat is False:
            raise ValueError("days make it repeat; remove repeat = false, or give `by` a date")
        if self.repeats and (self.closes is None or self.is_dated):
            key = "days" if self.days else "repeat"
            raise ValueError(f"{key} needs a `by` that is a clock time, and no dates; change one")
        return self

    @property
    def is_dated(self) -> bool:
        """Whether its window has a date, and so comes only once."""
        return any(isinstance(at, datetime) for at in _listed(self.opens) + _listed(self.closes))

    @property
    def repeats(self) -> bool:
        """Whether each day of a long horizon has a job."""
        return bool(self.days) if self.repeat is None else self.repeat

    def jobs(self, timezone: str, after: datetime) -> Iterator[Job]:
        """Its jobs from the first that closes `after` an instant: without end, unless dated."""
        if self.closes is None:
            return
        if self.is_dated:
            if (job := self._dated_job(timezone, after, after)).closes > after:
                yield job
            return
        zone = ZoneInfo(timezone)
        while True:
            job = self._daily_job(timezone, after)
            after = job.closes
            # A deadline at midnight belongs to the day that it ends.
            day = (job.closes - timedelta(seconds=1)).astimezone(zone).weekday()
            if self.days is None or WEEKDAYS[day] in self.days:
                yield job

    def jobs_in(self, horizon: Horizon) -> list[Job]:
        """The jobs that a plan over this horizon has to do with."""
        opens, closes = self.opens, self.closes
        is_plain = isinstance(opens, time | None) and isinstance(closes, time | None)
        if is_plain and not self.repeats:
            assert isinstance(opens, time | None) and isinstance(closes, time | None)
            return [_plain_job(horizon, opens, closes)]
        if closes is None:
            return [self._dated_job(horizon.timezone, horizon.start, horizon.end)]
        jobs = touching(self.jobs(horizon.timezone, horizon.start), horizon)
        if self.repeats or self.is_dated:
            return jobs
        return [job._replace(runs_on=False) for job in jobs[:1]]

    def within(self, spans: Iterable[Span]) -> Self:
        """The same device with one job, in these spans of time."""
        opens, closes = (list(edges) for edges in zip(*spans, strict=True))
        once = {"opens": opens, "closes": closes, "days": None, "repeat": None}
        return self.model_copy(update=once)

    def anchored(self, horizon: Horizon) -> Self:
        """The same device for later horizons: a dated window keeps the day on which it opens."""
        if not self.is_dated or self.closes is None:
            return self
        return self.within(self._dated_job(horizon.timezone, horizon.start, horizon.end).spans)

    def _note_jobs(self, model: Model) -> None:
        """Tell the owner of whatever the plan leaves out."""
        horizon, zone = model.horizon, ZoneInfo(model.horizon.timezone)
        jobs = self.jobs_in(horizon)
        if jobs and jobs[-1].runs_on:
            model.note(
                f"the window that closes on {jobs[-1].closes.astimezone(zone):%a %H:%M} outlasts "
                "the horizon, so only what will not fit later is planned"
            )
        if self.days and not jobs:
            start = horizon.start.astimezone(zone)
            model.note(f"none of its days is in the hours from {start:%a %H:%M}, so nothing is due")
        if self.is_dated and not jobs:
            model.note("its dated window lies outside the horizon, so nothing is planned for it")
        if jobs and self.repeat is None and self._leaves_one_out(horizon, jobs[0]):
            model.note("only its first window is planned; add repeat = true to plan each day's")

    def _leaves_one_out(self, horizon: Horizon, first: Job) -> bool:
        """Whether a second window opens in a horizon that is longer than any day."""
        if (
            self.repeats
            or self.is_dated
            or horizon.slots * horizon.slot_hours <= _LONGEST_DAY_HOURS
        ):
            return False
        second = next(self.jobs(horizon.timezone, first.closes), None)
        return second is not None and second.opens < horizon.end and first.energy_kwh is None

    def _daily_job(self, timezone: str, after: datetime) -> Job:
        """The job with the first deadline after an instant, and the windows that lead up to it."""
        pairs = [
            (opens, closes)
            for opens, closes in zip(_listed(self.opens), _listed(self.closes), strict=True)
            if isinstance(closes, time) and not isinstance(opens, datetime)
        ]
        deadline = _window(timezone, after, *pairs[-1])[1]
        day_before = _window(timezone, after, None, pairs[-1][1])[0]
        spans = [_window(timezone, day_before, *pair) for pair in pairs[:-1]]
        return Job(merged([*spans, _window(timezone, after, *pairs[-1])], deadline))

    def _dated_job(self, timezone: str, start: datetime, end: datetime) -> Job:
        """A clock time in it is the first such after the edge before it, or else after `start`."""
        spans, before = [], start
        for opens, closes in zip(_listed(self.opens), _listed(self.closes), strict=True):
            begins = _instant(opens, timezone, before - timedelta(microseconds=1), before)
            ends = _instant(closes, timezone, begins, max(end, begins))
            if begins >= ends and isinstance(opens, datetime) and closes is not None:
                raise InputError(f"from ({opens}) is not before by ({closes}); correct one")
            spans.append((begins if begins <= ends else min(before, ends), ends))
            before = ends
        return Job(merged(spans, max(ends for _, ends in spans)))


@lru_cache(maxsize=1024)  # many homes of a fleet have the same window
def _plain_job(horizon: Horizon, opens: time | None, closes: time | None) -> Job:
    return Job((horizon.window(opens, closes),))


@lru_cache(maxsize=256)
def _shares(spans: tuple[Span, ...], horizon: Horizon) -> Floats:
    edges, positions = np.arange(horizon.slots + 1.0), Job(spans).positions(horizon)
    shares: Floats = np.sum([np.diff(np.clip(edges, *at)) for at in positions], 0)
    return shares


def touching(jobs: Iterable[Job], horizon: Horizon) -> list[Job]:
    """Of jobs in order that close after a horizon's start, those that open before its end."""
    early = takewhile(lambda job: job.opens < horizon.end, jobs)
    return [job._replace(runs_on=job.closes > horizon.end) for job in early]


def merged(spans: list[Span], deadline: datetime) -> tuple[Span, ...]:
    """Spans in order, with those that overlap joined, and none after the deadline."""
    joined: list[Span] = []
    for begin, end in sorted((min(begin, deadline), min(end, deadline)) for begin, end in spans):
        if joined and begin <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((begin, end))
    return tuple(joined)


def _listed(edges: Edge | list[Edge] | None) -> list[Edge | None]:
    return list(edges) if isinstance(edges, list) else [edges]


def _window(timezone: str, after: datetime, opens: time | None, closes: time) -> Span:
    """The daily window that closes first after an instant. With no `opens` it is a whole day."""
    moment = Horizon(start=after.astimezone(UTC), slot_minutes=1, slots=1, timezone=timezone)
    return moment.window(closes if opens is None else opens, closes)


def _instant(edge: Edge | None, timezone: str, after: datetime, default: datetime) -> datetime:
    if isinstance(edge, datetime):
        return instant_of(edge, timezone)
    return default if edge is None else _window(timezone, after, None, edge)[1]
