"""The cheapest mixture of each home's recent plans that keeps every limit.

ADMM nears the limits from both sides, and its last overloads fade slowly. But a convex home can
carry out any mixture of its plans, at no more than the same mixture of their costs. Choosing the
weights is a small linear program: the restricted master problem of Dantzig and Wolfe.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from protocol.common.arrays import Bools, Floats
from utility_node.market.supply import Supply
from utility_node.pricing.locational.answers import HomeAnswers
from utility_node.pricing.locational.limit_rows import LimitRows

_INSIDE_KW = 4e-3  # for the tangents' error, and the homes' rounding
_LEAST_CHANGE_KW = 1e-5
_MOST_PASSES = 5
_EXCESS_PRICE = 100.0  # times the highest price


@dataclass(frozen=True)
class Blend:
    """Loads by home and slot that the homes can take, and the most that they cost."""

    load_kw: Floats
    objective: float


def cheapest_blend(
    supply: Supply, rows: LimitRows, past: Sequence[HomeAnswers], binds: Bools
) -> Blend | None:
    """A mixture of the `past` answers within the aims of `rows`, or None if there is none.

    The last answers are the latest. `binds` says which rows are likely to matter.
    """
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
    costs /= float(np.abs(marginal_per_kwh).max()) or 1.0
    slack_kw = rows.aim_kw - rows.exact(latest.relaxed_kw)
    before_kw = rows.predicted(latest.relaxed_kw)
    working = binds | (slack_kw < _INSIDE_KW)
    one_each = sparse.csr_array(owners == np.arange(homes)[:, None], dtype=float)
    for _ in range(_MOST_PASSES):
        at, which = np.nonzero(working)
        effects = sparse.csr_array(rows.normals(at, which)[:, owners] * changes_kw[:, at].T)
        solution = linprog(
            np.concatenate([costs, np.full(len(at), _EXCESS_PRICE)]),
            A_ub=sparse.block_array([[effects, -sparse.eye_array(len(at))], [one_each, None]]),
            b_ub=np.concatenate([slack_kw[working] - _INSIDE_KW, np.ones(homes)]),
        )
        if solution.x is None:
            return None
        weights = solution.x[: len(owners)]
        load_kw = latest.relaxed_kw + one_each @ (weights[:, None] * changes_kw)
        is_broken = rows.predicted(load_kw) - before_kw > slack_kw + 1e-6
        if not is_broken.any():
            own_cost = float(latest.relaxed_cost.sum() + weights @ own_costs)
            return Blend(load_kw, supply.cost(load_kw.sum(axis=0)) + own_cost)
        if (is_broken & working).any():
            return None
        working |= is_broken
    return None
