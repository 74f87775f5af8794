"""What it costs the utility to supply a load."""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.limits import Limits


@dataclass(frozen=True)
class Supply:
    """A slot of h hours at total load P costs h * (price * P + slope * P**2 / 2)."""

    price_per_kwh: Floats
    slope: Floats
    limits: Limits
    slot_hours: float

    def cost(self, load_kw: Floats) -> float:
        return self.share_of_cost(load_kw, load_kw)

    def share_of_cost(self, own_kw: Floats, load_kw: Floats) -> float:
        """One home's energy at each slot's average cost, so that all shares add up to the cost."""
        return self.slot_hours * float(self.average_per_kwh(load_kw) @ own_kw)

    def average_per_kwh(self, load_kw: Floats) -> Floats:
        return self.price_per_kwh + self.slope * load_kw / 2

    def marginal_per_kwh(self, load_kw: Floats) -> Floats:
        return self.price_per_kwh + self.slope * load_kw

    def traded_value(self, load_kw: Floats) -> float:
        """The value of the energy traded, at absolute wholesale prices."""
        return self.slot_hours * float(np.abs(self.price_per_kwh) @ np.abs(load_kw))

    def scale(self, objective: float, load_kw: Floats) -> float:
        """What a gap is a share of. The objective alone may pass through zero."""
        return max(abs(objective), self.traded_value(load_kw))

    def bounded(self, price_per_kwh: Floats) -> Floats:
        """The nearest prices at which the utility's profit is finite, as a bound needs."""
        flat, limits = self.slope == 0, self.limits
        least = np.where(flat & np.isinf(limits.lowest_kw), self.price_per_kwh, -np.inf)
        most = np.where(flat & np.isinf(limits.highest_kw), self.price_per_kwh, np.inf)
        return np.clip(price_per_kwh, least, most)

    def bound(self, price_per_kwh: Floats, limits: Limits) -> float:
        """The utility's term of the lower bound: its least cost less revenue at these prices."""
        margin = price_per_kwh - self.price_per_kwh
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            best_kw = limits.clip(np.where(margin == 0, 0.0, margin / self.slope))
        if not np.isfinite(best_kw).all():
            return -np.inf
        return self.slot_hours * float((self.slope * best_kw / 2 - margin) @ best_kw)


def price_spread(price_per_kwh: Floats) -> float:
    """A price difference that matters to homes, in the prices' own unit; never zero."""
    return float(price_per_kwh.std() + 0.1 * np.abs(price_per_kwh).mean()) or 1.0
