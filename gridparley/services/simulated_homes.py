"""A scenario's homes, or some of them, as a process that answers any utility."""

import asyncio
import logging

from gridparley.mechanism import DEFAULT_MECHANISM, find_mechanism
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
    (number, shards), homes = shard, len(scenario.homes)
    if shards > homes:
        raise InputError(f"{scenario.source} has {homes} homes; use at most that many shards")
    connection = Connection.AGGREGATOR if bundle else connection or default_connection(homes)
    wiring = _wiring(scenario, mechanism, Layout(shards, connection), host)
    if bundle is None:
        return wiring.fleet(number - 1)
    leaders = dict.fromkeys(range(number - 1, homes, shards), bundle.id)
    return wiring.fleet_of(leaders, [ShardLeader(bundle.id, bundle.group, len(leaders))])


def _wiring(scenario: Scenario, mechanism: str | None, layout: Layout, host: Host) -> Wiring:
    name = mechanism or scenario.tables.mechanism.name or DEFAULT_MECHANISM
    return Wiring(scenario, find_mechanism(name), layout, host.broker.prefix)


async def serve_fleet(fleet: Fleet, host: Host) -> None:
    """Runs until it is cancelled."""
    names = [controller.name for controller in fleet.controllers]
    _log.info("%s on %s", names[0] if len(names) == 1 else f"{len(names)} homes", host.broker.url)
    async with host.hosting(fleet.nodes(), lambda: home_metrics(fleet.controllers)):
        await asyncio.Event().wait()
