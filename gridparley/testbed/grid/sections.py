"""A network as a result shows it: its key buses, the sections between them, and their places.

A file may cut one cable into hundreds of lines. All that lie in series make one section.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridparley.result import NetworkBus, NetworkSection
from protocol.common.arrays import Floats, Ints
from utility_node.network.circuit import Circuit
from utility_node.network.feeder import FeederNetwork

WIDTH = 1000  # of the drawing's longer side


@dataclass(frozen=True)
class Outline:
    """`buses` and `sections`, with the circuit's own bus or branches that each stands for."""

    buses: list[NetworkBus]
    sections: list[NetworkSection]
    bus_places: Ints
    branches: list[list[int]]
    is_to_scale: bool


@lru_cache(maxsize=4)
def outline_of(network: FeederNetwork) -> Outline:
    """The outline of a network. Dead ends, which carry nothing, are left out."""
    circuit = network.circuit
    key = np.flatnonzero(circuit.key_buses(network.loaded_buses))
    number = {bus: place for place, bus in enumerate(key.tolist())}
    runs = _runs(circuit, number)
    if circuit.positions is None:
        points = _tree_layout(circuit, [(way[0], way[-1]) for way, _ in runs])
        paths = [_elbow(points[way[0]], points[way[-1]]) for way, _ in runs]
    else:
        points = _filled(circuit, circuit.positions)
        paths = [points[way] for way, _ in runs]
    drawn = np.concatenate([points[key], *paths])
    corner, size = drawn.min(axis=0), float(np.ptp(drawn, axis=0).max()) or 1.0

    def scaled(point: Floats) -> tuple[float, float]:
        east, north = np.round((point - corner) * WIDTH / size, 1).tolist()
        return east, north

    sources = set(circuit.components["source"]["node"].tolist())
    buses = [
        NetworkBus(
            name=circuit.bus_names[bus],
            position=scaled(points[bus]),
            in_band=bool(network.is_in_band[bus]),
            is_source=bus in sources,
        )
        for bus in number
    ]
    sections = []
    for (way, branches), path in zip(runs, paths, strict=True):
        weakest = min(branches, key=lambda branch: circuit.rating_a[branch].max())
        sections.append(
            NetworkSection(
                name=circuit.branch_names[weakest],
                is_transformer=bool(circuit.is_transformer[weakest]),
                buses=(number[way[0]], number[way[-1]]),
                rating_a=round(float(circuit.rating_a[weakest].max()), 3),
                path=list(map(scaled, path)),
            )
        )
    return Outline(buses, sections, key, [each for _, each in runs], circuit.positions is not None)


def _runs(circuit: Circuit, key: dict[int, int]) -> list[tuple[list[int], list[int]]]:
    """The buses and the branches along each way from one key bus to the next."""
    runs, seen = [], set()
    for start in key:
        ways = [([start, bus], [branch]) for branch, bus in circuit.neighbours[start]]
        while ways:
            way, branches = ways.pop()
            if branches[-1] in seen:
                continue
            seen.add(branches[-1])
            if way[-1] in key:
                runs.append((way, branches))
            else:  # at most one of these leads on, and the others are dead ends
                onward = circuit.neighbours[way[-1]]
                ways += [([*way, bus], [*branches, branch]) for branch, bus in onward]
    return runs


def _filled(circuit: Circuit, positions: Floats) -> Floats:
    """A bus with no place of its own takes that of the nearest bus that has one."""
    points = positions.copy()
    placed = np.flatnonzero(~np.isnan(points[:, 0])).tolist()
    for bus in placed:
        for _, other in circuit.neighbours[bus]:
            if np.isnan(points[other, 0]):
                points[other] = points[bus]
                placed.append(other)
    return np.where(np.isnan(points), np.nanmin(points, axis=0), points)


def _tree_layout(circuit: Circuit, pairs: list[tuple[int, int]]) -> Floats:
    """A single-line diagram: one step to the right for each section, and a row for each end."""
    beside: dict[int, list[int]] = {}
    for one, other in pairs:
        beside.setdefault(one, []).append(other)
        beside.setdefault(other, []).append(one)
    order = list(dict.fromkeys(circuit.components["source"]["node"].tolist()))
    children: dict[int, list[int]] = {bus: [] for bus in order}
    roots, points = list(order), np.zeros((len(circuit.bus_names), 2))
    for bus in order:  # breadth first, so that a mesh is cut at its far side
        for other in beside.get(bus, ()):
            if other not in children:
                children[other] = []
                children[bus].append(other)
                points[other, 0] = points[bus, 0] + 1
                order.append(other)
    rows: dict[int, int] = {}
    reach: dict[int, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        rows[bus] = sum(rows[child] for child in children[bus]) or 1
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    for bus, below in [(None, roots), *((bus, children[bus]) for bus in order)]:
        top = 0.0 if bus is None else points[bus, 1]
        for child in below:
            points[child, 1] = top
            top -= rows[child]
    # Stretch it to a shape that suits a page, however deep or wide the tree is.
    spans = np.maximum(np.ptp(points, axis=0), 1)
    return np.asarray(points / spans * (1, min(0.8, 0.15 * spans[1])))


def _elbow(one: Floats, other: Floats) -> Floats:
    """Down from the bus that is nearer the source, and then across."""
    near, far = sorted((one, other), key=lambda point: point[0])
    return np.array([one, (near[0], far[1]), other])
