"""A run of several days in the terminal and in a folder."""

from collections.abc import Iterator
from pathlib import Path

from gridparley.formatting import amount, cost_heading, counted, percent, some
from gridparley.output_files import TableFormat, write_text, writing
from gridparley.report import terminal, wording
from gridparley.report.folder import RESULT, prepare_folder, write_run
from gridparley.report.storage.formats import remove_table, table_files, write_table
from gridparley.report.storage.pieces import is_large, write_result
from gridparley.report.tables import has_pieces
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.result import Bill, Day, DaysResult, Metered
from gridparley.testbed.days.totals import is_agreed
from gridparley.testbed.layout import ControlMode
from protocol.common.errors import InputError

DAYS, BILLS, METERED, EACH_DAY = "days", "bills", "metered", "days"
METERED_DEVICES, LOG = "metered_devices", "live.log"
_MOST_BILLS_SHOWN = 40
_NO_CHANGE = 1e-4  # of a bill


def show_day(day: Day) -> None:
    """Print one line on a day that has just ended."""
    held = f" in {counted(day.negotiations, 'negotiation')}" if day.negotiations != 1 else ""
    terminal.say(
        f"{day.start:%a %Y-%m-%d}  {_status(day.plan)} after {counted(day.rounds, 'round')}{held}, "
        f"gap {percent(day.gap)}, metered peak {day.realised.peak_kw:,.1f} kW"
    )


def show_days(result: DaysResult) -> None:
    """Print each day's cost and peak, the homes' bills, and how the limits and needs were met."""
    rows = [
        _row(f"{day.start:%a %m-%d}", day.planned_cost, day.planned_peak_kw, day)
        for day in result.days
    ]
    rows.append(_row("all", result.objective, result.peak_kw, result))
    cost, kinds = cost_heading(result.currency), ("planned", "realised", "no control")
    headings = [f"{kind}\n{figure}" for figure in (cost, "peak (kW)") for kind in kinds]
    terminal.show_table(["day", *headings], rows)
    _show_bills(result.bills)
    real, free = (dict(_meter_rows(each)) for each in (result.realised, result.no_control))
    rows = [[label, figure, free[label]] for label, figure in real.items()]
    terminal.show_table(["at the meters", "realised", "no control"], rows)
    terminal.show_network(result)
    for heading, items in wording.faults(result):
        if heading == wording.CURTAILMENTS:
            terminal.say("\n".join(f"{item}." for item in items))
        else:
            terminal.say(f"{heading}: {some(items)}.")
    terminal.say(
        f"{_status(result)} after {counted(result.rounds, 'round')} in {result.seconds:.1f} s: "
        f"{result.reason}.",
        style="bold green" if is_agreed(result) else "bold yellow",
    )


def _status(result: Result) -> str:
    return (
        "agreed (round_limit, by a duality gap)"
        if is_agreed(result) and not result.converged
        else result.status
    )


def _meter_rows(metered: Metered) -> Iterator[tuple[str, str]]:
    for each in metered.over_limits or ():
        name = wording.limit_name(each)
        yield f"slots over {name}", f"{each.slots:,}"
        yield f"slots over {name} by more than 1%", f"{each.slots_beyond_1_percent:,}"
        yield f"energy over {name} (kWh)", f"{each.energy_kwh:,.2f}"
    yield "peak over one minute (kW)", f"{metered.minute_peak_kw:,.1f}"
    yield "missed energy (kWh)", f"{metered.missed_kwh:,.2f}"
    yield "comfort lost (degree-hours)", f"{metered.comfort_lost_c_hours:,.2f}"
    yield "relay starts", f"{metered.relay_starts:,}"


def _row(
    label: str, planned_cost: float, planned_kw: float, metered: Day | DaysResult
) -> list[str]:
    costs = planned_cost, metered.realised.cost, metered.no_control.cost
    peaks_kw = planned_kw, metered.realised.peak_kw, metered.no_control.peak_kw
    return [label, *map(amount, costs), *(f"{kw:,.1f}" for kw in peaks_kw)]


def _show_bills(bills: dict[str, Bill]) -> None:
    ranked = sorted(bills.items(), key=lambda item: -item[1].saving)
    rows = [[bill.name or home_id, *_amounts(bill)] for home_id, bill in ranked]
    if (hidden := len(rows) - _MOST_BILLS_SHOWN) > 1:
        half = _MOST_BILLS_SHOWN // 2
        rows[half:-half] = [[f"({hidden:,} more; --out has all)"]]
    terminal.show_table(["home", "bill", "with no control", "saving"], rows)
    changes = [bill.saving for bill in bills.values() if _has_changed(bill)]
    gainers = sum(saving > 0 for saving in changes)
    terminal.say(
        f"Against no control, the bill is lower for {counted(gainers, 'home')} and higher for "
        f"{len(changes) - gainers:,}."
    )


def _has_changed(bill: Bill) -> bool:
    return abs(bill.saving) > _NO_CHANGE * abs(bill.no_control_bill)


def _amounts(bill: Bill) -> list[str]:
    saving = f"{bill.saving:+,.2f}" if _has_changed(bill) else "-"
    return [f"{bill.bill:,.2f}", f"{bill.no_control_bill:,.2f}", saving]


def prepare_days_folder(folder: Path) -> None:
    """Refuse, before the run, a folder in which a user's file would be overwritten."""
    prepare_folder(folder)
    for name in (*table_files(DAYS, BILLS, METERED, METERED_DEVICES), EACH_DAY, LOG):
        if (folder / name).exists() and not (folder / RESULT).exists():
            raise InputError(
                f"{folder / name}: it is not from an earlier run; move it, or give another folder"
            )


def write_days(
    folder: Path | str,
    result: DaysResult,
    scenario: Scenario | None = None,
    table_format: TableFormat = TableFormat.CSV,
) -> None:
    """All that one day's run writes, over all the days; each day's result; and the meters'."""
    folder, form = Path(folder), (table_format, result.timezone)
    prepare_days_folder(folder)
    write_run(folder, result, scenario, tables=table_format)
    for day in result.days:
        path = folder / EACH_DAY / f"{day.start:%Y-%m-%d}.json"
        write_result(path, day.plan, table_format if is_large(day.plan) else None)
    figures = [dict(_figures(day)) for day in result.days]
    write_table(folder / DAYS, list(figures[0]), (list(day.values()) for day in figures), *form)
    bills = (
        [day.start.isoformat(), home_id, *dict(bill).values()]
        for day in result.days
        for home_id, bill in day.bills.items()
    )
    write_table(folder / BILLS, ["day_start", "home", *Bill.model_fields], bills, *form)
    loads_kw = (result.load_kw, result.realised.load_kw, result.no_control.load_kw)
    starts = [start.isoformat() for start in result.slot_starts]
    write_table(
        folder / METERED,
        ["slot_start", "planned_kw", "realised_kw", "no_control_kw"],
        zip(starts, *(each.round(6).tolist() for each in loads_kw), strict=True),
        *form,
    )
    if has_pieces(result, table_format):
        remove_table(folder / METERED_DEVICES)
    else:
        devices = (
            (name, number, device.kind, start, power_kw)
            for name, home in result.metered_homes.items()
            for number, device in enumerate(home.devices, start=1)
            for start, power_kw in zip(starts, device.power_kw.round(6).tolist(), strict=True)
        )
        headings = ["home", "device", "kind", "slot_start", "power_kw"]
        write_table(folder / METERED_DEVICES, headings, devices, *form)
    if result.control is ControlMode.LIVE:
        write_text(folder / LOG, "".join(f"{line}\n" for day in result.days for line in day.log))
    else:
        with writing(folder / LOG):
            (folder / LOG).unlink(missing_ok=True)  # an earlier run's would mislead


def _figures(day: Day) -> Iterator[tuple[str, object]]:
    for key, value in day.model_dump(mode="json").items():
        if not isinstance(value, dict):
            yield ("day_start" if key == "start" else key), value
            continue
        yield from ((f"{key}_{x}", value[x]) for x in value if not isinstance(value[x], list))
        shared = wording.shared_limits(getattr(day, key))
        yield f"{key}_slots_over_limit", sum(each.slots for each in shared)
        yield f"{key}_over_limit_kwh", sum(each.energy_kwh for each in shared)
