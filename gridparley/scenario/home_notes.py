"""Check a scenario's homes, and gather what their owners should know of the plan."""

from collections.abc import Sequence

import numpy as np

from gridparley.formatting import some
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.profiles import DAY_LENGTHS
from protocol.settings import Settings, with_lists

_MOST_DRAWN = 50  # past these, only the first home with each set of kinds is checked
_MOST_NAMED = 3


def home_notes(homes: Sequence[Home], listed: int, horizon: Horizon) -> list[str]:
    """Each note once, with the homes that it concerns. The first so many homes are `listed` ones.

    Raises:
        InputError: A home cannot be planned over this horizon.
    """
    concerned: dict[str, list[str]] = {}
    seen: set[tuple[str, ...]] = set()
    is_sample = len(homes) > listed + _MOST_DRAWN
    for number, home in enumerate(homes):
        kinds = tuple(device.kind for device in home.devices)
        if number < listed + _MOST_DRAWN or kinds not in seen:
            for note in home.program(horizon).notes:
                concerned.setdefault(note, []).append(home.id)
        if number >= listed:
            seen.add(kinds)
    others = ", among the homes checked" if is_sample else ""
    return [f"{note} (in {some(ids, _MOST_NAMED)}{others})" for note, ids in concerned.items()]


def list_notes(file: Settings, horizon: Horizon) -> list[str]:
    """Say which lists are a day's, where the horizon's start would suggest another reading."""
    first, keys = horizon.local_starts()[0], []

    def look(key: str, values: Floats) -> Floats:
        if len(values) != horizon.slots and len(values) in DAY_LENGTHS and np.ptp(values):
            keys.append(key)
        return values

    if first.hour or first.minute:
        with_lists(file, look)
    if not keys:
        return []
    named = some(list(dict.fromkeys(keys)), _MOST_NAMED)
    return [f"a day's values in {named} are read from midnight, not from the horizon's start"]
