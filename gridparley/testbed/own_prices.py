"""What a run needs where each home has a price of its own."""

from collections import Counter

from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.layout import Connection, default_connection
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon

_MOST_HOME_SLOTS = 9600  # whose prices fit in one message to an aggregator


def itemised_connection(scenario: Scenario, asked: Connection | str | None) -> Connection:
    """How the homes connect. It refuses an aggregator whose homes' prices fit in no message."""
    usual = Connection.HOME if default_connection(len(scenario.homes)) is Connection.HOME else None
    connection = Connection(asked or usual or Connection.SHARD)
    sizes = {f"the aggregator {tier.id!r}": len(tier.home_ids) for tier in scenario.tiers}
    if connection not in (Connection.HOME, Connection.SHARD):
        groups = Counter(scenario.leaders.values())
        sizes[f"--connection {connection}"] = max(groups.values(), default=0)
    most = _MOST_HOME_SLOTS // scenario.horizon.slots
    for name, homes in sizes.items():
        if homes > most:
            raise InputError(
                f"{scenario.source}: {name} stands for {homes} homes, and with an enforced network "
                f"one aggregator can carry the prices of {most}; use smaller groups, longer slots "
                "or --connection shard"
            )
    return connection


def recalled_locations(earlier: Result, horizon: Horizon) -> dict[str, Floats]:
    """Each home's own price less the common one in an earlier run, laid over these slots."""
    if earlier.network is None or not earlier.network.enforced:
        return {}
    starts, common_per_kwh = earlier.slot_starts, earlier.price_per_kwh
    before = Horizon(start=starts[0], slot_minutes=earlier.slot_minutes, slots=len(starts))
    own = {name: home.price_per_kwh for name, home in earlier.homes.items()}
    return {
        name: horizon.recalled((common_per_kwh if each is None else each) - common_per_kwh, before)
        for name, each in own.items()
    }
