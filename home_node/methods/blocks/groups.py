"""What both of Li et al.'s pricing schemes share: the customers' loads, and their groups."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import counts, numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError


@dataclass(frozen=True)
class Allocation:
    """Where the flexible energy was placed, in the unit in which it was given.

    Attributes:
        flexible: The paper's x: the flexible energy, by [customer, interval].
        cost: What all customers pay together, for the inflexible energy too.
        requested: The flexible energy that each customer asked for.
    """

    flexible: Floats
    cost: float
    requested: Floats

    @property
    def received(self) -> Floats:
        """Each customer's flexible energy. In a group it may differ from the request."""
        return np.asarray(self.flexible.sum(axis=1))


def checked_loads(inflexible: ArrayLike, flexible: ArrayLike) -> tuple[Floats, Floats]:
    """Return the inflexible loads by [customer, interval], and each customer's flexible total.

    Raises InputError if their shapes do not fit each other.

    Args:
        inflexible: The energy that cannot move, by [customer, interval], in any one unit.
        flexible: Each customer's flexible energy in the same unit, as a total or by interval.
    """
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
    """Return a slice of the customers for each group. The last group may be smaller.

    Args:
        customers: The number of customers.
        group_size: How many consecutive customers pool their flexible energy; None pools all.
    """
    size = customers if group_size is None else int(counts("group_size", group_size, (), least=1))
    return [slice(first, first + size) for first in range(0, customers, size)]
