"""Loads that a home takes more or less of, with a concave utility.

From Huang et al., "Optimal Smart Grid Tariffs", and Kanakakis et al., "An Iterative Price-Based
Approach for Optimal Demand-Response".
"""

import numpy as np

from home_node.devices.base import WindowedDevice, at_once
from home_node.optimisation.model import Model
from protocol.common.arrays import Ints
from protocol.common.errors import InputError
from protocol.settings import MAX_MAGNITUDE, NonNegative, NonNegativeProfile, Positive

# Keeps the logarithm finite where a load with no offset gets nothing.
_LEAST_OFFSET_KWH = 1e-9


class _ConcaveLoad(WindowedDevice):
    max_kw: NonNegativeProfile
    min_kw: NonNegativeProfile = 0.0
    min_kwh: NonNegative = 0.0
    max_kwh: Positive = MAX_MAGNITUDE

    def _slot_energy(self, model: Model, slots: Ints) -> tuple[Ints, Ints]:
        """The energy in each slot and their total. With no control, the least that is allowed."""
        least = model.slot_hours * model.per_slot(self.min_kw, "min_kw")[slots]
        most = model.slot_hours * model.per_slot(self.max_kw, "max_kw")[slots]
        if (least > most).any() or max(self.min_kwh, least.sum()) > self.max_kwh:
            raise InputError("a minimum is above its maximum; check min_kw, max_kw and max_kwh")
        eager = least + at_once(self.min_kwh - least.sum(), most - least, len(slots))
        energy = model.variables(len(slots), upper=most, uncontrolled=eager)
        model.draw(slots, energy, 1 / model.slot_hours)
        total = model.total(energy, 1.0, upper=min(self.max_kwh, most.sum()))
        model.wish("min_kw", energy, at_least=least)
        model.wish("min_kwh", total, at_least=self.min_kwh)
        return energy, total


class Elastic(_ConcaveLoad):
    """Valued slot by slot, like lighting: the sum of weight * log(offset_kwh + energy)."""

    kind: str = "elastic"
    weight: NonNegativeProfile
    offset_kwh: NonNegativeProfile = 0.0

    def build(self, model: Model) -> None:
        slots = model.slots_within(self.opens, self.closes)
        slots = slots[model.per_slot(self.max_kw, "max_kw")[slots] > 0]
        energy, _ = self._slot_energy(model, slots)
        weights = model.per_slot(self.weight, "weight")[slots]
        valued = np.flatnonzero(weights)
        offsets_kwh = np.maximum(model.per_slot(self.offset_kwh, "offset_kwh"), _LEAST_OFFSET_KWH)
        model.log_utility(energy[valued], weights[valued], offsets_kwh[slots][valued])


class Shiftable(_ConcaveLoad):
    """Valued by its total, whenever it is drawn: weight * log(offset_kwh + sum(energy))."""

    kind: str = "shiftable"
    weight: Positive
    offset_kwh: NonNegative = 0.0

    def build(self, model: Model) -> None:
        _, total = self._slot_energy(model, model.slots_within(self.opens, self.closes))
        model.log_utility(total, self.weight, self.offset_kwh or _LEAST_OFFSET_KWH)
