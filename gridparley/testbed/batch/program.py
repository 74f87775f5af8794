"""The planning problems of a group of homes: a row for each home, a column for each variable.

A *plan* has the variables of the devices, and the load follows from it. All homes have the same
columns; a home that lacks a device, or a slot of a window, has those variables fixed at zero.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridparley.testbed.batch.solver.pattern import SparsePattern
from home_node.optimisation.program import TOLERANCE, Box
from protocol.common.arrays import Bools, Floats, Ints

HomeRows = Ints | slice
EVERY_HOME = slice(None)


class PowerTerm(NamedTuple):
    """Variables that draw `kw` for each unit, each in a slot of its own."""

    slots: Ints
    columns: Ints
    kw: Floats


class BatchWish(NamedTuple):
    """A soft constraint, as `SoftBound` is for one home."""

    name: str
    columns: Ints
    at_least: Floats
    at_most: Floats
    kwh_per_unit: Floats


class StartChoice(NamedTuple):
    """0-or-1 variables of which at most one is 1, and the variable that sums them."""

    columns: Ints
    total: int


class Discomfort(NamedTuple):
    """Variables that equal how far sign * temperature lies under `wanted`."""

    columns: Ints
    slacks: Ints  # how far it lies above
    temperatures: Ints
    sign: Floats
    wanted: Floats


@dataclass
class DeviceColumns:
    """The variables of one device in each home that has it."""

    kind: str
    owners: Ints
    numbers: Ints  # of each owner: the device's place among its devices
    names: list[str]
    fixed_kw: Floats | float = 0.0
    columns: slice = field(default_factory=lambda: slice(0))
    power: list[PowerTerm] = field(default_factory=list)
    wishes: list[BatchWish] = field(default_factory=list)
    states: dict[str, Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class Meters:
    """Each home's connection by slot: its limits, and what it pays beyond the price."""

    lowest_kw: Floats
    highest_kw: Floats
    import_per_kwh: Floats
    export_per_kwh: Floats


@dataclass(frozen=True)
class BatchProgram:
    """Minimise cost @ x with A x = target, within the box. The solver's x goes on after the plan:

    first the load in each of the `moving` slots, and then the export in each of the `two_way`
    ones. Where a home pays more for import than export earns, its load there is only the import.
    """

    slot_hours: float
    meters: Meters
    limits: Box  # on the load: those of the meters, or wider where a home cannot keep them
    fixed_kw: Floats
    devices: list[DeviceColumns]
    box: Box  # with the wishes in it
    cost: Floats
    uncontrolled: Floats
    exists: Bools  # whether the home's own `Program` has this variable of the plan
    choices: list[StartChoice]
    never_both: list[tuple[Ints, Ints]]
    discomforts: list[Discomfort]
    moving: Ints
    two_way: Ints
    is_split: Bools  # by two-way slot
    swing_kw: Floats
    pattern: SparsePattern
    coefficients: Floats
    target: Floats

    @property
    def plan_width(self) -> int:
        """The number of variables in a plan."""
        return int(self.exists.shape[1])

    @property
    def loads(self) -> slice:
        """The solver's columns for the load in the moving slots."""
        return slice(self.plan_width, self.plan_width + len(self.moving))

    @property
    def exports(self) -> slice:
        """The solver's columns for the export in the two-way slots."""
        return slice(self.loads.stop, None)

    @cached_property
    def has_steps(self) -> Bools:
        """Which homes have a device that cannot run at part power."""
        columns = [column for choice in self.choices for column in choice.columns.tolist()]
        return np.asarray(self.exists[:, columns].any(axis=1))

    def load_kw(self, plans: Floats, rows: HomeRows = EVERY_HOME) -> Floats:
        """The load by slot of the homes in `rows`, whose plans these are."""
        load_kw = np.array(self.fixed_kw[rows])
        for device in self.devices:
            add_power(load_kw, device, plans, rows)
        return load_kw

    def retail_cost(self, load_kw: Floats, rows: HomeRows = EVERY_HOME) -> Floats:
        """What each load costs in each slot beyond the price."""
        meters = self.meters
        per_kwh = np.where(load_kw > 0, meters.import_per_kwh[rows], meters.export_per_kwh[rows])
        return self.slot_hours * per_kwh * load_kw

    def own_cost(self, plans: Floats, load_kw: Floats, rows: HomeRows = EVERY_HOME) -> Floats:
        """Each home's wear, fees and discomfort."""
        cost: Floats = np.einsum("ij,ij->i", self.cost[rows, : self.plan_width], plans)
        return cost + self.retail_cost(load_kw, rows).sum(axis=1) if self._has_fees else cost

    def complete(self, plans: Floats, rows: HomeRows = EVERY_HOME) -> Floats:
        """Give the plans, in place, the discomfort that their temperatures imply."""
        for each in self.discomforts:
            under = each.wanted[rows] - each.sign[rows] * plans[:, each.temperatures]
            plans[:, each.columns] = np.maximum(under, 0)
        return plans

    def allows(self, plans: Floats, rows: HomeRows = EVERY_HOME) -> Bools:
        """Which plans keep their bounds and their homes' limits. The rows are not checked."""
        lower, upper = (side[rows, : self.plan_width] for side in (self.box.lower, self.box.upper))
        limits_kw = self.limits.lower[rows], self.limits.upper[rows]
        return _within(plans, lower, upper) & _within(self.load_kw(plans, rows), *limits_kw)

    def overlaps(self, plans: Floats, tolerance: float = TOLERANCE) -> Bools:
        """Which plans charge and discharge a battery at once."""
        found = np.zeros(len(plans), dtype=bool)
        for first, second in self.never_both:
            found |= (np.minimum(plans[:, first], plans[:, second]) > tolerance).any(axis=1)
        return found

    def bound_helpers(self) -> None:
        """Bound the loads, exports and discomforts by the limits and by what the box implies.

        The solver needs finite bounds. Those that are implied are set 1 wider, so that none binds.
        """
        lower, upper = self.box.lower, self.box.upper
        for columns, slacks, temperatures, sign, wanted in self.discomforts:
            ends = wanted - sign * [lower[:, temperatures], upper[:, temperatures]]
            upper[:, columns] = np.abs(sign) * (1 + np.maximum(ends.max(axis=0), 0))
            upper[:, slacks] = np.abs(sign) * (1 + np.maximum(-ends.min(axis=0), 0))
        least_kw, most_kw = reach_kw(self.devices, self.box, self.fixed_kw)
        moves = most_kw > least_kw
        lower_kw = np.where(moves, np.maximum(least_kw - 1, self.limits.lower), least_kw)
        upper_kw = np.where(moves, np.minimum(most_kw + 1, self.limits.upper), least_kw)
        is_split, export_kw = self.is_split, -lower_kw[:, self.two_way]
        lower_kw[:, self.two_way] = np.where(is_split, 0, -export_kw)
        upper_kw[:, self.two_way] = np.where(
            is_split, np.maximum(upper_kw[:, self.two_way], 0), upper_kw[:, self.two_way]
        )
        lower[:, self.loads] = lower_kw[:, self.moving]
        upper[:, self.loads] = upper_kw[:, self.moving]
        upper[:, self.exports] = np.where(is_split, np.maximum(export_kw, 0), 0)

    @cached_property
    def _has_fees(self) -> bool:
        return bool(self.meters.import_per_kwh.any() or self.meters.export_per_kwh.any())


def add_power(power_kw: Floats, device: DeviceColumns, plans: Floats, rows: HomeRows) -> None:
    """Add what the device's variables draw in the plans of the homes in `rows`."""
    for slots, columns, kw in device.power:
        power_kw[:, _sliced(slots)] += kw[rows] * plans[:, _sliced(columns)]


def reach_kw(devices: list[DeviceColumns], box: Box, fixed_kw: Floats) -> tuple[Floats, Floats]:
    """The least and the most load in each slot, were every variable free within the box."""
    least_kw, most_kw, lower, upper = fixed_kw.copy(), fixed_kw.copy(), box.lower, box.upper
    for slots, columns, kw in (term for device in devices for term in device.power):
        ends_kw = [kw * side[:, _sliced(columns)] for side in (lower, upper)]
        least_kw[:, _sliced(slots)] += np.minimum(*ends_kw)
        most_kw[:, _sliced(slots)] += np.maximum(*ends_kw)
    return least_kw, most_kw


def _sliced(indices: Ints) -> Ints | slice:
    """Rising indices as a slice if they have no gap, which spares a copy."""
    has_no_gap = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if has_no_gap else indices


def _within(values: Floats, lower: Floats, upper: Floats) -> Bools:
    is_inside = (values >= lower - TOLERANCE / 4) & (values <= upper + TOLERANCE / 4)
    return np.asarray(is_inside.all(axis=1))
