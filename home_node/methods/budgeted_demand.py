"""A user's half of OpTar: Huang et al., "Optimal Smart Grid Tariffs", eqs. 3, 24 and 25."""

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_MOST_NEWTON_STEPS = 100


class BudgetedUsers:
    """Users who each have the utility scale * Σ log(1 + weight_t * d_t), and a budget of energy.

    Any one unit of energy will do.

    Args:
        weights: The weight of each slot, per unit of energy, with a row for each user or type.
        budgets: The most energy that each user may use over all slots.
        scale: The factor that turns the logarithms into money.
    """

    def __init__(self, weights: ArrayLike, budgets: ArrayLike, scale: float) -> None:
        self.weights = np.atleast_2d(numbers("weights", weights, least=1e-9))
        if self.weights.ndim != 2 or self.weights.size == 0:
            raise InputError("weights needs a row for each user, with a value for each slot.")
        self.budgets = numbers("budgets", budgets, (len(self.weights),), least=1e-9)
        self.scale = float(numbers("scale", scale, (), least=1e-9))

    def utility(self, demand: Floats) -> Floats:
        """Return each user's utility in money (eq. 24).

        Args:
            demand: The energy d that is used, by [user, slot].
        """
        return np.asarray(self.scale * np.log1p(self.weights * demand).sum(axis=1))

    def demand(self, price: ArrayLike) -> Floats:
        """Return the energy with the most utility less cost, by [user, slot] (eq. 3).

        By eqs. 13 and 14, d_t = [scale / (p_t + η) - 1 / weight_t]+, where η is the Lagrange
        multiplier of the budget. Newton's method finds η.

        Args:
            price: The price p of each slot, in money per unit of energy.
        """
        prices = numbers("price", price, self.weights.shape[1:])
        floors, budgets = 1 / self.weights, self.budgets[:, None]
        # One slot alone takes the budget here. Demand is convex in η, so Newton rises to the root.
        eta = np.maximum((self.scale / (budgets + floors) - prices).max(axis=1, keepdims=True), 0)
        for _ in range(_MOST_NEWTON_STEPS):
            level = self.scale / (prices + eta)
            demand: Floats = np.maximum(level - floors, 0)
            over = demand.sum(axis=1, keepdims=True) - budgets
            if (over <= 1e-12 * budgets).all():
                break
            fall = (level**2 * (demand > 0)).sum(axis=1, keepdims=True) / self.scale
            eta = eta + np.maximum(over, 0) / np.maximum(fall, 1e-300)
        return demand
