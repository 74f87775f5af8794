"""The best mixture of each cohort's past plans, and the prices that go with it.

Under a tight limit ADMM circles the optimum for hundreds of rounds. But a convex home can carry out
any mixture of its plans. So with the load D[k] and the own cost c[k] of each known plan k,

    minimise    cost(S) + Σ w[k] c[k] + λ e + σ e² / 2
    subject to  Σ w[k] D[k] = S + e,  S within the limits,  w ≥ 0,  and Σ w[k] = 1 in each cohort

gives weights w for the homes, and the next prices λ + σ e. There is an S and an e for the feeder
and for each aggregator. This is the master problem of Dantzig and Wolfe, stabilised as in a
proximal bundle method. With an infinite σ it gives the cheapest mixture that keeps every limit.
"""

from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse

from protocol.common.arrays import Bools, Floats
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply


@dataclass(frozen=True)
class Plans:
    """Plans as the utility knows them. The leading axes number them, and are the same in both."""

    load_kw: Floats  # and by group and slot; the feeder is the first group
    own_cost: Floats


@dataclass(frozen=True)
class Mixture:
    """A solution of the master problem."""

    weights: Floats  # by plan and cohort
    plans: Plans  # by cohort
    price_per_kwh: Floats  # by group and slot


def best_mixture(
    supply: Supply,
    limits: list[Limits],
    known: Plans,
    usable: Bools,
    rest_kw: Floats,
    price_per_kwh: Floats,
    steps: Floats,
) -> Mixture | None:
    """Solve the master problem, or return None if the solver fails.

    `known` and `usable`, which says which of them to try, are by plan and cohort.
    The others are by group: `rest_kw` is the load that is in no
    cohort, `price_per_kwh` is λ, and `steps` is σ, per kWh and kW.
    """
    slots, base_kw = len(supply.price_per_kwh), rest_kw + known.load_kw[0].sum(axis=0)
    # The solver's tolerances are absolute, so loads and prices are brought to about 1.
    unit_kw = max(float(np.abs(base_kw[0]).mean()), 1e-3)
    unit_per_kwh = float(np.abs(price_per_kwh).sum(axis=0).mean()) or 1.0
    changes_kw = known.load_kw - known.load_kw[0]
    lowest_kw = np.array([each.lowest_kw for each in limits])
    highest_kw = np.array([each.highest_kw for each in limits])
    linear, slope = np.zeros((2, *base_kw.shape))
    linear[0], slope[0] = supply.price_per_kwh, supply.slope
    step = np.repeat(steps[:, None], slots, axis=1)

    # Only the rows that a mixture can move, and in which a load has a cost, need the solver.
    reach_kw = np.abs(changes_kw * usable[..., None, None]).max(axis=0).sum(axis=0)
    pressed_kw = base_kw + price_per_kwh / step
    may_bind = (pressed_kw + reach_kw > highest_kw) | (pressed_kw - reach_kw < lowest_kw)
    may_bind[0] = True
    rows = may_bind & (reach_kw > 0)
    count, cohorts = int(rows.sum()), np.nonzero(usable)[1]
    own_costs = (known.own_cost - known.own_cost[0])[usable] / (supply.slot_hours * unit_kw)
    cost = np.concatenate([own_costs, linear[rows], price_per_kwh[rows]]) / unit_per_kwh
    curvature = np.concatenate([0 * own_costs, slope[rows], step[rows]]) * unit_kw / unit_per_kwh
    in_cohort = 1.0 * (cohorts == np.arange(usable.shape[1])[:, None])
    balance = np.hstack([changes_kw[usable][:, rows].T / unit_kw, -np.eye(count), -np.eye(count)])
    free = np.full(count, np.inf)
    solver = piqp.SparseSolver()
    solver.settings.max_iter = 60
    solver.setup(
        sparse.diags(curvature, format="csc"),
        cost,
        A=sparse.csc_matrix(np.vstack([balance, np.pad(in_cohort, ((0, 0), (0, 2 * count)))])),
        b=np.concatenate([-base_kw[rows] / unit_kw, np.ones(len(in_cohort))]),
        x_l=np.concatenate([0 * own_costs, lowest_kw[rows] / unit_kw, -free]),
        x_u=np.concatenate([0 * own_costs + np.inf, highest_kw[rows] / unit_kw, free]),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    weights = np.zeros(usable.shape)
    weights[usable] = np.round(np.maximum(solver.result.x[: len(cohorts)], 0), 9)
    weights /= weights.sum(axis=0)
    plans = Plans(
        np.einsum("kc,kcgt->cgt", weights, known.load_kw), (weights * known.own_cost).sum(axis=0)
    )
    load_kw = rest_kw + plans.load_kw.sum(axis=0)
    wanted_kw = (price_per_kwh + step * load_kw - linear) / (slope + step)
    excess_kw = load_kw - np.clip(wanted_kw, lowest_kw, highest_kw)
    return Mixture(weights, plans, price_per_kwh + step * excess_kw)
