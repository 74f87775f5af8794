"""Linear programs on HiGHS, with and without the on/off rules."""

from dataclasses import dataclass

import highspy
import numpy as np

from home_node.optimisation.program import Box, IntegerRules, Rows, join
from home_node.optimisation.solvers.allowance import Allowance
from protocol.common.arrays import Floats, Ints

# A count and not a time, so that a slow machine makes the same plan as a fast one.
_MAX_NODES, _LAST_RESORT_NODES = 60, 5000
_FEW_INTEGERS = 80  # with no more, nodes are cheap
# These solve integer programs of their own, which takes more time and memory than it saves.
_COSTLY_OPTIONS = (
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_allow_restart",
)
# If a solve fails: afresh, with presolve, and by the interior point. The simplex method alone can
# give up on costs as small as the tilt that breaks ties.
_OTHER_WAYS = (("presolve", "off", "off"), ("presolve", "on", "off"), ("solver", "ipm", "choose"))
KEPT_MODELS = Allowance(100_000_000)


class SolverError(Exception):
    """A solver gave no answer to a problem that has one."""


@dataclass(frozen=True, slots=True)
class Solution:
    """The values of a solution, and a cost that no solution is under."""

    values: Floats
    bound: float


class LinearSolver:
    """One model kept warm: each solve changes the costs and starts from the last basis.

    Past the process's allowance only the basis is kept, and the model is loaded for each solve.
    """

    def __init__(self, rows: Rows, box: Box) -> None:
        self._rows, self._box, self._kept_box = rows, box, box
        self._kept: highspy.Highs | None = None
        self._basis: highspy.HighsBasis | None = None
        self._may_keep = KEPT_MODELS.grants(self, 200_000 + 500 * len(box.lower))

    def solve(self, cost: Floats, box: Box | None = None) -> Solution:
        """Minimise cost @ x within the rows and the box, or this narrower one."""
        box = box or self._box
        highs = self._prepared(cost / _scale(cost), box)
        _run(highs)
        if box is not self._box and highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            raise SolverError("the box leaves no room")
        for option, other, usual in _OTHER_WAYS:
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            highs.clearSolver()
            highs.setOptionValue(option, other)
            _run(highs)
            highs.setOptionValue(option, usual)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(highs.modelStatusToString(highs.getModelStatus()))
        if self._may_keep:
            self._kept, self._kept_box = highs, box
        else:
            self._basis = highs.getBasis()
        values = np.clip(highs.getSolution().col_value, box.lower, box.upper)
        return Solution(values, float(cost @ values))

    def _prepared(self, cost: Floats, box: Box) -> highspy.Highs:
        if self._kept is not None:
            columns = np.arange(len(cost), dtype=np.int32)
            self._kept.changeColsCost(len(cost), columns, cost)
            if box is not self._kept_box:
                self._kept.changeColsBounds(len(cost), columns, box.lower, box.upper)
                self._kept_box = box
            return self._kept
        highs = _load(self._rows, box, cost, join([]))
        highs.setOptionValue("presolve", "off")
        if self._basis is not None:
            highs.setBasis(self._basis)
        return highs


def solve_switched(
    rows: Rows,
    box: Box,
    cost: Floats,
    switching: IntegerRules,
    *,
    max_nodes: int = _MAX_NODES,
    relative_gap: float = 1e-4,
    max_seconds: float = np.inf,
) -> Solution:
    """The best solution found that obeys the on/off rules, and a valid bound on the best of all."""
    width = len(cost)
    blocks, switches = _switch_rows(box, switching)
    highs = _load(
        Rows.stack([rows, *switching.cuts, *blocks]),
        Box(np.pad(box.lower, (0, switches)), np.pad(box.upper, (0, switches), constant_values=1)),
        np.pad(cost / _scale(cost), (0, switches)),
        integers := join([*switching.one_of, np.arange(width, width + switches)]),
    )
    if max_nodes <= _MAX_NODES:
        for option in _COSTLY_OPTIONS:
            highs.setOptionValue(option, False)
        highs.setOptionValue("mip_pool_soft_limit", 100)
    highs.setOptionValue("mip_rel_gap", relative_gap)
    highs.setOptionValue("time_limit", max_seconds)
    highs.setOptionValue("mip_feasibility_tolerance", 1e-8)
    if len(integers) <= _FEW_INTEGERS:
        max_nodes *= 20
    for nodes in (max_nodes, max(max_nodes, _LAST_RESORT_NODES)):
        highs.setOptionValue("mip_max_nodes", nodes)
        _run(highs)
        info = highs.getInfo()
        if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
            values = np.clip(highs.getSolution().col_value[:width], box.lower, box.upper)
            bound = info.mip_dual_bound if len(integers) else info.objective_function_value
            return Solution(values, bound * _scale(cost))
        if highs.getModelStatus() != highspy.HighsModelStatus.kSolutionLimit:
            break
    raise SolverError(highs.modelStatusToString(highs.getModelStatus()))


def _switch_rows(box: Box, switching: IntegerRules) -> tuple[list[Rows], int]:
    """Rows that tie each on/off rule to new 0-or-1 variables, and how many those are."""
    blocks = []
    width = len(box.lower)

    def at_most(terms: list[tuple[float | Floats, Ints]], limit: float | Floats) -> None:
        ones = np.ones(len(terms[0][1]))
        blocks.append(Rows.of(terms, -np.inf * ones, limit * ones))

    for first, second in switching.never_both:
        on = np.arange(width, width := width + len(first))
        at_most([(1.0, first), (-box.upper[first], on)], 0.0)
        at_most([(1.0, second), (box.upper[second], on)], box.upper[second])
    for variables, least in switching.off_or_at_least:
        on = np.arange(width, width := width + len(variables))
        at_most([(1.0, variables), (-box.upper[variables], on)], 0.0)
        at_most([(-1.0, variables), (least, on)], 0.0)
    for rule in switching.runs:
        rows, width = rule.integer_rows(box, width)
        blocks += rows
    return blocks, width - len(box.lower)


def _run(highs: highspy.Highs) -> None:
    if highs.run() == highspy.HighsStatus.kError:
        # HiGHS has one thread pool for the process, and another library may have sized it first.
        highs.setOptionValue("threads", 0)
        highs.run()


def _scale(cost: Floats) -> float:
    # HiGHS's tolerances are absolute, and the unit of price is the user's.
    return float(np.abs(cost).max(initial=0)) / 100 or 1.0


def _load(rows: Rows, box: Box, cost: Floats, integers: Ints) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    values, indices, starts = rows.matrix.by_column(len(cost))
    integrality = np.zeros(len(cost), dtype=np.int32)
    integrality[integers] = 1
    highs.passModel(
        len(cost),
        rows.matrix.height,
        len(values),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        box.lower,
        box.upper,
        rows.lower,
        rows.upper,
        starts.astype(np.int32),
        indices.astype(np.int32),
        values,
        integrality,
    )
    return highs
