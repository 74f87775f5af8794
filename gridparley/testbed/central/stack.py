"""One problem that holds every home's variables, each tier's load and the feeder's."""

from dataclasses import dataclass, replace

import numpy as np

from gridparley.scenario.resolve import Scenario
from home_node.optimisation.program import Box, IntegerRules, LogUtility, Program, Rows, join
from home_node.planning.planner import Planner
from protocol.common.arrays import Floats, Ints
from utility_node.market.limits import Limits


@dataclass(frozen=True)
class Stack:
    """Minimise cost @ x + curvature @ x**2 / 2 less the utility, within the box and rows."""

    box: Box
    rows: Rows
    cost: Floats
    curvature: Floats
    utility: LogUtility
    feeder: Ints  # the variables of the total load
    switchings: list[IntegerRules]  # each home's on/off rules
    guess: Floats
    homes: dict[str, tuple[Program, int]]  # each home's own problem, and its first variable

    def objective(self, values: Floats) -> float:
        """The cost of supply plus the homes' own costs."""
        return float((self.cost + self.curvature * values / 2) @ values) - self.utility.value(
            values
        )


def stack_of(scenario: Scenario) -> Stack:
    """Join the homes' problems, and tie their loads to each tier's and the feeder's limits."""
    supply, slots = scenario.supply, np.arange(scenario.horizon.slots)
    planners = [Planner(home, scenario.horizon) for home in scenario.homes]
    programs = [planner.program for planner in planners]
    *offsets, width = np.cumsum([0, *(len(program.cost) for program in programs)])
    starts = {home.id: at for home, at in zip(scenario.homes, offsets, strict=True)}
    placed = list(zip(programs, offsets, strict=True))
    blocks = [_moved(program.rows, at) for program, at in placed]
    boxes = [planner.box for planner in planners]
    groups: list[tuple[Limits, tuple[str, ...]]] = [(t.limits, t.home_ids) for t in scenario.tiers]
    for number, (limits, home_ids) in enumerate([*groups, (supply.limits, tuple(starts))]):
        total = width + number * len(slots) + slots
        members = slots[:, None] + np.array([starts[name] for name in home_ids])
        blocks.append(Rows.of([(1.0, members), (-1.0, total)], *np.zeros((2, len(slots)))))
        boxes.append(Box(limits.lowest_kw, limits.highest_kw))
    box = Box(np.concatenate([b.lower for b in boxes]), np.concatenate([b.upper for b in boxes]))
    cost, curvature = np.zeros((2, len(box.lower)))
    cost[:width] = np.concatenate([program.cost for program in programs])
    cost[total] = supply.slot_hours * supply.price_per_kwh
    curvature[total] = supply.slot_hours * supply.slope
    utility = LogUtility(
        join([program.utility.variables + at for program, at in placed]),
        np.concatenate([program.utility.weights for program in programs]),
        np.concatenate([program.utility.offsets for program in programs]),
    )
    switchings = [_moved_rules(program.switching, at) for program, at in placed]
    guess = np.clip(np.ones(len(cost)), box.lower, box.upper)
    homes = dict(zip(starts, placed, strict=True))
    return Stack(box, Rows.stack(blocks), cost, curvature, utility, total, switchings, guess, homes)


def joined(switchings: list[IntegerRules]) -> IntegerRules:
    """All the homes' on/off rules as one set."""
    return IntegerRules(
        one_of=[rule for each in switchings for rule in each.one_of],
        never_both=[rule for each in switchings for rule in each.never_both],
        off_or_at_least=[rule for each in switchings for rule in each.off_or_at_least],
        runs=[rule for each in switchings for rule in each.runs],
        cuts=[rule for each in switchings for rule in each.cuts],
    )


def _moved(rows: Rows, offset: int) -> Rows:
    return replace(rows, matrix=replace(rows.matrix, columns=rows.matrix.columns + offset))


def _moved_rules(switching: IntegerRules, offset: int) -> IntegerRules:
    return IntegerRules(
        [group + offset for group in switching.one_of],
        [(first + offset, second + offset) for first, second in switching.never_both],
        [(variables + offset, least) for variables, least in switching.off_or_at_least],
        [rule.moved(offset) for rule in switching.runs],
        [_moved(cut, offset) for cut in switching.cuts],
    )
