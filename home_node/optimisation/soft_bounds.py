"""Turn a home's wishes into bounds that it can keep, before any price is known.

What cannot be had is given up once, as little of it as possible. Every plan and every bound is
then about the same set of plans, and no penalty distorts the cost.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, IntegerRules, Program, Rows, SoftBound
from home_node.optimisation.run_search import round_runs
from home_node.optimisation.solvers.linear import LinearSolver, SolverError, solve_switched
from protocol.common.arrays import Floats

# A kWh over the connection's limit trips a fuse; a kWh short in a car does not.
_LIMIT_WEIGHT = 1e4
_MOST_EXACT_SLOTS = 24  # of all the relays together, for an integer solve
_MOST_S = 10.0  # reached only where a home must waste power to keep an export limit
_SLOTS_GIVEN = (0, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 1e4)  # in what a slot's running adds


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
    rules, best, least = program.switching, None, cost @ values + TOLERANCE
    # An integer solve over a day of a relay's slots takes seconds, and may find nothing.
    for plan in _quick_plans(program, wished, values[:width]) if rules.runs else ():
        with suppress(SolverError):
            found = _with_runs_of(plan, program, rows, box, cost)
            if cost @ found <= least:
                return found[:width]
            best = found if best is None or cost @ found < cost @ best else best
    if sum(len(rule.variables) for rule in rules.runs) <= _MOST_EXACT_SLOTS:
        with suppress(SolverError):
            best = _exactly(rows, box, cost, rules)
    return program.uncontrolled if best is None else best[:width]


def _exactly(rows: Rows, box: Box, cost: Floats, rules: IntegerRules) -> Floats:
    return solve_switched(rows, box, cost, rules, relative_gap=1e-9, max_seconds=_MOST_S).values


def _with_runs_of(plan: Floats, program: Program, rows: Rows, box: Box, cost: Floats) -> Floats:
    """The real plan that misses least among those whose relays switch as in this one."""
    held, rules = box.copy(), program.switching
    for rule in rules.runs:
        rule.hold(rule.is_on(plan), held)
    values = LinearSolver(rows, held).solve(cost).values
    if rules.broken_by(values):
        values = _exactly(rows, held, cost, replace(rules, runs=[]))
    return values


def _quick_plans(program: Program, wished: Box, relaxed: Floats) -> Iterator[Floats]:
    """Runs that may miss little more than `relaxed`, the relaxed plan that misses least.

    The stores' bounds give way step by step, until the relays can keep them. The relay that is
    placed first has the first choice of the connection's power, so both orders are tried.
    """
    yield program.uncontrolled
    runs = program.switching.runs
    for order in [runs, runs[::-1]][: min(len(runs), 2)]:
        ordered = replace(program, switching=replace(program.switching, runs=order))
        for slots_given in _SLOTS_GIVEN:
            box = _widened(wished, relaxed, program.box)
            for rule, store in ((rule, rule.store) for rule in runs if rule.store):
                given = slots_given * np.abs(store.gain * box.upper[rule.variables]).max()
                box.lower[store.levels] -= given
                box.upper[store.levels] += given
            box = Box(
                np.maximum(box.lower, program.box.lower), np.minimum(box.upper, program.box.upper)
            )
            tries = (round_runs(ordered, relaxed, box.copy(), phase) for phase in (0.0, 0.5))
            if plans := [plan for plan in tries if plan is not None]:
                yield from plans
                break


def _weight(wish: SoftBound) -> float:
    return wish.kwh_per_unit * (_LIMIT_WEIGHT if wish.is_limit else 1.0)
