"""When a run holds its homes as arrays, and on how many processes."""

from gridparley.mechanism import Mechanism
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.batch.groups import home_fits
from gridparley.testbed.batch.solver.solve import has_numba
from gridparley.testbed.layout import Connection, Layout
from home_node.home import Home
from home_node.responses.proximal import ProximalResponse

# The fewest homes for which it pays: in all, and on average under each leader.
_LEAST_HOMES_COMPILED, _LEAST_HOMES_NUMPY = (60, 10), (5000, 2500)


def may_batch(scenario: Scenario, mechanism: Mechanism) -> bool:
    """Whether the run needs nothing of a home but its part of `proximal`'s sums."""
    is_proximal = mechanism.name == "proximal" and mechanism.response is ProximalResponse
    has_own_prices = scenario.network is not None and scenario.network.enforce
    return is_proximal and scenario.tables.faults is None and not has_own_prices


def is_batched(home: Home, scenario: Scenario) -> bool:
    """Whether a batch can hold this home of the scenario."""
    return home_fits(home, scenario.horizon, scenario.supply.price_per_kwh)


def layout_for(
    scenario: Scenario,
    mechanism: Mechanism,
    broker: str,
    workers: int | None,
    connection: Connection | str | None,
) -> Layout:
    """Fill in what the user left open. A batch that can hold no home becomes an aggregator."""
    chosen, batched = Connection(connection) if connection else None, 0
    if chosen in (None, Connection.BATCH) and may_batch(scenario, mechanism):
        batched = sum(is_batched(home, scenario) for home in scenario.homes)
    in_all, per_leader = _LEAST_HOMES_COMPILED if has_numba() else _LEAST_HOMES_NUMPY
    if chosen is Connection.BATCH:
        chosen = Connection.BATCH if batched else Connection.AGGREGATOR
    elif batched >= max(in_all, per_leader * len(set(scenario.leaders.values()))):
        chosen = Connection.BATCH
    return Layout.choose(len(scenario.homes), broker, workers, chosen, batched * has_numba())
