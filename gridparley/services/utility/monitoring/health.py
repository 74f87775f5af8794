"""Each home's health, from the status that it last sent."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict

from protocol.messages import Health, HomeStatus
from protocol.transport.certificates import WARNING_AHEAD
from utility_node.operations.timetable import local

Fault = Literal["silent", "meter", "switches", "clock", "disk", "certificate", "other"]
FAULTS: tuple[Fault, ...] = get_args(Fault)
_SILENCE = timedelta(minutes=45)  # a home reports every quarter of an hour
_FORGOTTEN = timedelta(days=7)
_WORDS: dict[Fault, str] = {
    "silent": "not heard of for 45 minutes",
    "meter": "no readings from the meter",
    "switches": "a switch does not answer",
    "clock": "the clock is not trusted",
    "disk": "the disk is full or failing",
    "certificate": "the certificate expires within a month",
    "other": "another problem",
}
HEADINGS = [
    "Home",
    "Faults",
    "Version",
    "Meter",
    "Switches",
    "Clock",
    "Disk",
    "Certificate",
    "Heard",
]


class HomeHealth(BaseModel):
    """The state of one home's equipment. It says nothing of what the household does."""

    model_config = ConfigDict(frozen=True)

    home: str
    heard: datetime  # by the utility's clock
    faults: list[Fault]
    health: Health

    def verdict(self) -> str:
        """Its faults in words, with the home's own where they are shown."""
        words = [
            _WORDS[fault] for fault in self.faults if fault != "other" or not self.health.problems
        ]
        return "; ".join([*words, *self.health.problems]) or "none"

    def cells(self, timezone: str) -> list[str]:
        """A row under HEADINGS."""
        health, expires = self.health, self.health.certificate_expires
        states = (health.meter_ok, health.switches_ok, health.clock_ok, health.disk_ok)
        *others, disk = ({True: "ok", False: "FAULT", None: "-"}[state] for state in states)
        free = "" if health.disk_free_mb is None else f", {health.disk_free_mb:,} MB free"
        return [
            self.home,
            ", ".join(self.faults) or "none",
            health.software or "-",
            *others,
            disk + free,
            f"until {expires:%Y-%m-%d}" if expires else "-",
            local(self.heard, timezone),
        ]


def health_of_homes(
    statuses: Mapping[str, tuple[HomeStatus, datetime]], now: datetime, *, in_words: bool
) -> list[HomeHealth]:
    """Those with a fault first. A home's own words may name its devices, so they are optional."""
    homes = [
        HomeHealth(
            home=home,
            heard=heard,
            faults=list(_faults(status.health, now - heard)),
            health=status.health if in_words else status.health.model_copy(update={"problems": []}),
        )
        for home, (status, heard) in statuses.items()
        if now - heard < _FORGOTTEN
    ]
    return sorted(homes, key=lambda each: (not each.faults, each.home))


def fault_lines(homes: list[HomeHealth]) -> list[str]:
    """How many homes have each fault. It names none."""
    counts = {fault: sum(fault in home.faults for home in homes) for fault in FAULTS}
    return [
        f"{count:,} of {len(homes):,} homes: {_WORDS[fault]}."
        for fault, count in counts.items()
        if count
    ]


def _faults(health: Health, age: timedelta) -> Iterator[Fault]:
    expires = health.certificate_expires
    found: dict[Fault, bool] = {
        "silent": age > _SILENCE,
        "meter": health.meter_ok is False,
        "switches": health.switches_ok is False,
        "clock": health.clock_ok is False,
        "disk": health.disk_ok is False,
        # A certificate goes by the real clock, even in a rehearsal.
        "certificate": expires is not None and expires - datetime.now(UTC) < WARNING_AHEAD,
    }
    found["other"] = bool(health.problems) and not any(found.values())
    return (fault for fault, is_found in found.items() if is_found)
