"""Turn a home's wishes into bounds that it can keep, before any price is known.

What cannot be had is given up once, as little of it as possible. Every plan and every bound is
then about the same set of plans, and no penalty distorts the cost.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, Program, Rows, SoftBound
from home_node.optimisation.run_search import round_runs
from home_node.optimisation.solvers.linear import LinearSolver, SolverError, solve_switched
from protocol.common.arrays import Floats

# A kWh over the connection's limit trips a fuse; a kWh short in a car does not.
_LIMIT_WEIGHT = 1e4


def attainable(program: Program) -> tuple[Box, Floats]:
    """The bounds nearest to the wishes that some real plan keeps, and one such plan."""
    wished = program.box.copy()
    for wish in program.wishes:
        chosen = wish.variables
        wished.lower[chosen] = np.maximum(wished.lower[chosen], wish.at_least)
        wished.upper[chosen] = np.minimum(wished.upper[chosen], wish.at_most)
    eager = program.uncontrolled
    if program.allows(eager, wished) and not program.switching.broken_by(eager):
        return _widened(wished, eager, program.box), eager
    nearest = program.completed(_least_missed(program, wished))
    return _widened(wished, nearest, program.box), nearest


def _widened(wished: Box, values: Floats, hard: Box) -> Box:
    slack = TOLERANCE / 1000
    lower = np.where(values < wished.lower, values - slack, wished.lower)
    upper = np.where(values > wished.upper, values + slack, wished.upper)
    return Box(np.maximum(lower, hard.lower), np.minimum(upper, hard.upper))


def _least_missed(program: Program, wished: Box) -> Floats:
    width = count = len(program.cost)
    blocks, costs = [program.rows], [np.zeros(width)]
    for wish in program.wishes:
        for sign, bound in ((1.0, wish.at_least), (-1.0, -wish.at_most)):
            bounded = np.isfinite(bound)
            missed = np.arange(count, count := count + int(bounded.sum()))
            terms = [(sign, wish.variables[bounded]), (1.0, missed)]
            blocks.append(Rows.of([*terms], bound[bounded], np.full(len(missed), np.inf)))
            costs.append(np.full(len(missed), _weight(wish)))
    added = (0, count - width)
    box = Box(
        np.pad(program.box.lower, added), np.pad(program.box.upper, added, constant_values=np.inf)
    )
    rows, cost = Rows.stack(blocks), np.concatenate(costs)
    values = LinearSolver(rows, box).solve(cost).values
    if not program.switching.broken_by(values):
        return values[:width]
    if program.switching.runs:
        # An integer solve over a relay's slots takes a second, and is seldom needed.
        for plan in _quick_plans(program, wished, program.completed(values[:width])):
            held = box.copy()
            for rule in program.switching.runs:
                rule.hold(rule.is_on(plan), held)
            for group in program.switching.one_of:
                held.lower[group] = held.upper[group] = plan[group] > 0.5
            with suppress(SolverError):
                found = LinearSolver(rows, held).solve(cost).values
                is_as_good = cost @ found <= cost @ values + TOLERANCE
                if is_as_good and not program.switching.broken_by(found):
                    return found[:width]
    return solve_switched(rows, box, cost, program.switching, relative_gap=1e-9).values[:width]


def _quick_plans(program: Program, wished: Box, relaxed: Floats) -> Iterator[Floats]:
    """Plans whose on/off choices may miss no more than the relaxed plan that misses least."""
    yield program.uncontrolled
    for phase in (0.0, 0.5):
        box = _widened(wished, relaxed, program.box)
        if (rounded := round_runs(program, relaxed, box, phase)) is not None:
            yield rounded


def _weight(wish: SoftBound) -> float:
    return wish.kwh_per_unit * (_LIMIT_WEIGHT if wish.is_limit else 1.0)
