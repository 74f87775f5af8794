"""The health and the Prometheus metrics of a home in the field."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import GaugeMetricFamily, Metric

from home_node.drivers.meters.reading import Fault, Meter
from home_node.ems.household import Household
from protocol.metrics import counter, counters, gauge

_SILENT_METER_S = 1800.0


def household_problems(household: Household, meter: Meter | None, now: float) -> Iterator[str]:
    if not household.moment.is_trusted:
        yield (
            "the clock cannot be trusted, so nothing is switched; let NTP set it, or see "
            "trust_clock under [control]"
        )
    if household.checkpointer.problem:
        yield household.checkpointer.problem
    if meter and household.metering.silent_s > _SILENT_METER_S + 8 * household.moment.lag_s:
        yield "the meter is silent; check its cable and the [meter] table"
    for load in household.loads:
        if load.actuator.is_silent(now):
            yield f"the switch of {load.id} does not answer; check its power and its topic"


def household_metrics(household: Household, meter: Meter | None) -> Iterator[Metric]:
    """Labels are the owner's device ids, of which there are few."""
    moment, planning, loads = household.moment, household.planning, household.loads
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
    yield counter("home_clock_jumps", "Times that the clock was set.", household.watch.jumps)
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
