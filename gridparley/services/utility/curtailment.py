"""The requests that `gridparley curtail` makes of a running utility, and their answers."""

import math
import secrets
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field, ValidationError

from gridparley.runtime.access import read_secret
from protocol.common.errors import InputError
from protocol.horizon import MAX_SLOTS, Horizon, instant_of
from protocol.settings import Settings
from utility_node.live.events import OPERATOR, Curtailment, EventRecord, LimitSchedule
from utility_node.operations.timetable import local

_FURTHEST = timedelta(days=366)


class CurtailRequest(Settings):
    """Adds a curtailment if it has a limit, cancels one if it has `cancel`, and else only lists."""

    version: Literal[1] = 1
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    start: str | None = Field(default=None, max_length=64)
    until: str | None = Field(default=None, max_length=64)
    minutes: float | None = None
    cancel: str | None = Field(default=None, max_length=300)


class Delivery(BaseModel):
    """A curtailment, and what has been measured of it."""

    id: str
    source: str
    state: Literal["to come", "in force", "over", "cancelled"]
    start: datetime
    end: datetime
    import_limit_kw: float | None
    export_limit_kw: float | None
    measured_minutes: float
    metered_kwh: float
    planned_kwh: float | None  # by the plan from before the curtailment was known
    delivered_kwh: float | None
    over_limit_kwh: float
    worst_excess_kw: float

    @classmethod
    def of(cls, record: EventRecord, now: datetime) -> Self:
        """The state of a record at `now`."""
        event = record.event
        timely = "to come" if now < event.start else "in force" if now < event.end else "over"
        return cls.model_validate(
            vars(event)
            | {
                "state": "cancelled" if record.cancelled else timely,
                "end": record.end if record.end > event.start else event.end,
                "measured_minutes": record.measured_s / 60,
                "metered_kwh": record.metered_kwh,
                "planned_kwh": record.baseline_kwh if record.baseline else None,
                "delivered_kwh": record.delivered_kwh if record.measured_s else None,
                "over_limit_kwh": record.over_kwh,
                "worst_excess_kw": record.worst_excess_kw,
            }
        )

    def lines(self, timezone: str) -> list[str]:
        """For a terminal, with times in this zone."""
        sides = {"import": self.import_limit_kw, "export": self.export_limit_kw}
        limits = " and ".join(
            f"{kw:g} kW of {side}" for side, kw in sides.items() if kw is not None
        )
        start, end = local(self.start, timezone), local(self.end, timezone)
        lines = [f"{self.id} ({self.state}): at most {limits} from {start} to {end}."]
        if self.measured_minutes:
            mean_kw = 60 * self.metered_kwh / self.measured_minutes
            lines.append(
                f"  Measured for {self.measured_minutes:.0f} minutes: a mean of {mean_kw:.1f} kW, "
                f"and {self.over_limit_kwh:.2f} kWh over the limit "
                f"(by {self.worst_excess_kw:.1f} kW at the most)."
            )
        elif self.state == "over":
            lines.append("  Nothing was measured: the utility was down, or knew no live power.")
        if self.delivered_kwh is not None:
            line = (
                f"  Delivered {self.delivered_kwh:.1f} kWh: {self.metered_kwh:.1f} kWh were metered"
            )
            planned = f" where {self.planned_kwh:.1f} had been planned" if self.planned_kwh else ""
            lines.append(f"{line}{planned}.")
        return lines


class CurtailAnswer(BaseModel):
    """The curtailment that was added or cancelled; or else those of the last week, and to come."""

    version: Literal[1] = 1
    timezone: str
    curtailments: list[Delivery]
    warnings: list[str] = []

    def lines(self) -> list[str]:
        """For a terminal."""
        lines = [line for each in self.curtailments for line in each.lines(self.timezone)]
        lines += [f"Warning: {warning}." for warning in self.warnings]
        return lines or ["No curtailment is in force, to come, or from the last week."]


def new_id(limits: LimitSchedule, start: datetime) -> str:
    """An id that says when the curtailment starts, and that no known one has."""
    stem = f"{start.astimezone(ZoneInfo(limits.timezone)):%Y%m%d-%H%M}"
    name, number = stem, 1
    while name in limits.records:
        name = f"{stem}-{(number := number + 1)}"
    return name


def carry_out(body: bytes, limits: LimitSchedule, now: datetime) -> CurtailAnswer:
    """Do what a JSON request asks. Raises InputError, and changes nothing, if that cannot be."""
    try:
        request = CurtailRequest.model_validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the request"
        raise InputError(f"{place}: {first['msg']}") from None
    given = request.model_dump(exclude_none=True).keys() - {"version"}
    warnings: list[str] = []
    if request.cancel is not None:
        if len(given) > 1:
            raise InputError("--cancel takes no limit and no times; add a new curtailment after it")
        if (known := limits.records.get(request.cancel)) and known.event.source != OPERATOR:
            raise InputError(f"it comes from {known.event.source}, so it must be cancelled there")
        limits.cancel(request.cancel, now)
        ids = [request.cancel]
    elif given:
        if not given & {"import_limit_kw", "export_limit_kw"}:
            raise InputError("give --import-limit-kw, --export-limit-kw or both")
        start, end = _span(request, now, limits.timezone)
        ids = [new_id(limits, start)]
        limits_kw = (request.import_limit_kw, request.export_limit_kw)
        limits.add(event := Curtailment(ids[0], start, end, *limits_kw), now)
        warnings += _without_effect(event, limits)
    else:
        ids = sorted(limits.records, key=lambda name: limits.records[name].event.start)
    curtailments = [Delivery.of(limits.records[name], now) for name in ids]
    return CurtailAnswer(timezone=limits.timezone, curtailments=curtailments, warnings=warnings)


def own_secret(path: Path) -> str:
    """The secret in a file, which is first made if there is none, for its owner alone to read."""
    if not path.exists():
        try:
            path.touch(0o600, exist_ok=False)
            path.write_text(f"{secrets.token_hex(16)}\n")
        except OSError as error:
            raise InputError(
                f"cannot make {path}: {error.strerror}; name another secret_file under [http]"
            ) from None
    return read_secret(path)


def _without_effect(event: Curtailment, limits: LimitSchedule) -> Iterator[str]:
    slots = min(math.ceil((event.end - event.start) / timedelta(minutes=5)), MAX_SLOTS)
    span = Horizon(start=event.start, slot_minutes=5, slots=slots, timezone=limits.timezone)
    standing = limits.standing(span)
    for side, asked_kw, usual_kw in (
        ("import", event.import_limit_kw, standing.highest_kw.max()),
        ("export", event.export_limit_kw, -standing.lowest_kw.min()),
    ):
        if asked_kw is not None and asked_kw >= usual_kw:
            yield (
                f"{asked_kw:g} kW changes nothing, as the {side} limit is {usual_kw:g} kW already; "
                "if you meant watts, cancel it and give kW"
            )


def _span(request: CurtailRequest, now: datetime, timezone: str) -> tuple[datetime, datetime]:
    """Bare clock times mean the first such span that has yet to end. The past is left out."""
    if (request.until is None) == (request.minutes is None):
        raise InputError("say how long it lasts, with either --until or --minutes")
    if request.minutes is not None and not 0 < request.minutes <= _FURTHEST.total_seconds() / 60:
        raise InputError("--minutes must be more than 0, and a year at the most")
    if request.start and request.until:
        starts = _instants(request.start, now, timezone, "--from")
        if starts == _instants(request.until, now, timezone, "--until"):
            raise InputError("--from and --until are the same; for a whole day give --minutes 1440")
    for start in _instants(request.start, now, timezone, "--from") if request.start else [now]:
        if request.until is None:
            ends = [start + timedelta(minutes=request.minutes or 0)]
        else:
            ends = [at for at in _instants(request.until, start, timezone, "--until") if at > start]
        if ends and ends[0] > now:
            return max(start, now), ends[0]
    raise InputError(
        f"it must end after it starts, and after now: {local(now, timezone)} at the utility"
    )


def _instants(text: str, near: datetime, timezone: str, flag: str) -> list[datetime]:
    """What a time may mean, in order: a bare clock time on the days around `near`."""
    try:
        if "-" not in text[:5]:
            clock = time.fromisoformat(text.zfill(5) if ":" in text else "")
            day = near.astimezone(ZoneInfo(timezone)).date()
            days = (day + timedelta(days=shift) for shift in (-1, 0, 1))
            return [instant_of(datetime.combine(each, clock), timezone) for each in days]
        instant = instant_of(datetime.fromisoformat(text), timezone)
    except (ValueError, OverflowError):
        raise InputError(f"{flag} {text!r} is no time; write 17:30 or 2026-01-20T17:30") from None
    if abs(instant - near) > _FURTHEST:
        raise InputError(
            f"{flag} {text} is over a year from {local(near, timezone)}; check the date"
        )
    return [instant]
