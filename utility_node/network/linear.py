"""A network's voltages and currents as linear functions of the homes' loads.

With the terminals' powers S, their voltages solve V = V₀ − Z conj(S / V). Iterating that equation
is the implicit Z-bus method. The currents I = conj(S / V) then change by

    dI = b + M conj(dI),   b = conj(dS / V),   M = diag(conj(S / V²)) conj(Z),

so that (1 − M conj(M)) dI = b + M conj(b). Each watched quantity x is linear in I (see
transfer.py), and its size changes by Re(conj(u) dx), where u is its direction x / |x|.
"""

from dataclasses import dataclass

import numpy as np

from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError
from utility_node.network.circuit import Complexes
from utility_node.network.feeder import FeederNetwork
from utility_node.network.transfer import Transfer, transfer_of

MAX_ITERATIONS = 60
SETTLED_PU = 1e-9
RETREAT = 0.7  # what is left of the load each time that a slot has no solution
MAX_RETREATS = 80
IDLE_SHARE = 0.02  # of a rating; a smaller current's direction says nothing about a large one's


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The tangents of every watched voltage and current, in each slot.

    A row is one phase's voltage in pu, or one phase's current as a share of its rating. A current
    has a sign, and is positive towards the homes, so that its lower limit guards exports.

    Attributes:
        about_kw: The homes' loads at which the tangents touch, by home and slot.
        value: The rows at `about_kw`, by slot and row.
        slope: Their change for each kW, by slot, row and home.
        lowest: Each row's lower limit.
        highest: Each row's upper limit.
        is_voltage: Whether each row is a voltage.
        names: What each row is.
    """

    about_kw: Floats
    value: Floats
    slope: Floats
    lowest: Floats
    highest: Floats
    is_voltage: Bools
    names: tuple[str, ...]

    def at(self, load_kw: Floats) -> Floats:
        """The rows by slot, as the tangents predict them for `load_kw` by home and slot."""
        change_kw = (load_kw - self.about_kw).T[:, :, None]
        return np.asarray(self.value + (self.slope @ change_kw)[:, :, 0])


def linearise(network: FeederNetwork, load_kw: Floats) -> Linearisation:
    """The tangents at `load_kw`, which is by home and slot.

    In a slot whose load would collapse the voltage, they are taken at a smaller share of that load.
    """
    transfer = transfer_of(network)
    about_kw, power_va, volts = _operating_point(transfer, load_kw)
    rows = transfer.open_rows + np.conj(power_va / volts) @ transfer.rows_per_a.T
    turn = np.conj(_directions(transfer, rows))
    slope = np.empty((*rows.shape, len(about_kw)))
    for slot, (at_va, at_v) in enumerate(zip(power_va, volts, strict=True)):
        direct = np.conj(transfer.va_per_kw / at_v[:, None])
        coupling = np.conj((at_va / at_v**2)[:, None] * transfer.impedance_ohm)
        system = np.eye(len(at_v)) - coupling @ np.conj(coupling)
        change_a = np.linalg.solve(system, direct + coupling @ np.conj(direct))
        turned = turn[slot, :, None] * transfer.rows_per_a
        # A complex array seen as real alternates real and imaginary parts, so one real product
        # gives the real part of the complex one.
        parts = np.ascontiguousarray(np.conj(change_a).T).view(float)
        slope[slot] = np.ascontiguousarray(turned).view(float) @ parts.T
    is_voltage, band = transfer.is_voltage, network.voltage_band
    return Linearisation(
        about_kw=about_kw,
        value=(turn * rows).real,
        slope=slope,
        lowest=np.where(is_voltage, 1 - band, -1.0),
        highest=np.where(is_voltage, 1 + band, 1.0),
        is_voltage=is_voltage,
        names=transfer.names,
    )


def row_values(network: FeederNetwork, load_kw: Floats) -> Floats:
    """The exact size of each row, by slot and row. It is infinite in a slot with no solution."""
    transfer = transfer_of(network)
    about_kw, power_va, volts = _operating_point(transfer, load_kw)
    rows = transfer.open_rows + np.conj(power_va / volts) @ transfer.rows_per_a.T
    return np.where((about_kw == load_kw).all(axis=0)[:, None], np.abs(rows), np.inf)


def _operating_point(transfer: Transfer, load_kw: Floats) -> tuple[Floats, Complexes, Complexes]:
    """The loads that have a solution, with the terminals' powers and voltages by slot."""
    about_kw = np.array(load_kw, dtype=float)
    for _ in range(MAX_RETREATS):
        power_va = transfer.fixed_va + (transfer.va_per_kw @ about_kw).T
        volts = np.tile(transfer.open_v, (len(power_va), 1))
        moving = np.arange(len(volts))
        for _ in range(MAX_ITERATIONS):
            before = volts[moving]
            after = transfer.open_v - np.conj(power_va[moving] / before) @ transfer.impedance_ohm.T
            volts[moving] = after
            moving = moving[~(np.abs((after - before) / transfer.open_v).max(axis=1) < SETTLED_PU)]
            if not len(moving):
                return about_kw, power_va, volts
        about_kw[:, moving] *= RETREAT
    raise InputError(
        "the network's voltage collapses even with no load from the homes; lower other_loads, or "
        "check the file's impedances"
    )


def _directions(transfer: Transfer, rows: Complexes) -> Complexes:
    """The unit phasor along which each row is measured, in each slot."""
    # What a current would be if every terminal took active power.
    inward = transfer.rows_per_a @ (transfer.open_v / np.abs(transfer.open_v))
    signed = np.where((rows * np.conj(inward)).real < 0, -rows, rows)
    currents = np.where(np.abs(rows) < IDLE_SHARE, inward, signed)
    return np.asarray(np.exp(1j * np.angle(np.where(transfer.is_voltage, rows, currents))))
