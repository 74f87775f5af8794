"""Kanakakis et al., "An Iterative Price-Based Approach for Optimal Demand-Response", section IV.

This is for many of the paper's households at once. Any unit of energy will do. The live mechanism
takes the same steps with each home's own LP solver.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError


@dataclass(frozen=True)
class Loads:
    """The energy that the households use.

    Attributes:
        shiftable: The shiftable energy, by [household, slot].
        lighting: The energy for lighting, by [household, slot].
    """

    shiftable: Floats
    lighting: Floats

    @property
    def total(self) -> Floats:
        """The energy of all households together, for each slot."""
        return np.asarray((self.shiftable + self.lighting).sum(axis=0))


class Households:
    """Households that each have a shiftable load (type 2, eqs. 7 to 9) and lighting (type 3).

    Each utility is a weight times the logarithm of the energy.

    Args:
        shiftable_weight: The weight of each household's total shiftable energy, in money.
        shiftable_range: The least and the most of that total, in units of energy.
        lighting_weight: The weight of lighting in money, by [household, slot]. Lighting is off
            where it is 0.
        lighting_range: The least and the most energy for lighting in each lit slot.
        may_run: Whether the shiftable load may run, by [household, slot].
        cap: The most energy that a household may use in any slot (eq. 4), or None.
    """

    def __init__(
        self,
        *,
        shiftable_weight: ArrayLike,
        shiftable_range: tuple[ArrayLike, ArrayLike],
        lighting_weight: ArrayLike,
        lighting_range: tuple[float, float],
        may_run: ArrayLike = True,
        cap: float | None = None,
    ) -> None:
        self.lighting_weight = np.atleast_2d(numbers("lighting_weight", lighting_weight, least=0))
        shape = self.lighting_weight.shape
        self.shiftable_weight = numbers("shiftable_weight", shiftable_weight, shape[:1], least=0)
        self.least_total, self.most_total = (
            numbers("shiftable_range", bound, shape[:1], least=1e-9) for bound in shiftable_range
        )
        self.least_lighting, self.most_lighting = (
            bound * (self.lighting_weight > 0)
            for bound in numbers("lighting_range", lighting_range, (2,), least=1e-9)
        )
        self.may_run = numbers("may_run", may_run, shape) > 0
        self.cap = None if cap is None else float(numbers("cap", cap, (), least=0))
        room = self._room() - self.least_lighting
        is_ordered = (self.least_total <= self.most_total).all() and np.diff(lighting_range) >= 0
        fits = room.min() >= 0 and ((room * self.may_run).sum(axis=1) >= self.least_total).all()
        if not (is_ordered and fits):
            raise InputError("A least load is above its most, or does not fit the cap: lower it.")

    def utilities(self, loads: Loads) -> tuple[Floats, Floats]:
        """Return the utilities of the shiftable loads and of each slot's lighting, in money.

        Args:
            loads: The households' present loads.
        """
        lit = np.where(self.lighting_weight > 0, loads.lighting, 1)
        shiftable = self.shiftable_weight * np.log(loads.shiftable.sum(axis=1))
        return shiftable, self.lighting_weight * np.log(lit)

    def linear_answer(self, price: Floats, at: Loads) -> Loads:
        """Return the loads that solve the LP of eq. 11, with each utility replaced by a tangent.

        In each slot the shiftable load first takes the room that lighting leaves, and then
        displaces lighting. Taking such pieces in order of gain solves the LP exactly.

        Args:
            price: The price of each slot, in money per unit of energy.
            at: The loads at which the tangents are taken (eq. 10).
        """
        gain = (self.shiftable_weight / at.shiftable.sum(axis=1))[:, None] - price
        lighting_gain = self.lighting_weight / np.maximum(at.lighting, 1e-300) - price
        room = self._room()
        wanted = np.where(
            lighting_gain > 0, np.minimum(self.most_lighting, room), self.least_lighting
        )
        sizes = np.hstack([room - wanted, wanted - self.least_lighting]) * np.tile(self.may_run, 2)
        gains = np.hstack([gain, gain - np.maximum(lighting_gain, 0)])
        total = np.clip((sizes * (gains > 0)).sum(axis=1), self.least_total, self.most_total)
        order = np.argsort(-gains, axis=1, kind="stable")
        ranked, taken = np.take_along_axis(sizes, order, axis=1), np.empty_like(sizes)
        before = ranked.cumsum(axis=1) - ranked
        np.put_along_axis(taken, order, np.clip(total[:, None] - before, 0, ranked), axis=1)
        beside, displacing = np.hsplit(taken, 2)
        return Loads(beside + displacing, wanted - displacing)

    def step(self, price: Floats, loads: Loads, share: float) -> Loads:
        """Return the loads after one Frank-Wolfe step towards the LP's answer (eq. 12).

        Feasible loads stay feasible.

        Args:
            price: The price of each slot, in money per unit of energy.
            loads: The households' present loads.
            share: The share of the way to move, from 0 to 1.
        """
        answer = self.linear_answer(price, loads)
        return Loads(
            loads.shiftable + share * (answer.shiftable - loads.shiftable),
            loads.lighting + share * (answer.lighting - loads.lighting),
        )

    def consolidated(self, loads: Loads, rng: np.random.Generator) -> Loads:
        """Return loads in which each shiftable load runs in one slot (section IV-B).

        This is randomised rounding: the slot is drawn in proportion to the schedule. The result is
        what is reported and priced, while eq. 12 carries on from the loads before it. Raises
        InputError if there is a cap, which a draw could break.

        Args:
            loads: The households' present loads.
            rng: The source of the random draws.
        """
        if self.cap is not None:
            raise InputError("Consolidation could break a household's cap: use one or the other.")
        running = loads.shiftable.cumsum(axis=1)
        total = running[:, -1:]
        slot = (rng.random(total.shape) * total >= running[:, :-1]).sum(axis=1, keepdims=True)
        return Loads(total * (np.arange(running.shape[1]) == slot), loads.lighting)

    def _room(self) -> Floats:
        unbounded: Floats = self.most_total[:, None] + self.most_lighting
        return unbounded if self.cap is None else np.minimum(unbounded, self.cap)
