"""How long a file's intervals are, where it does not say or cannot be believed."""

import numpy as np

from protocol.common.arrays import Ints

_STRETCH = 12  # so many equal distances in a row are a resolution, not a series of gaps


def commonest(values: Ints) -> int:
    """The smallest of the commonest values, or 0 if there are none."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]) if distinct.size else 0


def commonest_step(seconds: Ints) -> int:
    """The usual distance from one of these times to the next, or 0 if there is only one."""
    instants = np.unique(seconds)
    return commonest(instants[1:] - instants[:-1])


def stretch_lengths(instants: Ints, step: int) -> Ints:
    """A length for each of two or more rising instants: the step, or its own stretch's step.

    Day-ahead prices went from hours to quarter-hours in October 2025, often within one file.
    """
    distances = np.diff(instants)
    run = np.cumsum(np.r_[False, distances[1:] != distances[:-1]])
    steady = (np.bincount(run)[run] >= _STRETCH) & (distances <= 3600)
    if not steady.any():
        return np.full(len(instants), step)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steady)), steady.argmax()))
    lengths = distances[latest]
    return np.append(lengths, lengths[-1])


def believed_lengths(start_seconds: Ints, length_seconds: Ints) -> Ints:
    """Stated lengths, but those before them in place of the nonsense around clock changes."""
    instants, index = np.unique(start_seconds, return_inverse=True)
    room = np.r_[np.diff(instants), np.iinfo(np.int64).max][index]
    _, same, counts = np.unique(length_seconds, return_inverse=True, return_counts=True)
    sound = (length_seconds > 0) & ((length_seconds <= room) | (counts[same] >= _STRETCH))
    if not sound.any():
        return np.asarray(np.minimum(room, commonest_step(instants)))
    order = np.argsort(start_seconds, kind="stable")
    places = np.where(sound[order], np.arange(len(order)), sound[order].argmax())
    lengths = np.empty_like(length_seconds)
    lengths[order] = length_seconds[order][np.maximum.accumulate(places)]
    return np.where(sound, length_seconds, np.minimum(lengths, room))
