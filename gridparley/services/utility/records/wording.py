"""The findings in words and tables, for the terminal and for the page."""

from collections.abc import Iterator
from importlib.metadata import version

from gridparley.formatting import counted, some
from gridparley.report.view import View
from gridparley.services.utility.records.charts import Panel, load_panel, mean_day_panel
from gridparley.services.utility.records.findings import (
    Findings,
    LoadShift,
    Reduction,
)
from gridparley.services.utility.records.layout import aligned, duration, span_text
from gridparley.services.utility.records.measurement import Measurement

Table = list[list[str]]  # the headings first
_MOST_SPANS = 10  # in the terminal


def terminal_lines(findings: Findings) -> Iterator[str]:
    """The whole report as text."""
    yield f"{_subtitle(findings)}."
    yield ""
    yield from _load_lines(findings)
    yield from _limit_lines(findings)
    worst = sorted(findings.limit.spans, key=lambda span: -span.worst_kw)[:_MOST_SPANS]
    yield from (f"  {span.line()}" for span in sorted(worst, key=lambda span: span.start))
    if more := len(findings.limit.spans) - len(worst):
        yield f"  and {more:,} smaller"
    yield ""
    yield from _shift_lines(findings)
    if findings.events:
        yield from ("", *aligned(_event_table(findings)))
    yield from ("", *aligned(_bill_table(findings)))
    yield from ("", _BILLS, *findings.caveats)


def page_view(measurement: Measurement) -> View:
    """The whole report as a view for the report's page."""
    findings, grid = measurement.findings, measurement.grid
    limit, shift = findings.limit, findings.shift
    series = (measurement.metered_kw, measurement.planned_kw, measurement.limits)
    shifted: Panel = {"heading": "Load shifted"}
    if measurement.compared_kw:
        shifted = mean_day_panel("Load shifted, and the mean day", grid, *measurement.compared_kw)
    spans = [f"{span.line()}." for span in limit.spans[:500]]
    panels: list[Panel] = [
        {"tiles": list(_tiles(findings))},
        load_panel("Metered against planned", grid, *series)
        | {"items": list(_load_lines(findings))},
        {"heading": "Time over the limit", "items": [*_limit_lines(findings), *spans]},
        shifted | {"items": list(_shift_lines(findings))},
        *([{"heading": "Events", "table": _event_table(findings)}] if findings.events else []),
        {"heading": "Each home's bill", "remark": _BILLS, "table": _bill_table(findings)},
    ]
    answer = [next(_limit_lines(findings)), *([_peak_line(shift)] if shift else [])]
    return {
        "title": "Measurement and verification",
        "subtitle": _subtitle(findings),
        "answer": " ".join(answer),
        "tone": "bad" if limit.minutes else "good",
        "caveats": findings.caveats,
        "footer": f"gridparley {version('gridparley')}. This page names homes and shows their use.",
        "runs": [],
        "panels": panels,
    }


_BILLS = (
    "A bill is at each slot's average cost of supply, so the bills add up to that cost. Neither it "
    "nor the one at the negotiated price has any fee or tax."
)


def _subtitle(findings: Findings) -> str:
    span = span_text(findings.start, findings.end)
    return f"{counted(findings.load.homes, 'home')}, {span} ({findings.timezone})"


def _tiles(findings: Findings) -> Iterator[tuple[str, str, str]]:
    load, limit, shift = findings.load, findings.limit, findings.shift
    yield "Metered", f"{load.metered_kwh:,.0f} kWh", f"peak {load.peak_kw:,.1f} kW"
    if limit.has_limit:
        worst = f"by up to {limit.worst_kw:,.2f} kW" if limit.minutes else "in no slot"
        yield "Over the limit", duration(limit.minutes), worst
    if shift:
        interval = f"{shift.peak.low_kwh:,.1f} to {shift.peak.high_kwh:,.1f}"
        yield f"Moved out of {shift.peak_hours}", f"{shift.peak.reduction_kwh:,.1f} kWh", interval
    total = f"{sum(bill.bill for bill in findings.bills):,.2f} {findings.currency}".strip()
    yield "Cost of supply", total, f"{counted(load.readings, 'reading')}"


def _load_lines(findings: Findings) -> Iterator[str]:
    load = findings.load
    yield (
        f"Metered: {load.metered_kwh:,.1f} kWh in {counted(load.readings, 'reading')}, with a peak "
        f"of {load.peak_kw:,.1f} kW at {load.peak_at:%Y-%m-%d %H:%M}."
    )
    if load.deviation_ratio is None:
        yield "Planned: no plan was in force."
    else:
        yield (
            f"Under a plan: {load.metered_under_plan_kwh:,.1f} kWh against {load.planned_kwh:,.1f} "
            f"planned, {load.deviation_ratio:.0%} off slot by slot."
        )


def _limit_lines(findings: Findings) -> Iterator[str]:
    limit, slots = findings.limit, f"{findings.slot_minutes}-minute"
    if not limit.has_limit:
        yield "No limit applied."
    elif not limit.minutes:
        yield f"The metered load kept to the limits in every {slots} slot."
    else:
        yield (
            f"The metered load lay outside the limits for {duration(limit.minutes)}, by up to "
            f"{limit.worst_kw:,.2f} kW and {limit.energy_kwh:,.2f} kWh in all."
        )
    if limit.live_spans:
        yield (
            f"Live power lay outside them {counted(limit.live_spans, 'time')}, for "
            f"{duration(limit.live_minutes)} in all and by up to "
            f"{max(span.worst_kw for span in limit.live_spans):,.2f} kW."
        )
    if limit.shed_minutes:
        yield f"Load was shed for {duration(limit.shed_minutes)}."


def _change(reduction: Reduction, confidence: float | None = None) -> str:
    """Such as "12.0 kWh less (8.1 to 15.9)"."""
    sign = 1 if reduction.reduction_kwh >= 0 else -1
    low, high = sorted(sign * kwh for kwh in (reduction.low_kwh, reduction.high_kwh))
    level = f"{confidence:.0%} interval: " if confidence else ""
    way = "less" if sign > 0 else "more"
    return f"{abs(reduction.reduction_kwh):,.1f} kWh {way} ({level}{low:,.1f} to {high:,.1f})"


def _peak_line(shift: LoadShift) -> str:
    peak = shift.peak
    doubt = ", which may be chance" if peak.low_kwh <= 0 <= peak.high_kwh else ""
    return (
        f"In the hours {shift.peak_hours} the homes drew {_change(peak, shift.confidence)} against "
        f"a baseline of {peak.baseline_kwh:,.1f} kWh{doubt}."
    )


def _shift_lines(findings: Findings) -> Iterator[str]:
    if (shift := findings.shift) is None:
        yield f"The load shifted cannot be told, as {findings.no_shift_because}."
        return
    yield _peak_line(shift)
    if shift.other_hours and shift.whole_day:
        yield (
            f"In the other hours they drew {_change(shift.other_hours)}, and in all "
            f"{_change(shift.whole_day)}."
        )
    days = shift.comparable_days
    sources = [f"the control homes {some(shift.control_homes)}"] if shift.control_homes else []
    if days:
        sources.append(f"{counted(days, 'comparable day')} from {days[0]} to {days[-1]}")
    weather = "" if shift.control_homes else " It does not allow for a change of season."
    yield f"The baseline is from {' and '.join(sources)}.{weather}"
    if placebo := shift.placebo:
        yield (
            f"Placebo check: with each comparable day taken in turn as a day of control, "
            f"{placebo.days_covered} of {placebo.days} intervals rightly held zero. The mean error "
            f"was {placebo.mean_absolute_error_kwh:,.1f} kWh a day."
        )


def _event_table(findings: Findings) -> Table:
    table = [
        [
            "Event",
            "When",
            "Limit",
            "Slots over it",
            "Live power over it",
            "Against days with no event",
        ]
    ]
    for event in findings.events:
        limits_kw = {"import": event.import_limit_kw, "export": event.export_limit_kw}
        table.append(
            [
                event.id,
                span_text(event.start, event.end),
                ", ".join(f"{way} {kw:,g} kW" for way, kw in limits_kw.items() if kw is not None),
                "no whole slot metered"
                if event.minutes_over_limit is None
                else f"{duration(event.minutes_over_limit)} of {duration(event.metered_minutes)}",
                duration(event.live_minutes_over_limit)
                if event.live_minutes_over_limit
                else "not seen",
                _change(event.reduction) if event.reduction else "no baseline",
            ]
        )
    return table


def _bill_table(findings: Findings) -> Table:
    money = f" ({findings.currency})" if findings.currency else ""
    headings = ["Home", "Readings", "Import (kWh)", "Export (kWh)", f"Bill{money}"]
    return [[*headings, "At negotiated price", "Overrides", "Short (kWh)"]] + [
        [
            bill.home,
            f"{bill.readings:,}",
            f"{bill.import_kwh:,.1f}",
            f"{bill.export_kwh:,.1f}",
            f"{bill.bill:,.2f}",
            f"{bill.negotiated_bill:,.2f}",
            f"{bill.overrides:,}",
            f"{bill.shortfall_kwh:,.1f}",
        ]
        for bill in findings.bills
    ]
