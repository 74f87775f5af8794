"""The words in which the kernel is written, so that one text serves NumPy and numba.

The kernel solves several homes side by side, each in a *lane*: the last axis of every work array.
Under NumPy, a loop over `span` is one pass with a slice, across hundreds of lanes. `compiled.py`
gives the same words another meaning: the loop is a real one, and each value is a SIMD vector.
"""

from typing import Any

import numpy as np

Lanes = Any  # a number for each lane, or an array of such


def lanes(array: Any) -> Lanes:
    """An array whose last axis is the lanes."""
    return array


def span(first: Any, after: Any) -> Any:
    """The indices from `first` up to `after`, for a loop whose passes are independent."""
    return (slice(first, after),)


def spread(number: float) -> Lanes:
    """The same number in every lane."""
    return number


def summed(terms: Lanes) -> Lanes:
    """Inside a loop over `span`: what this pass adds to each lane's sum."""
    return terms.sum(axis=0)


def largest(terms: Lanes) -> Lanes:
    """Inside a loop over `span`: this pass's candidate for each lane's maximum."""
    return terms.max(axis=0, initial=-np.inf)


def larger(first: Lanes, second: Lanes) -> Lanes:
    """The larger of two in each lane."""
    return np.maximum(first, second)


def smaller(first: Lanes, second: Lanes) -> Lanes:
    """The smaller of two in each lane."""
    return np.minimum(first, second)


def if_below(first: Lanes, second: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where first < second, and `otherwise` in the rest."""
    return np.where(first < second, then, otherwise)


def in_any(flags: Lanes) -> bool:
    """Whether any lane is above zero."""
    return bool(np.any(flags > 0))
