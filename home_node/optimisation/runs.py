"""A device that is on or off in each slot, with minimum up and down times.

The rule is stated on the device's own power, so the relaxed problem is no larger than that of a
device which can modulate. Only an integer solve gets 0-or-1 variables for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, Matrix, Rows, join
from protocol.common.arrays import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class Store:
    """What a device feeds: level[t] = kept * level[t-1] + gain[t] * variable[t] + drift[t].

    Attributes:
        levels: The variables of the level at the end of each slot, or of the last alone.
        start: The level before the first slot.
        kept: The share of the level that outlasts a slot.
        gain: For each unit of the device's variable, by slot. Negative for a device that cools.
        drift: What the level gains in each slot regardless.
        fills: Whether the device stops by itself when the last level is at its upper bound.
    """

    levels: Ints
    start: float
    kept: float
    gain: Floats
    drift: Floats
    fills: bool = False


@dataclass(frozen=True, slots=True)
class Runs:
    """Each variable, one for each of some consecutive slots, is 0 or at least `least`.

    Attributes:
        variables: The device's power in each slot.
        least: The least that a variable is while the device is on.
        last_least: The same for the very last slot that is on, which a full car uses only in part.
        min_on: The fewest slots of a run.
        min_off: The fewest slots of a rest between runs.
        was_on: Whether a run is under way before the first slot. It may end at any time, so the
            device holds it on, or a rest off, through its variables' bounds.
        may_run_on: Whether the last run may be short, because it goes on after the last slot.
        store: What the variables feed, if the search for good runs can heed it.
    """

    variables: Ints
    least: float
    last_least: float
    min_on: int
    min_off: int
    was_on: bool
    may_run_on: bool
    store: Store | None = None

    def is_on(self, values: Floats) -> Bools:
        """The slots in which a plan has the device on."""
        return values[self.variables] > min(self.last_least / 2, self.least / 1000)

    def broken_by(self, values: Floats) -> bool:
        """Whether a plan runs at too low a power, or runs or rests too briefly."""
        power, is_on = values[self.variables], self.is_on(values)
        if (power[~is_on] > TOLERANCE).any() or (power < self._floors(is_on) - TOLERANCE).any():
            return True
        switchings = np.flatnonzero(np.diff(is_on, prepend=self.was_on))
        if not self.may_run_on:
            switchings = np.append(switchings, np.full(int(is_on[-1]), len(is_on)))
        needed = np.where(is_on[switchings[:-1]], self.min_on, self.min_off)
        return bool((np.diff(switchings) < needed).any())

    def hold(self, is_on: Bools, box: Box) -> None:
        """Narrow the box, in place, to the plans that are on in just these slots."""
        variables = self.variables
        box.upper[variables[~is_on]] = 0.0
        floors = np.maximum(box.lower[variables], self._floors(is_on))
        box.lower[variables] = np.minimum(floors, box.upper[variables])

    def is_held(self, box: Box) -> bool:
        """Whether the box leaves no slot open to be either on or off."""
        return bool(((box.lower[self.variables] > 0) | (box.upper[self.variables] <= 0)).all())

    def moved(self, offset: int) -> "Runs":
        """The same rule in a problem where this home's variables begin at `offset`."""
        store = self.store and replace(self.store, levels=self.store.levels + offset)
        return replace(self, variables=self.variables + offset, store=store)

    def integer_rows(self, box: Box, width: int) -> tuple[list[Rows], int]:
        """Rows that enforce the rule with new 0-or-1 columns from `width` on, and the new width.

        These are the turn-on and turn-off inequalities of Rajan and Takriti, "Minimum Up/Down
        Polytopes of the Unit Commitment Problem with Start-Up Costs".
        """
        power, count = self.variables, len(self.variables)
        slots = np.arange(count)
        on = np.arange(width, width := width + count)
        rows = [_at_most([(1.0, power, 0), (-box.upper[power], on, 0)], 0.0)]
        floor: list[_Lagged] = [(-1.0, power, 0), (self.least, on, 0)]
        if part := self.least - self.last_least:
            done = np.arange(width, width := width + count)  # from the last slot that is on
            rows.append(_at_most([(1.0, done, 1), (-1.0, done, 0)], 0.0))
            rows.append(_at_most([(1.0, done, 1), (1.0, on, 0)], 1.0))
            floor += [(-part, done, 0), (part, done, 1)]
        rows.append(_at_most(floor, 0.0))
        if max(self.min_on, self.min_off) > 1:
            start = np.arange(width, width := width + count)
            in_run: list[_Lagged] = [(1.0, start, lag) for lag in range(min(self.min_on, count))]
            in_rest: list[_Lagged] = [(1.0, start, lag) for lag in range(min(self.min_off, count))]
            was_on = float(self.was_on)
            rows += [
                _at_most([(1.0, on, 0), (-1.0, on, 1), (-1.0, start, 0)], was_on * (slots == 0)),
                _at_most([*in_run, (-1.0, on, 0)], 0.0),
                _at_most([*in_rest, (1.0, on, self.min_off)], 1 - was_on * (slots < self.min_off)),
            ]
            if not self.may_run_on:
                rows.append(
                    _at_most([(1.0, start, 0)], np.where(slots + self.min_on > count, 0, 1.0))
                )
        return rows, width

    def _floors(self, is_on: Bools) -> Floats:
        floors: Floats = np.where(is_on, self.least, 0.0)
        floors[np.flatnonzero(is_on)[-1:]] = self.last_least
        return floors


_Lagged = tuple[float | Floats, Ints, int]  # a factor, variables by slot, and how many slots back


def _at_most(terms: list[_Lagged], limit: float | Floats) -> Rows:
    """A row for each slot. A term that reaches before the first slot is left out."""
    count = len(terms[0][1])
    rows = [np.arange(min(lag, count), count) for _, _, lag in terms]
    columns = [variables[: len(at)] for (_, variables, _), at in zip(terms, rows, strict=True)]
    values = [(term[0] * np.ones(count))[at] for term, at in zip(terms, rows, strict=True)]
    matrix = Matrix(join(rows), join(columns), np.concatenate(values), count)
    return Rows(matrix, np.full(count, -np.inf), limit * np.ones(count))
