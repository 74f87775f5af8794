"""ADMM with a price for each home and slot.

See Boyd et al., "Distributed Optimization and Statistical Learning via the Alternating Direction
Method of Multipliers", sections 3.4 and 5. With the homes' loads x, their prices λ and their
penalties ρ, each round takes

    z, μ = the projection of  α x + (1 − α) z + λ / ρ  onto the limits   (projection.py)
    λ    = the marginal cost of Σ z  +  Aᵀ μ                            (the locational prices)
    x    = each home's cheapest plan at λ, under the penalty ρ (x − z)² / 2

where α is the over-relaxation. Each ρ is adapted by residual balancing: it rises where a home stays
away from z, and falls where a home keeps moving. So no step needs tuning.
"""

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.supply import Supply, price_spread
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.projection import project

PENALTY = 8.0  # the middle one, in spreads of the price for a home's whole swing
_RANGE, _FACTOR, _IMBALANCE, _MEMORY = 15.0, 1.3, 1.5, 0.6  # of residual balancing
_STILL_KW = 1e-4
_ADAPTING_STEPS = 60  # later the penalties change seldom, so that ADMM's convergence holds
_OVER_RELAXATION = 1.6
_FIRMEST = 2000.0  # times the middle penalty
_PULL = 0.003  # on the multipliers, as a share of the largest home's middle mobility
_INSIDE_SHARE, _MOST_INSIDE_KW = 0.1, 0.1  # of the gap target, which aiming inside may cost
_STUCK = 0.1  # an excess that changes by less than this share of itself is stuck
_GAIN_GROWTH, _MOST_DOUBLINGS, _MOST_PUSH_UP, _MOST_PUSH_DOWN = 2.0, 6, 0.5, 0.1
_MARGIN_WORTH, _MOST_WORTH = 3.0, 100.0  # in typical prices
_DEARER, _LEVELLING = 3.0, 10.0
_LEAST_PENALTY = 0.5


class LocationalExchange:
    """ADMM among the homes of `rows`, from their loads and the prices that brought them about.

    `swing_kw` is how far each home's load can vary in each slot, and is zero for a fixed load.
    """

    def __init__(
        self,
        supply: Supply,
        rows: LimitRows,
        swing_kw: Floats,
        load_kw: Floats,
        price_per_kwh: Floats,
        step_scale: float,
    ) -> None:
        self._supply, self._rows = supply, rows
        self.price_per_kwh, self.anchor_kw, self._past_kw = price_per_kwh, load_kw, (load_kw,) * 2
        self.common_per_kwh = supply.marginal_per_kwh(load_kw.sum(axis=0))
        self.multipliers = np.zeros(rows.limit_kw.shape)
        self.stuck_rounds = np.zeros(
            self.multipliers.shape, int
        )  # for which each excess has stayed
        self._typical_per_kwh = float(
            np.abs(self.common_per_kwh).mean() + self.common_per_kwh.std()
        )
        self._typical_per_kwh = self._typical_per_kwh or 1.0
        rows.worth_per_kwh = np.maximum(rows.worth_per_kwh, self.most_per_kwh)
        self._can_move = swing_kw > 1e-6
        spread_per_kwh = price_spread(self.common_per_kwh)
        self._sizes_kw = sizes_kw = np.maximum(swing_kw.max(axis=1, keepdims=True), 1e-3)
        self._middle = sizes_kw / (step_scale * PENALTY * spread_per_kwh)
        self._ease = np.full(load_kw.shape, _RANGE)
        self._has_met_limit = False
        if np.ptp(price_per_kwh, axis=0).max() > 0.01 * spread_per_kwh:  # recalled from a limit
            self._ease, self._has_met_limit = np.ones(load_kw.shape), True
        self._residuals = np.zeros((2, *load_kw.shape))
        self._excess_kw = np.zeros(self.multipliers.shape)
        self.steps = 0

    @property
    def stiffness(self) -> Floats:
        """The penalty ρ by home and slot, per kWh and kW."""
        # The tangents turn as the loads move, which at high prices would outweigh a soft penalty.
        least = _LEAST_PENALTY * self.multipliers.sum(axis=1) / self._sizes_kw
        return np.asarray(np.maximum(1 / (self._middle * self._ease), least))

    @property
    def firmest(self) -> Floats:
        """The same for a home that is to take the very load that it is drawn to."""
        return np.asarray(_FIRMEST / self._middle * np.ones(self._ease.shape))

    @property
    def most_per_kwh(self) -> float:
        """The most that a limit which cannot be kept adds to a price."""
        return _MARGIN_WORTH * self._typical_per_kwh

    def step(self, answers: HomeAnswers, allowed: float) -> None:
        """Take one step from the homes' answers. `allowed` is the gap target in money."""
        rows, load_kw = self._rows, answers.relaxed_kw
        rows.follow(load_kw)
        worth = self._supply.slot_hours * float(self.multipliers.sum())
        inside_kw = min(_MOST_INSIDE_KW, _INSIDE_SHARE * allowed / worth if worth else np.inf)
        aim_kw = rows.aim_kw - np.minimum(inside_kw, np.tile(_half_width(rows.aim_kw), 2))
        excess_kw = rows.predicted(load_kw) - aim_kw
        self._stiffen_where_met(excess_kw)
        moves = self._can_move & answers.is_fresh[:, None]
        mobility = moves / self.stiffness
        ahead_kw = (_OVER_RELAXATION - 1) * (load_kw - self.anchor_kw)
        target_kw = load_kw + moves * ahead_kw + mobility * self.price_per_kwh
        last, pull = self.multipliers, _PULL * float(self._middle.max())
        found = [
            project(self._supply, rows, slot, *each, pull)
            for slot, each in enumerate(zip(target_kw.T, mobility.T, aim_kw, last, strict=True))
        ]
        self.anchor_kw = np.array([each[0] for each in found]).T
        self.multipliers = np.array([each[1] for each in found])
        self._hasten(excess_kw, last)
        self.common_per_kwh = self._supply.marginal_per_kwh(self.anchor_kw.sum(axis=0))
        self.price_per_kwh = self.common_per_kwh + rows.prices_per_kwh(self.multipliers)
        self.steps += 1
        if self.steps > 1 and (self.steps < _ADAPTING_STEPS or not self.steps % 8):
            self._balance_residuals(load_kw)
        self._past_kw = (self._past_kw[1], load_kw)

    def raise_worth(self) -> bool:
        """Where the top price leaves a limit broken, allow a higher one and keep less margin.

        Returns whether there was such a slot.
        """
        rows = self._rows
        is_broken = (rows.predicted(self.anchor_kw) > rows.limit_kw + _STILL_KW).any(axis=1)
        is_capped = np.linalg.norm(self.multipliers, axis=1) > 0.95 * rows.worth_per_kwh
        slots = is_broken & is_capped & (rows.worth_per_kwh < _MOST_WORTH * self._typical_per_kwh)
        rows.worth_per_kwh[slots] *= _DEARER
        rows.margin_kw[slots[:, None] & (self.multipliers > 0)] /= _DEARER**2
        return bool(slots.any())

    def level_overloads(self) -> None:
        """As the limits cannot be kept, make each kW of overload dearer than the one before."""
        rows = self._rows
        worst_kw = float(rows.excess_norm_kw(rows.predicted(self._past_kw[1])).max())
        if not rows.rise:
            rows.rise = _LEVELLING * self._typical_per_kwh / max(worst_kw, 1.0)
            self._ease = np.minimum(self._ease, 2 / _RANGE)

    def _stiffen_where_met(self, excess_kw: Floats) -> None:
        """With room to spare the penalty should be soft, and at a limit stiff."""
        if not self._has_met_limit and (excess_kw > 0).any():
            self._ease, self._has_met_limit = np.minimum(self._ease, 1), True

    def _hasten(self, excess_kw: Floats, last: Floats) -> None:
        """Where a row's excess stays as it was, no home is at the margin: move its price faster."""
        before_kw, self._excess_kw = self._excess_kw, np.maximum(excess_kw, -1e9)
        is_stuck = np.abs(self._excess_kw - before_kw) < _STUCK * np.abs(before_kw)
        self.stuck_rounds = (self.stuck_rounds + 1) * (is_stuck & (self.multipliers > 0))
        gain = _GAIN_GROWTH ** np.clip(self.stuck_rounds - 1, 0, _MOST_DOUBLINGS)
        change = self.multipliers - last
        push = (gain - 1) * change * (change * self._excess_kw > 0)
        pushed = self.multipliers + np.clip(
            push, -_MOST_PUSH_DOWN * self.multipliers, _MOST_PUSH_UP * self.multipliers
        )
        most = np.maximum(self._rows.worth_per_kwh, np.linalg.norm(self.multipliers, axis=1))
        shares = np.linalg.norm(pushed, axis=1) / most
        self.multipliers = pushed / np.maximum(shares, 1)[:, None]

    def _balance_residuals(self, load_kw: Floats) -> None:
        # Over two rounds, since a home that only swings to and fro needs no softer penalty.
        latest = np.array([load_kw - self.anchor_kw, (load_kw - self._past_kw[0]) / 2])
        primal, dual = self._residuals = _MEMORY * self._residuals + latest**2
        ratio = np.sqrt((dual + _STILL_KW**2) / (primal + _STILL_KW**2))
        factor = _FACTOR ** (1.0 * (ratio > _IMBALANCE) - (ratio < 1 / _IMBALANCE))
        self._ease = np.clip(self._ease * factor, 1 / _RANGE, _RANGE)


def _half_width(aim_kw: Floats) -> Floats:
    """Half of the distance between each row's two aims."""
    return np.asarray(np.add(*np.hsplit(aim_kw, 2)) / 2)
