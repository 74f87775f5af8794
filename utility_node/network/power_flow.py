"""The AC power flow of a network over many slots, and the limits that it breaks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from protocol.common.arrays import Bools, Floats
from utility_node.network.circuit import PHASES
from utility_node.network.engine import calculate, of_branches
from utility_node.network.feeder import FeederNetwork

TOLERANCE = 1e-6  # of the nominal voltage, or of a rating
BATCH_VALUES = 500_000  # slots times buses in one call, which bounds the solver's memory
BreachKind = Literal["undervoltage", "overvoltage", "line", "transformer", "collapse"]


class LimitBreach(NamedTuple):
    """One kind of limit that is broken in one slot.

    `where` and `value` are those of the worst bus or branch, and `places` counts all that break
    the limit. `value` and `limit` are in pu for a voltage, and in amperes for a current.
    """

    slot: int
    kind: BreachKind
    where: str
    value: float
    limit: float
    places: int


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The state of a network in each slot. A slot that has no solution holds NaN.

    Attributes:
        network: The network and its limits.
        solved: Whether each slot has a solution. If not, the load is more than the network can
            carry at any voltage.
        voltage_pu: By slot, bus and phase. A balanced network has one phase, which stands for all.
        loading: By slot and branch, the current of the worst phase as a share of its rating.
        losses_kw: The losses of all lines and transformers in each slot.
    """

    network: FeederNetwork
    solved: Bools
    voltage_pu: Floats
    loading: Floats
    losses_kw: Floats

    @property
    def current_a(self) -> Floats:
        """By slot and branch, the worst phase's current; a transformer's is on its low side."""
        return np.asarray(self.loading * self.network.circuit.rating_a.max(axis=1))

    @cached_property
    def home_voltage_pu(self) -> Floats:
        """The lowest and the highest voltage on a home's own phases, each by home and slot."""
        at_homes = self.voltage_pu[:, self.network.home_buses]
        is_used = self.network.kva_per_kw[:, : self.network.phases] != 0
        lowest = np.where(is_used, at_homes, np.inf).min(axis=2)
        return np.array([lowest.T, np.where(is_used, at_homes, -np.inf).max(axis=2).T])

    @property
    def homes_outside(self) -> Bools:
        """Whether a home's voltage is outside the band, by home and slot."""
        deviation = np.abs(self.home_voltage_pu - 1).max(axis=0)
        return np.asarray(~(deviation <= self.network.voltage_band + TOLERANCE))

    @cached_property
    def safe(self) -> Bools:
        """Whether each slot has a solution that keeps every voltage and every rating."""
        deviation = np.abs(self.voltage_pu[:, self.network.is_in_band] - 1)
        in_band = (deviation <= self.network.voltage_band + TOLERANCE).all(axis=(1, 2))
        return np.asarray(self.solved & in_band & (self.loading <= 1 + TOLERANCE).all(axis=1))

    @property
    def passes(self) -> bool:
        """The AC check: whether every slot is safe."""
        return bool(self.safe.all())

    def violations(self) -> list[LimitBreach]:
        """Each kind of limit that is broken, slot by slot."""
        found = []
        for slot in np.flatnonzero(~self.safe).tolist():
            if self.solved[slot]:
                found += self._voltage_breaches(slot) + self._current_breaches(slot)
            else:
                found.append(LimitBreach(slot, "collapse", "", 0.0, 0.0, 0))
        return found

    def _voltage_breaches(self, slot: int) -> list[LimitBreach]:
        network, found = self.network, []
        sides: dict[BreachKind, int] = {"undervoltage": -1, "overvoltage": 1}
        for kind, sign in sides.items():
            excess = sign * (self.voltage_pu[slot] - 1) - network.voltage_band
            excess[~network.is_in_band] = 0
            if places := int((excess > TOLERANCE).any(axis=1).sum()):
                bus, phase = divmod(int(excess.argmax()), network.phases)
                where = network.circuit.bus_names[bus]
                where += f", phase {PHASES[phase]}" if network.phases > 1 else ""
                value, limit = self.voltage_pu[slot, bus, phase], 1 + sign * network.voltage_band
                found.append(LimitBreach(slot, kind, where, float(value), limit, places))
        return found

    def _current_breaches(self, slot: int) -> list[LimitBreach]:
        circuit, found = self.network.circuit, []
        kinds: tuple[BreachKind, ...] = ("line", "transformer")
        for kind in kinds:
            loading = np.where(circuit.is_transformer == (kind != "line"), self.loading[slot], 0)
            if places := int((loading > 1 + TOLERANCE).sum()):
                worst = int(loading.argmax())
                where, rating_a = circuit.branch_names[worst], float(circuit.rating_a[worst].max())
                value = float(loading[worst]) * rating_a
                found.append(LimitBreach(slot, kind, where, value, rating_a, places))
        return found


def power_flow(network: FeederNetwork, load_kw: Floats) -> PowerFlow:
    """Solve the network in each slot. `load_kw` is by home and slot, and an export is negative."""
    step = max(1, BATCH_VALUES // len(network.circuit.bus_names))
    starts = range(0, load_kw.shape[1], step)
    parts = [_solve(network, load_kw[:, start : start + step]) for start in starts]
    solved, voltage_pu, loading, losses_kw = map(np.concatenate, zip(*parts, strict=True))
    return PowerFlow(network, solved, voltage_pu, loading, losses_kw)


def _solve(network: FeederNetwork, load_kw: Floats) -> tuple[Bools, Floats, Floats, Floats]:
    circuit = network.circuit
    wanted = {kind: ["i_from", "i_to", "p_from", "p_to"] for kind in circuit.branch_kinds}
    outputs, solved = calculate(network, network.power_kva(load_kw), wanted | {"node": ["u_pu"]})
    loading = (of_branches(network, outputs, "i").max(axis=3) / circuit.rating_a).max(axis=2)
    losses_kw = of_branches(network, outputs, "p").sum(axis=(1, 2, 3)) / 1e3
    return solved, outputs["node"]["u_pu"], loading, losses_kw
