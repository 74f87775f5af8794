"""A circuit with homes attached, and the limits that their load must keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Bools, Floats, Ints
from utility_node.network.circuit import PHASES, Circuit, Complexes


class ServicePoint(NamedTuple):
    """Where a home is connected. Its power is shared equally among its `phases`, such as "ab"."""

    home_id: str
    bus: int
    phases: str = PHASES
    power_factor: float = 1.0

    @property
    def kva_per_kw(self) -> list[complex]:
        """The complex power on each of the three phases, for each kW that the home takes."""
        kva = complex(1, np.tan(np.arccos(self.power_factor))) / len(self.phases)
        return [kva if phase in self.phases else 0j for phase in PHASES]


@dataclass(frozen=True, eq=False)
class FeederNetwork:
    """A network with its homes. Only its margins may depend on the time.

    Attributes:
        circuit: The cables and transformers, with their ratings.
        points: Each home's connection. Every `load_kw` has one row for each, in this order.
        fixed_kva: The complex power that is taken besides the homes', by bus and phase.
        voltage_band: How far from 1 pu a voltage may be, at the homes' voltage levels.
        enforce: Whether plans must keep the limits, or are only checked.
        margin_pu: How far inside the band to plan, for forecast error; a number, or one by slot.
        margin_loading: Likewise, the share of each rating that plans keep free.
    """

    circuit: Circuit
    points: tuple[ServicePoint, ...]
    fixed_kva: Complexes
    voltage_band: float = 0.1
    enforce: bool = True
    margin_pu: float | Floats = 0.003
    margin_loading: float | Floats = 0.02

    @cached_property
    def home_ids(self) -> tuple[str, ...]:
        """The homes, in the order of `points`."""
        return tuple(point.home_id for point in self.points)

    def with_homes(self, home_ids: Sequence[str]) -> "FeederNetwork":
        """The same network with only these of its homes, in this order."""
        points = dict(zip(self.home_ids, self.points, strict=True))
        return replace(self, points=tuple(points[home_id] for home_id in home_ids))

    @cached_property
    def home_buses(self) -> Ints:
        """The bus of each home."""
        return np.array([point.bus for point in self.points], dtype=np.int64)

    @cached_property
    def kva_per_kw(self) -> Complexes:
        """The complex power for each kW, by home and phase."""
        return np.array([point.kva_per_kw for point in self.points], complex).reshape(-1, 3)

    @cached_property
    def phases(self) -> int:
        """The phases that must be calculated: 1 if all three are alike, and otherwise 3."""
        powers = np.concatenate([self.kva_per_kw, self.fixed_kva])
        is_balanced = np.allclose(powers, powers[:, :1], rtol=1e-9, atol=0)
        return 1 if is_balanced and "asym_line" not in self.circuit.branch_kinds else 3

    @cached_property
    def loaded_buses(self) -> Ints:
        """The buses that have a home or a fixed load, in rising order."""
        return np.union1d(self.home_buses, np.flatnonzero(self.fixed_kva.any(axis=1)))

    @cached_property
    def is_in_band(self) -> Bools:
        """Whether the band holds at each bus, as it does at every nominal voltage with a home."""
        nominal_v = self.circuit.phase_v
        levels_v = np.unique(nominal_v[self.home_buses])
        return np.asarray(np.isclose(nominal_v[:, None], levels_v, rtol=0.1).any(axis=1))

    def power_kva(self, load_kw: Floats) -> Complexes:
        """The complex power by slot, loaded bus and phase, when the homes take `load_kw`."""
        power = np.repeat(self.fixed_kva[self.loaded_buses, None], load_kw.shape[1], axis=1)
        places = np.searchsorted(self.loaded_buses, self.home_buses)
        np.add.at(power, places, load_kw[:, :, None] * self.kva_per_kw[:, None])
        return power.transpose(1, 0, 2)
