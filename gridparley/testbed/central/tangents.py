"""Keep a network's limits in the central solve, by sequential linearisation.

Each pass solves with the tangents of the watched voltages and currents, takes new tangents at that
solution, and watches whatever else came near its limit. It ends when the AC check passes.
A tangent cannot tell plans of equal cost apart, and the solutions would swing between them. So each
pass also pays for its distance from the last solution, by a weight that doubles.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridparley.testbed.central.stack import Stack
from home_node.optimisation.program import Rows
from protocol.common.arrays import Bools, Floats, Ints
from utility_node.network.feeder import FeederNetwork
from utility_node.network.linear import Linearisation, linearise
from utility_node.network.power_flow import power_flow

MAX_PASSES = 20
FIRST_WEIGHT = 1e-3  # for each kW squared, as a share of what a kW costs in a slot
INSIDE = 1e-4  # of the way from one limit to the other, so that a tangent's error is not a breach
NEW_ROWS = 12  # in each slot and pass; the rest mostly follow these
SETTLED = 1e-4  # the change in cost, as a share, at which fresher tangents no longer pay


class UnsettledError(Exception):
    """The passes ran out before a plan kept the network's limits."""


def keeping_network(
    network: FeederNetwork,
    stack: Stack,
    values: Floats,
    solve: Callable[[Stack], Floats | None],
) -> tuple[Stack, Floats | None]:
    """The stack with the tangents that matter, and a plan near its optimum, if it has one.

    `values` solve the stack as it is.
    """
    loads, held, cost = _load_variables(network, stack), stack, stack.objective(values)
    watched: Bools | None = None
    is_settled, weight = True, FIRST_WEIGHT * float(np.abs(stack.cost[stack.feeder]).mean() or 1)
    for _ in range(MAX_PASSES):
        if is_settled and power_flow(network, values[loads]).passes:
            return held, values
        tangents = linearise(network, values[loads])
        worst = _worst_rows(tangents, values[loads])
        watched = worst if watched is None else watched | worst
        held = replace(stack, rows=Rows.stack([stack.rows, _rows(tangents, watched, loads)]))
        pull = np.zeros(len(values))
        pull[loads], weight = weight, 2 * weight
        near = replace(held, cost=held.cost - pull * values, curvature=held.curvature + pull)
        if (found := solve(near)) is None:
            return held, None
        values, before, cost = found, cost, stack.objective(found)
        is_settled = abs(cost - before) <= SETTLED * abs(cost) + 1e-9
    if power_flow(network, values[loads]).passes:
        return held, values
    raise UnsettledError


def _load_variables(network: FeederNetwork, stack: Stack) -> Ints:
    """The variable of each home's load in each slot."""
    firsts = np.array([stack.homes[name][1] for name in network.home_ids])
    return np.asarray(firsts[:, None] + np.arange(len(stack.feeder)))


def _worst_rows(tangents: Linearisation, load_kw: Floats) -> Bools:
    """By slot and row, those that are furthest beyond their limits, and the same nearby in time."""
    span = tangents.highest - tangents.lowest
    beyond = np.abs(tangents.at(load_kw) - (tangents.lowest + span / 2)) / span - 0.5
    ranks = np.argsort(np.argsort(-beyond, axis=1), axis=1)
    worst = (ranks < NEW_ROWS) & (beyond > -INSIDE)
    # Load that is pushed out of a slot goes to its neighbours first.
    return np.asarray(worst | np.roll(worst, 1, axis=0) | np.roll(worst, -1, axis=0))


def _rows(tangents: Linearisation, watched: Bools, loads: Ints) -> Rows:
    slots, rows = np.nonzero(watched)
    slope, inside = tangents.slope[slots, rows], INSIDE * (tangents.highest - tangents.lowest)
    at_zero = tangents.value[slots, rows] - (slope * tangents.about_kw.T[slots]).sum(axis=1)
    # In kW of the home that matters most, as the solver's tolerances are meant for kW.
    size = np.abs(slope).max(axis=1) + 1e-12
    lower = ((tangents.lowest + inside)[rows] - at_zero) / size
    upper = ((tangents.highest - inside)[rows] - at_zero) / size
    return Rows.of([(slope / size[:, None], loads.T[slots])], lower, upper)
