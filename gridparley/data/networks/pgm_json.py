"""Read power-grid-model's JSON: its serialised input dataset, or its older plain form."""

from typing import Any

from gridparley.data.networks.elements import (
    ElementRow,
    FileBus,
    FileLoad,
    FilePiece,
    NetworkElements,
    check_rows,
    unsupported,
)
from protocol.common.errors import InputError
from utility_node.network.circuit import BRANCH_KINDS
from utility_node.network.engine import library

UNSUPPORTED = ("three_winding_transformer", "generic_branch")
NO_VALUE = -128  # how power-grid-model writes an empty small integer
# The keys that say where an element is, and whether it is connected there.
BRANCH_ENDS = {"from_node": "from_status", "to_node": "to_status"}
ONE_END = {"node": "status"}


def read_pgm(document: dict[str, Any]) -> NetworkElements:
    """The elements in service. Sensors and faults play no part in a power flow."""
    if document.get("is_batch") or document.get("type", "input") != "input":
        raise InputError(
            "it holds power-grid-model's updates or results; give the file of its input dataset"
        )
    found = NetworkElements()
    found.add_buses([FileBus(row, row.positive("u_rated")) for row in _rows(document, "node")])
    for kind in UNSUPPORTED:
        for row in _rows(document, kind):
            if sum(row.is_on(key) for key in row.cells if "status" in key) > 1:
                raise unsupported(row)
    for kind in (*BRANCH_KINDS, "link", "source", "shunt"):
        ends = ONE_END if kind in ("source", "shunt") else BRANCH_ENDS
        for row in _connected(document, kind, ends):
            piece = FilePiece(row, kind, found.buses_of(row, *ends), _values(row, ends))
            (found.couplers if kind == "link" else found.pieces).append(piece)
    for kind in ("sym_load", "asym_load", "sym_gen", "asym_gen"):
        sign, group = (1, found.loads) if kind.endswith("load") else (-1, found.generators)
        for row in _connected(document, kind, ONE_END):
            group.append(FileLoad(row, found.buses_of(row, "node")[0], _power_kva(row, sign)))
    if _connected(document, "transformer_tap_regulator", ONE_END):
        found.notes.append(
            "its tap regulators are ignored, so each tap stays where the file has it"
        )
    return found


def _rows(document: dict[str, Any], kind: str) -> list[ElementRow]:
    try:
        entries = document.get("data", document).get(kind, [])
        check_rows(kind, len(entries))
        # The compact form lists each row's values in the order of `attributes`.
        keys = document.get("attributes", {}).get(kind, [])
        cells = [
            each if isinstance(each, dict) else dict(zip(keys, each, strict=True))
            for each in entries
        ]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"its list {kind!r} is damaged; save the network again with json_serialize_to_file"
        ) from None
    numbered = (ElementRow(f"{kind} number", place, each) for place, each in enumerate(cells, 1))
    rows: dict[int, ElementRow] = {}
    for row in (ElementRow(kind, each.whole("id"), each.cells) for each in numbered):
        if rows.setdefault(row.index, row) is not row:
            raise InputError(f"{row} is there twice; give each its own id")
    return list(rows.values())


def _connected(document: dict[str, Any], kind: str, ends: dict[str, str]) -> list[ElementRow]:
    return [row for row in _rows(document, kind) if all(map(row.is_on, ends.values()))]


def _values(row: ElementRow, ends: dict[str, str]) -> dict[str, float]:
    fields = library().initialize_array("input", row.table, 0).dtype
    values = {}
    for key in set(fields.names) - {"id", *ends, *ends.values()}:
        if row.has(key):
            values[key] = row.number(key)
            if fields[key].kind == "i" and not NO_VALUE <= row.whole(key) < -NO_VALUE:
                raise InputError(f"{row}: {key} must lie between -127 and 127; correct it")
    return values


def _power_kva(row: ElementRow, sign: int) -> tuple[complex, ...]:
    parts = []
    for key in ("p_specified", "q_specified"):
        given = row.cells.get(key)
        if not row.table.startswith("asym") or given is None:
            parts.append([row.number(key, 0) / 3] * 3)
        elif isinstance(given, list) and len(given) == 3:
            phases = (ElementRow(row.table, row.index, {key: each}) for each in given)
            parts.append([phase.number(key, 0) for phase in phases])
        else:
            raise InputError(f"{row}: {key} must be a list with a number for each of 3 phases")
    return tuple(sign * complex(*each) / 1e3 for each in zip(*parts, strict=True))
