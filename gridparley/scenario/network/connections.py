"""Connect homes to the loads and buses of a network file."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridparley.data.networks.assembly import ZERO_SEQUENCE_RATIO, assemble, lacks_zero_sequence
from gridparley.data.networks.elements import ElementRow, FileLoad, NetworkElements
from gridparley.data.networks.read import read_network
from gridparley.scenario.network.table import HomePlace, NetworkTable
from protocol.common.errors import InputError, naming
from utility_node.network.circuit import PHASES
from utility_node.network.engine import library
from utility_node.network.feeder import FeederNetwork, ServicePoint
from utility_node.network.power_flow import power_flow

ANYWHERE = HomePlace()
# Enforcing takes the slope of every voltage to every home in every slot, at about 60 bytes for
# each pair of homes. Measuring those slopes takes a power flow of all buses for each load.
MAX_ENFORCED_HOMES, MAX_PAIR_SLOTS = 300, 10_000_000
MAX_LOADED_BUSES, MAX_PROBED_BUSES = 500, 1_000_000


def connect(
    table: NetworkTable, path: Path, home_ids: Sequence[str], slots: int
) -> tuple[FeederNetwork, list[str]]:
    """The network in `path` with the homes on it, and notes of what was assumed."""
    library()  # a missing package is not the file's fault
    with naming(path):
        found = read_network(path)
        circuit, places = assemble(found, table.source_pu, table.line_limit_a)
    taken = _loads_taken(table, found, home_ids, path)
    points = []
    for number, home_id in enumerate(home_ids):
        with naming(f"home {home_id!r}"):
            load = found.loads[taken[home_id]] if home_id in taken else None
            points.append(_service_point(table, home_id, number, load, found, places))
    used = set(taken.values())
    others = [load for number, load in enumerate(found.loads) if number not in used]
    generators = [each for each in found.generators if each.bus in places and any(each.kva)]
    fixed_kva = np.zeros((len(circuit.bus_names), 3), complex)
    for group, factor in ((others, table.other_loads), (generators, table.generators)):
        for each in group:
            kva = np.mean(each.kva) if table.phases == "balanced" else np.array(each.kva)
            fixed_kva[places[each.bus]] += factor * kva
    network = FeederNetwork(circuit, tuple(points), fixed_kva, table.voltage_band, table.enforce)
    margins = table.model_dump(include={"margin_pu", "margin_loading"}, exclude_none=True)
    network = replace(network, **margins)
    with naming(path):
        notes = [*found.notes, *_assumptions(table, found, network, others, generators)]
        _check_neutral(network)
        notes += _check_idle(network)
    _check_size(network, slots)
    return network, [f"{path.name}: {note}" for note in notes]


def _check_size(network: FeederNetwork, slots: int) -> None:
    """Refuse to enforce a network whose tangents would not fit in memory."""
    homes, loaded = len(network.points), len(network.loaded_buses)
    for count, most, what in (
        (homes, MAX_ENFORCED_HOMES, "homes"),
        (homes**2 * slots, MAX_PAIR_SLOTS, "homes squared times slots"),
        (loaded, MAX_LOADED_BUSES, "buses with a load"),
        (loaded * len(network.circuit.bus_names), MAX_PROBED_BUSES, "loaded buses times buses"),
    ):
        if network.enforce and count > most:
            raise InputError(
                f"{count:,} {what} are too many to enforce a network, and the limit is {most:,}; "
                "take one feeder at a time, or only check the plans with enforce = false"
            )


def _loads_taken(
    table: NetworkTable, found: NetworkElements, home_ids: Sequence[str], path: Path
) -> dict[str, int]:
    """The load of each home that names no bus: the one it names, or else the next that is free."""
    taken, rows, known = {}, [load.row for load in found.loads], set(home_ids)
    for home_id, place in table.homes.items():
        if home_id not in known:
            raise InputError(f"there is no home {home_id!r}; {_remedy(home_id, home_ids)}")
        if place.load is not None:
            with naming(f"home {home_id!r}"):
                taken[home_id] = _find(place.load, rows, "load in service")
    waiting = [
        home_id
        for home_id in home_ids
        if home_id not in taken and table.homes.get(home_id, ANYWHERE).bus is None
    ]
    free = sorted(set(range(len(rows))) - set(taken.values()))
    if len(waiting) > len(free):
        raise InputError(
            f"there are more homes than loads: {len(waiting):,} homes need one, and {path.name} "
            f"has {len(free):,} free; use fewer homes, or name a bus for the rest under "
            "[network.homes]"
        )
    return taken | dict(zip(waiting, free, strict=False))


def _find(wanted: str | int, rows: Sequence[ElementRow], what: str) -> int:
    """The place among `rows` of the one with this name or number."""
    matches = [place for place, row in enumerate(rows) if wanted in (row.name, row.index)]
    if not matches:
        remedy = _remedy(str(wanted), [row.name for row in rows])
        raise InputError(f"the network has no {what} {wanted!r}; {remedy}")
    if len(matches) > 1:
        other = "number" if isinstance(wanted, str) else "name"
        raise InputError(
            f"{wanted!r} may be {rows[matches[0]]} or {rows[matches[1]]}; give its {other} instead"
        )
    return matches[0]


def _remedy(word: str, known: Sequence[str]) -> str:
    by_lower = {each.lower(): each for each in known[:5000]}
    if nearest := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[nearest[0]]!r}?"
    return f"use one such as {known[0]!r}" if known else "the file has none"


def _service_point(
    table: NetworkTable,
    home_id: str,
    number: int,
    load: FileLoad | None,
    found: NetworkElements,
    places: dict[int, int],
) -> ServicePoint:
    place, phases = table.homes.get(home_id, ANYWHERE), PHASES
    if load is None:
        assert place.bus is not None
        rows = [bus.row for bus in found.buses.values()]
        row = rows[_find(place.bus, rows, "bus")]
        if row.index not in places:
            raise InputError(
                f"{row} is on an island or out of service, with no path to a source; name "
                "another bus, or close a switch"
            )
        bus = row.index
    else:
        bus = load.bus
        phases = "".join(name for name, kva in zip(PHASES, load.kva, strict=True) if kva) or PHASES
    if table.phases == "balanced":
        phases = PHASES
    elif table.phases == "single" and len(phases) > 1:
        phases = phases[number % len(phases)]
    factor = place.power_factor or table.power_factor
    return ServicePoint(home_id, places[bus], place.phases or phases, factor)


def _assumptions(
    table: NetworkTable,
    found: NetworkElements,
    network: FeederNetwork,
    others: list[FileLoad],
    generators: list[FileLoad],
) -> list[str]:
    def total_kw(group: list[FileLoad]) -> float:
        return sum(sum(each.kva).real for each in group)

    notes = []
    if others and "other_loads" not in table.model_fields_set:
        notes.append(
            f"the loads that no home takes ({len(others):,}) draw the file's "
            f"{total_kw(others):,.1f} kW in every slot; other_loads = 0 leaves them out"
        )
    if generators and "generators" not in table.model_fields_set:
        notes.append(
            f"its generators ({len(generators):,}, with {-total_kw(generators):,.1f} kW) are left "
            "out, since it does not say when they run; generators = 1 runs them in every slot"
        )
    if network.phases > 1:
        if lines := sum(map(lacks_zero_sequence, found.pieces)):
            notes.append(
                f"lines with no zero-sequence impedance ({lines:,}) are given "
                f"{ZERO_SEQUENCE_RATIO} times their positive one, as in a four-core cable"
            )
        rows = (piece.row for piece in found.pieces if piece.row.table == "trafo")
        if any(not row.has("vector_group") for row in rows):
            notes.append("a transformer with no vector_group is taken as its standard type, or Dyn")
    return notes


def _check_neutral(network: FeederNetwork) -> None:
    """A power flow by phase needs a path for the current that the phases do not share."""
    floating = network.loaded_buses[~network.circuit.has_neutral[network.loaded_buses]]
    if network.phases > 1 and len(floating):
        raise InputError(
            f"the loads are unbalanced, but bus {network.circuit.bus_names[floating[0]]!r} has no "
            "neutral, as its transformer's star point is not earthed; give it a vector group "
            'such as Dyn, or set phases = "balanced"'
        )


def _check_idle(network: FeederNetwork) -> list[str]:
    """Refuse a network that has no solution before any home draws, and note one that is unsafe."""
    flow = power_flow(network, np.zeros((len(network.points), 1)))
    if not flow.solved[0]:
        raise InputError(
            "its power flow has no solution even when the homes take nothing; check its "
            "impedances and that its transformers are earthed, or lower other_loads"
        )
    return [
        f"even when the homes take nothing, a limit is broken ({breach.kind} at {breach.where}: "
        f"{breach.value:.4g} against {breach.limit:.4g}); check source_pu and the limits"
        for breach in flow.violations()[:1]
    ]
