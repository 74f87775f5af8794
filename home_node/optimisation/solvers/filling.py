"""Exact answers with no solver, for a home with at most one energy to place and solar panels.

A car's energy goes where it is cheapest, up to a common level of marginal cost, as water fills a
vessel. Whatever this cannot prove optimal, it leaves to the solvers by returning None.
"""

from dataclasses import dataclass

import numpy as np

from home_node.optimisation.program import Box, Program, within
from protocol.common.arrays import Floats, Ints


@dataclass(frozen=True, slots=True)
class _Draws:
    """Variables from 0 to `upper`, at most one in a slot, that add `kw` each to the load."""

    variables: Ints
    slots: Ints
    kw: Floats
    upper: Floats


@dataclass(frozen=True, slots=True)
class Filling:
    """Solves a home of this simple form by water-filling."""

    program: Program
    box: Box
    solar: _Draws
    charge: _Draws
    kwh: Floats  # for each unit of a charging variable
    total: Ints  # the variable that sums them, if there is one
    shared: Ints  # the slots that have both

    @classmethod
    def of(cls, program: Program, box: Box) -> "Filling | None":
        """None unless the home has this form."""
        slots, power, rules = program.slots, program.power, program.switching
        sums = program.rows.matrix.height - slots
        has_other_variables = len(program.cost) != slots + len(power.columns) + sums
        if sums > 1 or has_other_variables or program.is_curved:
            return None
        if rules.has_steps or rules.never_both or box.lower[power.columns].any():
            return None
        # The load's own rows come last, so any sum is the first.
        matrix, row = program.rows.matrix, np.zeros(len(program.cost))
        in_sum = matrix.rows < sums
        row[matrix.columns[in_sum]] = matrix.values[in_sum]
        total, charges = np.flatnonzero(row < 0), row[power.columns] > 0
        solar, charge = (
            _Draws(
                power.columns[kept],
                power.rows[kept],
                power.values[kept],
                box.upper[power.columns[kept]],
            )
            for kept in (~charges, charges)
        )
        is_plain = (
            np.count_nonzero(row) == len(charge.variables) + sums
            and row[total].tolist() == [-1.0] * sums
            and not (program.rows.lower[:sums].any() or program.rows.upper[:sums].any())
            and (box.upper[total] - box.lower[total] < 1e-8).all()
            and all(np.bincount(each.slots, minlength=1).max() <= 1 for each in (solar, charge))
            and (solar.kw < 0).all()
            and (charge.kw > 0).all()
            and not program.cost[solar.variables].any()
            and np.isfinite(box.upper[power.columns]).all()
            and np.array_equal(np.union1d(power.columns, total), np.arange(slots, len(row)))
        )
        if not is_plain:
            return None
        shared = np.intersect1d(solar.slots, charge.slots)
        return cls(program, box, solar, charge, row[charge.variables], total, shared)

    def solve(self, cost: Floats, curvature: Floats | None = None) -> Floats | None:
        """Minimise cost @ x + curvature @ x**2 / 2, where only the load has a curvature."""
        solar, charge, slots = self.solar, self.charge, self.program.slots
        values, load_kw = np.zeros(len(cost)), self.program.fixed_kw.copy()
        if len(solar.variables):
            values[solar.variables] = self._solar_use(cost, curvature)
            load_kw[solar.slots] += solar.kw * values[solar.variables]
        if len(self.total):
            values[self.total] = self.box.lower[self.total]
            placed = self._placed(cost, curvature, load_kw)
            if placed is None:
                return None
            values[charge.variables] = placed
            load_kw[charge.slots] += charge.kw * placed
        values[:slots] = load_kw
        # Beside the car, all the sunshine was used: right only if power there is worth something.
        worth = cost[self.shared]
        if curvature is not None:
            worth = worth + curvature[self.shared] * load_kw[self.shared]
        is_allowed = within(load_kw, self.box.lower[:slots], self.box.upper[:slots])
        return values if is_allowed and not (worth < 0).any() else None

    def _solar_use(self, cost: Floats, curvature: Floats | None) -> Floats:
        solar = self.solar
        wanted_kw = np.full(self.program.slots, -np.inf)
        if curvature is None:
            wanted_kw[cost[: len(wanted_kw)] < 0] = np.inf
        else:
            wanted_kw[solar.slots] = -cost[solar.slots] / curvature[solar.slots]
        wanted_kw[self.shared] = -np.inf
        use: Floats = (wanted_kw - self.program.fixed_kw)[solar.slots] / solar.kw
        return np.minimum(np.maximum(use, 0), solar.upper)

    def _placed(self, cost: Floats, curvature: Floats | None, load_kw: Floats) -> Floats | None:
        charge, kwh = self.charge, self.kwh
        at, due_kwh = charge.slots, float(self.box.lower[self.total[0]])
        room_kwh = kwh * np.minimum(charge.upper, (self.box.upper[at] - load_kw[at]) / charge.kw)
        if not len(at) or room_kwh.min() < 0 or room_kwh.sum() < due_kwh - 1e-9:
            return None
        cost_per_kwh = (cost[charge.variables] + charge.kw * cost[at]) / kwh
        if curvature is None:
            order = np.argsort(cost_per_kwh, kind="stable")
            before_kwh = np.empty(len(at))
            before_kwh[order] = np.cumsum(room_kwh[order]) - room_kwh[order]
            placed_kwh = due_kwh - before_kwh
        else:
            floor = cost_per_kwh + curvature[at] * load_kw[at] * charge.kw / kwh
            width = (kwh / charge.kw) ** 2 / curvature[at]  # kWh for each unit that the level rises
            # Measured from the cheapest slot, so that a weak curvature loses no digits.
            floor -= floor.min()
            edges = np.concatenate([floor, floor + room_kwh / width])
            order = np.argsort(edges)
            widths = np.cumsum(np.concatenate([width, -width])[order])[:-1]
            held_kwh = np.concatenate(
                [[0], np.cumsum(np.maximum(widths, 0) * np.diff(edges[order]))]
            )
            placed_kwh = (np.interp(due_kwh, held_kwh, edges[order]) - floor) * width
        placed_kwh = np.minimum(np.maximum(placed_kwh, 0), room_kwh)
        return placed_kwh / kwh if abs(placed_kwh.sum() - due_kwh) < 1e-7 else None
