"""What OpenADR 3 events say holds when: their intervals, durations and priorities, resolved.

Malformed events raise ValueError. Instants are seconds since 1970.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridparley.data import words
from gridparley.data.limits import LAST_YEAR, MAX_INTERVALS, MAX_VALUE
from gridparley.data.times.iso8601 import duration_seconds, instant_seconds
from gridparley.data.units import Unit, find_unit, given_unit, settle_unit
from protocol.common.arrays import Floats, Ints

Json = dict[str, Any]
FOR_EVER_S = int(datetime(LAST_YEAR + 1, 1, 1, tzinfo=UTC).timestamp())
_NO_TIME = "0001-01-01"  # as a start: now, or straight after the last interval
_ZERO = re.compile(r"P(?=.*0)[0YMWDTHS.]+")
_CALENDAR = re.compile(r"P(?:(\d{1,9})Y)?(?:(\d{1,9})M)?(.*)")


class Steps(NamedTuple):
    """A value for each of some spans, which are in order and do not overlap."""

    start_s: Ints
    end_s: Ints
    values: Floats

    def where(self, keep: Any) -> "Steps":
        """The spans that a mask, a slice or a list of places selects."""
        return Steps(self.start_s[keep], self.end_s[keep], self.values[keep])


@dataclass(frozen=True)
class TimedEvent:
    """One event's values of one payload type."""

    event: Json
    payload_type: str
    steps: Steps
    is_endless: bool  # if so, the steps stop at the end of the span that was asked for

    @property
    def rank(self) -> float:
        """The event's priority. A lower number wins, and an event with none comes last."""
        priority = self.event.get("priority")
        return math.inf if priority is None else float(priority)

    def descriptor(self) -> Json:
        """The payload descriptor of this type, or an empty one."""
        descriptors = _objects(self.event, "payloadDescriptors")
        return next((d for d in descriptors if d.get("payloadType") == self.payload_type), {})

    def price_unit(self, given: str | None) -> Unit:
        """The unit of its prices. Raises InputError if neither it nor the user gives one."""
        stated = None
        if descriptor := self.descriptor():
            units = descriptor.get("units") or "KWH"
            stated = find_unit(f"{descriptor.get('currency')}/{units}") or find_unit(f"$/{units}")
        return settle_unit("prices", stated, given_unit(given), None, [])


def timed(
    event: Json, payload_types: Collection[str], since_s: int, until_s: int
) -> list[TimedEvent]:
    """An event's values of each of these types. One that is cancelled, or has none, gives none.

    Intervals that repeat are written out only between the two instants, and nothing lasts
    beyond the second unless the event itself gives its end.
    """
    intervals = _objects(event, "intervals")
    types = [payload.get("type") for each in intervals for payload in _objects(each, "payloads")]
    _check_types(types, payload_types)
    wanted = [each for each in payload_types if each in types]
    if not wanted or _is_cancelled(event):
        return []
    if type(event.get("priority")) not in (int, float, type(None)):
        raise ValueError("priority must be a number")
    spans = _spans(event, intervals)
    if not spans:
        return []
    first_s, last_s = min(span[1] for span in spans), max(span[2] for span in spans)
    end_s = _after(first_s, event["duration"]) if event.get("duration") else last_s
    is_endless = end_s >= FOR_EVER_S
    if is_endless:
        end_s = max(until_s, first_s)
    found = []
    for payload_type in wanted:
        steps = _steps(spans, payload_type)
        if end_s > last_s:
            steps = _repeated(steps, last_s - first_s, max(since_s - first_s, 0), end_s - first_s)
        steps = steps._replace(end_s=np.minimum(steps.end_s, end_s))
        steps = steps.where(steps.start_s < end_s)
        found.append(TimedEvent(event, payload_type, steps, is_endless))
    return [each for each in found if len(each.steps.values)]


def prevailing(layers: Sequence[Steps]) -> list[Steps]:
    """What is left of each layer when every later one is laid over it."""
    if not layers:
        return []
    edges = np.unique(np.concatenate([edge for each in layers for edge in each[:2]]))
    owner, values = np.full(len(edges) - 1, -1), np.zeros(len(edges) - 1)
    for number, steps in enumerate(layers):
        if len(steps.values):
            first, stop = np.searchsorted(edges, (steps.start_s[0], steps.end_s[-1]))
            within = np.searchsorted(steps.start_s, edges[first:stop], side="right") - 1
            covered = edges[first:stop] < steps.end_s[within]
            owner[first:stop][covered] = number
            values[first:stop][covered] = steps.values[within[covered]]
    order = np.argsort(owner, kind="stable")
    bounds = np.searchsorted(owner[order], np.arange(len(layers) + 1))
    whole = Steps(edges[:-1], edges[1:], values)
    return [whole.where(order[first:stop]) for first, stop in pairwise(bounds)]


def overlaid(layers: Sequence[Steps]) -> Steps:
    """The layers as one, with a later layer winning where they overlap."""
    empty = Steps(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    steps = Steps(*map(np.concatenate, zip(empty, *prevailing(layers), strict=True)))
    return steps.where(np.argsort(steps.start_s))


def by_precedence(events: Sequence[TimedEvent]) -> list[TimedEvent]:
    """The weakest first: by priority, then by when they were last changed, then as listed."""

    def changed_s(each: TimedEvent) -> int:
        try:
            return instant_seconds(each.event.get("modificationDateTime"))
        except ValueError:
            return 0

    return sorted(events, key=lambda each: (-each.rank, changed_s(each)))


def _check_types(types: list[Any], wanted: Collection[str]) -> None:
    """A misspelt type would be passed over as a private one, and its value lost in silence."""
    if not all(isinstance(each, str) and each for each in types):
        raise ValueError("a payload has no type")
    meant = {words.squeeze(each): each for each in wanted}
    for each in set(types) - set(wanted):
        if right := meant.get(words.squeeze(each)):
            raise ValueError(f"the payload type {words.quote(each)} must be written {right}")


def _objects(parent: Json, key: str) -> list[Json]:
    items = parent.get(key) or []
    if not isinstance(items, list | tuple) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f"{key} must be a list of objects")
    return list(items)


def _period(parent: Json) -> Json:
    period = parent.get("intervalPeriod") or {}
    if not isinstance(period, dict):
        raise ValueError("intervalPeriod must be an object with a start and a duration")
    return {key: value for key, value in period.items() if value is not None}


def _is_cancelled(event: Json) -> bool:
    return _is_void(_period(event)) or bool(_ZERO.fullmatch(str(event.get("duration"))))


def _is_void(period: Json) -> bool:
    has_no_start = str(period.get("start")).startswith(_NO_TIME)
    return has_no_start and bool(_ZERO.fullmatch(str(period.get("duration"))))


def _after(start_s: int, duration: object, *, may_be_a_month: bool = True) -> int:
    """The end of a duration, whose years and months are those of the calendar."""
    parts = _CALENDAR.fullmatch(str(duration).strip())
    months = 12 * int(parts[1] or 0) + int(parts[2] or 0) if parts else 0
    if not parts or not months or (parts[0] == "P1M" and not may_be_a_month):
        return start_s + duration_seconds(duration)
    start = datetime.fromtimestamp(start_s, UTC)
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    if year > LAST_YEAR:
        return FOR_EVER_S
    end_s = int(start.replace(year=year, month=month + 1, day=1).timestamp())
    rest_s = 0 if _ZERO.fullmatch(f"P0D{parts[3]}") else duration_seconds(f"P{parts[3]}")
    return end_s + 86400 * (start.day - 1) + rest_s


_Span = tuple[int, int, int, list[Json]]  # an interval's position, start, end and payloads


def _spans(event: Json, intervals: list[Json]) -> list[_Span]:
    """Intervals follow each other in the order of the list, whatever their ids."""
    shared, end_s, spans = _period(event), None, []
    for position, interval in enumerate(intervals, 1):
        own = _period(interval)
        if _is_void(own):
            continue
        if str(own.get("start")).startswith(_NO_TIME) and (end_s or "start" in shared):
            del own["start"]
        period = shared | own
        if "duration" not in period or (end_s is None and "start" not in period):
            raise ValueError(f"interval {position} has no intervalPeriod, nor has its event")
        start_s = _start(event, period["start"]) if end_s is None or "start" in own else end_s
        # An interval of P1M is far more often a slip for PT1M than a month.
        end_s = _after(start_s, period["duration"], may_be_a_month=False)
        spans.append((position, start_s, end_s, _objects(interval, "payloads")))
    return spans


def _start(event: Json, text: object) -> int:
    if not str(text).startswith(_NO_TIME):
        return instant_seconds(text)
    if not event.get("createdDateTime"):
        raise ValueError("it starts 'now' (0001-01-01), but has no createdDateTime to say when")
    return instant_seconds(event["createdDateTime"]) // 60 * 60


def _steps(spans: list[_Span], payload_type: str) -> Steps:
    layers = []
    for position, start_s, end_s, payloads in spans:
        for payload in payloads:
            if payload.get("type") == payload_type:
                values = _numbers(payload.get("values"), end_s - start_s, position)
                edges = np.arange(start_s, end_s + 1, (end_s - start_s) // len(values))
                layers.append(Steps(edges[:-1], edges[1:], values))
    return overlaid(layers)


def _numbers(values: Any, length_s: int, position: int) -> Floats:
    is_list = isinstance(values, list | tuple) and values
    if not (is_list and all(type(v) in (int, float) and abs(v) <= MAX_VALUE for v in values)):
        raise ValueError(f"the values of interval {position} must be a list of numbers")
    if length_s % len(values):
        raise ValueError(f"interval {position} does not split into {len(values)} equal parts")
    return np.array(values, dtype=float)


def _repeated(steps: Steps, period_s: int, from_s: int, to_s: int) -> Steps:
    """The repeats that touch a span, which is counted from the start of the first."""
    first, stop = from_s // period_s, -(-to_s // period_s)
    if (stop - first) * len(steps.values) > MAX_INTERVALS:
        raise ValueError(f"its repeats make over the limit of {MAX_INTERVALS:,} intervals")
    shifts = period_s * np.arange(first, stop)[:, None]
    starts, ends = (shifts + steps.start_s).ravel(), (shifts + steps.end_s).ravel()
    return Steps(starts, ends, np.tile(steps.values, len(shifts)))
