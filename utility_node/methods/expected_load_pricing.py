"""The utility's half of Liang's decentralized heuristic (section 4.2, eqs. 4.7 to 4.9).

In each period: `open_period`, then `revise` once for every round of answers. The utility sees only
the sum of the appliances' expected loads.
"""

from dataclasses import dataclass

import numpy as np

from protocol.common.argument_checks import check_period, numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.load_price import LoadPrice
from protocol.price_belief import Broadcast, PriceBelief, UpdateRule, first_belief, updated_belief


@dataclass(frozen=True)
class Pricing:
    """One period's negotiation so far.

    Attributes:
        broadcast: What the utility sends to the appliances next.
        belief: The utility's guess at the equilibrium prices.
        price_change: The paper's conv(k): the Euclidean norm of the last change in the prices per
            kWh. It is infinite before the first update.
    """

    broadcast: Broadcast
    belief: PriceBelief
    price_change: float


def open_period(
    tariff: LoadPrice, period: int, rule: UpdateRule = UpdateRule.AVERAGE_PRICE
) -> Pricing:
    """Return the opening of a period's negotiation, with no load and the price P(0).

    Args:
        tariff: The price as a function of the load, for the whole day.
        period: The period to negotiate, counted from 0. The prices run from it to the tariff's end.
        rule: The rule that updates the prices: eq. 4.7, 4.8 or 4.9.
    """
    check_period(period, tariff.periods)
    if rule not in tuple(UpdateRule):
        raise InputError(f"There is no update rule {rule!r}: use one of {', '.join(UpdateRule)}.")
    ahead = tariff.window(period)
    belief = first_belief(ahead, 0.0)
    opening = Broadcast(period, 0, UpdateRule(rule), ahead, belief.price_per_kwh, belief.load_kwh)
    return Pricing(opening, belief, np.inf)


def revise(pricing: Pricing, expected_load_kwh: Floats) -> Pricing:
    """Return the negotiation after one update of its prices.

    Args:
        pricing: The negotiation so far.
        expected_load_kwh: The sum of the answers to the last broadcast, in kWh for each period that
            remains.
    """
    last = pricing.broadcast
    load_kwh = numbers("expected_load_kwh", expected_load_kwh, least=0)
    if load_kwh.shape[-1:] != (last.tariff.periods,):
        raise InputError(
            f"expected_load_kwh has shape {load_kwh.shape}: "
            f"give one value for each of the {last.tariff.periods} periods that remain."
        )
    belief = updated_belief(pricing.belief, last.tariff, load_kwh, last.rule)
    change = np.linalg.norm(belief.price_per_kwh - last.price_per_kwh, axis=-1).max()
    following = Broadcast(
        last.period, last.iteration + 1, last.rule, last.tariff, belief.price_per_kwh, load_kwh
    )
    return Pricing(following, belief, float(change))
