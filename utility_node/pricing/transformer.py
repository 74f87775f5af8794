"""An aggregator's own limits, and the local price that keeps its homes within them."""

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import Price, capped, listed
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals
from utility_node.pricing.admm_step import AdmmStep
from utility_node.pricing.congestion import CongestionPrice
from utility_node.pricing.proximal import room_profiles

# Homes feel this price and those above it at once, and the steps of all must add up to one. So a
# transformer that has met its limit stiffens its homes, which makes room for a step of its own.
_STIFFENING = 1.8


class TransformerPrice:
    """A supply that costs nothing within its limits. Its price is added to the one from above."""

    def __init__(self, limits: Limits, slot_hours: float, gap_target: float) -> None:
        self._zeros = np.zeros(len(limits.highest_kw))
        self._supply = Supply(self._zeros, self._zeros, limits, slot_hours)
        self._gap_target = gap_target
        self._admm = AdmmStep(self._supply, self._zeros, self._zeros)
        self._congestion: CongestionPrice | None = None
        self._bound_per_kwh = self._zeros
        self._probe_weights = self._zeros
        self._has_met_limit = False
        self.posted_per_kwh = self._zeros

    @property
    def residual(self) -> float:
        """The squared primal residual of the last step, in money."""
        return self._admm.residual

    def excess_kw(self, load_kw: Floats) -> Floats:
        """How far the group's load lies outside the limits: above is positive."""
        return self._supply.limits.excess_kw(load_kw)

    def localise(self, price: Price, last: Totals | None) -> Price:
        """The price to pass down, given the group's answer to the one before."""
        numbers, profiles = dict(price.numbers), dict(price.profiles)
        if last is not None:
            load_kw = last.load_kw + last.profile(signals.RELAXED_KW)
            self._update(price, load_kw, last.numbers.get(signals.SWING_KW, 0))
            self._probe_weights = self.excess_kw(last.load_kw)
            self._has_met_limit |= bool(self.posted_per_kwh.any())
            if self._has_met_limit and signals.PULL in numbers:
                numbers[signals.PULL] = capped(_STIFFENING * numbers[signals.PULL])
            if price.numbers.get(signals.SETTLED):
                for name, room_kw in room_profiles(self._supply.limits, load_kw).items():
                    profiles[name] = listed(np.minimum(room_kw, profiles.get(name, np.inf)))

        def plus(values: list[float] | None, local: Floats) -> list[float] | None:
            return None if values is None else listed(values + local)

        return price.model_copy(
            update={
                "price_per_kwh": plus(price.price_per_kwh, self.posted_per_kwh),
                "bound_price_per_kwh": plus(price.bound_price_per_kwh, self._bound_per_kwh),
                "probe_weights": plus(price.probe_weights, self._probe_weights),
                "numbers": numbers,
                "profiles": profiles,
            }
        )

    def bound(self) -> float:
        """What to add to the homes' terms of the bound."""
        return self._supply.bound(self._bound_per_kwh, self._supply.limits)

    def probe(self) -> float:
        """What to add to the homes' terms of the probe."""
        return -self._supply.limits.most(self._probe_weights)

    @property
    def steady_per_kwh(self) -> Floats:
        """The best estimate of the local price."""
        return self._bound_per_kwh

    def _update(self, price: Price, load_kw: Floats, swing_kw: float) -> None:
        price_per_kwh = np.array(price.price_per_kwh)
        if price.numbers.get(signals.PULL, 0) > 0:
            value = self._supply.slot_hours * float(np.abs(price_per_kwh) @ np.abs(load_kw))
            step = price.numbers[signals.PULL] / max(swing_kw, 1e-3)
            self._admm.step(load_kw, step, self._gap_target * value / 4)
            self.posted_per_kwh = self._admm.posted_per_kwh
            self._bound_per_kwh = self._admm.price_per_kwh
            return
        if self._congestion is None:
            self._congestion = CongestionPrice(self._supply.limits, price_spread(price_per_kwh))
        self._congestion.update(load_kw)
        self.posted_per_kwh = self._congestion.posted_per_kwh
        self._bound_per_kwh = self._congestion.steady_per_kwh
