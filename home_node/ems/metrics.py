"""The health and the Prometheus metrics of a home in the field."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from prometheus_client.core import GaugeMetricFamily, Metric

from home_node.drivers.meters.reading import Fault, Meter
from home_node.ems.household import Household
from protocol.messages import MAX_NOTES, Health
from protocol.metrics import counter, counters, gauge

_SILENT_METER_S = 1800.0
_LEAST_FREE_MB = 100
_LONGEST_PROBLEM = 200  # characters, in a message


def household_problems(household: Household, meter: Meter | None, now: float) -> Iterator[str]:
    """Say what is wrong with the home's equipment, and what to check. `now` is the link's time."""
    if not household.moment.is_trusted:
        yield (
            "the clock cannot be trusted, so nothing is switched; let NTP set it, or see "
            "trust_clock under [control]"
        )
    if household.checkpointer.problem:
        yield household.checkpointer.problem
    if meter and _is_meter_silent(household):
        yield "the meter is silent; check its cable and the [meter] table"
    yield from _switch_problems(household, now)


def household_health(
    household: Household,
    meter: Meter | None,
    now: float,
    *,
    certificate_expires: datetime | None = None,
    other_problems: Sequence[str] = (),
) -> Health:
    """Return what the utility is told of the home's equipment. `now` is the link's time."""
    free_mb = _free_mb(household.store.database.path.parent)
    is_nearly_full = free_mb is not None and free_mb < _LEAST_FREE_MB
    problems = [*other_problems, *household_problems(household, meter, now)]
    problems += ["the disk is nearly full; free some space"] if is_nearly_full else []
    can_tell = household.is_linked and not any(
        each.actuator.is_cut_off for each in household.controllers
    )
    has_switches = household.state.is_live and household.controllers
    return Health(
        software=_software(),
        meter_ok=not _is_meter_silent(household) if meter else None,
        switches_ok=can_tell and not _switch_problems(household, now) if has_switches else None,
        clock_ok=household.moment.is_trusted,
        disk_ok=not (household.checkpointer.problem or is_nearly_full),
        # Rounded, so that it does not make every status a new one.
        disk_free_mb=None if free_mb is None else round(free_mb, -2),
        certificate_expires=certificate_expires,
        problems=[problem[:_LONGEST_PROBLEM] for problem in problems[:MAX_NOTES]],
    )


def _is_meter_silent(household: Household) -> bool:
    return household.metering.silent_s > _SILENT_METER_S + 8 * household.moment.lag_s


def _switch_problems(household: Household, now: float) -> list[str]:
    return [problem for each in household.controllers if (problem := each.actuator.problem(now))]


def _free_mb(folder: Path) -> int | None:
    try:
        return shutil.disk_usage(folder).free // 10**6
    except OSError:
        return None


@cache
def _software() -> str:
    try:
        return version("gridparley")
    except PackageNotFoundError:  # run from a clone that was never installed
        return ""


def household_metrics(household: Household, meter: Meter | None) -> Iterator[Metric]:
    """Yield the home's own metrics. Their labels are the owner's few device ids."""
    moment, planning, loads = household.moment, household.replanner, household.controllers
    for name, help_text, value in (
        ("control_enabled", "0 in a dry run.", household.state.is_live),
        ("opted_out", "1 while the owner has opted out.", household.is_opted_out),
        ("clock_trusted", "0 while the clock is in doubt.", moment.is_trusted),
        ("utility_online", "1 while the utility can be heard.", household.hears_utility),
        ("price_per_kwh", "The committed price now.", planning.price_per_kwh(moment.at_s)),
        ("planned_kw", "The load planned for now.", planning.planned_kw(moment.at_s)),
        ("metered_kw", "The load at the last reading.", household.metering.power_kw),
        ("history_slots", "Quarter-hours behind the forecast.", len(household.metering.history)),
    ):
        yield gauge(f"home_{name}", help_text, None if value is None else float(value))
    yield counter("home_replans", "Plans made without the utility.", planning.replans)
    yield counter("home_clock_jumps", "Times that the clock was set.", household.clock_check.jumps)
    yield counter("home_meter_readings", "Readings believed.", household.metering.readings)
    faults = {fault.value: float(meter.faults[fault] if meter else 0) for fault in Fault}
    yield counters("home_meter_faults", "What went wrong with the meter.", "fault", faults)
    commands = {load.id: float(load.actuator.commands) for load in loads}
    yield counters("home_commands", "Commands sent to switches.", "device", commands)
    overrides = {load.id: float(load.actuator.overrides) for load in loads}
    yield counters("home_overrides", "Times that the owner took over.", "device", overrides)
    yield _by_device("kw", "As measured, or else as set.", {e.id: e.drawn_kw for e in loads})


def _by_device(name: str, help_text: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"gridparley_home_device_{name}", help_text, labels=["device"])
    for device, value in values.items():
        if value is not None:
            family.add_metric([device], value)
    return family
