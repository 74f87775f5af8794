"""A leader's true limits over time: the standing ones, lowered by curtailment events."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.messages import NO_LIMIT_KW
from utility_node.market.limits import Limits

OPERATOR = "operator"  # the source of events that were asked for directly
MAX_EVENTS = 1000  # that have yet to end
KEPT = timedelta(days=7)  # how long an event that is over is still listed
_STEP_MINUTES = 5  # standing limits change no more often
_DAY_S = 86400


@dataclass(frozen=True)
class Curtailment:
    """A lower limit from `start` until `end`. Raises InputError if it could have no effect."""

    id: str
    start: datetime
    end: datetime
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    source: str = OPERATOR

    def __post_init__(self) -> None:
        limits_kw = [kw for kw in (self.import_limit_kw, self.export_limit_kw) if kw is not None]
        if not limits_kw:
            raise InputError("a curtailment needs an import limit, an export limit or both")
        if not all(0 <= kw < NO_LIMIT_KW for kw in limits_kw):
            raise InputError("a curtailment's limit must be a number of kW from 0 upwards")
        if self.end <= self.start:
            raise InputError("a curtailment must end after it starts")

    @property
    def bounds_kw(self) -> tuple[float, float]:
        """The least and the most load that it allows."""
        import_kw, export_kw = self.import_limit_kw, self.export_limit_kw
        return (
            -math.inf if export_kw is None else -export_kw,
            math.inf if import_kw is None else import_kw,
        )


@dataclass
class EventRecord:
    """An event, and what has been measured of it so far."""

    event: Curtailment
    cancelled: datetime | None = None
    # The total that was planned when the event became known. Delivery is measured against it.
    baseline: tuple[Horizon, list[float]] | None = None
    measured_s: float = 0.0
    metered_kwh: float = 0.0
    baseline_kwh: float = 0.0
    delivered_kwh: float = 0.0  # import or export that was avoided
    over_kwh: float = 0.0  # outside the event's limits
    worst_excess_kw: float = 0.0

    @property
    def end(self) -> datetime:
        """When it ends, or was cancelled. That is its start if it never began."""
        return max(self.event.start, min(self.event.end, self.cancelled or self.event.end))

    def measure(self, load_kw: float, wanted_kw: float, since: datetime, until: datetime) -> bool:
        """Count a load that lasted for this span. Returns whether any of it fell in the event.

        `wanted_kw` is what the load would have been with no caps.
        """
        since = max(since, self.event.start)
        seconds = (min(until, self.end) - since).total_seconds()
        if seconds <= 0:
            return False
        lowest_kw, highest_kw = self.event.bounds_kw
        excess_kw = max(load_kw - highest_kw, lowest_kw - load_kw, 0.0)
        self.measured_s += seconds
        self.metered_kwh += load_kw * seconds / 3600
        self.over_kwh += excess_kw * seconds / 3600
        self.worst_excess_kw = max(self.worst_excess_kw, excess_kw)
        if self.baseline is not None:
            planned_kw = self.baseline[1][slot_at(self.baseline[0], since)]
            self.baseline_kwh += planned_kw * seconds / 3600
            wanted_kw = wanted_kw if lowest_kw <= planned_kw <= highest_kw else planned_kw
        # A load that would have kept the event's limits anyway owes nothing to it.
        sign = (wanted_kw > highest_kw) - (wanted_kw < lowest_kw)
        self.delivered_kwh += max(sign * (wanted_kw - load_kw), 0.0) * seconds / 3600
        return True


@dataclass
class LimitSchedule:
    """`standing` gives the limits over any horizon, with no event and no reserve."""

    standing: Callable[[Horizon], Limits]
    timezone: str = "UTC"
    records: dict[str, EventRecord] = field(default_factory=dict)  # by the event's id
    on_change: Callable[[EventRecord], None] = lambda record: None  # raises to refuse a change
    planned: tuple[Horizon, list[float]] | None = None  # the total of the plan in force
    version: int = 0  # rises with each change of the events
    _day: tuple[int, list[float], list[float]] | None = None

    @property
    def events(self) -> list[Curtailment]:
        """Those that were not cancelled, in order of their start. Some may be over."""
        events = [record.event for record in self.records.values() if not record.cancelled]
        return sorted(events, key=lambda event: event.start)

    def add(self, event: Curtailment, now: datetime) -> None:
        """Take on an event, or change the one with its id. Raises InputError past MAX_EVENTS."""
        known = self.records.get(event.id)
        if known is not None and known.event == event and not known.cancelled:
            return
        self.records = {key: each for key, each in self.records.items() if now - each.end < KEPT}
        if known is None and sum(each.end > now for each in self.records.values()) >= MAX_EVENTS:
            raise InputError(f"{MAX_EVENTS:,} curtailments are to come already; cancel some")
        record = known or EventRecord(event, baseline=self.planned)
        self._put(replace(record, event=event, cancelled=None))

    def cancel(self, event_id: str, now: datetime) -> None:
        """End an event now. Raises InputError if there is none of this id still to end."""
        record = self.records.get(event_id)
        if record is None or record.cancelled or record.end <= now:
            raise InputError(f"no curtailment {event_id!r} is in force or to come")
        self._put(replace(record, cancelled=now))

    def replace(self, source: str, events: Iterable[Curtailment], now: datetime) -> None:
        """Make these the events of a source: its others that have yet to end are cancelled."""
        wanted = {event.id: replace(event, source=source) for event in events if event.end > now}
        for event in self.events:
            if event.source == source and event.end > now and event.id not in wanted:
                self.cancel(event.id, now)
        for event in wanted.values():
            self.add(event, now)

    def over(self, horizon: Horizon) -> Limits:
        """The limits of each slot. An event holds for the whole of any slot that it touches."""
        standing = self.standing(horizon)
        lowest_kw, highest_kw = standing.lowest_kw.copy(), standing.highest_kw.copy()
        for record in self.records.values():
            if record.end > record.event.start:
                first = max(math.floor(horizon.position(record.event.start) + 1e-9), 0)
                stop = max(math.ceil(horizon.position(record.end) - 1e-9), 0)
                if record.cancelled:  # the rest of the slot in which it was cancelled is free
                    stop = max(math.floor(horizon.position(record.end)), 0)
                low_kw, high_kw = record.event.bounds_kw
                lowest_kw[first:stop] = np.maximum(lowest_kw[first:stop], low_kw)
                highest_kw[first:stop] = np.minimum(highest_kw[first:stop], high_kw)
        return Limits(lowest_kw, highest_kw)

    def at(self, instant: datetime) -> tuple[float, float]:
        """The least and the most load in kW at an instant; infinite where there is no limit."""
        day, second = divmod(int(instant.timestamp()), _DAY_S)
        if self._day is None or self._day[0] != day:
            steps = Horizon(
                start=datetime.fromtimestamp(day * _DAY_S, UTC),
                slot_minutes=_STEP_MINUTES,
                slots=1440 // _STEP_MINUTES,
                timezone=self.timezone,
            )
            standing = self.standing(steps)
            self._day = day, standing.lowest_kw.tolist(), standing.highest_kw.tolist()
        step = second // (60 * _STEP_MINUTES)
        lowest_kw, highest_kw = self._day[1][step], self._day[2][step]
        for record in self.records.values():
            if record.event.start <= instant < record.end:
                low_kw, high_kw = record.event.bounds_kw
                lowest_kw, highest_kw = max(lowest_kw, low_kw), min(highest_kw, high_kw)
        return lowest_kw, highest_kw

    def _put(self, record: EventRecord) -> None:
        self.on_change(record)
        self.records[record.event.id] = record
        self.version += 1


def slot_at(horizon: Horizon, instant: datetime) -> int:
    """The slot of an instant; past the horizon's end, the slot whole days before it."""
    position, per_day = horizon.position(instant), 1440 / horizon.slot_minutes
    if position >= horizon.slots:
        position -= ((position - horizon.slots) // per_day + 1) * per_day
    return min(max(int(position), 0), horizon.slots - 1)
