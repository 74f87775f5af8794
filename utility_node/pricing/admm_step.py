"""The utility's step of ADMM for the sharing problem, which a transformer takes too.

See Boyd et al., "Distributed Optimization and Statistical Learning via the Alternating Direction
Method of Multipliers", section 7.3. With the homes' total load D, the price λ (the multiplier) and
the step ρ (the penalty parameter), each slot takes

    S  = argmin within the limits of  cost(S) - λ S + ρ (S - D)² / 2      (the supply)
    λ' = λ + ρ (D - S)                                                    (the dual update)

The homes are posted 2λ' - λ, which is the linear term of their augmented Lagrangian. The part of λ'
above the marginal cost of S is the congestion price.
"""

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.supply import Supply

# Where demand stays outside a limit, no home is at the margin, and the price may move faster than
# the theory's safe step. That holds for one slot, and more so for all limited slots together, as
# cars only trade one for another. Each gain lasts a fixed number of rounds in all; after that the
# method is plain ADMM, which converges, and finds the least overload where a limit is impossible.
_SLOT_GAIN = (1.5, 3.0, 8)  # growth in a round, most, rounds
_COMMON_GAIN = (1.7, 16.0, 16)
_PERSISTENCE = 0.65  # an imbalance that keeps this share of itself is stuck
_MOST_MARGIN = 0.01  # of the peak


class _Gain:
    """A factor on the step that grows while an imbalance persists, and falls fast once it moves."""

    def __init__(self, count: int, growth: float, most: float, rounds: int) -> None:
        self._growth, self._most = growth, most
        self._gain = np.ones(count)
        self._imbalance_kw = np.zeros(count)
        self._rounds_left = np.full(count, rounds)

    def after(self, imbalance_kw: Floats) -> Floats:
        """The factors for the next step, given this round's imbalance."""
        last_kw, self._imbalance_kw = self._imbalance_kw, imbalance_kw
        stuck = (imbalance_kw * last_kw > _PERSISTENCE * last_kw**2) & (self._rounds_left > 0)
        self._rounds_left -= stuck
        gain = np.where(stuck, self._gain * self._growth, self._gain / self._growth**3)
        self._gain = np.clip(gain, 1, self._most)
        return self._gain


class AdmmStep:
    """Moves a price until demand meets a supply that keeps within its limits."""

    def __init__(self, supply: Supply, load_kw: Floats, congestion_per_kwh: Floats) -> None:
        self._supply = supply
        self.supply_kw = supply.limits.clip(load_kw)
        self.congestion_per_kwh = congestion_per_kwh
        self.price_per_kwh = supply.marginal_per_kwh(self.supply_kw) + congestion_per_kwh
        self.posted_per_kwh = self.price_per_kwh  # runs one step ahead, which damps the exchange
        self.residual = 0.0  # in money, like the homes' `movement`, so that the two compare
        self._slot_gain = _Gain(len(load_kw), *_SLOT_GAIN)
        self._common_gain = _Gain(1, *_COMMON_GAIN)

    def step(self, load_kw: Floats, step_per_kwh_kw: float, margin_budget: float) -> None:
        """Take one step of size `step_per_kwh_kw` from the homes' total `load_kw`.

        Demand nears a limit from both sides, so the step keeps a margin under each limit. The
        margin may cost at most `margin_budget` of money.
        """
        supply = self._supply
        worth = supply.slot_hours * float(np.abs(self.congestion_per_kwh).sum())
        margin_kw = _MOST_MARGIN * float(np.abs(load_kw).max())
        limits = supply.limits.narrowed(min(margin_kw, margin_budget / worth if worth else np.inf))

        def wanted_kw(size: float | Floats) -> Floats:
            offer = self.price_per_kwh + size * load_kw - supply.price_per_kwh
            return offer / (supply.slope + size)

        # +1 at an import limit, -1 at an export limit, 0 elsewhere.
        excess_kw = supply.limits.excess_kw(load_kw)
        side = np.sign(np.where(excess_kw != 0, excess_kw, self.congestion_per_kwh))
        outward_kw = side * (load_kw - limits.clip(wanted_kw(step_per_kwh_kw)))
        size = step_per_kwh_kw * self._slot_gain.after(outward_kw)
        unlimited_kw = wanted_kw(size)
        self.supply_kw = limits.clip(unlimited_kw)
        congestion = (supply.slope + size) * (unlimited_kw - self.supply_kw)
        change = supply.marginal_per_kwh(self.supply_kw) + congestion - self.price_per_kwh
        self.residual = supply.slot_hours * float((change**2 / size).sum())

        common_kw = np.array([outward_kw.sum() / max(int(np.count_nonzero(side)), 1)])
        push = (self._common_gain.after(common_kw) - 1) * step_per_kwh_kw * common_kw
        self.congestion_per_kwh = congestion + side * np.maximum(push, -np.abs(congestion))
        self.price_per_kwh = supply.marginal_per_kwh(self.supply_kw) + self.congestion_per_kwh
        self.posted_per_kwh = self.price_per_kwh + change
