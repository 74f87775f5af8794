"""Settle the relays of all homes without an integer solve, a few homes at a time.

An integer solver may find no plan at all for a street of relays. This gives it one to beat.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridparley.testbed.central.stack import Stack
from home_node.optimisation.program import Box
from home_node.optimisation.run_search import round_runs
from protocol.common.arrays import Floats

_MOST_BATCHES = 16
_TRIES = 6  # for each batch; every second one keeps within the room that the others now leave


def with_runs_held(
    stack: Stack, relaxed: Floats, solve: Callable[[Box], Floats | None]
) -> Stack | None:
    """The same problem with every relay's runs fixed, or None if none were found that fit.

    After each batch is rounded, `solve` lets the devices that are still free make room for it.
    """
    homes = [home for home in stack.homes.values() if home[0].switching.runs]
    rng, box, values = np.random.default_rng(0), stack.box, relaxed
    for batch in np.array_split(np.arange(len(homes)), min(len(homes), _MOST_BATCHES)):
        for attempt in range(_TRIES):
            held, is_rounded = box.copy(), True
            room_kw = (box.upper - values)[stack.feeder] if attempt % 2 else np.inf
            for program, first in (homes[number] for number in batch):
                own, slots = slice(first, first + len(program.cost)), program.slots
                part = Box(held.lower[own].copy(), held.upper[own].copy())
                part.upper[:slots] = np.minimum(part.upper[:slots], values[own][:slots] + room_kw)
                is_rounded &= round_runs(program, values[own], part, rng.random()) is not None
                held.lower[own][slots:] = part.lower[slots:]
                held.upper[own][slots:] = part.upper[slots:]
            if is_rounded and (found := solve(held)) is not None:
                box, values = held, found
                break
        else:
            return None
    return replace(stack, box=box, switchings=[replace(r, runs=[]) for r in stack.switchings])
