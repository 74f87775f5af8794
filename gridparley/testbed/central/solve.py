"""The optimum of a whole scenario, solved in one place.

A convex scenario is one quadratic program. With on/off rules, tangents stand in for the curved
terms in an integer program, whose choices are then held while the rest is solved exactly.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from gridparley.result import HomeResult
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.central.dive import with_runs_held
from gridparley.testbed.central.stack import Stack, joined, stack_of
from gridparley.testbed.central.tangents import UnsettledError, keeping_network
from home_node.optimisation.program import Box, IntegerRules, Rows
from home_node.optimisation.solvers.linear import Solution, SolverError, solve_switched
from home_node.optimisation.solvers.quadratic import QuadraticSolver, solve_with_utility
from home_node.planning.consolidation import choices_of
from home_node.planning.schedule import schedule_of
from protocol.common.arrays import Floats, Ints
from utility_node.network.feeder import FeederNetwork

_AT_LIMIT_KW = 1e-3
_OPTIMAL_GAP = 2e-4
_MOST_INTEGER_VARIABLES = 150_000  # past this, even the integer solver's set-up takes minutes
_TANGENTS = np.concatenate([[0], 2.0 ** -np.arange(9), -(2.0 ** -np.arange(9))])


class CentralStatus(StrEnum):
    """How far the central solve got."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"  # a real plan, with the optimum between it and the bound
    RELAXED = "relaxed"  # no real plan was found in time; the load breaks on/off rules
    INFEASIBLE = "limit_infeasible"
    UNSETTLED = "unsettled"  # no plan was found that passes a network's AC check


@dataclass(frozen=True)
class CentralSolution:
    """The best plan that one solver found for all homes together.

    Attributes:
        status: Whether the plan is optimal, merely feasible, or relaxed, or there is none.
        seconds: The wall time that the solve took.
        objective: The plan's cost, in the currency of the prices.
        lower_bound: No plan costs less.
        load_kw: The feeder's load in each slot.
        scale: The amount of money that a gap is a share of.
        price_per_kwh: The dual price of the feeder's load in each slot: the marginal cost of supply
            plus the price of its limits. With on/off devices it is that of the relaxed problem.
        homes: Each home's plan, by its id.
    """

    status: CentralStatus
    seconds: float
    objective: float | None = None
    lower_bound: float | None = None
    load_kw: Floats | None = None
    scale: float = 0.0  # the amount of money that a gap is a share of
    price_per_kwh: Floats | None = field(default=None, repr=False)
    homes: dict[str, HomeResult] = field(default_factory=dict, repr=False)

    def to_json(self) -> dict[str, Any]:
        """Everything but the homes' plans, and the peak, as plain numbers and lists."""
        arrays = {"load_kw": self.load_kw, "price_per_kwh": self.price_per_kwh}
        return (
            {key: value for key, value in vars(self).items() if key != "homes"}
            | {key: None if array is None else array.tolist() for key, array in arrays.items()}
            | {"peak_kw": None if self.load_kw is None else float(self.load_kw.max())}
        )

    def above(self, objective: float) -> float | None:
        """How far another objective lies above this one, as a share like the gap."""
        if self.objective is None:
            return None
        return (objective - self.objective) / max(self.scale, 1e-12)


def solve_central(scenario: Scenario, *, max_seconds: float = 20) -> CentralSolution:
    """Solve a whole scenario in one place, as a reference for the negotiation.

    It keeps the limits of a network that is enforced, with no margin for forecast error. The
    bound then holds for the last linearisation of the power flow.

    Args:
        scenario: The homes and the supply.
        max_seconds: The most wall time for the search among on/off choices.
    """
    began = time.perf_counter()
    stack = free = stack_of(scenario)
    relaxed = safe = _relaxed(stack)
    network = scenario.network if scenario.network and scenario.network.enforce else None
    if network and relaxed is not None:
        try:
            stack, safe = keeping_network(network, free, relaxed, _relaxed)
        except UnsettledError:
            return CentralSolution(CentralStatus.UNSETTLED, time.perf_counter() - began)
        relaxed = relaxed if stack is free else _relaxed(stack)
    rows, searching = stack.rows, time.perf_counter() if network else began
    if relaxed is not None and (cuts := joined(_overlapping(stack, relaxed)).cuts):
        rows = Rows.stack([rows, *cuts])
        relaxed = _convex(stack, rows, stack.box)
    status, values, bound = _solve_with_relays(stack, relaxed, searching + max_seconds)
    if network and values is not None:
        status, values = _passing(network, free, status, values, safe)
    seconds = time.perf_counter() - began
    if values is None or relaxed is None:
        return CentralSolution(status, seconds)
    objective, load_kw = stack.objective(values), values[stack.feeder]
    scale = scenario.supply.scale(objective, load_kw)
    if status is CentralStatus.FEASIBLE and objective - bound <= _OPTIMAL_GAP * scale:
        status = CentralStatus.OPTIMAL
    figures = (objective, min(bound, objective), load_kw, scale)
    price_per_kwh = _feeder_costs(stack, rows, relaxed) / scenario.horizon.slot_hours
    return CentralSolution(
        status, seconds, *figures, price_per_kwh, _plans(scenario, stack, values)
    )


def _relaxed(stack: Stack) -> Floats | None:
    return _convex(stack, stack.rows, stack.box)


def _passing(
    network: FeederNetwork, stack: Stack, status: CentralStatus, values: Floats, safe: Floats | None
) -> tuple[CentralStatus, Floats | None]:
    """A plan that passes the AC check, from `values` that keep only its tangents.

    `safe` passes it, but may break on/off rules.
    """
    rules = joined(stack.switchings)
    if safe is not None and not rules.broken_by(safe):
        return CentralStatus.FEASIBLE, safe
    if status is not CentralStatus.RELAXED:
        held = replace(stack, box=choices_of(values, stack.box, rules))
        with suppress(UnsettledError):
            if (mended := keeping_network(network, held, values, _relaxed)[1]) is not None:
                return CentralStatus.FEASIBLE, mended
    return (CentralStatus.UNSETTLED if safe is None else CentralStatus.RELAXED), safe


def _feeder_costs(stack: Stack, rows: Rows, relaxed: Floats) -> Floats:
    """What one more kW at the feeder would cost in each slot, at the relaxed optimum."""
    feeder = stack.feeder
    costs: Floats = (stack.cost + stack.curvature * relaxed)[feeder]
    room_kw = np.minimum(stack.box.upper - relaxed, relaxed - stack.box.lower)[feeder]
    if room_kw.min() > _AT_LIMIT_KW:
        return costs
    # A utility's tangent at the optimum leaves the multipliers as they are.
    cost = stack.cost.copy()
    cost[stack.utility.variables] -= stack.utility.slope(relaxed)
    unit = float(np.abs(cost).max() or stack.curvature.max() or 1.0)
    solver = QuadraticSolver(rows, stack.box, max_iterations=300)
    return costs + unit * solver.bound_duals(cost / unit, stack.curvature / unit)[feeder]


def _plans(scenario: Scenario, stack: Stack, values: Floats) -> dict[str, HomeResult]:
    plans = {}
    for home in scenario.homes:
        program, first = stack.homes[home.id]
        plan = schedule_of(program, values[first : first + len(program.cost)]).describe()
        plans[home.id] = HomeResult.model_validate({**dict(plan), "name": home.name})
    return plans


def _solve_with_relays(
    stack: Stack, relaxed: Floats | None, deadline: float
) -> tuple[CentralStatus, Floats | None, float]:
    """As `_solve`, but with a plan from rounded runs in case the search finds no better."""
    rules = joined(stack.switchings)
    if relaxed is None or not any(rule.broken_by(relaxed) for rule in rules.runs):
        return _solve(stack, relaxed, deadline)
    quick = None
    if held := with_runs_held(stack, relaxed, lambda box: _convex(stack, stack.rows, box)):
        halfway = (time.perf_counter() + deadline) / 2
        status, values, _ = _solve(held, _convex(held, held.rows, held.box), halfway)
        quick = values if status in (CentralStatus.OPTIMAL, CentralStatus.FEASIBLE) else None
    status, values, bound = _solve(stack, relaxed, deadline)
    found = values if status is CentralStatus.FEASIBLE else None
    if quick is None or (found is not None and stack.objective(found) <= stack.objective(quick)):
        return status, values, bound
    return CentralStatus.FEASIBLE, quick, min(bound, stack.objective(quick))


def _solve(
    stack: Stack, relaxed: Floats | None, deadline: float
) -> tuple[CentralStatus, Floats | None, float]:
    if relaxed is None:
        return CentralStatus.INFEASIBLE, None, np.inf
    rules, bound = joined(stack.switchings), stack.objective(relaxed)
    if not rules.broken_by(relaxed):
        return CentralStatus.OPTIMAL, relaxed, bound
    if len(relaxed) > _MOST_INTEGER_VARIABLES:
        return CentralStatus.RELAXED, relaxed, bound
    # Most batteries never want to run both ways, and their rules would only slow the search.
    enforced = joined(stack.switchings)
    enforced.never_both = joined(_overlapping(stack, relaxed)).never_both
    try:
        integer = _integer(stack, enforced, relaxed, deadline)
        if rules.overlaps(integer.values):
            integer = _integer(stack, rules, relaxed, deadline)
    except SolverError as error:
        if str(error) == "Infeasible":
            return CentralStatus.INFEASIBLE, None, np.inf
        return CentralStatus.RELAXED, relaxed, bound
    polished = _convex(stack, stack.rows, choices_of(integer.values, stack.box, rules))
    values, bound = integer.values if polished is None else polished, max(bound, integer.bound)
    return CentralStatus.FEASIBLE, values, bound


def _overlapping(stack: Stack, values: Floats) -> list[IntegerRules]:
    return [rules for rules in stack.switchings if rules.overlaps(values)]


def _convex(stack: Stack, rows: Rows, box: Box) -> Floats | None:
    solver = QuadraticSolver(rows, box, max_iterations=300)
    if len(stack.utility.variables):
        return solve_with_utility(
            lambda cost, curvature: solver.solve(cost, curvature, box),
            stack.cost,
            stack.curvature,
            stack.utility,
            stack.guess,
        )
    scale = float(np.abs(stack.cost).max() or stack.curvature.max() or 1.0)
    return solver.solve(stack.cost / scale, stack.curvature / scale, box)


def _integer(stack: Stack, rules: IntegerRules, near: Floats, deadline: float) -> Solution:
    """Each curved term becomes a variable above its tangents, which crowd around `near`."""
    utility, width = stack.utility, len(near)
    curved = np.flatnonzero(stack.curvature)
    unit = float(np.abs(stack.cost).max() or stack.curvature.max() or 1.0)
    heights = width + np.arange(len(curved) + len(utility.variables))
    variables = np.concatenate([curved, utility.variables])
    reach = max(float(np.abs(near[stack.feeder]).max()) / 2, 10.0)
    blocks = [stack.rows]
    for distance in _TANGENTS:
        at = near[curved] + reach * distance
        inside = np.maximum(utility.offsets + near[utility.variables], 1e-4) * 4**distance
        slopes = np.concatenate([stack.curvature[curved] * at, -utility.weights / inside])
        at_zero = np.concatenate(
            [
                -stack.curvature[curved] * at**2 / 2,
                utility.weights * (1 - utility.offsets / inside - np.log(inside)),
            ]
        )
        blocks.append(_above(heights, variables, slopes / unit, at_zero / unit))
    added = (0, len(heights))
    box = Box(
        np.pad(stack.box.lower, added, constant_values=-np.inf),
        np.pad(stack.box.upper, added, constant_values=np.inf),
    )
    solution = solve_switched(
        Rows.stack(blocks),
        box,
        np.pad(stack.cost, added, constant_values=unit),
        rules,
        max_nodes=10**6,
        relative_gap=_OPTIMAL_GAP / 2,
        max_seconds=max(deadline - time.perf_counter(), 1.0),
    )
    return Solution(solution.values[:width], solution.bound)


def _above(heights: Ints, variables: Ints, slopes: Floats, at_zero: Floats) -> Rows:
    return Rows.of([(1.0, heights), (-slopes, variables)], at_zero, np.full(len(heights), np.inf))
