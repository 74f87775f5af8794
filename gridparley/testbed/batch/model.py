"""The words in which a kind of device states its variables for all of its owners at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridparley.testbed.batch.program import (
    BatchProgram,
    BatchWish,
    DeviceColumns,
    Discomfort,
    Meters,
    PowerTerm,
    StartChoice,
    reach_kw,
)
from gridparley.testbed.batch.solver.pattern import analysed
from home_node.devices.base import Device
from home_node.optimisation.program import Box, join
from protocol.common.arrays import Bools, Floats, Ints
from protocol.horizon import Horizon

ByOwner = float | Floats  # one number, or a row for each owner with one column or one for each item


class SlotVariables(NamedTuple):
    """New variables, and the slots in which any owner has one."""

    columns: Ints
    slots: Ints


class BatchModel:
    """Collects a `BatchProgram`, a device at a time.

    A device must make its variables in the order in which its own `build` does. That is how a
    home's plan passes between the batch and the home's own planner.
    """

    def __init__(self, horizon: Horizon, base_load_kw: Floats, meters: Meters) -> None:
        self.horizon, self.slots, self.slot_hours = horizon, horizon.slots, horizon.slot_hours
        self.choices: list[StartChoice] = []
        self.never_both: list[tuple[Ints, Ints]] = []
        self._base_load_kw, self._meters, self._homes = base_load_kw, meters, len(base_load_kw)
        self._devices: list[DeviceColumns] = []
        self._discomforts: list[Discomfort] = []
        self._width = self._height = 0
        self._tables: list[Floats] = [np.zeros((4, self._homes, 0))]
        self._exists: list[Bools] = [np.zeros((self._homes, 0), dtype=bool)]
        self._coefficients: list[Floats] = []
        self._entries: list[Ints] = [np.zeros((3, 0), dtype=np.int64)]
        self._row_ranks: list[Ints] = []
        self._targets: list[Floats] = []

    def begin_device(self, owners: Ints, numbers: Ints, devices: Sequence[Device]) -> None:
        """Start the next device of the homes in the rows `owners`, where it has these `numbers`."""
        names = [device.name for device in devices]
        self._devices.append(DeviceColumns(devices[0].kind, owners, numbers, names))
        self._devices[-1].columns = slice(self._width, self._width)

    def variables(
        self,
        where: int | Bools,
        *,
        upper: ByOwner,
        lower: ByOwner = 0.0,
        cost: ByOwner = 0.0,
        uncontrolled: ByOwner = 0.0,
    ) -> SlotVariables:
        """Add so many variables, or one in each slot `where` an owner has it."""
        device = self._devices[-1]
        has = np.ones((len(device.owners), where), dtype=bool) if isinstance(where, int) else where
        slots = np.flatnonzero(has.any(axis=0))
        table = np.zeros((4, self._homes, len(slots)))
        for part, values in zip(table, (lower, upper, cost, uncontrolled), strict=True):
            if np.any(values):
                chosen = np.where(has, values, 0.0)
                part[device.owners] = chosen if len(slots) == has.shape[1] else chosen[:, slots]
        exists = np.zeros((self._homes, len(slots)), dtype=bool)
        exists[device.owners] = has[:, slots]
        self._tables.append(table)
        self._exists.append(exists)
        self._width += len(slots)
        device.columns = slice(device.columns.start, self._width)
        return SlotVariables(np.arange(self._width - len(slots), self._width), slots)

    def equate(self, slots: Ints, terms: list[tuple[ByOwner, Ints]], value: ByOwner = 0.0) -> None:
        """Make sums of factor * variable equal `value`: one for each of these slots.

        A sum's slot is the last that it touches. A single sum's terms may have many variables.
        """
        rows = self._rows(2 * slots + 1, self._by_home(value))
        for factor, columns in terms:
            self._enter(np.broadcast_to(rows, columns.shape), columns, self._by_home(factor))

    def draw(self, slots: Ints, columns: Ints, kw_per_unit: ByOwner = 1.0) -> None:
        """Let variables draw power, each in a slot of its own."""
        self._devices[-1].power.append(PowerTerm(slots, columns, self._by_home(kw_per_unit)))

    def draw_fixed(self, power_kw: Floats) -> None:
        """Draw power that no plan can change."""
        self._devices[-1].fixed_kw = self._by_home(power_kw)

    def wish(
        self,
        name: str,
        columns: Ints,
        *,
        at_least: ByOwner = -np.inf,
        at_most: ByOwner = np.inf,
        kwh_per_unit: ByOwner = 1.0,
    ) -> None:
        """Add bounds that a home keeps if it can, and else misses least."""
        given = (self._by_home(values) for values in (at_least, at_most, kwh_per_unit))
        self._devices[-1].wishes.append(BatchWish(name, columns, *given))

    def report(self, name: str, columns: Ints) -> None:
        """Show a state in the device's plan."""
        self._devices[-1].states[name] = columns

    def charge_discomfort(self, levels: Ints, side: float, wanted: Floats, cost: Floats) -> None:
        """Charge `cost` for each unit that a level is under `wanted`, or over if `side` is -1."""
        pays, sign = np.broadcast_to(cost > 0, wanted.shape), np.where(cost > 0, side, 0.0)
        under, slots = self.variables(pays, upper=np.inf, cost=cost)
        over, _ = self.variables(pays, upper=np.inf)
        self._exists[-1][:] = False  # the home's own program has an inequality in its place
        self.equate(slots, [(1.0, under), (-1.0, over), (sign, levels)], sign * wanted)
        by_home = self._by_home(sign), self._by_home(sign * wanted)
        self._discomforts.append(Discomfort(under, over, levels, *by_home))

    def compile(self) -> BatchProgram:
        """Tie the devices to the homes' loads, and return the problems."""
        meters, devices, hours = self._meters, self._devices, self.slot_hours
        lower, upper, cost, uncontrolled = np.concatenate(self._tables, axis=2)
        fixed_kw = self._base_load_kw + sum(device.fixed_kw for device in devices)
        least_kw, most_kw = reach_kw(devices, Box(lower, upper), fixed_kw)
        for wish in (wish for device in devices for wish in device.wishes):
            lower[:, wish.columns] = np.maximum(lower[:, wish.columns], wish.at_least)
            upper[:, wish.columns] = np.minimum(upper[:, wish.columns], wish.at_most)
        is_split = (least_kw < 0) & (most_kw > 0) & (meters.import_per_kwh > meters.export_per_kwh)
        moving = np.unique(join([term.slots for device in devices for term in device.power]))
        two_way = np.intersect1d(np.flatnonzero(is_split.any(axis=0)), moving)
        self._balance(moving, two_way, fixed_kw)
        imports = is_split | (least_kw >= 0)
        load_cost = hours * np.where(imports, meters.import_per_kwh, meters.export_per_kwh)
        export_cost = -hours * meters.export_per_kwh[:, two_way]
        added = np.zeros((self._homes, len(moving) + len(two_way)))
        order = np.argsort(np.concatenate(self._row_ranks), kind="stable")
        rows, columns, coefficients = np.hstack(self._entries)
        limits_kw = meters.lowest_kw, meters.highest_kw
        program = BatchProgram(
            slot_hours=hours,
            meters=meters,
            limits=Box(*limits_kw),
            fixed_kw=fixed_kw,
            devices=devices,
            box=Box(np.hstack([lower, added]), np.hstack([upper, added])),
            cost=np.ascontiguousarray(np.hstack([cost, load_cost[:, moving], export_cost])),
            uncontrolled=uncontrolled.copy(),
            exists=np.hstack(self._exists),
            choices=self.choices,
            never_both=self.never_both,
            discomforts=self._discomforts,
            moving=moving,
            two_way=two_way,
            is_split=is_split[:, two_way],
            swing_kw=(np.clip(most_kw, *limits_kw) - np.clip(least_kw, *limits_kw)).max(axis=1),
            pattern=analysed(np.argsort(order)[rows], columns, coefficients, self._height),
            coefficients=np.ascontiguousarray(np.hstack(self._coefficients)),
            target=np.ascontiguousarray(np.hstack(self._targets)[:, order]),
        )
        program.complete(program.uncontrolled)
        program.bound_helpers()
        return program

    def _balance(self, moving: Ints, two_way: Ints, fixed_kw: Floats) -> None:
        """load - export - the devices' power = the fixed load, in each moving slot."""
        rows, ones = np.zeros(self.slots, dtype=np.int64), np.ones((self._homes, 1))
        rows[moving] = self._rows(2 * moving, fixed_kw[:, moving])
        self._enter(rows[moving], self._width + np.arange(len(moving)), ones)
        self._enter(rows[two_way], self._width + len(moving) + np.arange(len(two_way)), -ones)
        for slots, columns, kw in (term for device in self._devices for term in device.power):
            self._enter(rows[slots], columns, -kw)

    def _rows(self, ranks: Ints, targets: Floats) -> Ints:
        """New rows. They are ranked by slot, which makes the normal matrix a narrow band."""
        self._row_ranks.append(ranks)
        self._targets.append(np.broadcast_to(targets, (self._homes, len(ranks))))
        self._height += len(ranks)
        return np.arange(self._height - len(ranks), self._height)

    def _enter(self, rows: Ints, columns: Ints, factors: Floats) -> None:
        if (factors == factors[:, :1]).all():
            factors = factors[:, :1]
        first = sum(each.shape[1] for each in self._coefficients)
        self._coefficients.append(factors)
        places = np.broadcast_to(first + np.arange(factors.shape[1]), columns.shape)
        self._entries.append(np.array([rows, columns, places]))

    def _by_home(self, values: ByOwner) -> Floats:
        """The owners' values with a row for every home, which is zero for the others."""
        by_home = np.zeros((self._homes, np.shape(values)[-1] if np.ndim(values) else 1))
        by_home[self._devices[-1].owners] = values
        return by_home


def column_of(values: Sequence[float]) -> Floats:
    """One number for each owner, in the shape that the model takes."""
    return np.array(values, dtype=float)[:, None]
