"""A user's half of OpTar: Huang et al., "Optimal Smart Grid Tariffs", eqs. 3, 24 and 25."""

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

_MOST_NEWTON_STEPS = 100


class BudgetedUsers:
    """Each has the utility scale * Σ log(1 + weight_t * d_t), and uses at most its budget.

    `weights` has a row for each user or type, and a column for each slot.
    """

    def __init__(self, weights: ArrayLike, budgets: ArrayLike, scale: float) -> None:
        self.weights = np.atleast_2d(numbers("weights", weights, least=1e-9))
        if self.weights.ndim != 2 or self.weights.size == 0:
            raise InputError("weights needs a row for each user, with a value for each slot.")
        self.budgets = numbers("budgets", budgets, (len(self.weights),), least=1e-9)
        self.scale = float(numbers("scale", scale, (), least=1e-9))

    def utility(self, demand: Floats) -> Floats:
        """Eq. 24, for each user."""
        return np.asarray(self.scale * np.log1p(self.weights * demand).sum(axis=1))

    def demand(self, price: ArrayLike) -> Floats:
        """Eq. 3, by eqs. 13 and 14: d_t = [scale / (p_t + η) - 1 / weight_t]+."""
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
