"""A home's planning problem as arrays: what the devices state and the solvers read."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from protocol.common.arrays import Floats, Ints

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
        return within(self.matrix.times(values), self.lower, self.upper)


@dataclass(frozen=True, slots=True)
class Box:
    """Bounds on every variable. Settled on/off choices are a narrower box."""

    lower: Floats
    upper: Floats

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())


@dataclass(frozen=True, slots=True)
class SoftBound:
    """Bounds that the home would like to keep, and comes as near to as it can."""

    name: str
    variables: Ints
    at_least: Floats
    at_most: Floats
    kwh_per_unit: float
    is_limit: bool = False  # of the connection: it outranks the devices, and adds up over slots

    def missed_kwh(self, values: Floats) -> float:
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
    # Rows that every real plan meets. They pull the relaxed plan towards the real ones.
    cuts: list[Rows] = field(default_factory=list)

    @property
    def has_steps(self) -> bool:
        """Whether some device cannot run at part power."""
        return bool(self.one_of or self.off_or_at_least)

    def broken_by(self, values: Floats) -> bool:
        return self.overlaps(values) or self.is_fractional(values)

    def overlaps(self, values: Floats) -> bool:
        return any(
            np.minimum(values[first], values[second]).max(initial=0) > TOLERANCE
            for first, second in self.never_both
        )

    def is_fractional(self, values: Floats) -> bool:
        return any(_between(values[group], 1.0) for group in self.one_of) or any(
            _between(values[variables], least) for variables, least in self.off_or_at_least
        )


@dataclass(frozen=True, slots=True)
class LogUtility:
    """The sum of weight * log(offset + variable)."""

    variables: Ints
    weights: Floats
    offsets: Floats

    def value(self, values: Floats) -> float:
        return float(self.weights @ np.log(self.offsets + values[self.variables]))

    def slope(self, values: Floats) -> Floats:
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

    @cached_property
    def is_curved(self) -> bool:
        return len(self.utility.variables) > 0

    @property
    def wishes(self) -> list[SoftBound]:
        return self.limits + [wish for device in self.devices for wish in device.wishes]

    def completed(self, values: Floats) -> Floats:
        """The values with the load, imports and exports that their device variables imply."""
        values = values.copy()
        values[: self.slots] = self.fixed_kw + self.power.times(values)
        slots, variables = self.imports
        values[variables] = np.maximum(values[slots], 0)
        slots, variables = self.exports
        values[variables] = np.maximum(-values[slots], 0)
        return values

    def own_cost(self, values: Floats) -> float:
        """Wear, fees and discomfort, less utility: everything but the price of energy."""
        utility = self.utility.value(values) if self.is_curved else 0.0
        return float(self.cost @ values) - utility

    def cost_at(self, price_per_kwh: Floats) -> Floats:
        cost = self.cost.copy()
        cost[: self.slots] += self.slot_hours * price_per_kwh
        return cost

    def allows(self, values: Floats, box: Box) -> bool:
        return within(values, box.lower, box.upper) and self.rows.hold(values)


def within(values: Floats, lower: Floats, upper: Floats) -> bool:
    return bool(((values >= lower - TOLERANCE / 4) & (values <= upper + TOLERANCE / 4)).all())


def join(arrays: list[Ints]) -> Ints:
    return np.concatenate(arrays) if arrays else np.zeros(0, dtype=np.int64)


def _join_floats(arrays: list[Floats]) -> Floats:
    return np.concatenate(arrays) if arrays else np.zeros(0)


def _between(values: Floats, least: float) -> bool:
    return bool(((values > TOLERANCE) & (values < least - TOLERANCE)).any())
