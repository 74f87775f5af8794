"""The utility's `[network]`: its homes' places, its check and its status."""

from collections.abc import Collection, Iterator
from datetime import datetime
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict

from gridparley.formatting import counted, some
from gridparley.scenario.network.table import NetworkTable
from protocol.common.errors import InputError, naming
from utility_node.live.network.control import NetworkControl
from utility_node.network.feeder import FeederNetwork
from utility_node.operations.timetable import local

_HOW_TO_PLACE = (
    'under [network.homes], as in elm-12 = { load = "LOAD1" } or { bus = 34, phases = "a" }'
)


def placed(table: NetworkTable, enrolled: Collection[str]) -> tuple[FeederNetwork, list[str]]:
    """The network with the homes that the table names, and notes of what was assumed.

    A scenario's homes may take the loads in order. A real home is where it is, so none is guessed.
    """
    with naming("[network]"):
        known = {name for name, at in table.homes.items() if (at.load, at.bus) != (None, None)}
        if missing := sorted({*enrolled, *table.homes} - known):
            raise InputError(
                f"no load or bus is given for {some(missing)}; give one {_HOW_TO_PLACE}"
            )
        if not known:
            raise InputError(f"no home is on it; place each {_HOW_TO_PLACE}")
        return table.attach(Path(), sorted(known))


def network_findings(network: FeederNetwork, enrolled: Collection[str] | None) -> Iterator[str]:
    """What `--check` says of a network. `enrolled` is None unless all homes are known."""
    buses, homes = len(network.circuit.bus_names), counted(network.home_ids, "home")
    yield (
        f"Network: {buses:,} buses and {homes}, "
        f"{'kept' if network.enforce else 'only watched'} within ±{100 * network.voltage_band:g}% "
        "and the ratings."
    )
    if enrolled is not None and (others := sorted(set(network.home_ids) - set(enrolled))):
        yield f"On the network but not enrolled, so counted as a fixed load: {some(others)}."


class NetworkStatus(BaseModel):
    """The network as calculated from the homes' reports. With none, the figures are None."""

    model_config = ConfigDict(frozen=True)

    homes: int
    enforce: bool
    voltage_band: float
    lowest_pu: float | None = None
    highest_pu: float | None = None
    loading: float | None = None  # the highest, where 1 is the rating
    beyond: str | None = None  # the voltage or current that is furthest beyond its limit
    beyond_since: datetime | None = None
    homes_with_envelopes: int = 0
    unplaced: list[str] = []  # homes that are online, but have no place on the network

    @classmethod
    def of(cls, control: NetworkControl, online: Collection[str]) -> Self:
        """The status at this moment, when these homes are `online`."""
        network = control.network
        return cls(
            homes=len(network.home_ids),
            enforce=network.enforce,
            voltage_band=network.voltage_band,
            **(control.state._asdict() if control.state else {}),
            beyond_since=control.outside_since,
            homes_with_envelopes=sum(bool(x.shares) for x in control.plans.by_member.values()),
            unplaced=sorted(set(online) - set(network.home_ids)),
        )

    def lines(self, timezone: str) -> Iterator[str]:
        """The status as sentences for the terminal."""
        how = f"{self.homes_with_envelopes:,} with an envelope" if self.enforce else "only watched"
        yield f"Network: {self.homes:,} home(s), {how}; the band is ±{100 * self.voltage_band:g}%."
        if self.loading is not None:
            yield (
                f"By the homes' reports, its voltages are {self.lowest_pu:.3f} to "
                f"{self.highest_pu:.3f} pu, and its highest loading is {self.loading:.0%}."
            )
        yield from self.faults(timezone)

    def faults(self, timezone: str) -> list[str]:
        """What is amiss, as sentences."""
        found = []
        if self.beyond and self.beyond_since:
            since = local(self.beyond_since, timezone)
            found.append(f"The network is beyond a limit NOW, at {self.beyond}, since {since}.")
        if self.unplaced:
            found.append(f"Not in [network.homes], so not in its figures: {some(self.unplaced)}.")
        return found
