"""Turn the arguments of a numerical method into arrays, or say what is wrong with them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError


def numbers(
    name: str,
    values: ArrayLike,
    shape: tuple[int, ...] | None = None,
    *,
    least: float = -math.inf,
    most: float = math.inf,
) -> Floats:
    """Finite numbers within bounds, repeated to fill `shape` if one is given."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: give finite numbers.")
    if (array < least).any():
        raise InputError(f"{name} holds {array.min():g}: give at least {least:g}.")
    if (array > most).any():
        raise InputError(f"{name} holds {array.max():g}: give at most {most:g}.")
    if shape is None or shape == array.shape:
        return array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {array.shape}: give shape {shape}, or one number for all."
        ) from None


def series(
    name: str, values: ArrayLike, *, least: float = -math.inf, most: float = math.inf
) -> Floats:
    """A flat list of at least one number."""
    array = numbers(name, values, least=least, most=most)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}: give a flat list of one or more.")
    return array


def counts(
    name: str,
    values: ArrayLike,
    shape: tuple[int, ...] | None = None,
    *,
    least: float = 0,
    most: float = 2**53,
) -> Ints:
    """Whole numbers within bounds."""
    array = numbers(name, values, shape, least=least, most=most)
    if (array != np.rint(array)).any():
        raise InputError(f"{name} holds a fraction: give whole numbers.")
    return array.astype(np.int64)


def distribution(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Chances that add up to 1 along the last axis."""
    array = numbers(name, values, shape, least=0, most=1)
    if not np.allclose(array.sum(axis=-1), 1, rtol=0, atol=1e-9):
        raise InputError(f"{name} must add up to 1: divide the chances by their sum.")
    return array


def check_period(period: int, periods: int) -> None:
    if not 0 <= period < periods:
        raise InputError(f"There is no period {period}: give one from 0 to {periods - 1}.")


def refuse_above(limit: int, size: int, what: str, remedy: str) -> None:
    """Refuse a problem by its size, before any work is done on it."""
    if size > limit:
        shown = f"{size:,}" if size < 10**15 else f"about 10^{math.log10(size):.0f}"
        raise InputError(f"This needs {shown} {what}, and the limit is {limit:,}: {remedy}.")
