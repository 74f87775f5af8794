"""Some of a scenario's homes as full homes on simulated houses, for a utility on a real broker."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from prometheus_client.core import Metric

from gridparley.mechanism import Mechanism
from gridparley.runtime.hosting import Host
from gridparley.scenario.resolve import Scenario
from gridparley.services.bundle import Bundle
from gridparley.services.clock import Clock
from gridparley.services.simulation.configuration import household_settings
from gridparley.services.simulation.home import SimulatedHome, give_past, name_the_home
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from gridparley.testbed.days.span import RealDays
from gridparley.testbed.houses.house import House
from gridparley.testbed.layout import Connection
from gridparley.toml_files import read_toml, validated
from home_node.metrics import home_metrics
from home_node.store import HomeStore
from protocol.common.database import IN_MEMORY
from protocol.common.errors import InputError
from protocol.node import Node
from protocol.topics import Topics
from protocol.transport.shard import Shard
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.events import LimitSchedule
from utility_node.market.limits import Limits

_log = logging.getLogger("gridparley.home")


def clock_in(path: Path | None) -> Clock:
    """The `[clock]` table of a file, such as the utility's configuration; by default, real time."""
    if path is None:
        return Clock()
    if "clock" not in (tables := read_toml(path)):
        raise InputError(f"{path}: it has no [clock] table; add one, or leave out --clock")
    return validated(Clock, tables["clock"], f"{path}: [clock]")


async def serve_live_homes(
    scenario: Scenario,
    leaders: Mapping[int, str],
    mechanism: Mechanism,
    connection: Connection,
    clock: Clock,
    host: Host,
    bundle: Bundle | None,
) -> None:
    """Run the homes at these places in the scenario, each under its leader, until cancelled.

    Their houses join the scenario's days at the clock's time. Nothing is kept between two starts.
    """
    days, prefix = RealDays(scenario), host.broker.prefix
    number = days.number_at(clock.now())
    today, responses = days.day(number), {mechanism.name: mechanism.response}
    readings = BaseLoadForecasts(today)
    with ExitStack() as stack:
        homes = []
        for place, leader in leaders.items():
            house = House(days, place, scenario.tables.live.step_s, number)
            settings = household_settings(today, house)
            store = stack.enter_context(closing(HomeStore(IN_MEMORY, keep=8)))
            homes.append(
                SimulatedHome(house, settings, store, clock, Topics(prefix, leader), responses)
            )
            give_past(homes[-1].household, today, place, readings)
        nodes: list[Node] = [*homes]
        if connection is Connection.AGGREGATOR:
            assert bundle is not None
            aggregator = _aggregator(bundle, prefix, len(homes), clock)
            private = (f"{aggregator.group.topics.root}/",)
            for member in (aggregator, *(home.member for home in homes)):
                member.traffic.private = private
            nodes = [Shard([aggregator, *homes], private=private)]
        elif connection is Connection.SHARD:
            nodes = [Shard(nodes)]

        def metrics() -> Iterator[Metric]:
            return home_metrics([home.member for home in homes])

        _log.info("%d full homes on %s", len(homes), host.broker.url)
        _log.addFilter(name_the_home)
        async with host.hosting(nodes, metrics):
            await asyncio.Event().wait()


def _aggregator(bundle: Bundle, prefix: str, homes: int, clock: Clock) -> Aggregator:
    """It has no limits of its own, and passes reports up and caps down."""
    live = LiveControl(LimitSchedule(lambda horizon: Limits.of(horizon.slots)), clock)
    above = Topics(prefix, bundle.group)
    return Aggregator(bundle.id, above, Roster(), Timing(), homes_expected=homes, live=live)
