"""An appliance's half of Liang's decentralized heuristic (section 4.2, eqs. 4.4 to 4.6)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.deadlines.appliance import DeadlineAppliance, best_response, expected_load
from protocol.common.arrays import Bools, Floats
from protocol.price_belief import Broadcast, PriceBelief, first_belief, updated_belief


@dataclass(frozen=True)
class Bid:
    """An appliance's answer to one broadcast.

    Attributes:
        period: The period of the broadcast that it answers.
        iteration: The iteration of that broadcast.
        expected_load_kwh: The mean kWh of each period that remains. Only this goes to the utility.
        runs_now: Whether to run in this period. The last bid's choice is carried out.
        belief: The prices that the appliance planned on.
    """

    period: int
    iteration: int
    expected_load_kwh: Floats
    runs_now: Bools
    belief: PriceBelief


def bid(
    appliance: DeadlineAppliance,
    periods_left: ArrayLike,
    broadcast: Broadcast,
    previous: Bid | None = None,
    *,
    own_load_price: bool = True,
) -> Bid:
    """Return an appliance's answer to a broadcast.

    A repeated or late broadcast gets the last bid again, and a later period starts afresh.

    Args:
        appliance: The appliance's energy, chances and costs.
        periods_left: Its state, where 0 is idle. Several states give several bids in one.
        broadcast: The utility's latest prices and expected load.
        previous: The appliance's last bid. Periods begin again each day, so pass None when a day
            has ended.
        own_load_price: If true, the appliance keeps its own belief, which starts at P(ψ) and moves
            towards P(the others' expected load + ψ), as in eq. 4.4. If false, it takes the
            broadcast price, as in eq. 4.5.
    """
    if previous is not None:
        if (broadcast.period, broadcast.iteration) <= (previous.period, previous.iteration):
            return previous
        if broadcast.period != previous.period:
            previous = None
    state = appliance.checked_state(periods_left)
    if own_load_price:
        belief = own_belief(appliance.energy_kwh, broadcast, previous)
    else:
        belief = PriceBelief(broadcast.price_per_kwh, broadcast.expected_load_kwh)
    prices = np.broadcast_to(belief.price_per_kwh, (*state.shape, broadcast.tariff.periods))
    runs, _ = best_response(appliance, prices, broadcast.period)
    load_kwh = expected_load(appliance, runs, state, broadcast.period)
    runs_now = np.take_along_axis(runs[0], state[None], axis=0)[0]
    return Bid(broadcast.period, broadcast.iteration, load_kwh, runs_now, belief)


def own_belief(energy_kwh: float, broadcast: Broadcast, previous: Bid | None) -> PriceBelief:
    """Return the prices that an appliance expects if it runs, with its own load in them (eq. 4.4).

    Args:
        energy_kwh: What it draws in a period in which it runs.
        broadcast: The utility's latest broadcast.
        previous: Its answer to the one before in the same period, or None if there was none.
    """
    if previous is None:
        return first_belief(broadcast.tariff, energy_kwh)
    # The total lacks this appliance's last answer if that was lost on the way.
    others_kwh = np.maximum(broadcast.expected_load_kwh - previous.expected_load_kwh, 0)
    load_kwh = others_kwh + energy_kwh
    return updated_belief(previous.belief, broadcast.tariff, load_kwh, broadcast.rule)
