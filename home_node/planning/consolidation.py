"""Consolidation: turn a relaxed plan into one that obeys the on/off rules.

This is randomised rounding (Raghavan and Thompson; for appliances, Kanakakis et al., section IV-B).
A choice j with the relaxed share x[j] is taken with the probability x[j], so that

    E[real load] = relaxed load

and over n homes the error of the sum grows only as √n. Shares that run along the slots are rounded
systematically, with one random phase u, which also keeps their running sum right:

    on[t] = floor(u + x[0] + ... + x[t]) - floor(u + x[0] + ... + x[t-1])

The choices are then held as bounds, and a proximal step lets the other devices make room. Only
draws that the home can carry out are kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, IntegerRules
from home_node.optimisation.run_search import round_runs
from home_node.planning.planner import Planner
from protocol.common.arrays import Bools, Floats

FREE_DRAWS, _SOLVED_DRAWS, _PARTIAL_PASSES = 4, 3, 2


@dataclass(frozen=True)
class Consolidator:
    """Settles one home's plans at given prices, under a penalty on moving its load."""

    planner: Planner
    rng: np.random.Generator
    price_per_kwh: Floats
    stiffness: Floats

    def settle(self, relaxed: Floats, within: Box, *, alternate: bool = False) -> Floats:
        """A real plan near a relaxed one, `within` the bounds that it has.

        Where a battery charges and discharges at once, it takes the larger of the two; with
        `alternate` it takes turns, which keeps what the relaxed plan gained by wasting energy.
        """
        planner, program = self.planner, self.planner.program
        for attempt in range(FREE_DRAWS + _SOLVED_DRAWS):
            values, box = self._draw(relaxed, within)
            if program.switching.runs:
                if (rounded := round_runs(program, values, box, self.rng.random())) is None:
                    continue
                values = rounded
            if program.allows(values, box) and not program.switching.broken_by(values):
                return values
            if attempt >= FREE_DRAWS or not program.switching.one_of:
                self._narrow(
                    box, values, alternate=alternate, phase=self.rng.random() / (1 + attempt)
                )
                settled = self.refine(box, planner.load_kw(values), alternate=alternate)
                if settled is not None:
                    return settled
        # The draws have failed, so it dives for a plan that is on where the relaxed one is.
        moved_kw = planner.load_kw(relaxed) - program.fixed_kw
        cost = program.cost_at(self.price_per_kwh - self.stiffness * moved_kw)
        dived = planner.dive(cost, relaxed, within)
        settled = (
            None if dived is None else self.refine(self._choices(dived), planner.load_kw(relaxed))
        )
        return planner.fallback if settled is None else settled

    def cost(self, values: Floats, anchor_kw: Floats) -> float:
        """A plan's bill, plus the penalty on its distance from a load."""
        moved_kw = self.planner.load_kw(values) - anchor_kw
        penalty = self.planner.program.slot_hours * float(self.stiffness @ moved_kw**2) / 2
        return self.planner.bill(values, self.price_per_kwh) + penalty

    def refine(self, box: Box, anchor_kw: Floats, *, alternate: bool = False) -> Floats | None:
        """Solve within a box, settling any rule that the solution then breaks."""
        planner = self.planner
        for solves in range(_PARTIAL_PASSES + 2):
            values = planner.cheapest_near(self.price_per_kwh, anchor_kw, self.stiffness, box)
            if values is None:
                return None
            if not planner.program.switching.broken_by(values):
                return values
            box = box.copy()
            self._narrow(
                box, values, alternate=alternate, phase=0.0, all_slots=solves >= _PARTIAL_PASSES
            )
        return None

    def _choices(self, values: Floats) -> Box:
        return choices_of(values, self.planner.box, self.planner.program.switching)

    def _draw(self, relaxed: Floats, within: Box) -> tuple[Floats, Box]:
        program = self.planner.program
        values, box = relaxed.copy(), within.copy()
        for group in program.switching.one_of:
            shares = np.cumsum(np.where(relaxed[group] > TOLERANCE, relaxed[group], 0))
            total = shares[-1] if shares[-1] > 1 - 1e-3 else 1.0  # the rest stands for "not at all"
            chosen = np.searchsorted(shares, self.rng.random() * total, side="right")
            values[group] = box.lower[group] = box.upper[group] = np.arange(len(group)) == chosen
        return program.completed(values), box

    def _narrow(
        self, box: Box, values: Floats, *, alternate: bool, phase: float, all_slots: bool = False
    ) -> None:
        """Decide each either-or that the values leave open."""
        switching = self.planner.program.switching
        for first, second in switching.never_both:
            is_open = np.minimum(values[first], values[second]) > TOLERANCE
            takes_first = values[first] >= values[second]
            if alternate:
                shares = values[first][is_open] / (values[first] + values[second])[is_open]
                takes_first[is_open] = _take_turns(shares, phase)
            is_open |= all_slots & (np.minimum(box.upper[first], box.upper[second]) > 0)
            box.upper[second[is_open & takes_first]] = 0
            box.upper[first[is_open & ~takes_first]] = 0
        for variables, least in switching.off_or_at_least:
            is_on = values[variables] >= least - TOLERANCE
            is_open = ~is_on & (values[variables] > TOLERANCE)
            is_on[is_open] = _take_turns(values[variables][is_open] / least, phase)
            is_open |= all_slots
            box.lower[variables[is_open & is_on]] = least
            box.upper[variables[is_open & ~is_on]] = 0


def choices_of(values: Floats, box: Box, switching: IntegerRules) -> Box:
    """The box, narrowed to hold the choices which a real plan has made."""
    box = box.copy()
    for group in switching.one_of:
        box.lower[group] = box.upper[group] = np.round(values[group])
    for first, second in switching.never_both:
        takes_first = values[first] >= values[second]
        box.upper[second[takes_first]] = 0
        box.upper[first[~takes_first]] = 0
    for variables, least in switching.off_or_at_least:
        is_on = values[variables] > least / 2
        box.lower[variables[is_on]] = least
        box.upper[variables[~is_on]] = 0
    for rule in switching.runs:
        rule.hold(rule.is_on(values), box)
    return box


def held(planner: Planner, values: Floats) -> Box:
    """The bounds that hold a real plan's steps. A store may still change its direction."""
    steps = replace(planner.program.switching, never_both=[])
    return choices_of(values, planner.box, steps)


def _take_turns(shares: Floats, phase: float) -> Bools:
    """Round shares to 0 or 1 so that their running sum stays right."""
    return np.diff(np.floor(np.cumsum(shares) + phase + 1e-9), prepend=0) > 0
