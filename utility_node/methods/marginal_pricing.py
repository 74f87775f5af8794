"""The utility's half of Kanakakis et al.'s iteration (sections II-A and V)."""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats


@dataclass(frozen=True)
class QuadraticCost:
    """The cost of supply in each slot: C(Q) = c * Q**2 + b * Q.

    Attributes:
        c: The quadratic coefficient, in money per squared unit of energy.
        b: The linear coefficient, in money per unit of energy.
    """

    c: float
    b: float

    def total(self, load: Floats) -> float:
        """Return the cost of a load, summed over the slots.

        Args:
            load: The total load Q of each slot, in any one unit of energy.
        """
        return float(np.sum((self.c * load + self.b) * load))

    def price(self, load: Floats) -> Floats:
        """Return each slot's marginal cost 2cQ + b, in money per unit of energy.

        Args:
            load: The total load Q of each slot, in any one unit of energy.
        """
        return 2 * self.c * load + self.b


def step_size(
    iteration: int, gain: float = 0.25, later_gain: float = 0.03, early_iterations: int = 100
) -> float:
    """Return the diminishing step g^k = g / √k of eq. 12, as a share of the way.

    The count k does not start again when the gain drops.

    Args:
        iteration: The count k, from 1.
        gain: The gain g of the early iterations.
        later_gain: The gain g after them.
        early_iterations: How many iterations use the first gain.
    """
    return float((gain if iteration <= early_iterations else later_gain) / np.sqrt(iteration))
