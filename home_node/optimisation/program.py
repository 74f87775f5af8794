"""A home's planning problem as arrays: what the devices state and the solvers read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from protocol.common.arrays import Floats, Ints

if TYPE_CHECKING:
    from home_node.optimisation.runs import Runs

# Solvers meet constraints to about 1e-8; anything under this is their noise.
TOLERANCE = 1e-6


@dataclass(frozen=True, slots=True)
class Matrix:
    """A sparse matrix as triplets: cheaper to make than scipy's, at 10,000 homes."""

    rows: Ints
    columns: Ints
    values: Floats
    height: int

    def times(self, vector: Floats) -> Floats:
        """Return the product of the matrix and a vector."""
        weights = self.values * vector[self.columns]
        return np.bincount(self.rows, weights, self.height).astype(float, copy=False)

    def by_column(self, width: int) -> tuple[Floats, Ints, Ints]:
        """Values, row indices and column starts: the compressed form that solvers take."""
        order = np.lexsort((self.rows, self.columns))
        starts = np.searchsorted(self.columns[order], np.arange(width + 1))
        return self.values[order], self.rows[order], starts.astype(np.int64)


@dataclass(frozen=True, slots=True)
class Rows:
    """Constraints lower <= matrix @ x <= upper."""

    matrix: Matrix
    lower: Floats
    upper: Floats

    @staticmethod
    def of(terms: list[tuple[float | Floats, Ints]], lower: Floats, upper: Floats) -> "Rows":
        """Row i sums coefficient * variable over entry (or row) i of each term's variables."""
        height = len(lower)
        rows, columns, values = [], [], []
        for coefficient, variables in terms:
            rows.append(np.repeat(np.arange(height), variables.size // max(height, 1)))
            columns.append(variables.ravel())
            values.append((coefficient * np.ones(variables.shape)).ravel())
        return Rows(Matrix(join(rows), join(columns), _join_floats(values), height), lower, upper)

    @staticmethod
    def stack(blocks: "list[Rows]") -> "Rows":
        """Return the blocks' constraints as one block."""
        offsets = np.cumsum([0] + [block.matrix.height for block in blocks])
        matrix = Matrix(
            join([block.matrix.rows + at for block, at in zip(blocks, offsets, strict=False)]),
            join([block.matrix.columns for block in blocks]),
            _join_floats([block.matrix.values for block in blocks]),
            int(offsets[-1]),
        )
        lower = _join_floats([block.lower for block in blocks])
        return Rows(matrix, lower, _join_floats([block.upper for block in blocks]))

    def hold(self, values: Floats) -> bool:
        """Whether the values meet every constraint, within the solvers' tolerance."""
        return within(self.matrix.times(values), self.lower, self.upper)


@dataclass(frozen=True, slots=True)
class Box:
    """Bounds on every variable. Settled on/off choices are a narrower box."""

    lower: Floats
    upper: Floats

    def copy(self) -> "Box":
        """Return a box that can be narrowed without changing this one."""
        return Box(self.lower.copy(), self.upper.copy())


@dataclass(frozen=True, slots=True)
class SoftBound:
    """A soft constraint: bounds that the home would like to keep, and misses by the least."""

    name: str
    variables: Ints
    at_least: Floats
    at_most: Floats
    kwh_per_unit: float
    is_limit: bool = False  # of the connection: it outranks the devices, and adds up over slots

    def missed_kwh(self, values: Floats) -> float:
        """The worst miss of a device's bound, or the sum of the misses of a connection's limit."""
        chosen = values[self.variables]
        missed = np.maximum(0, np.maximum(self.at_least - chosen, chosen - self.at_most))
        worst = missed.max(initial=0)
        if worst <= 10 * TOLERANCE:
            return 0.0
        return round(float(missed.sum() if self.is_limit else worst) * self.kwh_per_unit, 6)


@dataclass(slots=True)
class IntegerRules:
    """The on/off rules, which the convex solvers leave out."""

    one_of: list[Ints] = field(default_factory=list)
    never_both: list[tuple[Ints, Ints]] = field(default_factory=list)
    off_or_at_least: list[tuple[Ints, float]] = field(default_factory=list)
    runs: "list[Runs]" = field(default_factory=list)
    # Rows that every real plan meets. They pull the relaxed plan towards the real ones.
    cuts: list[Rows] = field(default_factory=list)

    @property
    def has_steps(self) -> bool:
        """Whether some device cannot run at part power."""
        return bool(self.one_of or self.off_or_at_least or self.runs)

    def broken_by(self, values: Floats) -> bool:
        """Whether the values break any of the rules."""
        return self.overlaps(values) or self.is_fractional(values)

    def overlaps(self, values: Floats) -> bool:
        """Whether both of some `never_both` pair are above zero."""
        return any(
            np.minimum(values[first], values[second]).max(initial=0) > TOLERANCE
            for first, second in self.never_both
        )

    def is_fractional(self, values: Floats) -> bool:
        """Whether some device runs at a part power that it lacks, or switches too soon."""
        return (
            any(_between(values[group], 1.0) for group in self.one_of)
            or any(_between(values[each], least) for each, least in self.off_or_at_least)
            or any(rule.broken_by(values) for rule in self.runs)
        )


@dataclass(frozen=True, slots=True)
class LogUtility:
    """The sum of weight * log(offset + variable)."""

    variables: Ints
    weights: Floats
    offsets: Floats

    def value(self, values: Floats) -> float:
        """The utility of a plan."""
        return float(self.weights @ np.log(self.offsets + values[self.variables]))

    def slope(self, values: Floats) -> Floats:
        """The utility's derivative in each of its variables."""
        return self.weights / (self.offsets + values[self.variables])


@dataclass(slots=True)
class DevicePart:
    """Which variables mean what to one device."""

    kind: str
    name: str
    fixed_kw: Floats
    power: Matrix
    wishes: list[SoftBound] = field(default_factory=list)
    states: dict[str, Ints] = field(default_factory=dict)
    variables: Ints = field(default_factory=lambda: join([]))  # all that the device made

    def missed_kwh(self, values: Floats) -> dict[str, float]:
        """The shortfalls by name. Wishes of one name, such as a car's on two nights, add up."""
        missed: dict[str, float] = {}
        for wish in self.wishes:
            if kwh := wish.missed_kwh(values):
                missed[wish.name] = round(missed.get(wish.name, 0.0) + kwh, 6)
        return missed


@dataclass(frozen=True, slots=True)
class Excess:
    """Helper variables that a plan implies: the positive part of matrix @ x - above.

    A variable that stands for several rows, as a peak does, takes the largest.
    """

    variables: Ints  # one for each row
    matrix: Matrix
    above: Floats


@dataclass(frozen=True)
class Program:
    """Minimise cost @ x less the utility, within the box and rows.

    The first `slots` variables are the home's load in kW, so a price is a cost on those alone.
    """

    slots: int
    slot_hours: float
    box: Box
    rows: Rows
    cost: Floats
    utility: LogUtility
    switching: IntegerRules
    devices: list[DevicePart]
    limits: list[SoftBound]
    fixed_kw: Floats
    power: Matrix
    imports: tuple[Ints, Ints]  # the slots that may import or export, and their import variables
    swing_kw: Floats  # how far the load can move in each slot
    uncontrolled: Floats
    exports: tuple[Ints, Ints] = field(default_factory=lambda: (join([]), join([])))  # likewise
    excesses: list[Excess] = field(default_factory=list)
    # Where export pays more than import costs: the slots, their imports and their exports.
    either_way: tuple[Ints, Ints, Ints] | None = None
    notes: list[str] = field(default_factory=list)  # what the owner should know, as sentences

    @cached_property
    def is_curved(self) -> bool:
        """Whether the home has a logarithmic utility, so that its cost is not linear."""
        return len(self.utility.variables) > 0

    @property
    def wishes(self) -> list[SoftBound]:
        """All soft constraints: the connection's limits, then the devices' own."""
        return self.limits + [wish for device in self.devices for wish in device.wishes]

    def completed(self, values: Floats) -> Floats:
        """The values with the load and the helper variables that their device variables imply."""
        values = values.copy()
        values[: self.slots] = self.fixed_kw + self.power.times(values)
        slots, variables = self.imports
        values[variables] = np.maximum(values[slots], 0)
        slots, variables = self.exports
        values[variables] = np.maximum(-values[slots], 0)
        for excess in self.excesses:
            amounts = excess.matrix.times(values) - excess.above
            values[excess.variables] = 0.0
            np.maximum.at(values, excess.variables, amounts)
        if self.either_way is not None:
            # A relaxed plan gains by doing both at once, and must be seen to break that rule.
            slots, imported, exported = self.either_way
            both = np.minimum(values[imported], values[exported])
            values[imported] = both + np.maximum(values[slots], 0)
            values[exported] = both + np.maximum(-values[slots], 0)
        return values

    def own_cost(self, values: Floats) -> float:
        """Wear, fees and discomfort, less utility: everything but the price of energy."""
        utility = self.utility.value(values) if self.is_curved else 0.0
        return float(self.cost @ values) - utility

    def cost_at(self, price_per_kwh: Floats) -> Floats:
        """The cost of each variable when the load is bought at these prices."""
        cost = self.cost.copy()
        cost[: self.slots] += self.slot_hours * price_per_kwh
        return cost

    def allows(self, values: Floats, box: Box) -> bool:
        """Whether the values lie in the box and meet the rows. On/off rules are not checked."""
        return within(values, box.lower, box.upper) and self.rows.hold(values)


def within(values: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether the values lie between the bounds, within the solvers' tolerance."""
    return bool(((values >= lower - TOLERANCE / 4) & (values <= upper + TOLERANCE / 4)).all())


def join(arrays: list[Ints]) -> Ints:
    """Concatenate arrays of indices, of which there may be none."""
    return np.concatenate(arrays) if arrays else np.zeros(0, dtype=np.int64)


def _join_floats(arrays: list[Floats]) -> Floats:
    return np.concatenate(arrays) if arrays else np.zeros(0)


def _between(values: Floats, least: float) -> bool:
    return bool(((values > TOLERANCE) & (values < least - TOLERANCE)).any())
