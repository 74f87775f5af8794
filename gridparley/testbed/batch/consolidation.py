"""Consolidation for a group of homes: draw each appliance's start, as `Consolidator` does for one.

Each home draws from its own random stream, in the order in which its own controller would. So a
home that the batch cannot settle is wound back, and passed to its own `Consolidator`.
"""

import zlib

import numpy as np

from gridparley.testbed.batch.planner import BatchPlanner
from home_node.optimisation.program import TOLERANCE
from home_node.planning.consolidation import FREE_DRAWS, Consolidator
from protocol.common.arrays import Floats, Ints

_MOST_TICKETS = 2**40


class HomeDraws:
    """Each home's random stream and its ticket, made when they are first needed."""

    def __init__(self, seed: int, ids: list[str]) -> None:
        self._seed, self._ids = seed, ids
        self._streams: dict[int, np.random.Generator] = {}
        self._tickets = np.full(len(ids), -1)

    def rng(self, row: int) -> np.random.Generator:
        """The stream of the home in this row."""
        if row not in self._streams:
            self._streams[row] = np.random.default_rng(self._seed_of(row))
        return self._streams[row]

    def random(self, rows: Ints) -> Floats:
        """The next number from 0 to 1 of each of these homes."""
        return np.array([self.rng(row).random() for row in rows.tolist()])

    def wind_back(self, row: int, draws: int) -> None:
        """Put back the home's last few numbers from 0 to 1."""
        stream = self.rng(row).bit_generator
        assert isinstance(stream, np.random.PCG64)
        stream.advance(-draws)

    def tickets(self, rows: Ints) -> Ints:
        """The numbers that put these homes in their cohorts."""
        for row in rows[self._tickets[rows] < 0].tolist():
            rng = np.random.default_rng((*self._seed_of(row), 1))
            self._tickets[row] = rng.integers(_MOST_TICKETS)
        return self._tickets[rows]

    def _seed_of(self, row: int) -> tuple[int, int]:
        return self._seed, zlib.crc32(self._ids[row].encode())


def real_plans(
    planner: BatchPlanner,
    draws: HomeDraws,
    rows: Ints,
    relaxed: Floats,
    price_per_kwh: Floats,
    stiffness: Floats,
    starts: Floats | None,
) -> Floats:
    """Real plans near the `relaxed` ones of the homes in `rows`, keeping any `starts`."""
    program = planner.program
    overlaps = program.overlaps(relaxed)
    if not (program.choices or overlaps.any()):
        return relaxed
    real, used = relaxed.copy(), np.zeros(len(rows), dtype=np.int64)
    at = np.flatnonzero(program.has_steps[rows] & ~overlaps)
    for attempt in range(FREE_DRAWS + 1):
        if not len(at):
            break
        real[at], count = _drawn(planner, draws, rows[at], relaxed[at])
        used[at] += count
        at = at[~program.allows(real[at], rows[at])]
        if attempt == FREE_DRAWS and len(at):
            # The other devices make room for the last draw.
            draws.random(rows[at])  # the phase, which only other kinds of rules use
            used[at] += 1
            drawn = np.zeros_like(program.uncontrolled)
            drawn[rows[at]] = real[at]
            load_kw = program.load_kw(real[at], rows[at])
            solved = planner.step(rows[at], price_per_kwh, load_kw, stiffness[at], drawn)
            real[at] = solved.values
            at = at[~solved.is_solved | program.overlaps(solved.values)]
    for place in [*at.tolist(), *np.flatnonzero(overlaps).tolist()]:
        row, by_slot = int(rows[place]), np.full(len(price_per_kwh), stiffness[place])
        draws.wind_back(row, int(used[place]))
        own = Consolidator(planner.single(row), draws.rng(row), price_per_kwh, by_slot)
        values, box = planner.to_single(row, relaxed[place]), planner.single_box(row, starts)
        options = [
            own.settle(values, box, alternate=alternate)
            for alternate in (False, True)[: 1 + int(overlaps[place])]
        ]
        costs = [own.cost(option, own.planner.load_kw(values)) for option in options]
        real[place] = planner.from_single(row, options[int(np.argmin(costs))])
    return real


def _drawn(
    planner: BatchPlanner, draws: HomeDraws, rows: Ints, relaxed: Floats
) -> tuple[Floats, Ints]:
    """Plans with each start drawn in proportion, and how many numbers each home took for that."""
    plans, count = relaxed.copy(), np.zeros(len(rows), dtype=np.int64)
    for columns, total in planner.program.choices:
        has_choice = planner.program.exists[rows][:, columns].any(axis=1)
        chance = np.zeros(len(rows))
        chance[has_choice] = draws.random(rows[has_choice])
        shares = np.cumsum(np.where(plans[:, columns] > TOLERANCE, plans[:, columns], 0), axis=1)
        whole = np.where(shares[:, -1] > 1 - 1e-3, shares[:, -1], 1.0)
        chosen = (shares <= (chance * whole)[:, None]).sum(axis=1)
        plans[:, columns] = np.arange(len(columns)) == chosen[:, None]
        plans[:, total] = chosen < len(columns)
        count += has_choice
    return plans, count
