"""A home's best real answer to the others' loads, found one device at a time.

With the others' loads fixed, a change d of the home's load costs the neighbourhood, in each slot,

    price * d + slope * d² / 2 + overload price * (what d adds beyond the room)

An on/off device is off or takes its whole step, so for it that curve is as good as its secant over
the step. The best pattern is then the answer to a linear cost, which a warm linear program or a
dynamic programme finds in about a millisecond, where an integer solve would take a hundred. The
devices that can modulate follow in a quadratic program. This is block coordinate descent.
"""

from dataclasses import dataclass

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, Matrix
from home_node.optimisation.run_search import cheapest_runs
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.consolidation import Consolidator, held
from home_node.planning.planner import Planner
from protocol.common.arrays import Floats, Ints

_INSIDE_KW = 1e-5  # solvers and rounding must not carry a load that fills the room past it
_AT_LIMIT_KW = 1e-4


@dataclass(frozen=True)
class Surroundings:
    """What a home's load costs the neighbourhood, around the home's present `load_kw`.

    All are by slot. The home's load is within every shared limit from `lowest_kw` to `highest_kw`.
    """

    load_kw: Floats
    price_per_kwh: Floats
    slope: Floats
    lowest_kw: Floats
    highest_kw: Floats
    overload_per_kwh: Floats

    def cost_per_hour(self, load_kw: Floats, slots: Ints | slice = slice(None)) -> Floats:
        """The cost of these loads in these slots, apart from their energy at the price."""
        outside_kw = np.maximum(load_kw - self.highest_kw[slots], self.lowest_kw[slots] - load_kw)
        strain = self.slope[slots] * (load_kw - self.load_kw[slots]) ** 2 / 2
        return strain + self.overload_per_kwh[slots] * np.maximum(outside_kw - TOLERANCE, 0)


class BestResponse:
    """Improves the real plans of one home."""

    def __init__(self, planner: Planner, rng: np.random.Generator) -> None:
        self._planner, self._rng = planner, rng
        program = planner.program
        rules = program.switching
        self._least = np.zeros(len(program.cost))  # of each variable, unless it is zero
        for group in rules.one_of:
            self._least[group] = 1.0
        for variables, least in rules.off_or_at_least:
            self._least[variables] = least
        for rule in rules.runs:
            self._least[rule.variables] = rule.least
        powers = [device.power for device in program.devices]
        self._stepped = [power for power in powers if self._least[power.columns].any()]
        columns = program.power.columns
        self._modulating = columns[planner.box.upper[columns] > self._least[columns] + TOLERANCE]

    @property
    def can_modulate(self) -> bool:
        """Whether anything is left to move once the on/off choices are made."""
        return len(self._modulating) > 0

    def score(self, values: Floats, around: Surroundings) -> float:
        """What the neighbourhood would pay if this home alone changed to this plan."""
        strain = float(around.cost_per_hour(self._planner.load_kw(values)).sum())
        bill = self._planner.bill(values, around.price_per_kwh)
        return bill + self._planner.program.slot_hours * strain

    def better(self, values: Floats, around: Surroundings) -> Floats:
        """The best real plan found from this one, which may be this one."""
        options = [values]
        for index in self._rng.permutation(len(self._stepped)):
            if (moved := self._switched(options[-1], self._stepped[index], around)) is not None:
                options.append(moved)
        if self.can_modulate:
            options.append(self.modulated(options[-1], around))
        return min(options, key=lambda option: self.score(option, around))

    def modulated(self, values: Floats, around: Surroundings) -> Floats:
        """The plan with the same steps whose other devices do best."""
        planner, slots = self._planner, self._planner.program.slots
        box, load_kw = held(planner, values).box, planner.load_kw(values)
        # The cost has a kink at each limit, and each slot stays on one side of it. At the kink
        # itself, chance picks the side.
        slack_kw = _AT_LIMIT_KW * self._rng.choice([-1, 1, 1], slots)
        is_over = load_kw > around.highest_kw + np.minimum(slack_kw, TOLERANCE)
        is_under = ~is_over & (load_kw < around.lowest_kw - np.minimum(slack_kw, TOLERANCE))
        top_kw, bottom_kw = around.highest_kw - _INSIDE_KW, around.lowest_kw + _INSIDE_KW
        lower_kw = np.where(is_over, top_kw, np.where(is_under, -np.inf, bottom_kw))
        upper_kw = np.where(is_under, bottom_kw, np.where(is_over, np.inf, top_kw))
        box.lower[:slots] = np.maximum(box.lower[:slots], np.minimum(lower_kw, load_kw))
        box.upper[:slots] = np.minimum(box.upper[:slots], np.maximum(upper_kw, load_kw))
        price_per_kwh = around.price_per_kwh + around.overload_per_kwh * (1 * is_over - is_under)
        consolidator = Consolidator(planner, self._rng, price_per_kwh, self._stiffness(around))
        settled = consolidator.refine(box, around.load_kw, alternate=self._rng.random() < 0.5)
        return values if settled is None else settled.values

    def _stiffness(self, around: Surroundings) -> Floats:
        swing_kw = float(self._planner.program.swing_kw.max())
        least = 1e-3 * (float(np.abs(around.price_per_kwh).mean()) or 1.0) / swing_kw
        return np.maximum(around.slope, least)

    def _switched(self, values: Floats, power: Matrix, around: Surroundings) -> Floats | None:
        """The plan in which the device with this power has its best pattern."""
        planner, program = self._planner, self._planner.program
        box = planner.box.copy()
        for other in self._stepped:
            if other is not power:
                box.lower[other.columns] = box.upper[other.columns] = values[other.columns]
        rest_kw = planner.load_kw(values) - power.times(values)
        fitted = self._fitted(box, power, around.highest_kw - _INSIDE_KW - rest_kw)
        for bounds in (box,) if fitted is None else (fitted, box):
            cost = program.cost_at(around.price_per_kwh)
            cost += self._secants(power, bounds, rest_kw, around)
            try:
                found = planner.cheapest_within(cost, values, self._with_runs(bounds, power, cost))
            except SolverError:
                continue
            if self.can_modulate:
                # The linear program has left the other devices wherever the price is lowest.
                kept = values.copy()
                own = self._variables_of(power)
                kept[own] = found[own]
                kept = program.completed(kept)
                found = kept if program.allows(kept, planner.box) else found
            if not program.switching.broken_by(found):
                return found
            stiffness = 1e4 * self._stiffness(around)
            settler = Consolidator(planner, self._rng, around.price_per_kwh, stiffness)
            return None if (settled := settler.rounded(found)) is None else settled.values
        return None

    def _with_runs(self, box: Box, power: Matrix, cost: Floats) -> Box:
        """The box that holds the device's cheapest runs, where it has least run times."""
        box = box.copy()
        for rule in self._planner.program.switching.runs:
            if rule.store is not None and rule.variables[0] in power.columns:
                energy = np.bincount(power.columns, power.values * cost[power.rows], len(cost))
                if (found := cheapest_runs(rule, cost + energy, box)) is not None:
                    rule.hold(found > 0, box)
        return box

    def _variables_of(self, power: Matrix) -> Ints:
        return next(each.variables for each in self._planner.program.devices if each.power is power)

    def _fitted(self, box: Box, power: Matrix, room_kw: Floats) -> Box | None:
        """The box in which a device with a range of powers steps only as far as the room goes."""
        least, upper = self._least[power.columns], box.upper[power.columns]
        has_range = (least > 0) & (upper > least + TOLERANCE) & (power.values > 0)
        if not has_range.any():
            return None
        fitting = room_kw[power.rows[has_range]] / power.values[has_range]
        fitted = box.copy()
        fitted.upper[power.columns[has_range]] = np.clip(
            fitting, least[has_range], upper[has_range]
        )
        return fitted

    def _secants(self, power: Matrix, box: Box, rest_kw: Floats, around: Surroundings) -> Floats:
        """What each of the device's variables costs per unit, beyond the price, at its step."""
        slots, steps = power.rows, np.maximum(box.upper[power.columns], TOLERANCE)
        before_kw = rest_kw[slots]
        step_kw = steps * power.values
        after_kw = before_kw + step_kw
        rise = around.cost_per_hour(after_kw, slots) - around.cost_per_hour(before_kw, slots)
        # A slight curve breaks ties in favour of small steps, which keeps the answer whole.
        rise += 1e-2 * self._stiffness(around)[slots] * step_kw**2
        if not self.can_modulate:
            breaks_fuse = after_kw > box.upper[slots] + TOLERANCE
            rise += breaks_fuse * 100 * around.overload_per_kwh.max() * np.abs(step_kw)
        hours = self._planner.program.slot_hours
        return np.bincount(power.columns, hours * rise / steps, len(box.upper)).astype(float)
