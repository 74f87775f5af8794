"""The days of a run, checked against the files before any is negotiated."""

from datetime import timedelta

from gridparley.formatting import counted
from gridparley.scenario.resolve import Scenario, check_size
from gridparley.scenario.tables import HorizonTable
from gridparley.toml_files import validated
from protocol.common.errors import InputError
from protocol.horizon import Horizon

MAX_DAYS = 1000


def day_horizons(scenario: Scenario, days: int) -> list[Horizon]:
    """Each runs from the scenario's clock time to the same on the next day: 23 to 25 hours."""
    first = scenario.horizon
    if not 1 <= days <= MAX_DAYS:
        raise InputError(f"{days} days is out of range; use 1 to {MAX_DAYS:,}")
    if not 23 <= (hours := first.slots * first.slot_hours) <= 25:
        raise InputError(
            f"{scenario.source}: [horizon] is {hours:g} hours long, and days are rolled one at a "
            "time; set hours = 24"
        )
    check_size(len(scenario.homes), days * first.slots, f"{scenario.source}, over {days} days")
    clock = first.local_starts()[0].replace(tzinfo=None)
    horizons: list[Horizon] = []
    for number in range(days):
        day = {
            "start": horizons[-1].end if horizons else first.start,
            "end": clock + timedelta(days=number + 1),
            "timezone": first.timezone,
            "slot_minutes": first.slot_minutes,
        }
        place = f"{scenario.source}: the day from {clock + timedelta(days=number):%Y-%m-%d}"
        horizons.append(validated(HorizonTable, day, place).horizon())
    return horizons


def check_covered(scenario: Scenario, horizons: list[Horizon]) -> None:
    """Refuse days that the price or load file does not cover, and say how many it does."""
    prices, loads = scenario.prices, scenario.loads
    for number, horizon in enumerate(horizons):
        try:
            if prices and horizon.end > prices.end:
                raise InputError(f"{prices.source}: its prices end too early")
            if loads and horizon.end + loads.shift > loads.table.end:
                raise InputError(f"{loads.table.source}: its readings end too early")
            if prices:
                prices.per_kwh(horizon.start, horizon.slot_minutes, horizon.slots)
        except InputError as error:
            start = f"{horizons[0].local_starts()[0]:%Y-%m-%d %H:%M}"
            remedy = f"use --days {number}, or start earlier" if number else "start earlier"
            raise InputError(
                f"{error}. The files cover {counted(number, 'day')} from {start}, not "
                f"{len(horizons)}; {remedy}"
            ) from None
