"""Read a network that pandapower saved as JSON."""

from collections.abc import Iterator
from typing import Any

from gridparley.data.networks import pandapower_branches as branches
from gridparley.data.networks.elements import (
    ElementRow,
    FileBus,
    FileLoad,
    FilePiece,
    NetworkElements,
    unsupported,
)
from gridparley.data.networks.pandapower_tables import (
    position_of,
    rows_of,
    unwrapped,
    with_standard_type,
)

UNSUPPORTED = (
    *("trafo3w", "impedance", "dcline", "ward", "xward", "motor"),
    *("svc", "ssc", "tcsc", "vsc"),
)
# Each table of things that homes cannot take, and the sign that makes its power a load.
GENERATORS = {"sgen": -1, "asymmetric_sgen": -1, "gen": -1, "storage": 1}


def read_pandapower(net: dict[str, Any]) -> NetworkElements:
    """The elements in service, from the file's tables by their names."""
    return _Reader(net).read()


class _Reader:
    def __init__(self, net: dict[str, Any]) -> None:
        self.net = net
        self.found = NetworkElements()

    def read(self) -> NetworkElements:
        found = self.found
        geodata = {row.index: row for row in rows_of(self.net, "bus_geodata")}
        found.add_buses(
            [
                FileBus(row, 1e3 * row.positive("vn_kv"), position_of(row, geodata.get(row.index)))
                for row in rows_of(self.net, "bus")
            ]
        )
        for table in UNSUPPORTED:
            for row, _ in self._in_service(table):
                raise unsupported(row)
        self._read_branches()
        for row, buses in self._in_service("ext_grid", "bus"):
            found.pieces.append(FilePiece(row, "source", buses, branches.source_values(row)))
        for row, buses in self._in_service("shunt", "bus"):
            values = branches.shunt_values(row, found.buses[buses[0]].nominal_v)
            found.pieces.append(FilePiece(row, "shunt", buses, values))
        self._read_loads()
        return found

    def _in_service(self, table: str, *keys: str) -> Iterator[tuple[ElementRow, tuple[int, ...]]]:
        """The rows that are in service, as all their buses must be too."""
        for row in rows_of(self.net, table):
            if row.is_on("in_service"):
                buses = self.found.buses_of(row, *keys)
                if all(self.found.buses[bus].row.is_on("in_service") for bus in buses):
                    yield row, buses

    def _read_branches(self) -> None:
        found, opened = self.found, set()
        for row in rows_of(self.net, "switch"):
            if not row.is_on("closed"):
                opened.add((str(row.cells.get("et")), row.whole("element")))
            elif row.cells.get("et") == "b":
                buses = found.buses_of(row, "bus", "element")
                if not all(found.buses[bus].row.is_on("in_service") for bus in buses):
                    continue
                if row.number("z_ohm", 0) > 0:
                    found.pieces.append(FilePiece(row, "line", buses, branches.switch_values(row)))
                else:
                    found.couplers.append(FilePiece(row, "link", buses, {}))
        settings = ElementRow("network", 0, {"f_hz": unwrapped(self.net.get("f_hz"))})
        for row, buses in self._in_service("line", "from_bus", "to_bus"):
            if ("l", row.index) not in opened:
                typed = with_standard_type(row, self.net)
                values = branches.line_values(typed, settings.positive("f_hz", 50))
                found.pieces.append(FilePiece(row, "line", buses, values))
        for row, buses in self._in_service("trafo", "hv_bus", "lv_bus"):
            if ("t", row.index) not in opened:
                values = branches.transformer_values(with_standard_type(row, self.net), found.notes)
                found.pieces.append(FilePiece(row, "transformer", buses, values))

    def _read_loads(self) -> None:
        found = self.found
        for table in ("load", "asymmetric_load"):
            for row, (bus,) in self._in_service(table, "bus"):
                found.loads.append(FileLoad(row, bus, _power_kva(row, 1)))
        for table, sign in GENERATORS.items():
            for row, (bus,) in self._in_service(table, "bus"):
                if row.is_on("slack", default=False):
                    values = branches.source_values(row)
                    found.pieces.append(FilePiece(row, "source", (bus,), values))
                else:
                    found.generators.append(FileLoad(row, bus, _power_kva(row, sign)))


def _power_kva(row: ElementRow, sign: int) -> tuple[complex, ...]:
    is_by_phase = row.table.startswith("asymmetric")
    marks = ("_a", "_b", "_c") if is_by_phase else ("", "", "")
    scale = sign * 1e3 * row.number("scaling", 1) / (1 if is_by_phase else 3)
    return tuple(
        scale * complex(row.number(f"p{mark}_mw", 0), row.number(f"q{mark}_mvar", 0))
        for mark in marks
    )
