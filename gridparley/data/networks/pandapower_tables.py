"""The tables of a file that pandapower's `to_json` wrote.

Such a file names a Python class for each object, and pandapower's own reader imports it. Here
those names are ignored.
"""

import json
import math
from typing import Any

from gridparley.data.networks.elements import LARGEST, ElementRow, check_rows
from gridparley.data.tables.json_table import parse_json
from protocol.common.errors import InputError, naming


def unwrapped(value: Any) -> Any:
    """The content of an object that pandapower wrapped, which may itself be JSON in a string."""
    if isinstance(value, dict) and "_object" in value:
        value = value["_object"]
        if isinstance(value, str) and value.lstrip().startswith("{"):
            return parse_json(value)
    return value


def rows_of(net: dict[str, Any], table: str) -> list[ElementRow]:
    """A table's rows, or none if the file has no such table."""
    with naming(f"table {table!r}"):
        frame = unwrapped(net.get(table))
    if frame is None:
        return []
    try:
        columns, indices, data = frame["columns"], frame["index"], frame["data"]
        check_rows(table, len(data))
        return [
            ElementRow(table, int(index), dict(zip(columns, cells, strict=True)))
            for index, cells in zip(indices, data, strict=True)
        ]
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"its table {table!r} is damaged; save the network again with pandapower.to_json"
        ) from None


def with_standard_type(row: ElementRow, net: dict[str, Any]) -> ElementRow:
    """The row, with its empty cells filled from its standard type."""
    found = unwrapped(net.get("std_types"))
    for key in (row.table, str(row.cells.get("std_type"))):
        found = found.get(key) if isinstance(found, dict) else None
    if not isinstance(found, dict):
        return row
    # An empty tap changer is a choice, and no gap.
    gaps = {key: found[key] for key in found if not row.has(key) and not key.startswith("tap")}
    return ElementRow(row.table, row.index, {**row.cells, **gaps})


def position_of(bus: ElementRow, geodata: ElementRow | None) -> tuple[float, float] | None:
    """A bus's place, from its GeoJSON point or from pandapower 2's table `bus_geodata`."""
    try:
        point = bus.cells.get("geo")
        if point is None and geodata:
            east, north = float(geodata.cells["x"]), float(geodata.cells["y"])
        else:
            shape: Any = json.loads(point) if isinstance(point, str) else point
            east, north = map(float, shape["coordinates"][:2])
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        return None  # only the drawing needs it, and that can lay the buses out itself
    return (east, north) if math.hypot(east, north) < LARGEST else None
