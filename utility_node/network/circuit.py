"""The cables and transformers of a network, without the loads on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.common.arrays import Bools, Floats, Ints

Complexes = NDArray[np.complex128]
Components = Mapping[str, NDArray[Any]]
LINE_KINDS = ("line", "asym_line")
BRANCH_KINDS = (*LINE_KINDS, "transformer")
PHASES = "abc"
EARTHED_WINDINGS = (1, 4)  # power-grid-model's wye_n and zigzag_n


@dataclass(frozen=True, eq=False)
class Circuit:
    """The live part of a network. A branch is a line or a transformer, and the lines come first.

    Attributes:
        components: power-grid-model's input arrays: `node`, `source`, and any of `line`,
            `asym_line`, `transformer` and `shunt`. A node's id is its place in `node`.
        bus_names: A name for each node.
        branch_names: A name for each branch.
        positions: Each bus's place on a plane, east and north, or None if the file has none.
    """

    components: Components
    bus_names: tuple[str, ...]
    branch_names: tuple[str, ...]
    positions: Floats | None = None

    @cached_property
    def branch_kinds(self) -> list[str]:
        """Those of `BRANCH_KINDS` that the circuit has."""
        return [kind for kind in BRANCH_KINDS if len(self.components.get(kind, ()))]

    @cached_property
    def ends(self) -> Ints:
        """The two buses of each branch."""
        arrays = (self.components[kind] for kind in self.branch_kinds)
        pairs = [np.column_stack([each["from_node"], each["to_node"]]) for each in arrays]
        return np.concatenate(pairs).astype(np.int64)

    @cached_property
    def is_transformer(self) -> Bools:
        """Whether each branch is a transformer."""
        lines = len(self.ends) - len(self.components.get("transformer", ()))
        return np.arange(len(self.ends)) >= lines

    @cached_property
    def rating_a(self) -> Floats:
        """The current that each phase may carry, at both ends of each branch."""
        ratings = []
        for kind in self.branch_kinds:
            each = self.components[kind]
            if kind == "transformer":
                winding_v = np.column_stack([each["u1"], each["u2"]])
                ratings.append(each["sn"][:, None] / (np.sqrt(3) * winding_v))
            else:
                ratings.append(np.column_stack([each["i_n"], each["i_n"]]))
        return np.concatenate(ratings)

    @property
    def phase_v(self) -> Floats:
        """Each bus's nominal voltage from phase to neutral, which is 1 pu."""
        return np.asarray(self.components["node"]["u_rated"] / np.sqrt(3))

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int]]]:
        """For each bus, its branches, each with the bus at its other end."""
        found: list[list[tuple[int, int]]] = [[] for _ in self.bus_names]
        for branch, (one, other) in enumerate(self.ends.tolist()):
            found[one].append((branch, other))
            found[other].append((branch, one))
        return found

    @cached_property
    def has_neutral(self) -> Bools:
        """Whether lines lead from each bus to a source, or to an earthed star point."""
        reached = self.components["source"]["node"].tolist()
        if (transformers := self.components.get("transformer")) is not None:
            for side in ("from", "to"):
                is_earthed = np.isin(transformers[f"winding_{side}"], EARTHED_WINDINGS)
                reached += transformers[f"{side}_node"][is_earthed].tolist()
        found = np.zeros(len(self.bus_names), bool)
        found[reached] = True
        for bus in reached:
            for branch, other in self.neighbours[bus]:
                if not (found[other] or self.is_transformer[branch]):
                    found[other] = True
                    reached.append(other)
        return found

    def key_buses(self, loaded: Ints) -> Bools:
        """The `loaded` buses, the junctions on the way to them, and those with other equipment.

        Any other bus lies on a plain cable between two of these, or on a dead end. Its voltage
        follows from theirs.
        """
        is_key = np.zeros(len(self.bus_names), bool)
        is_key[loaded] = is_key[self.ends[self.is_transformer]] = True
        for kind in ("source", "shunt"):
            if kind in self.components:
                is_key[self.components[kind]["node"]] = True
        degree = np.array([len(each) for each in self.neighbours])
        dead_ends = np.flatnonzero((degree == 1) & ~is_key).tolist()
        while dead_ends:
            for _, other in self.neighbours[dead_ends.pop()]:
                degree[other] -= 1
                if degree[other] == 1 and not is_key[other]:
                    dead_ends.append(other)
        return np.asarray(is_key | (degree > 2))
