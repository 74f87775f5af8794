"""What both of Li et al.'s pricing schemes share: the customers' loads, and their groups."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import counts, numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError


@dataclass(frozen=True)
class Allocation:
    flexible: Floats  # x, by [customer, interval]
    cost: float
    requested: Floats  # each customer's flexible energy before

    @property
    def received(self) -> Floats:
        """Each customer's flexible energy after. In a group it differs from the request."""
        return np.asarray(self.flexible.sum(axis=1))


def checked_loads(inflexible: ArrayLike, flexible: ArrayLike) -> tuple[Floats, Floats]:
    """The inflexible loads and each customer's flexible total, which may be given by interval."""
    fixed = np.atleast_2d(numbers("inflexible", inflexible))
    if fixed.ndim != 2 or fixed.size == 0:
        raise InputError(
            "inflexible needs a row for each customer, with a value for each interval."
        )
    movable = numbers("flexible", flexible, least=0)
    if movable.ndim == 2:
        movable = movable.sum(axis=1)
    return fixed, numbers("flexible", movable, (len(fixed),))


def groups(customers: int, group_size: int | None) -> list[slice]:
    size = customers if group_size is None else int(counts("group_size", group_size, (), least=1))
    return [slice(first, first + size) for first in range(0, customers, size)]
