"""A home's best real answer to the others' loads, found one device at a time.

With the others' loads fixed, a change d of the home's load costs the neighbourhood, in each slot,

    price * d + slope * d² / 2 + overload price * (what d adds beyond the room)

An on/off device is off or takes its whole step, so for it that curve is as good as its secant over
the step. The best pattern is then the answer to a linear cost, which a warm linear program or a
dynamic programme finds in about a millisecond, where an integer solve would take a hundred. The
devices that can modulate follow in a quadratic program. This is block coordinate descent.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, DevicePart, Matrix
from home_node.planning.consolidation import Consolidator, choices_of, held
from home_node.planning.planner import Planner
from protocol.common.arrays import Floats, Ints

_INSIDE_KW = 1e-5  # solvers and rounding must not carry a load that fills the room past it
_AT_LIMIT_KW = 1e-4
_FROM_EXACT = 0.3  # the chance of also setting out from the plan behind the exact bound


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
    """Improves the real plans of one home.

    It `can_modulate` if anything is left to move once its on/off choices are made.
    """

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
        self._stepped = [each for each in program.devices if self._least[each.power.columns].any()]
        power = program.power
        ranges = planner.box.upper - np.maximum(self._least, planner.box.lower)
        ranges_kw = ranges[power.columns] * power.values
        self.can_modulate = bool((np.abs(ranges_kw) > TOLERANCE).any())
        # What can put consumption off. A battery counts once, and solar panels not at all.
        self.adjustable_kw = float(np.bincount(power.rows, np.maximum(ranges_kw, 0), 1).max())

    def score(self, values: Floats, around: Surroundings) -> float:
        """What the neighbourhood would pay if this home alone changed to this plan."""
        strain = float(around.cost_per_hour(self._planner.load_kw(values)).sum())
        bill = self._planner.bill(values, around.price_per_kwh)
        return bill + self._planner.program.slot_hours * strain

    def better(self, values: Floats, around: Surroundings) -> Floats:
        """The best real plan found from this one, which may be this one."""
        options = self._steps(values, around)
        if self.can_modulate:
            options.append(self.modulated(options[-1], around))
        if (exact := self._planner.last_exact_plan) is not None:
            options.append(exact)
            if self.can_modulate and self._rng.random() < _FROM_EXACT:
                options.append(self.modulated(exact, around, keeps_directions=True))
        return min(options, key=lambda option: self.score(option, around))

    def other(self, values: Floats, for_steps: Surroundings, for_rest: Surroundings) -> Floats:
        """A real plan whose steps suit some surroundings, and whose other devices suit others."""
        values = self._steps(values, for_steps)[-1]
        return self.modulated(values, for_rest) if self.can_modulate else values

    def _steps(self, values: Floats, around: Surroundings) -> list[Floats]:
        """The plan, and what it becomes as each on/off device in turn takes its best pattern."""
        plans = [values]
        for index in self._rng.permutation(len(self._stepped)):
            if (moved := self._switched(plans[-1], self._stepped[index], around)) is not None:
                plans.append(moved)
        return plans

    def modulated(
        self, values: Floats, around: Surroundings, *, keeps_directions: bool = False
    ) -> Floats:
        """The plan with the same steps whose other devices do best."""
        planner, slots = self._planner, self._planner.program.slots
        load_kw, rules = planner.load_kw(values), planner.program.switching
        box = choices_of(values, planner.box, rules) if keeps_directions else held(planner, values)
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
        return values if settled is None else settled

    def _stiffness(self, around: Surroundings) -> Floats:
        swing_kw = float(self._planner.program.swing_kw.max())
        least = 1e-3 * (float(np.abs(around.price_per_kwh).mean()) or 1.0) / swing_kw
        return np.maximum(around.slope, least)

    def _switched(self, values: Floats, device: DevicePart, around: Surroundings) -> Floats | None:
        """The plan in which this device has its best pattern."""
        planner, program = self._planner, self._planner.program
        box, power = planner.box.copy(), device.power
        for columns in (other.power.columns for other in self._stepped if other is not device):
            box.lower[columns] = box.upper[columns] = values[columns]
        rest_kw = planner.load_kw(values) - power.times(values)
        for bounds in self._boxes(box, power, values, around.highest_kw - _INSIDE_KW - rest_kw):
            cost = program.cost_at(around.price_per_kwh)
            cost += self._secants(power, bounds, rest_kw, around)
            if (found := planner.dive(cost, values, bounds)) is not None:
                # The dive has left the other devices wherever the price is lowest.
                kept = values.copy()
                kept[device.variables] = found[device.variables]
                kept = program.completed(kept)
                is_real = program.allows(kept, planner.box) and not program.switching.broken_by(
                    kept
                )
                return kept if is_real else found
        return None

    def _boxes(self, box: Box, power: Matrix, values: Floats, room_kw: Floats) -> Iterator[Box]:
        """The boxes to try in turn: steps that fit the room, somewhat larger ones, and any."""
        if (fitted := self._fitted(box, power, values, room_kw)) is not None:
            yield fitted
            # To leave a slot that is too small for it, it must crowd out others elsewhere.
            power_kw = power.times(values)
            if crowded_kw := power_kw[power_kw > room_kw + _AT_LIMIT_KW].sum():
                extra_kw = 2 * crowded_kw / np.count_nonzero(power_kw > TOLERANCE)
                yield self._fitted(box, power, values, room_kw + extra_kw) or box
        yield box

    def _fitted(self, box: Box, power: Matrix, values: Floats, room_kw: Floats) -> Box | None:
        """For a device with a range of powers: the box in which it takes a step of a drawn size.

        The step is smaller where less room is left.
        """
        least, upper = self._least[power.columns], box.upper[power.columns]
        has_range = (least > 0) & (upper > least + TOLERANCE) & (power.values > 0)
        if not has_range.any():
            return None
        columns, least, upper = power.columns[has_range], least[has_range], upper[has_range]
        on_count = np.count_nonzero(values[columns] > TOLERANCE) + self._rng.integers(-1, 2)
        usual = values[columns].sum() / max(on_count, 1)
        step = self._rng.choice([usual + TOLERANCE, usual * self._rng.uniform(1, 2), np.inf])
        fitting = np.minimum(room_kw[power.rows[has_range]] / power.values[has_range], step)
        fitted = box.copy()
        fitted.upper[columns] = np.clip(fitting, least, upper)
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
