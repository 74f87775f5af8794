"""The network as a linear map from its loads' currents to its voltages and currents.

Cables and transformers are linear; only the loads are not. So with the currents I at the loaded
terminals, every complex voltage and branch current is x₀ + T I, exactly. This is the bus impedance
matrix (Z-bus), reduced to the terminals. It is measured on power-grid-model's own circuit, by
loading one terminal at a time, so that the two can never disagree about an element.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from protocol.common.arrays import Bools, Floats, Ints
from utility_node.network.circuit import PHASES, Circuit, Complexes
from utility_node.network.engine import calculate, of_branches
from utility_node.network.feeder import FeederNetwork, ServicePoint

PROBE_KVA = 10.0
SAME_CURRENT_DECIMALS = 4  # branches whose amperes for each ampere agree so far are in series


@dataclass(frozen=True, eq=False)
class Transfer:
    """A network's response to the currents at its terminals, which are the loaded phases of buses.

    A row is a watched voltage in pu, or a watched current as a share of its rating.

    Attributes:
        fixed_va: The fixed loads' complex power at each terminal.
        va_per_kw: The complex power for each kW, by terminal and home.
        open_v: The terminals' voltages with no load.
        impedance_ohm: How far each terminal's voltage falls for each ampere at each terminal.
        open_rows: The rows with no load.
        rows_per_a: How each row changes for each ampere at each terminal.
        is_voltage: Whether each row is a voltage.
        names: What each row is.
    """

    fixed_va: Complexes
    va_per_kw: Complexes
    open_v: Complexes
    impedance_ohm: Complexes
    open_rows: Complexes
    rows_per_a: Complexes
    is_voltage: Bools
    names: tuple[str, ...]


def transfer_of(network: FeederNetwork) -> Transfer:
    """A network's transfer. It is measured once, whatever the limits and margins are."""
    return _transfer(network.circuit, network.points, network.fixed_kva.tobytes())


@lru_cache(maxsize=4)
def _transfer(circuit: Circuit, points: tuple[ServicePoint, ...], fixed_kva: bytes) -> Transfer:
    network = FeederNetwork(circuit, points, np.frombuffer(fixed_kva, complex).reshape(-1, 3))
    count = network.phases
    is_loaded = network.fixed_kva != 0
    np.logical_or.at(is_loaded, network.home_buses, network.kva_per_kw != 0)
    buses, phases = np.nonzero(is_loaded[:, :count])
    volts, amperes = _probe(network, buses, phases)
    own_v = volts[1 + np.arange(len(buses)), buses, phases]
    probe_a = 1e3 * PROBE_KVA * own_v / circuit.phase_v[buses] ** 2

    def per_ampere(values: Complexes) -> Complexes:
        return np.asarray((values[1:] - values[0]).T / probe_a)

    is_watched = circuit.key_buses(network.loaded_buses) & network.is_in_band
    at_bus, on_phase = np.nonzero(np.repeat(is_watched[:, None], count, axis=1))
    voltages_pu = volts[:, at_bus, on_phase] / circuit.phase_v[at_bus]
    currents_a = amperes.reshape(len(amperes), -1)
    rating_a = np.repeat(circuit.rating_a.ravel(), count)
    kept = _tightest_in_series(per_ampere(currents_a), rating_a)
    rows = np.hstack([voltages_pu, currents_a[:, kept] / rating_a[kept]])
    places = [
        ("bus " + circuit.bus_names[bus], on) for bus, on in zip(at_bus, on_phase, strict=True)
    ]
    places += [(circuit.branch_names[each // (2 * count)], each % count) for each in kept]
    is_its_bus = buses[:, None] == network.home_buses
    return Transfer(
        fixed_va=1e3 * network.fixed_kva[buses, phases],
        va_per_kw=1e3 * is_its_bus * network.kva_per_kw[:, phases].T,
        open_v=volts[0, buses, phases],
        impedance_ohm=-per_ampere(volts[:, buses, phases]),
        open_rows=rows[0],
        rows_per_a=per_ampere(rows),
        is_voltage=np.arange(rows.shape[1]) < len(at_bus),
        names=tuple(name + (f", phase {PHASES[on]}" if count > 1 else "") for name, on in places),
    )


def _probe(network: FeederNetwork, buses: Ints, phases: Ints) -> tuple[Complexes, Complexes]:
    """The complex voltages and branch currents with no load, and then with each terminal's."""
    circuit = network.circuit
    power_kva = np.zeros((1 + len(buses), len(network.loaded_buses), network.phases), complex)
    places = np.searchsorted(network.loaded_buses, buses)
    power_kva[1 + np.arange(len(buses)), places, phases] = PROBE_KVA
    wanted = {kind: ["p_from", "p_to", "q_from", "q_to"] for kind in circuit.branch_kinds}
    wanted["node"] = ["u_pu", "u_angle"]
    outputs, _ = calculate(
        network, power_kva.repeat(3 // network.phases, axis=2), wanted, as_impedances=True
    )
    nodes = outputs["node"]
    volts = nodes["u_pu"] * np.exp(1j * nodes["u_angle"]) * circuit.phase_v[:, None]
    power_va = of_branches(network, outputs, "p") + 1j * of_branches(network, outputs, "q")
    # A balanced calculation gives the power of all three phases together.
    return volts, np.conj(power_va * network.phases / 3 / volts[:, circuit.ends])


def _tightest_in_series(response: Complexes, rating_a: Floats) -> Ints:
    """Of each group of conductors that carry the same current, the one with the lowest rating."""
    # A branch's two ends, and branches that are drawn the other way round, differ in sign.
    rounded = np.round(response, SAME_CURRENT_DECIMALS)
    leading = rounded[np.arange(len(rounded)), (rounded != 0).argmax(axis=1)]
    rounded = rounded * np.where(leading.real < 0, -1, 1)[:, None] + 0.0
    groups: dict[bytes, int] = {}
    for conductor in np.argsort(rating_a, kind="stable").tolist():
        if leading[conductor]:
            groups.setdefault(rounded[conductor].tobytes(), conductor)
    return np.array(sorted(groups.values()), dtype=np.int64)
