"""The words in which a device states its variables, constraints and cost."""

import math
from datetime import time

import numpy as np

from home_node.optimisation.power_range import PowerRange
from home_node.optimisation.program import (
    Box,
    DevicePart,
    IntegerRules,
    LogUtility,
    Matrix,
    Program,
    Rows,
    SoftBound,
    join,
)
from protocol.common.arrays import Floats, Ints
from protocol.horizon import Horizon
from protocol.settings import per_slot

Numbers = float | Floats
Terms = list[tuple[Numbers, Ints]]


class Model:
    """Collects one home's problem, a device at a time. A variable is its index."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.slots = horizon.slots
        self.slot_hours = horizon.slot_hours
        self._count = 0
        self._columns: list[Floats] = []
        self._rows: list[Rows] = []
        self._utilities: list[LogUtility] = []
        self._switching = IntegerRules()
        self._devices: list[DevicePart] = []
        self._home_supplies: list[tuple[Ints, Ints]] = []
        self._load = self.variables(self.slots, lower=-np.inf, upper=np.inf)

    def per_slot(self, profile: Numbers, key: str) -> Floats:
        """One value for each slot; `key` names the setting if its length is wrong."""
        return per_slot(profile, self.slots, key)

    def span(self, opens: time | None, closes: time | None) -> tuple[float, float]:
        """Where a daily window opens and closes within the horizon, counted in slots."""
        begin, end = map(self.horizon.position, self.horizon.window(opens, closes))
        return max(begin, 0), min(end, self.slots)

    def slots_within(self, opens: time | None, closes: time | None) -> Ints:
        """The slots that lie wholly inside a daily window."""
        begin, end = self.span(opens, closes)
        return np.arange(math.ceil(begin), math.floor(end))

    def shares_within(self, opens: time | None, closes: time | None) -> tuple[Ints, Floats]:
        """The slots that a daily window touches, and the share of each that lies inside it."""
        shares = np.diff(np.clip(np.arange(self.slots + 1.0), *self.span(opens, closes)))
        slots = np.flatnonzero(shares > 0)
        return slots, shares[slots]

    def variables(
        self,
        count: int,
        *,
        upper: Numbers,
        lower: Numbers = 0.0,
        cost: Numbers = 0.0,
        uncontrolled: Numbers = 0.0,
    ) -> Ints:
        """New variables, with a cost per unit and their values when nobody controls the device."""
        columns = np.empty((4, count))
        columns[0], columns[1], columns[2], columns[3] = lower, upper, cost, uncontrolled
        self._columns.append(columns)
        self._count += count
        return np.arange(self._count - count, self._count)

    def constrain(
        self, terms: Terms, *, at_least: Numbers = -np.inf, at_most: Numbers = np.inf
    ) -> None:
        """One constraint for each entry of the terms' variables, or each row if they are 2-D."""
        self._rows.append(_rows(terms, at_least, at_most))

    def equate(self, terms: Terms, value: Numbers = 0.0) -> None:
        self.constrain(terms, at_least=value, at_most=value)

    def total(self, variables: Ints, factor: float, *, upper: float, lower: float = 0.0) -> Ints:
        """A new variable that equals `factor` times the sum of some others."""
        uncontrolled = factor * np.hstack(self._columns)[3, variables].sum()
        total = self.variables(1, lower=lower, upper=upper, uncontrolled=uncontrolled)
        self.equate([(-1.0, total), (factor, variables[None, :])])
        return total

    def draw(self, slots: Ints, variables: Ints, kw_per_unit: Numbers = 1.0) -> None:
        """Each variable draws power in its slot; a negative factor feeds power in."""
        is_inside = 0 <= np.min(slots, initial=0) <= np.max(slots, initial=0) < self.slots
        if np.shape(slots) != np.shape(variables) or not is_inside:
            raise ValueError("draw() needs one variable for each slot, inside the horizon")
        power = self._devices[-1].power
        self._devices[-1].power = Matrix(
            np.concatenate([power.rows, slots]),
            np.concatenate([power.columns, variables]),
            np.concatenate([power.values, kw_per_unit * np.ones(len(slots))]),
            self.slots,
        )

    def supply_home(self, slots: Ints, variables: Ints, kw_per_unit: Numbers = 1.0) -> None:
        """Each variable feeds power to the home, and is zero whenever the home exports."""
        self.draw(slots, variables, -kw_per_unit)
        self._home_supplies.append((slots, variables))

    def draw_fixed(self, power_kw: Floats) -> None:
        self._devices[-1].fixed_kw = self._devices[-1].fixed_kw + power_kw

    def wish(
        self,
        name: str,
        variables: Ints,
        *,
        at_least: Numbers = -np.inf,
        at_most: Numbers = np.inf,
        kwh_per_unit: float = 1.0,
    ) -> None:
        """Bounds to keep if the home can; if not, the miss is reported as a shortfall `name`."""
        ones = np.ones(len(variables))
        wish = SoftBound(name, variables, at_least * ones, at_most * ones, kwh_per_unit)
        self._devices[-1].wishes.append(wish)

    def report(self, name: str, variables: Ints) -> None:
        """Show a state, such as a charge level at the end of each slot, in the device's plan."""
        self._devices[-1].states[name] = variables

    def log_utility(self, variables: Ints, weights: Numbers, offsets: Numbers = 0.0) -> None:
        """The home gains weight * log(offset + variable); keep the argument above zero."""
        ones = np.ones(len(variables))
        self._utilities.append(LogUtility(variables, weights * ones, offsets * ones))

    def one_of(self, variables: Ints) -> None:
        """Each variable is 0 or 1. The device's own constraints let at most one be 1."""
        self._switching.one_of.append(variables)

    def never_both(self, first: Ints, second: Ints) -> None:
        """Of each pair, at most one is above zero."""
        self._switching.never_both.append((first, second))
        upper = np.maximum(np.hstack([columns[1] for columns in self._columns]), 1e-9)
        self.cut([(1 / upper[first], first), (1 / upper[second], second)], at_most=1.0)

    def off_or_at_least(self, variables: Ints, least: float) -> None:
        self._switching.off_or_at_least.append((variables, least))

    def cut(self, terms: Terms, *, at_most: Numbers) -> None:
        """A constraint that follows from `never_both`, and so tightens the bound. Optional."""
        self._switching.cuts.append(_rows(terms, -np.inf, at_most))

    def begin_device(self, kind: str, name: str) -> None:
        no_power = Matrix(join([]), join([]), np.zeros(0), self.slots)
        self._devices.append(DevicePart(kind, name, np.zeros(self.slots), no_power))

    def compile(
        self, base_load_kw: Floats, lowest_kw: Floats, highest_kw: Floats, fee_per_kwh: Floats
    ) -> Program:
        """Tie the devices to the home's load, its connection's limits and its import fee."""
        powers = [device.power for device in self._devices]
        power = Matrix(
            join([part.rows for part in powers]),
            join([part.columns for part in powers]),
            np.concatenate([np.zeros(0), *(part.values for part in powers)]),
            self.slots,
        )
        fixed_kw = base_load_kw + sum(device.fixed_kw for device in self._devices)
        reach = PowerRange.of(power, fixed_kw, np.hstack(self._columns)[:2])
        least_kw, most_kw = reach.least_kw(), reach.most_kw()
        exports = self._keep_off_the_grid(reach)
        balance = Matrix(
            np.concatenate([self._load, power.rows]),
            np.concatenate([self._load, power.columns]),
            np.concatenate([np.ones(self.slots), -power.values]),
            self.slots,
        )
        self._rows.append(Rows(balance, fixed_kw, fixed_kw))
        imports = self._charge_fee(fee_per_kwh, least_kw, most_kw)
        lower, upper, cost, uncontrolled = np.hstack(self._columns)
        program = Program(
            slots=self.slots,
            slot_hours=self.slot_hours,
            box=Box(lower, upper),
            rows=Rows.stack(self._rows),
            cost=cost,
            utility=self._joined_utility(),
            switching=self._switching,
            devices=self._devices,
            limits=reach.limits(lowest_kw, highest_kw, self.slot_hours),
            fixed_kw=fixed_kw,
            power=power,
            imports=imports,
            exports=exports,
            swing_kw=np.clip(most_kw, lowest_kw, highest_kw)
            - np.clip(least_kw, lowest_kw, highest_kw),
            uncontrolled=uncontrolled,
        )
        uncontrolled[:] = program.completed(uncontrolled)
        return program

    def _keep_off_the_grid(self, reach: PowerRange) -> tuple[Ints, Ints]:
        """Hold back what may supply only the home. Returns the exports that this adds."""
        if not self._home_supplies:
            return join([]), join([])
        supplies = np.isin(reach.power.columns, join([each for _, each in self._home_supplies]))
        most_export_kw = -reach.least_kw(~supplies)
        supplied = np.unique(reach.power.rows[supplies])
        self.constrain([(1.0, supplied[most_export_kw[supplied] <= 0])], at_least=0.0)
        # Where something else can export, the home does one or the other.
        slots = supplied[most_export_kw[supplied] > 0]
        exported = self.variables(len(slots), upper=most_export_kw[slots])
        self.constrain([(1.0, exported), (1.0, slots)], at_least=0.0)
        self._rows.append(reach.within_consumption(supplies, slots))
        for own_slots, variables in self._home_supplies:
            _, own, shared = np.intersect1d(own_slots, slots, return_indices=True)
            if len(own):
                self.never_both(variables[own], exported[shared])
        return slots, exported

    def _charge_fee(self, fee_per_kwh: Floats, least: Floats, most: Floats) -> tuple[Ints, Ints]:
        fee = self.slot_hours * fee_per_kwh
        self._columns[0][2] = np.where(least >= 0, fee, 0)
        either_way = np.flatnonzero((least < 0) & (most > 0) & (fee > 0))
        imported = self.variables(len(either_way), upper=most[either_way], cost=fee[either_way])
        if len(either_way):
            self.constrain([(1.0, imported), (-1.0, either_way)], at_least=0.0)
        return either_way, imported

    def _joined_utility(self) -> LogUtility:
        return LogUtility(
            join([term.variables for term in self._utilities]),
            np.concatenate([np.zeros(0), *(term.weights for term in self._utilities)]),
            np.concatenate([np.zeros(0), *(term.offsets for term in self._utilities)]),
        )


def _rows(terms: Terms, at_least: Numbers, at_most: Numbers) -> Rows:
    ones = np.ones(len(terms[0][1]))
    if any(len(variables) != len(ones) for _, variables in terms):
        raise ValueError("each term of a constraint needs the same number of variables, or of rows")
    return Rows.of(terms, at_least * ones, at_most * ones)
