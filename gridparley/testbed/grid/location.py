"""The cost of location: what each home pays with the network's limits, and without them."""

from dataclasses import replace
from typing import Unpack

from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.scenario.tables import MechanismTable
from gridparley.testbed.days.result import MeteredResult
from gridparley.testbed.layout import MEMORY
from gridparley.testbed.run import RunOptions, run
from gridparley.testbed.settlement import Settlement, bills_at_prices
from protocol.common.errors import InputError
from protocol.messages import Status


def cost_of_location(scenario: Scenario, result: Result, **options: Unpack[RunOptions]) -> Result:
    """Negotiate the same day again with no network, and set each home's bills side by side.

    All three bills are at posted prices, with the utility's surplus shared equally.

    Args:
        scenario: The scenario that was run.
        result: What `run` returned for it.
        **options: The options of `run`. By default the mechanism and its limits are those of
            `result`, and the broker is `memory`.

    Returns:
        The result, whose `network` has its `objective_without_network`, and for each home its
        `bill_without_network`, `bill_at_own_price` and `bill_at_common_price`. It is unchanged
        if no network was enforced, or if no plan that keeps it was agreed.
    """
    if isinstance(result, MeteredResult):
        raise InputError("cost_of_location takes the result of `run`, for one horizon")
    network = result.network
    if network is None or not network.enforced or result.status is Status.NO_QUORUM:
        return result
    if not network.checks["plan"].passes:
        return result  # it has not paid what the limits cost
    # Faults are left out, so that the network alone makes the difference.
    changed = {"mechanism": MechanismTable(**result.mechanism_table), "faults": None}
    free = replace(scenario, network=None, tables=scenario.tables.model_copy(update=changed))
    if result.absent:
        free = _without_homes(free, set(result.absent))
    asked: RunOptions = {"broker": MEMORY, **options}
    without = run(free, **asked)
    bills = {
        "bill_without_network": bills_at_prices(free, without, Settlement.POSTED),
        "bill_at_own_price": bills_at_prices(scenario, result, Settlement.POSTED),
        "bill_at_common_price": bills_at_prices(scenario, result, Settlement.COMMON),
    }
    homes = {
        name: home.model_copy(update={key: each.get(name) for key, each in bills.items()})
        for name, home in network.homes.items()
    }
    found = {"homes": homes, "objective_without_network": without.objective}
    return result.model_copy(update={"network": network.model_copy(update=found)})


def _without_homes(scenario: Scenario, absent: set[str]) -> Scenario:
    """Those that stay away from the negotiation are no part of its plan, and so of neither."""
    leaders = {name: leader for name, leader in scenario.leaders.items() if name not in absent}
    tiers = [
        replace(tier, home_ids=tuple(name for name in tier.home_ids if name in leaders))
        for tier in scenario.tiers
    ]
    homes = [home for home in scenario.homes if home.id in leaders]
    return replace(scenario, homes=homes, leaders=leaders, tiers=[x for x in tiers if x.home_ids])
