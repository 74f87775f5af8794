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

from protocol.common.arrays import Bools, Floats
from utility_node.market.supply import Supply, price_spread
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.projection import project

PENALTY = 8.0  # the middle one, in spreads of the price for a home's whole swing
_RANGE, _FACTOR, _IMBALANCE, _MEMORY = 15.0, 1.3, 1.5, 0.6  # of residual balancing
_ADAPTING_STEPS = 60  # later the penalties change seldom, so that ADMM's convergence holds
_OVER_RELAXATION = 1.6
_FIRMEST = 2000.0  # times the middle penalty
_PULL = 0.003  # on the multipliers, as a share of the largest home's middle mobility
_INSIDE_SHARE, _MOST_INSIDE_KW = 0.1, 0.1  # of the gap target, which aiming inside may cost
_STUCK, _GAIN_GROWTH, _MOST_GAIN = 0.9, 2.0, 64.0
# The prices past which a margin and an impossible limit give way, in typical prices.
_MARGIN_WORTH, _LIMIT_WORTH, _MOST_WORTH = 3.0, 6.0, 1e4
_GIVEN_KW = 0.01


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
        self.price_per_kwh, self.anchor_kw, self._last_kw = price_per_kwh, load_kw, load_kw
        self.common_per_kwh = supply.marginal_per_kwh(load_kw.sum(axis=0))
        self.multipliers = np.zeros(rows.limit_kw.shape)
        self.is_pressed: Bools = self.multipliers > 0  # rows that hold out against a high price
        self._typical_per_kwh = float(
            np.abs(self.common_per_kwh).mean() + self.common_per_kwh.std()
        )
        self._typical_per_kwh = self._typical_per_kwh or 1.0
        self._can_move = swing_kw > 1e-6
        spread_per_kwh = price_spread(self.common_per_kwh)
        sizes_kw = np.maximum(swing_kw.max(axis=1, keepdims=True), 1e-3)
        self._middle = sizes_kw / (step_scale * PENALTY * spread_per_kwh)
        self._ease = np.full(load_kw.shape, _RANGE)
        self._has_met_limit = False
        self._residuals = np.zeros((2, *load_kw.shape))
        self._excess_kw, self._gain = np.zeros(self.multipliers.shape), np.ones(rows.limit_kw.shape)
        self.steps = 0

    @property
    def stiffness(self) -> Floats:
        """The penalty ρ by home and slot, per kWh and kW."""
        return np.asarray(1 / (self._middle * self._ease))

    @property
    def firmest(self) -> Floats:
        """The same for a home that is to take the very load that it is drawn to."""
        return np.asarray(_FIRMEST / self._middle * np.ones(self._ease.shape))

    @property
    def most_per_kwh(self) -> float:
        """The most that a limit which cannot be kept adds to a price."""
        return _LIMIT_WORTH * self._typical_per_kwh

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
        rise = _MARGIN_WORTH * self._typical_per_kwh
        found = [
            project(self._supply, rows, slot, *each, pull, rise)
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
        self._last_kw = load_kw

    def give_way(self, *, is_infeasible: bool) -> None:
        """Move the aim of each pressed row out to the load, and bring its price back.

        The aim passes the limit itself only if the limits are proven to be `is_infeasible`.
        """
        rows = self._rows
        wanted_kw = rows.limit_kw - rows.predicted(self._last_kw) - _GIVEN_KW
        is_beyond = wanted_kw < -_GIVEN_KW
        has_margin = self.is_pressed & (rows.margin_kw > 0)
        rows.margin_kw[has_margin] = np.clip(wanted_kw, 0, rows.margin_kw)[has_margin]
        worth_per_kwh = self._row_prices(self.is_pressed) / self._typical_per_kwh
        is_lost = is_infeasible & is_beyond & (worth_per_kwh > _LIMIT_WORTH)
        rows.margin_kw[is_lost] = np.minimum(wanted_kw, rows.margin_kw)[is_lost]
        if (given := is_lost | (has_margin & ~is_beyond)).any():
            most = np.where(is_lost, _LIMIT_WORTH, _MARGIN_WORTH)
            self.multipliers[given] *= np.minimum(most[given] / worth_per_kwh[given], 1)
            self._gain[given], self.is_pressed = 1, self.is_pressed & ~given
            self.price_per_kwh = self.common_per_kwh + rows.prices_per_kwh(self.multipliers)

    def _stiffen_where_met(self, excess_kw: Floats) -> None:
        """With room to spare the penalty should be soft, and at a limit stiff."""
        if not self._has_met_limit and (excess_kw > 0).any():
            self._ease, self._has_met_limit = np.minimum(self._ease, 1), True

    def _hasten(self, excess_kw: Floats, last: Floats) -> None:
        """Where a row's excess stays as it was, no home is at the margin: move its price faster."""
        before_kw, self._excess_kw = self._excess_kw, np.nan_to_num(excess_kw, neginf=-1e9)
        is_stuck = np.abs(self._excess_kw - before_kw) < (1 - _STUCK) * np.abs(before_kw)
        is_stuck &= self.multipliers > 0
        self._gain = np.where(is_stuck, np.minimum(self._gain * _GAIN_GROWTH, _MOST_GAIN), 1)
        change = self.multipliers - last
        push = (
            (np.maximum(self._gain / _GAIN_GROWTH, 1) - 1) * change * (change * self._excess_kw > 0)
        )
        pushed = self.multipliers + np.clip(push, -self.multipliers / 2, self.multipliers / 2)
        self.multipliers = np.minimum(pushed, _MOST_WORTH * self._typical_per_kwh)
        holds_out = is_stuck & (excess_kw > 0)
        self.is_pressed = self._row_prices(holds_out) > _MARGIN_WORTH * self._typical_per_kwh

    def _row_prices(self, chosen: Bools) -> Floats:
        """For each chosen row, what all rows add to the price of the home that affects it most."""
        slots, rows = np.nonzero(chosen)
        normals, prices = self._rows.normals(slots, rows), np.zeros(chosen.shape)
        homes = np.abs(normals).argmax(axis=1)
        added_per_kwh = self._rows.prices_per_kwh(self.multipliers)[homes, slots]
        prices[chosen] = np.maximum(np.abs(added_per_kwh), self.multipliers[chosen])
        return prices

    def _balance_residuals(self, load_kw: Floats) -> None:
        latest = np.array([load_kw - self.anchor_kw, load_kw - self._last_kw])
        primal, dual = self._residuals = _MEMORY * self._residuals + latest**2
        is_apart, is_moving = (
            a > _IMBALANCE**2 * b + 1e-8 for a, b in ((primal, dual), (dual, primal))
        )
        self._ease = np.clip(
            self._ease * _FACTOR ** (1.0 * is_moving - is_apart), 1 / _RANGE, _RANGE
        )


def _half_width(aim_kw: Floats) -> Floats:
    """Half of the distance between each row's two aims."""
    return np.asarray(np.add(*np.hsplit(aim_kw, 2)) / 2)
