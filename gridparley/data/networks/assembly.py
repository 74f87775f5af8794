"""From a file's elements to the live circuit: switches closed, islands found, gaps filled."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridparley.data.networks.elements import FilePiece, NetworkElements
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from utility_node.network.circuit import BRANCH_KINDS, LINE_KINDS, Circuit
from utility_node.network.engine import library

# Z₀ = Z₁ + 3 Zₙ, and a four-core cable's neutral is like its phases.
ZERO_SEQUENCE_RATIO = 4
SHORT_OHM = 1e-7  # a line with less impedance is a link, and would only cost precision
KINDS = (*BRANCH_KINDS, "source", "shunt")


def assemble(
    found: NetworkElements, source_pu: float | None, line_limit_a: float | None
) -> tuple[Circuit, dict[int, int]]:
    """The circuit that the sources feed, and the place in it of each of the file's live buses.

    `source_pu` and `line_limit_a` replace the file's values, unless they are None.
    """
    for piece in (*found.couplers, *(each for each in found.pieces if each.kind in LINE_KINDS)):
        one, other = (found.buses[bus] for bus in piece.buses)
        if one.nominal_v != other.nominal_v:
            raise InputError(
                f"{piece.row} joins {one.row} and {other.row}, whose nominal voltages differ; "
                "correct them, or put a transformer between them"
            )
    places = _live_places(found)
    pieces = [
        piece._replace(values=_completed(piece, source_pu, line_limit_a))
        for kind in KINDS
        for piece in found.pieces
        if piece.kind == kind
        and piece.buses[0] in places
        and len({places[bus] for bus in piece.buses}) == len(piece.buses)
    ]
    branches = [piece for piece in pieces if piece.kind in BRANCH_KINDS]
    if not branches:
        raise InputError("no line or transformer leaves its source; check the switches")
    first = {place: bus for bus, place in reversed(places.items())}
    buses = [found.buses[first[place]] for place in range(len(first))]
    nodes = library().initialize_array("input", "node", len(buses))
    nodes["id"], nodes["u_rated"] = np.arange(len(buses)), [bus.nominal_v for bus in buses]
    components = {"node": nodes} | _arrays(pieces, places, len(buses))
    _validate(components, {len(buses) + place: piece for place, piece in enumerate(pieces)})
    circuit = Circuit(
        components,
        bus_names=tuple(bus.row.name for bus in buses),
        branch_names=tuple(piece.row.name for piece in branches),
        positions=_on_a_plane([bus.position for bus in buses]),
    )
    return circuit, places


def lacks_zero_sequence(piece: FilePiece) -> bool:
    """Whether this is a line that the file describes only for balanced loads."""
    zero_ohm = complex(piece.values.get("r0", math.nan), piece.values.get("x0", math.nan))
    return piece.kind == "line" and not abs(zero_ohm) > 0


def _is_short(piece: FilePiece) -> bool:
    ohm = complex(piece.values.get("r1", math.nan), piece.values.get("x1", math.nan))
    return piece.kind == "line" and abs(ohm) < SHORT_OHM


def _groups(order: dict[int, int], joints: Iterable[FilePiece]) -> Ints:
    """A label for each bus, which is the same for buses that the `joints` connect."""
    pairs = np.array([[order[bus] for bus in each.buses] for each in joints], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(order), len(order)))
    return np.asarray(connected_components(graph, directed=False)[1])


def _live_places(found: NetworkElements) -> dict[int, int]:
    """Number the buses that a source feeds. Those that a closed switch joins share a number."""
    order = {bus: place for place, bus in enumerate(found.buses)}
    sources = [order[piece.buses[0]] for piece in found.pieces if piece.kind == "source"]
    if not sources:
        raise InputError("it has no source in service; add an ext_grid or a source")
    branches = [piece for piece in found.pieces if piece.kind in BRANCH_KINDS]
    islands = _groups(order, [*found.couplers, *branches])
    is_live = np.isin(islands, islands[sources])
    if cut_off := [load for load in found.loads if not is_live[order[load.bus]]]:
        load, more = cut_off[0], len(cut_off) - 1
        raise InputError(
            f"{load.row} at {found.buses[load.bus].row} is on an island, with no path to a source"
            + (f", as are {more:,} more loads" if more else "")
            + "; close a switch or add a line, or take the island's loads out of service"
        )
    joined = _groups(order, [*found.couplers, *filter(_is_short, branches)])
    numbers = np.unique(joined[is_live], return_inverse=True)[1].tolist()
    return dict(zip((bus for bus in order if is_live[order[bus]]), numbers, strict=True))


def _completed(
    piece: FilePiece, source_pu: float | None, line_limit_a: float | None
) -> dict[str, float]:
    values = dict(piece.values)
    if piece.kind == "source" and source_pu is not None:
        values["u_ref"] = source_pu
    if piece.kind in LINE_KINDS and piece.row.table != "switch":
        values["i_n"] = line_limit_a or values.get("i_n", math.nan)
        if not values["i_n"] > 0:
            raise InputError(
                f"{piece.row} has no rating; give it max_i_ka (pandapower) or i_n "
                "(power-grid-model), or set line_limit_a for all lines"
            )
    if piece.kind == "line":
        if lacks_zero_sequence(piece):
            for part in "rx":
                values[f"{part}0"] = ZERO_SEQUENCE_RATIO * values.get(f"{part}1", math.nan)
        values = {"c1": 0, "tan1": 0, "c0": 0, "tan0": 0} | values
    if piece.kind == "shunt":
        values = {"g0": 0, "b0": 0} | values
    return values


def _arrays(
    pieces: list[FilePiece], places: dict[int, int], first_id: int
) -> dict[str, NDArray[Any]]:
    arrays = {}
    for kind in KINDS:
        numbered = [(first_id + at, piece) for at, piece in enumerate(pieces) if piece.kind == kind]
        if not numbered:
            continue
        array = arrays[kind] = library().initialize_array("input", kind, len(numbered))
        sides = ("from_", "to_") if kind in BRANCH_KINDS else ("",)
        for entry, (number, piece) in zip(array, numbered, strict=True):
            entry["id"] = number
            for side, bus in zip(sides, piece.buses, strict=True):
                entry[f"{side}node"], entry[f"{side}status"] = places[bus], 1
            for key, value in piece.values.items():
                entry[key] = value
    return arrays


def _validate(components: dict[str, NDArray[Any]], pieces: dict[int, FilePiece]) -> None:
    """Ask power-grid-model what is wrong, and say it of the file's own rows."""
    for error in library("validation").validate_input_data(components, symmetric=False) or []:
        first = (error.ids or [None])[0]
        piece = pieces.get(first[1] if isinstance(first, tuple) else first)
        place = f"{piece.row}: " if piece else ""
        raise InputError(
            f"{place}power-grid-model refuses it ({str(error).rstrip('.')}); correct it"
        )
    for piece in pieces.values():
        if piece.kind == "line" and min(piece.values["r1"], piece.values["r0"]) < 0:
            raise InputError(f"{piece.row} has a negative resistance or length; correct it")


def _on_a_plane(positions: list[tuple[float, float] | None]) -> Floats | None:
    """The buses' places, with NaN where there is none. Degrees of longitude are shortened."""
    points = np.array([each or (math.nan, math.nan) for each in positions])
    known = points[~np.isnan(points[:, 0])]
    if len(np.unique(known, axis=0)) <= len(points) / 2:
        return None
    if (np.abs(known) <= (180, 90)).all() and np.ptp(known, axis=0).max() < 0.5:
        points[:, 0] *= np.cos(np.radians(known[:, 1].mean()))
    return points
