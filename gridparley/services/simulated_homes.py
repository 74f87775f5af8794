"""A scenario's homes, or some of them, as a process that answers any utility."""

import asyncio
import logging
from pathlib import Path

from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, find_mechanism
from gridparley.runtime.hosting import Host
from gridparley.scenario.resolve import Scenario
from gridparley.services.bundle import Bundle
from gridparley.testbed.fleet import Fleet
from gridparley.testbed.layout import Connection, Layout, default_connection
from gridparley.testbed.wiring import ShardLeader, Wiring
from home_node.controller import PlanStore
from home_node.metrics import home_metrics
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion

_log = logging.getLogger("gridparley.home")


def one_home(
    scenario: Scenario,
    home_id: str | None,
    mechanism: str | None,
    host: Host,
    bundle: Bundle | None,
    memory: PlanStore | None,
) -> Fleet:
    """The fleet of `gridparley home SCENARIO`: the home that the id or the bundle names."""
    if bundle is not None:
        if home_id not in (None, bundle.id):
            raise InputError(f"the bundle is that of {bundle.id!r}, not {home_id!r}; drop --id")
        home_id = bundle.id
    ids = [home.id for home in scenario.homes]
    if home_id is None and len(ids) > 1:
        raise InputError(f"{scenario.source} has {len(ids)} homes; name one, as in --id {ids[0]}")
    if home_id not in (None, *ids):
        remedy = suggestion(home_id or "", ids[:1000])
        raise InputError(f"{scenario.source} has no home {home_id!r}; {remedy}")
    name = home_id or ids[0]
    leader = bundle.group if bundle else scenario.leaders[name]
    wiring = _wiring(scenario, mechanism, Layout(1, Connection.HOME), host)
    return wiring.fleet_of({ids.index(name): leader}, memories={name: memory or PlanStore()})


def one_shard(
    scenario: Scenario,
    shard: tuple[int, int],
    connection: Connection | None,
    mechanism: str | None,
    host: Host,
    bundle: Bundle | None,
) -> Fleet:
    """`shard` is (K, N): every Nth home, from the Kth on."""
    (number, shards), homes, places = shard, len(scenario.homes), _places(scenario, shard)
    connection = connection or (Connection.AGGREGATOR if bundle else default_connection(homes))
    wiring = _wiring(scenario, mechanism, Layout(shards, connection), host)
    if bundle is None:
        return wiring.fleet(number - 1)
    leaders = dict.fromkeys(places, bundle.id)
    return wiring.fleet_of(leaders, [ShardLeader(bundle.id, bundle.group, len(leaders))])


async def serve_live_shard(
    scenario: Scenario,
    shard: tuple[int, int],
    connection: Connection | None,
    mechanism: str | None,
    host: Host,
    bundle: Bundle | None,
    clock_file: Path | None,
) -> None:
    """Run a shard as full homes until it is cancelled. A home's bundle runs that home alone."""
    from gridparley.services.simulation.fleet import clock_in, serve_live_homes

    ids, places = [home.id for home in scenario.homes], _places(scenario, shard)
    if bundle is None:
        if connection is Connection.AGGREGATOR:
            raise InputError(
                "live homes behind an aggregator need its bundle; use --connection shard"
            )
        leaders = {place: scenario.leaders[ids[place]] for place in places}
        is_few = default_connection(len(ids)) is Connection.HOME
        connection = connection or (Connection.HOME if is_few else Connection.SHARD)
    elif bundle.id in ids:
        leaders, connection = {ids.index(bundle.id): bundle.group}, Connection.HOME
    else:
        leaders, connection = dict.fromkeys(places, bundle.id), Connection.AGGREGATOR
    chosen, clock = _mechanism(scenario, mechanism), clock_in(clock_file)
    await serve_live_homes(scenario, leaders, chosen, connection, clock, host, bundle)


def _places(scenario: Scenario, shard: tuple[int, int]) -> range:
    (number, shards), homes = shard, len(scenario.homes)
    if shards > homes:
        raise InputError(f"{scenario.source} has {homes} homes; use at most that many shards")
    return range(number - 1, homes, shards)


def _mechanism(scenario: Scenario, name: str | None) -> Mechanism:
    return find_mechanism(name or scenario.tables.mechanism.name or DEFAULT_MECHANISM)


def _wiring(scenario: Scenario, mechanism: str | None, layout: Layout, host: Host) -> Wiring:
    return Wiring(scenario, _mechanism(scenario, mechanism), layout, host.broker.prefix)


async def serve_fleet(fleet: Fleet, host: Host) -> None:
    """Runs until it is cancelled."""
    names = [controller.name for controller in fleet.controllers]
    count = len(names) + sum(batch.homes for batch in fleet.batches)
    _log.info(
        "%s on %s", names[0] if len(names) == count == 1 else f"{count} homes", host.broker.url
    )
    async with host.hosting(fleet.nodes(), lambda: home_metrics(fleet.controllers, fleet.batches)):
        await asyncio.Event().wait()
