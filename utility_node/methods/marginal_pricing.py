"""The utility's half of Kanakakis et al.'s iteration (sections II-A and V)."""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Floats


@dataclass(frozen=True)
class QuadraticCost:
    """C(Q) = c * Q**2 + b * Q in each slot."""

    c: float
    b: float

    def total(self, load: Floats) -> float:
        return float(np.sum((self.c * load + self.b) * load))

    def price(self, load: Floats) -> Floats:
        """The marginal cost of the last round's load."""
        return 2 * self.c * load + self.b


def step_size(
    iteration: int, gain: float = 0.25, later_gain: float = 0.03, early_iterations: int = 100
) -> float:
    """g^k of eq. 12, for k from 1. The count goes on when the gain drops."""
    return float((gain if iteration <= early_iterations else later_gain) / np.sqrt(iteration))
