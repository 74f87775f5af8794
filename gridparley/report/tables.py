"""Results as tidy tables: a row for each observation, and the same columns for one run or many."""

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING

from gridparley.output_files import TableFormat
from gridparley.report.grid.tables import NETWORK_TABLES
from gridparley.report.storage.formats import remove_table, table_files, write_table
from gridparley.report.storage.pieces import is_large
from gridparley.result import DeviceResult, Result
from gridparley.testbed.days.result import MeteredResult

if TYPE_CHECKING:
    from gridparley.testbed.central.solve import CentralSolution

Rows = Iterator[tuple[object, ...]]
PLAN_COLUMNS = ("status", "rounds", "objective", "peak_kw", "overload_kw", "lower_bound", "gap")


def _slots(result: Result) -> Rows:
    nothing = [None] * len(result.load_kw)
    baselines = map(result.baselines.get, ("no_control", "price_only"))
    return zip(
        _starts(result),
        result.load_kw.tolist(),
        *(plan.load_kw.tolist() if plan else nothing for plan in baselines),
        result.import_limit_kw or nothing,
        result.export_limit_kw or nothing,
        result.price_per_kwh.tolist(),
        result.wholesale_per_kwh.tolist(),
        result.congestion_per_kwh.tolist(),
        strict=True,
    )


def _rounds(result: Result) -> Rows:
    for each in result.history:
        figures = (each.objective, each.lower_bound, each.gap, float(each.load_kw.max()))
        yield each.round, *figures, each.overload_kw, each.answered, each.seconds


def _homes(result: Result) -> Rows:
    # After several days, a home's totals and bills are the metered ones, as everywhere else.
    metered = result.metered_homes if isinstance(result, MeteredResult) else {}
    for name, home in (metered or result.homes).items():
        load = (_energy_kwh(result, home.load_kw.sum()), float(home.load_kw.max()))
        shortfall_kwh = sum(device.shortfall_kwh for device in home.devices)
        yield name, home.name, *load, home.own_cost, home.bill, home.no_control_bill, shortfall_kwh


def _home_slots(result: Result) -> Rows:
    starts = _starts(result)
    for name, home in result.homes.items():
        yield from zip(repeat(name), starts, home.load_kw.tolist())


def _devices(result: Result) -> Rows:
    for name, number, device in _numbered_devices(result):
        energy_kwh = _energy_kwh(result, device.power_kw.sum())
        yield name, number, device.kind, device.name, energy_kwh, device.shortfall_kwh


def _device_slots(result: Result) -> Rows:
    starts = _starts(result)
    for name, number, device in _numbered_devices(result):
        yield from zip(repeat(name), repeat(number), starts, device.power_kw.tolist())


def _numbered_devices(result: Result) -> Iterator[tuple[str, int, DeviceResult]]:
    for name, home in result.homes.items():
        for number, device in enumerate(home.devices, start=1):
            yield name, number, device


def _starts(result: Result) -> list[str]:
    return [start.isoformat() for start in result.slot_starts]


def _energy_kwh(result: Result, summed_kw: float) -> float:
    return round(float(summed_kw) * result.slot_minutes / 60, 6)


_TABLES: dict[str, tuple[str, Callable[[Result], Rows]]] = {
    "slots": (
        "slot_start load_kw no_control_kw price_only_kw import_limit_kw export_limit_kw "
        "price_per_kwh wholesale_per_kwh congestion_per_kwh",
        _slots,
    ),
    "rounds": ("round objective lower_bound gap peak_kw overload_kw answered seconds", _rounds),
    "homes": (
        "home name energy_kwh peak_kw own_cost bill no_control_bill shortfall_kwh",
        _homes,
    ),
    "home_slots": ("home slot_start load_kw", _home_slots),
    "devices": ("home device kind name energy_kwh shortfall_kwh", _devices),
    "device_slots": ("home device slot_start power_kw", _device_slots),
    **NETWORK_TABLES,
}
TABLE_FILES = table_files("plans", *_TABLES)
_IN_PIECES = ("home_slots", "device_slots")


def has_pieces(result: Result, table_format: TableFormat) -> bool:
    """Whether the tables with a row for each home and slot are among the result's pieces."""
    return table_format is TableFormat.PARQUET or is_large(result)


def write_tables(
    folder: Path,
    results: Sequence[Result],
    central: "CentralSolution | None" = None,
    table_format: TableFormat = TableFormat.CSV,
) -> None:
    """Write the tables of one run, or of a comparison with its central solve."""
    form = table_format, results[0].timezone
    write_table(folder / "plans", ("plan", *PLAN_COLUMNS), _plans(results, central), *form)
    for name, (headings, rows_of) in _TABLES.items():
        is_in_pieces = name in _IN_PIECES and all(has_pieces(x, table_format) for x in results)
        if is_in_pieces or (name in NETWORK_TABLES and results[0].network is None):
            remove_table(folder / name)
            continue
        rows = ((result.mechanism, *row) for result in results for row in rows_of(result))
        write_table(folder / name, ("mechanism", *headings.split()), rows, *form)


def _plans(results: Sequence[Result], central: "CentralSolution | None") -> Rows:
    for name, plan in results[0].baselines.items():
        yield name, *(getattr(plan, column, None) for column in PLAN_COLUMNS)
    for result in results:
        yield result.mechanism, *(getattr(result, column) for column in PLAN_COLUMNS)
    if central is not None:
        peak_kw = None if central.load_kw is None else float(central.load_kw.max())
        known = {**vars(central), "peak_kw": peak_kw}
        yield "central", *map(known.get, PLAN_COLUMNS)
