"""Real plans at a linear cost without an integer solver, and a bound that heeds run times.

A dive solves the linear program, decides one rule that the solution breaks, and solves again from
the same basis. It takes milliseconds where branch and bound takes seconds, and proves nothing; but
its plan is optimal whenever it meets the bound, as it mostly does.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from home_node.optimisation.program import TOLERANCE, Box, Program, Rows
from home_node.optimisation.run_search import cheapest_runs, least_run_cost, round_runs
from home_node.optimisation.runs import Runs
from home_node.optimisation.solvers.linear import LinearSolver, SolverError
from protocol.common.arrays import Floats

_MOST_DECISIONS = 200


def dive(
    solver: LinearSolver, program: Program, box: Box, cost: Floats, *, is_hasty: bool = False
) -> Floats | None:
    """A cheap plan within the box that obeys the on/off rules, or None if none was found.

    It takes the cheapest way to decide each rule or, if it `is_hasty`, the first that works.
    """
    options = iter([box])
    for _ in range(_MOST_DECISIONS):
        solved = []
        for option in options:
            with contextlib.suppress(SolverError):
                solved.append((solver.solve(cost, option), option))
                if is_hasty:
                    break
        if not solved:
            return None
        solution, box = min(solved, key=lambda pair: pair[0].bound)
        values = solution.values
        if not program.switching.broken_by(values):
            return values
        options = _branches(program, values, box, cost)
    return None


def bound_with_runs(rows: Rows, program: Program, box: Box, cost: Floats, relaxed: Floats) -> float:
    """The linear program's bound, with a cut for each device that has run times."""
    cuts = []
    for rule in program.switching.runs:
        prices = _marginal_costs(program, rule, cost, relaxed)
        scale = float(np.abs(prices).max()) or 1.0
        if (least := least_run_cost(rule, prices, box)) > prices @ relaxed[rule.variables]:
            terms = [(prices / scale, rule.variables[None, :])]
            cuts.append(Rows.of([*terms], np.array([least / scale]), np.array([np.inf])))
    if not cuts:
        return float(cost @ relaxed)
    return LinearSolver(Rows.stack([rows, *cuts]), box).solve(cost).bound


def _marginal_costs(program: Program, rule: Runs, cost: Floats, values: Floats) -> Floats:
    """What a unit of each of the rule's variables costs, with the energy that it draws."""
    per_kw, power = cost[: program.slots].copy(), program.power
    slots, imports = program.imports
    per_kw[slots] += cost[imports] * (values[slots] > -TOLERANCE)
    energy = np.bincount(power.columns, power.values * per_kw[power.rows], len(cost))
    marginal: Floats = (cost + energy)[rule.variables]
    return marginal


def _branches(program: Program, values: Floats, box: Box, cost: Floats) -> Iterator[Box]:
    """The ways to decide the first rule that the values break."""
    rules = program.switching
    for rule in rules.runs:
        if rule.broken_by(values) and not rule.is_held(box):
            yield from _run_branches(program, rule, values, box, cost)
            return
    for group in rules.one_of:
        shares = values[group] * (values[group] < 1 - TOLERANCE)
        if shares.max(initial=0) > TOLERANCE:
            yield from _off_or_on(box, group[shares.argmax()], 1.0, shares.max())
            return
    for variables, least in rules.off_or_at_least:
        shares = values[variables] * (values[variables] < least - TOLERANCE)
        if shares.max(initial=0) > TOLERANCE:
            yield from _off_or_on(box, variables[shares.argmax()], least, shares.max())
            return
    for first, second in rules.never_both:
        if len(both := np.flatnonzero(np.minimum(values[first], values[second]) > TOLERANCE)):
            for variable in sorted((first[both[0]], second[both[0]]), key=values.__getitem__):
                off = box.copy()
                off.upper[variable] = 0.0
                yield off
            return


def _off_or_on(box: Box, variable: int, least: float, value: float) -> list[Box]:
    """Both ways, with the one that is nearer to the value first."""
    off, on = box.copy(), box.copy()
    off.upper[variable], on.lower[variable] = 0.0, least
    if box.upper[variable] < least:
        return [off]
    return [on, off] if value > least / 2 else [off, on]


def _run_branches(
    program: Program, rule: Runs, values: Floats, box: Box, cost: Floats
) -> Iterator[Box]:
    """The device's own cheapest runs, and those that follow the relaxed plan of the whole home."""
    if rule.store is not None:
        found = cheapest_runs(rule, _marginal_costs(program, rule, cost, values), box)
        if found is not None:
            cheapest = box.copy()
            rule.hold(found > 0, cheapest)
            yield cheapest
    if (rounded := round_runs(program, values, box.copy(), 0.5)) is not None:
        following = box.copy()
        rule.hold(rule.is_on(rounded), following)
        yield following
