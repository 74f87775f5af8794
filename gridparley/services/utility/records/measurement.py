"""Measurement and verification: what the meters say of a span of a pilot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.formatting import counted
from gridparley.services.utility.records.findings import (
    EventFinding,
    Findings,
    HomeBill,
    LoadShift,
    MeteredLoad,
    OverloadSpan,
    TimeOverLimit,
)
from gridparley.services.utility.records.metered import MeteredHomes
from gridparley.services.utility.records.question import Question, midnight_of
from gridparley.services.utility.records.shift import DAYS_BEFORE, ShiftStudy
from protocol.common.arrays import Floats, Ints
from protocol.common.database import Database
from protocol.common.errors import InputError
from utility_node.market.limits import Limits
from utility_node.records import feeder
from utility_node.records.archive import SHED
from utility_node.records.feeder import HeldEvent, SlotGrid


@dataclass(frozen=True)
class Measurement:
    """The findings, and the series behind them for the charts. NaN stands for no reading."""

    findings: Findings
    grid: SlotGrid
    metered_kw: Floats
    planned_kw: Floats
    limits: Limits
    # Of the homes and slots that have a baseline; None if the shift could not be told.
    compared_kw: tuple[Floats, Floats] | None  # metered, and the baseline


def measure(database: Database, question: Question) -> Measurement:
    """Report on the question's span. Raises InputError."""
    wider = MeteredHomes.read(database, _grid_around(question))
    first = math.ceil(wider.grid.position(question.start) - 1e-9)
    stop = math.floor(wider.grid.position(question.end) + 1e-9)
    metered = wider.part(first, max(stop, first))
    if not metered.homes:
        raise InputError(f"{database.path}: it has no whole slot's reading in that span; widen it")
    grid, metered_kw = metered.grid, _total(metered.load_kw)
    limits = feeder.limits_over(database, grid)
    excess_kw = feeder.excess_kw(limits, metered_kw)
    events = [each for each in feeder.held_events(database, wider.grid) if each.source != SHED]
    study = ShiftStudy(question, wider, first, stop, events)
    shift, bills = study.shift(), _bills(database, metered)
    load, limit = _load(metered, metered_kw), _time_over_limit(database, grid, limits, excess_kw)
    findings = Findings(
        start=grid.start(0),
        end=grid.start(grid.count),
        **question.calendar._asdict(),
        load=load,
        limit=limit,
        shift=shift if isinstance(shift, LoadShift) else None,
        no_shift_because=shift if isinstance(shift, str) else None,
        events=[
            _outcome(
                event, study, np.where(np.isnan(metered_kw), np.nan, excess_kw), limit.live_spans
            )
            for event in events
            if event.end.timestamp() > grid.start_s and event.start.timestamp() < grid.end_s
        ],
        bills=bills,
        caveats=list(_caveats(database, grid, load, bills, shift)),
    )
    compared_kw = None
    if findings.shift:
        baseline_kw, load_kw = (
            kw[:, first:stop] for kw in (study.baseline.baseline_kw, wider.load_kw)
        )
        unknown = 0 * (baseline_kw + load_kw)  # NaN wherever either is
        compared_kw = _total(load_kw + unknown), _total(baseline_kw + unknown)
    return Measurement(findings, grid, metered_kw, _total(metered.planned_kw), limits, compared_kw)


def _grid_around(question: Question) -> SlotGrid:
    """Whole local days that hold the span, the weeks before it and the comparable days."""
    timezone, minutes, _ = question.calendar
    first, last = (
        at.astimezone(ZoneInfo(timezone)).date() for at in (question.start, question.end)
    )
    days = [first - timedelta(days=DAYS_BEFORE), last, *(question.comparable_days or ())]
    start, end = (midnight_of(day, timezone) for day in (min(days), max(days) + timedelta(days=1)))
    return SlotGrid(
        int(start.timestamp()), minutes, (end - start) // timedelta(minutes=minutes), timezone
    )


def _total(by_home: Floats) -> Floats:
    return np.where(np.isfinite(by_home).any(axis=0), np.nansum(by_home, axis=0), np.nan)


def _missing(metered: MeteredHomes) -> Ints:
    """For each home, the slots that lack a reading between its first and its last."""
    known = np.isfinite(metered.load_kw)
    span = known.shape[1] - known.argmax(axis=1) - known[:, ::-1].argmax(axis=1)
    return np.asarray(span - known.sum(axis=1))


def _load(metered: MeteredHomes, metered_kw: Floats) -> MeteredLoad:
    hours = metered.grid.hours
    planned_kw = np.nansum(metered.planned_kw, axis=0)
    deviation_kw = np.nansum(metered.load_kw - metered.planned_kw, axis=0)
    size_kw = float(np.abs(planned_kw).sum())
    return MeteredLoad(
        homes=len(metered.homes),
        readings=int(np.isfinite(metered.load_kw).sum()),
        missing_readings=int(_missing(metered).sum()),
        metered_kwh=hours * float(np.nansum(metered_kw)),
        peak_kw=float(np.nanmax(metered_kw)),
        peak_at=metered.grid.start(int(np.nanargmax(metered_kw))),
        planned_kwh=hours * float(planned_kw.sum()),
        metered_under_plan_kwh=hours * float((planned_kw + deviation_kw).sum()),
        deviation_ratio=float(np.abs(deviation_kw).sum()) / size_kw if size_kw else None,
    )


def _time_over_limit(
    database: Database, grid: SlotGrid, limits: Limits, excess_kw: Floats
) -> TimeOverLimit:
    live = OverloadSpan.in_live_power(database, grid)
    shed_s = sum(
        min(each.end.timestamp(), grid.end_s) - max(each.start.timestamp(), grid.start_s)
        for each in feeder.held_events(database, grid)
        if each.source == SHED
    )
    return TimeOverLimit(
        has_limit=limits.exist,
        minutes=grid.minutes * int(np.count_nonzero(excess_kw)),
        energy_kwh=grid.hours * float(excess_kw.sum()),
        worst_kw=float(excess_kw.max()),
        spans=OverloadSpan.in_slots(grid, excess_kw),
        live_minutes=sum(span.minutes for span in live),
        live_spans=live,
        shed_minutes=shed_s / 60,
    )


def _outcome(
    event: HeldEvent, study: ShiftStudy, excess_kw: Floats, live: list[OverloadSpan]
) -> EventFinding:
    """`excess_kw` is NaN in the slots with no reading."""
    grid = study.metered.grid
    first, stop = (slot - study.first for slot in study.slots_within(event))
    zone, slots = ZoneInfo(grid.timezone), int(np.isfinite(excess_kw[first:stop]).sum())
    overlaps = (
        min(event.end, each.end.astimezone(UTC)) - max(event.start, each.start.astimezone(UTC))
        for each in live
    )
    return EventFinding(
        **event._replace(
            start=event.start.astimezone(zone), end=event.end.astimezone(zone)
        )._asdict(),
        metered_minutes=grid.minutes * slots,
        minutes_over_limit=grid.minutes * int((excess_kw[first:stop] > 0).sum()) if slots else None,
        live_minutes_over_limit=sum(max(each.total_seconds(), 0) for each in overlaps) / 60,
        reduction=study.reduction_in(event),
    )


def _bills(database: Database, metered: MeteredHomes) -> list[HomeBill]:
    """The wholesale price is the published one, or else the one that the plan was made with."""
    grid, span = metered.grid, (metered.grid.start_s, metered.grid.end_s)
    near = "WHERE start_s > ? - 86400 AND start_s < ?"
    (published,) = grid.means(database.rows(f"SELECT * FROM published_prices {near}", *span), 1)
    query = (
        f"SELECT start_s, minutes, wholesale_per_kwh, price_per_kwh FROM negotiated_slots {near}"
    )
    planned_with, negotiated = grid.means(database.rows(query, *span), 2)
    load_kw = np.nan_to_num(metered.load_kw)
    average = _first_known(published, planned_with)
    average = average + feeder.slope_over(database, grid) * load_kw.sum(axis=0) / 2
    told = _first_known(metered.price_per_kwh, _first_known(negotiated, average))
    lasting = "coalesce(until_s, ?2) > ?1 AND since_s < ?2"
    query = f"SELECT member, count(*) FROM overrides WHERE {lasting} GROUP BY 1"
    overrides = dict(database.rows(query, *span))
    due = "due_s > ? AND due_s <= ? AND missing_kwh > 0"
    query = f"SELECT member, total(missing_kwh) FROM shortfalls WHERE {due} GROUP BY 1"
    shortfalls = dict(database.rows(query, *span))
    missing, priced = _missing(metered), np.isfinite(average)
    return [
        HomeBill(
            home=home,
            readings=int(np.isfinite(metered.load_kw[row]).sum()),
            missing_readings=int(missing[row]),
            import_kwh=float(energy_kwh.clip(min=0).sum()),
            export_kwh=0.0 - float(energy_kwh.clip(max=0).sum()),
            bill=float(energy_kwh[priced] @ average[priced]),
            negotiated_bill=float(energy_kwh[priced] @ told[row, priced]),
            unpriced_kwh=float(np.abs(energy_kwh[~priced]).sum()),
            overrides=overrides.get(home, 0),
            shortfall_kwh=shortfalls.get(home, 0.0),
        )
        for row, (home, energy_kwh) in enumerate(
            zip(metered.homes, grid.hours * load_kw, strict=True)
        )
    ]


def _first_known(values: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isfinite(values), values, otherwise)


def _caveats(
    database: Database,
    grid: SlotGrid,
    load: MeteredLoad,
    bills: list[HomeBill],
    shift: LoadShift | str,
) -> Iterator[str]:
    if partial := [bill for bill in bills if bill.readings < grid.count]:
        lacking = sum(grid.count - bill.readings for bill in partial)
        yield (
            f"{counted(partial, 'home')} did not report every slot ({lacking:,} of "
            f"{load.homes * grid.count:,} readings are lacking), so the totals, the bills and the "
            "time over the limit may be too low."
        )
    if unpriced_kwh := sum(bill.unpriced_kwh for bill in bills):
        yield f"No price is known for {unpriced_kwh:,.1f} kWh, which the bills leave out."
    query = "SELECT count(*) FROM erasures WHERE last_s > ? AND first_s < ?"
    if erased := database.rows(query, grid.start_s, grid.end_s)[0][0]:
        yield f"The readings of {counted(erased, 'home')} were erased, and are not counted here."
    if isinstance(shift, LoadShift) and shift.readings_left_out:
        yield f"The shift omits {counted(shift.readings_left_out, 'reading')} with no baseline."
    if isinstance(shift, LoadShift) and shift.days_under_control:
        yield (
            f"A plan was in force on {shift.days_under_control} of the "
            f"{len(shift.comparable_days)} comparable days. If it moved any load then, the shift "
            "is the change since those days, and not the effect of control."
        )
