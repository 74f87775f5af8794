"""When a run holds its homes as arrays, and on how many processes."""

import logging
from collections.abc import Iterable

from gridparley.mechanism import Mechanism
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.batch.groups import home_fits
from gridparley.testbed.batch.solver.solve import has_numba
from gridparley.testbed.layout import Connection, Layout
from home_node.home import Home
from home_node.responses.proximal import ProximalResponse
from protocol.common.errors import InputError

_log = logging.getLogger("gridparley.home")
# The fewest homes for which it pays: in all, and on average under each leader. Without numba it
# saves memory, but no time.
_LEAST_HOMES_COMPILED, _LEAST_HOMES_NUMPY = (60, 10), (10_000, 5000)


def batched_places(scenario: Scenario, mechanism: Mechanism, places: Iterable[int]) -> list[int]:
    """Of the homes at these places in the scenario, those that a batch can hold.

    That is none unless the run needs nothing of a home but its part of `proximal`'s sums.
    """
    is_proximal = mechanism.name == "proximal" and mechanism.response is ProximalResponse
    has_own_prices = scenario.network is not None and scenario.network.enforce
    if not is_proximal or scenario.tables.faults is not None or has_own_prices:
        return []
    return [place for place in places if is_batched(scenario.homes[place], scenario)]


def is_batched(home: Home, scenario: Scenario) -> bool:
    """Whether a batch can hold this home, over the scenario's horizon and at its prices."""
    return home_fits(home, scenario.horizon, scenario.supply.price_per_kwh)


def layout_for(
    scenario: Scenario,
    mechanism: Mechanism,
    broker: str,
    workers: int | None,
    connection: Connection | str | None,
) -> Layout:
    """Fill in what the user left open. A batch that can hold no home becomes an aggregator."""
    if connection and connection not in list(Connection):
        raise InputError(f"{connection!r} is no connection; use one of: {', '.join(Connection)}")
    chosen, batched = Connection(connection) if connection else None, 0
    if chosen in (None, Connection.BATCH):
        batched = len(batched_places(scenario, mechanism, range(len(scenario.homes))))
    in_all, per_leader = _LEAST_HOMES_COMPILED if has_numba() else _LEAST_HOMES_NUMPY
    if chosen is Connection.BATCH:
        chosen = Connection.BATCH if batched else Connection.AGGREGATOR
    elif batched >= max(in_all, per_leader * len(set(scenario.leaders.values()))):
        chosen = Connection.BATCH
    if chosen is Connection.BATCH and not has_numba():
        _log.warning("a batch is slow without numba; install gridparley's extra `fast`")
    return Layout.choose(len(scenario.homes), broker, workers, chosen, batched * has_numba())
