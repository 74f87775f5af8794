"""The cheapest mixture of each home's recent plans that keeps every limit.

ADMM nears the limits from both sides, and its last overloads fade slowly. But a convex home can
carry out any mixture of its plans, at no more than the same mixture of their costs. Choosing the
weights is a small linear program: the restricted master problem of Dantzig and Wolfe.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from protocol.common.arrays import Bools, Floats
from utility_node.market.supply import Supply
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows

_INSIDE_KW = 4e-3  # for the tangents' error, and the homes' rounding
_LEAST_CHANGE_KW = 1e-5
_MOST_PASSES = 5


@dataclass(frozen=True)
class Blend:
    """Loads by home and slot that the homes can take, and their penalised cost at most."""

    load_kw: Floats
    objective: float


def cheapest_blend(
    supply: Supply, rows: LimitRows, past: Sequence[HomeAnswers], binds: Bools, aim_kw: Floats
) -> Blend | None:
    """A mixture of the `past` answers within the limits, or None if there is none.

    The last answers are the latest. `binds` says which rows are likely to matter. It passes
    `aim_kw` only where that saves more than the rows' worth.
    """
    from scipy.optimize import linprog  # slow to import, and most runs have no network

    latest = past[-1]
    homes = len(latest.reports)
    changes_kw = np.concatenate([each.relaxed_kw - latest.relaxed_kw for each in past])
    own_costs = np.concatenate([each.relaxed_cost - latest.relaxed_cost for each in past])
    owners = np.tile(np.arange(homes), len(past))
    changes_kw[np.abs(changes_kw) < _LEAST_CHANGE_KW] = 0
    usable = changes_kw.any(axis=1) & latest.is_fresh[owners]
    if not usable.any():
        return None
    changes_kw, own_costs, owners = changes_kw[usable], own_costs[usable], owners[usable]
    marginal_per_kwh = supply.marginal_per_kwh(latest.relaxed_kw.sum(axis=0))
    costs = own_costs / supply.slot_hours + changes_kw @ marginal_per_kwh
    unit_per_kwh = float(np.abs(marginal_per_kwh).max()) or 1.0
    values = rows.exact(latest.relaxed_kw)
    error_kw = values - rows.predicted(latest.relaxed_kw)
    aim_kw = np.minimum(aim_kw, rows.limit_kw - _INSIDE_KW)
    working = binds | (values > aim_kw)
    one_each = sparse.csr_array(owners == np.arange(homes)[:, None], dtype=float)
    for _ in range(_MOST_PASSES):
        at, which = np.nonzero(working)
        effects = sparse.csr_array(rows.normals(at, which)[:, owners] * changes_kw[:, at].T)
        most_excess_kw = rows.limit_kw[working] - _INSIDE_KW - aim_kw[working]
        most = np.concatenate([np.ones(len(owners)), np.maximum(most_excess_kw, 0)])
        solution = linprog(
            np.concatenate([costs, rows.worth_per_kwh[at]]) / unit_per_kwh,
            A_ub=sparse.block_array([[effects, -sparse.eye_array(len(at))], [one_each, None]]),
            b_ub=np.concatenate([(aim_kw - values)[working], np.ones(homes)]),
            bounds=np.column_stack([0 * most, most]),
        )
        if solution.x is None:
            return None
        weights = solution.x[: len(owners)]
        load_kw = latest.relaxed_kw + one_each @ (weights[:, None] * changes_kw)
        reached = rows.predicted(load_kw) + error_kw
        if not (is_broken := (reached > aim_kw) & ~working).any():
            cost = (
                supply.cost(load_kw.sum(axis=0)) + latest.relaxed_cost.sum() + weights @ own_costs
            )
            return Blend(load_kw, cost + supply.slot_hours * rows.penalty_per_hour(reached))
        working |= is_broken
    return None
