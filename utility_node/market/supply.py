"""What it costs the utility to supply a load."""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.limits import Limits

_LEAST_LOAD_KW = 1e-3  # with no load at all, a gap is a share of the value of this much


@dataclass(frozen=True)
class Supply:
    """The cost of supplying the whole neighbourhood, and the feeder's limits.

    A slot of h = `slot_hours` hours at a total load of P kW costs

        h * (price_per_kwh * P + slope * P**2 / 2)

    `price_per_kwh` is the wholesale price and `slope` the rise of the marginal cost, per kWh and
    kW. Both have one value for each slot. `limits` bounds P.
    """

    price_per_kwh: Floats
    slope: Floats
    limits: Limits
    slot_hours: float

    def cost(self, load_kw: Floats) -> float:
        """The money that the total load `load_kw` costs over the horizon."""
        return self.share_of_cost(load_kw, load_kw)

    def share_of_cost(self, own_kw: Floats, load_kw: Floats) -> float:
        """The cost of one home's load `own_kw` at the average cost of the total `load_kw`.

        The shares of all homes add up to the cost.
        """
        return self.slot_hours * float(self.average_per_kwh(load_kw) @ own_kw)

    def average_per_kwh(self, load_kw: Floats) -> Floats:
        """Each slot's cost divided by its energy, at the total load `load_kw`."""
        return self.price_per_kwh + self.slope * load_kw / 2

    def marginal_per_kwh(self, load_kw: Floats) -> Floats:
        """What one more kWh costs in each slot, at the total load `load_kw`."""
        return self.price_per_kwh + self.slope * load_kw

    def traded_value(self, load_kw: Floats) -> float:
        """The value of the energy in `load_kw`, at absolute wholesale prices."""
        return self.slot_hours * float(np.abs(self.price_per_kwh) @ np.abs(load_kw))

    def scale(self, objective: float, load_kw: Floats) -> float:
        """The money that a gap is a share of, for a plan with this `objective` and `load_kw`.

        It is the larger of the objective's size and the value traded, as the objective alone may
        pass through zero.
        """
        least = self.traded_value(np.full(len(load_kw), _LEAST_LOAD_KW))
        return max(abs(objective), self.traded_value(load_kw), least)

    def bounded(self, price_per_kwh: Floats) -> Floats:
        """The prices nearest to `price_per_kwh` at which the utility's term is finite."""
        flat, limits = self.slope == 0, self.limits
        least = np.where(flat & np.isinf(limits.lowest_kw), self.price_per_kwh, -np.inf)
        most = np.where(flat & np.isinf(limits.highest_kw), self.price_per_kwh, np.inf)
        return np.clip(price_per_kwh, least, most)

    def bound(self, price_per_kwh: Floats, limits: Limits) -> float:
        """The utility's term of the dual bound at `price_per_kwh`.

        It is the least that cost less revenue can be, for any load within `limits`.
        """
        margin = price_per_kwh - self.price_per_kwh
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            best_kw = limits.clip(np.where(margin == 0, 0.0, margin / self.slope))
        if not np.isfinite(best_kw).all():
            return -np.inf
        return self.slot_hours * float((self.slope * best_kw / 2 - margin) @ best_kw)


def price_spread(price_per_kwh: Floats) -> float:
    """A price difference that matters to homes, in the prices' own unit; never zero."""
    return float(price_per_kwh.std() + 0.1 * np.abs(price_per_kwh).mean()) or 1.0
