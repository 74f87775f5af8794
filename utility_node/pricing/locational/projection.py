"""The utility's step in one slot: the loads within the limits that are nearest to the homes'.

With the homes' mobilities W (the inverse of their ADMM penalties) and a target s, it solves

    minimise  price S + slope S² / 2 + Σ (z − s)² / (2 W),   S = Σ z,   subject to  A z ≤ b.

With H the Hessian and z₀ the answer with no limits, z = z₀ − H⁻¹ Aᵀ μ. The multipliers μ ≥ 0
minimise μᵀ A H⁻¹ Aᵀ μ / 2 − μᵀ (A z₀ − b), which is a non-negative least-squares problem. Few rows
bind, so it is solved on a working set that grows until no other row is broken. A slight pull
towards the last multipliers keeps them finite where no home can mend a row.
"""

import numpy as np
from scipy.optimize import nnls

from protocol.common.arrays import Floats
from utility_node.market.supply import Supply
from utility_node.pricing.locational.limit_rows import LimitRows

_MOST_PASSES, _ROWS_PER_PASS = 12, 8
_BROKEN_KW = 1e-4


def project(
    supply: Supply,
    rows: LimitRows,
    slot: int,
    target_kw: Floats,
    mobility: Floats,
    aim_kw: Floats,
    last: Floats,
    pull: float,
    most_rise: float,
) -> tuple[Floats, Floats]:
    """The loads z by home, and the multipliers μ by row.

    `mobility` is W in kW for each unit of price, and `aim_kw` is b. The multipliers are drawn to
    their `last` values with the weight `pull`, in W's unit, and rise by at most `most_rise`.
    """
    slope = supply.slope[slot]
    coupling = slope / (1 + slope * mobility.sum())

    def moved_kw(price_per_kwh: Floats) -> Floats:
        """H⁻¹ times each of these prices by home (Sherman and Morrison)."""
        return np.asarray(
            mobility * (price_per_kwh - coupling * (price_per_kwh @ mobility)[:, None])
        )

    marginal = supply.price_per_kwh[slot] + slope * target_kw.sum()
    free_kw = load_kw = target_kw - moved_kw(np.full((1, len(target_kw)), marginal))[0]
    excess_kw = free_excess_kw = rows.in_slot(slot, free_kw) - aim_kw
    multipliers, working = np.zeros(len(last)), np.flatnonzero(last)
    for attempt in range(_MOST_PASSES):
        broken = np.setdiff1d(np.flatnonzero(excess_kw > _BROKEN_KW), working)
        if not len(broken) and (attempt or not len(working)):
            break
        if attempt or not len(working):
            working = np.append(working, broken[np.argsort(-excess_kw[broken])[:_ROWS_PER_PASS]])
        normals = rows.normals(slot, working)
        moves_kw = moved_kw(normals)
        root = np.linalg.cholesky(moves_kw @ normals.T + pull * np.eye(len(working)))
        wanted = np.linalg.solve(root, free_excess_kw[working] + pull * last[working])
        found = nnls(root.T, wanted, maxiter=30 * len(working))[0]
        multipliers[working] = np.minimum(found, last[working] + most_rise)
        load_kw = free_kw - multipliers[working] @ moves_kw
        excess_kw = rows.in_slot(slot, load_kw) - aim_kw
    return load_kw, multipliers
