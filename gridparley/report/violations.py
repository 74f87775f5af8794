"""What fell short in a run, in words. The terminal and the page list the same."""

from collections.abc import Iterator
from typing import NamedTuple

from gridparley.report.grid.wording import breaches
from gridparley.result import Result

NETWORK = "network"


class Violation(NamedTuple):
    """One kind of thing that fell short, and each place where it did."""

    heading: str
    items: list[str]


def power_overload_kw(result: Result) -> float:
    """The most by which the plan breaks a limit in kW. A network's limits are told apart."""
    faults = (fault for fault in result.overloads if fault.group != NETWORK)
    return max((abs(kw) for fault in faults for kw in fault.excess_kw), default=0.0)


def violations(result: Result) -> Iterator[Violation]:
    """The overloads, the shortfalls and the silent homes of a result."""
    for fault in result.overloads:
        slots = zip(fault.slots, fault.excess_kw, strict=True)
        places = [f"{result.slot_starts[slot]:%a %H:%M} ({kw:+.3g} kW)" for slot, kw in slots]
        if fault.group != NETWORK:
            yield Violation(f"Outside the limit of {fault.group}", places)
        elif result.network is None:  # a utility's record has no power flow to say more
            yield Violation("Outside the limits of the network", places)
    yield from (Violation(*each) for each in breaches(result, "plan"))
    for heading, items in (
        ("Shortfalls", list(_shortfalls(result))),
        ("Left out of the certificate", result.left_out),
        ("Did not acknowledge", result.unacknowledged),
        ("Never answered", result.absent),
    ):
        if items:
            yield Violation(heading, items)


def _shortfalls(result: Result) -> Iterator[str]:
    for name, home in result.homes.items():
        for device in home.devices:
            for key, kwh in device.shortfalls_kwh.items():
                yield f"{name}: {device.name or device.kind} misses {key} by {kwh:.3g} kWh"
        for key, kwh in home.over_limit_kwh.items():
            yield f"{name}: {key} is exceeded by {kwh:.3g} kWh"
