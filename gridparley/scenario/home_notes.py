"""Check a scenario's homes, and gather what their owners should know of the plan."""

from collections.abc import Sequence

import numpy as np

from gridparley.formatting import some
from gridparley.scenario.tables import ScenarioFile
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.profiles import DAY_LENGTHS
from protocol.settings import with_lists

_MOST_DRAWN = 50  # past these, only the first home with each set of kinds is checked
_MOST_NAMED = 3
_OFTEN_BY_CLOCK = {"import_fee_per_kwh", "export_price_per_kwh", "min_c", "max_c", "min_kwh"}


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


def list_notes(file: ScenarioFile, horizon: Horizon) -> list[str]:
    """The population's notes, and how lists are read that might be by slot or by the clock."""
    first, daily, by_slot = horizon.local_starts()[0], [], []

    def look(key: str, values: Floats) -> Floats:
        if len(values) in DAY_LENGTHS and np.ptp(values):
            if len(values) != horizon.slots:
                daily.append(key)
            elif key in _OFTEN_BY_CLOCK:
                by_slot.append(key)
        return values

    if first.hour or first.minute:
        with_lists(file, look)
    readings = (
        (daily, "a day's values in {} are read from midnight, not from the horizon's start"),
        (
            by_slot,
            f"the values in {{}} are one for each slot, so they are read from {first:%H:%M}; "
            "write periods to go by the clock",
        ),
    )
    notes = [
        text.format(some([*dict.fromkeys(keys)], _MOST_NAMED)) for keys, text in readings if keys
    ]
    return notes + (file.population.notes() if file.population else [])
