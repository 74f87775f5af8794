"""Follow a VTN: take its prices, and make its capacity limits the utility's events."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from gridparley.data.formats.openadr_events import (
    Json,
    Steps,
    TimedEvent,
    by_precedence,
    overlaid,
    prevailing,
    timed,
)
from gridparley.data.unpublished import NotPublishedError, not_published
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.documents import slot_prices
from gridparley.services.utility.sources.download import StatusError
from gridparley.services.utility.sources.settings import OPENADR, PriceKeys
from gridparley.services.utility.sources.ven import Ven
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.messages import NO_LIMIT_KW
from utility_node.live.events import Curtailment, LimitSchedule
from utility_node.operations.price_poller import PricePoller
from utility_node.operations.timetable import Timetable

_log = logging.getLogger("gridparley.utility")
_LIMIT_TYPES = {"IMPORT_CAPACITY_LIMIT": "import", "EXPORT_CAPACITY_LIMIT": "export"}
_KW_PER_UNIT = {"KW": 1.0, "W": 0.001, "MW": 1000.0}
_DAYS_AROUND = 8  # endless and repeating events are written out this far from today
_MOST_LIMITS = 800  # so that the operator can still add some


def vtn_prices(events: Sequence[Json], keys: PriceKeys, horizon: Horizon) -> Steps:
    """The prices per kWh that the events give around a horizon. Raises InputError."""
    found: list[TimedEvent] = []
    for event in events:
        try:
            found += timed(event, [keys.series or "PRICE"], *_span_around(horizon.start))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{_named(event)}: {error}") from None
    if not found:
        raise not_published("the VTN has no event with prices")
    if len(programs := sorted({str(each.event.get("programID")) for each in found})) > 1:
        raise InputError(f"the programs {', '.join(programs)} all have prices; give a program_id")
    layers = []
    for each in by_precedence(found):
        unit = each.price_unit(keys.unit)
        keys.check_currency(unit.currency)
        layers.append(each.steps._replace(values=each.steps.values * unit.scale))
    return overlaid(layers)


@dataclass(frozen=True)
class _Poll:
    events: list[Json] | None
    problem: str | None = None
    retry_after: timedelta = timedelta(0)


@dataclass
class VtnWatcher:
    """Polls a VTN in the background. While that fails, the limits last heard stay in force.

    Its limits replace those that `limits` has from it. If it is the source of prices, they go to
    `prices`, and the scheduler negotiates again if they differ from the plan's.
    """

    ven: Ven
    keys: PriceKeys
    timetable: Timetable
    limits: LimitSchedule
    prices: PricePoller
    start_poll: Callable[[Callable[[], Any]], Future[Any]]
    problem: str | None = None
    last_success: datetime | None = None
    _pending: Future[_Poll] | None = None
    _quiet: tuple[datetime, datetime] | None = None  # the span in which it does not ask

    def tick(self, now: datetime) -> None:
        """Start a poll if one is due, and take in one that has ended."""
        if self._pending is None and not (self._quiet and self._quiet[0] <= now < self._quiet[1]):
            self._pending = self.start_poll(self._poll)
        if self._pending is None or not self._pending.done():
            return
        poll, self._pending = self._pending.result(), None
        period = timedelta(minutes=self.ven.table.poll_minutes)
        self._quiet = (now, now + max(period, poll.retry_after))
        problem = poll.problem if poll.events is None else self._take(poll.events, now)
        problem = problem and placeholders.shown(f"{self.ven.name}: {problem}", self.ven.secrets())
        if problem and problem != self.problem:
            _log.warning("OpenADR: %s", problem)
        elif self.problem and not problem:
            _log.info("OpenADR: the VTN can be read again")
        self.problem = problem

    def _poll(self) -> _Poll:
        try:
            return _Poll(self.ven.events())
        except StatusError as error:
            return _Poll(None, str(error), timedelta(seconds=error.retry_after_s or 0))
        except InputError as error:
            return _Poll(None, str(error))
        except Exception as error:  # no answer from outside may end the service
            return _Poll(None, f"reading it failed with {error!r}")

    def _take(self, events: list[Json], now: datetime) -> str | None:
        self.last_success, problem = now, None
        if self.ven.table.limits:
            limits, problem = read_limits(events, now, self.limits.events)
            try:
                self.limits.replace(OPENADR, limits, now)
            except (
                InputError
            ) as error:  # too many events, or a full disk; the next poll tries again
                problem = str(error)
        if self.keys.price_source == OPENADR:
            horizon = self.timetable.horizon(now)
            try:
                self.prices.add(slot_prices(vtn_prices(events, self.keys, horizon), horizon), now)
            except NotPublishedError:
                pass
            except InputError as error:
                problem = problem or str(error)
        return problem


def read_limits(
    events: list[Json], now: datetime, known: Sequence[Curtailment] = ()
) -> tuple[list[Curtailment], str | None]:
    """The limits that have not ended, and what is wrong with the events, if anything is.

    An event that can no longer be read keeps the limits that it has among the `known` ones.
    """
    readable, kept, problems = {}, [], []
    for number, event in enumerate(events, 1):
        name = str(event.get("id") or number)[:128]
        try:
            readable[name] = list(map(_in_kw, timed(event, _LIMIT_TYPES, *_span_around(now))))
        except (ValueError, OverflowError) as error:
            kept += [each for each in known if each.id.rsplit("-", 2)[0] == f"{OPENADR}-{name}"]
            problems.append(f"{_named(event)} is not followed: {error}")
    limits = kept + [each for kind in _LIMIT_TYPES for each in _limit_events(readable, kind, now)]
    if len(limits) > _MOST_LIMITS:
        problems.append(f"it has {len(limits):,} limits; the first {_MOST_LIMITS:,} count")
    problem = (f"{len(problems)} problems: " if len(problems) > 1 else "") + "; ".join(problems)
    return sorted(limits, key=lambda each: each.start)[:_MOST_LIMITS], problem or None


def _named(event: Json) -> str:
    return f"event {str(event.get('id'))[:128]!r}"


def _span_around(instant: datetime) -> tuple[int, int]:
    """It moves by whole days, so that an endless event does not change with every poll."""
    today_s = int(instant.timestamp()) // 86400 * 86400
    return today_s - 86400 * _DAYS_AROUND, today_s + 86400 * _DAYS_AROUND


def _in_kw(event: TimedEvent) -> TimedEvent:
    units = str(event.descriptor().get("units") or "KW").upper()
    if units not in _KW_PER_UNIT:
        raise ValueError(f"its {event.payload_type} is in {units[:20]}, and not in KW")
    values = event.steps.values * _KW_PER_UNIT[units]
    if _LIMIT_TYPES[event.payload_type] == "import" and (values < 0).any():
        raise ValueError("its import limit is negative")
    # Some VTNs give export as negative power.
    steps = event.steps._replace(values=np.minimum(np.abs(values), NO_LIMIT_KW - 1))
    return TimedEvent(event.event, event.payload_type, steps, event.is_endless)


def _limit_events(
    readable: Mapping[str, list[TimedEvent]], payload_type: str, now: datetime
) -> Iterator[Curtailment]:
    """Events of equal priority all hold, so the strictest binds. A higher one replaces them."""
    named = [
        (name, each)
        for name, found in readable.items()
        for each in found
        if each.payload_type == payload_type
    ]
    direction = _LIMIT_TYPES[payload_type]
    for name, event in named:
        stronger = [other.steps for _, other in named if other.rank < event.rank]
        steps = _joined(prevailing([event.steps, *stronger])[0])
        for start_s, end_s, limit_kw in zip(
            *steps.where(steps.end_s > now.timestamp()), strict=True
        ):
            start, end = (datetime.fromtimestamp(int(each), UTC) for each in (start_s, end_s))
            limits_kw = (
                (float(limit_kw), None) if direction == "import" else (None, float(limit_kw))
            )
            event_id = f"{OPENADR}-{name}-{direction}-{start:%Y%m%dT%H%M%S}"
            yield Curtailment(event_id, start, end, limits_kw[0], limits_kw[1], OPENADR)


def _joined(steps: Steps) -> Steps:
    """Neighbours with the same value, as one span."""
    is_new = np.ones(len(steps.values), dtype=bool)
    is_new[1:] = (steps.start_s[1:] != steps.end_s[:-1]) | (steps.values[1:] != steps.values[:-1])
    return Steps(steps.start_s[is_new], steps.end_s[np.roll(is_new, -1)], steps.values[is_new])
