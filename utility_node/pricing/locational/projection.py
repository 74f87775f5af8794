"""The utility's step in one slot: the loads within the limits that are nearest to the homes'.

With the homes' mobilities W (the inverse of their ADMM penalties) and a target s, it solves

    minimise  price S + slope S² / 2 + Σ (z − s)² / (2 W) + worth e + rise e² / 2

where S = Σ z and e = |(A z − b)₊|. The term in e is an exact penalty: it keeps A z ≤ b wherever
that takes multipliers |μ| ≤ worth, and elsewhere it keeps the prices bounded. The term in e² levels
overloads that cannot be avoided.

With H the Hessian and z₀ the answer with no limits, z = z₀ − H⁻¹ Aᵀ μ, where μ ≥ 0 minimises
μᵀ A H⁻¹ Aᵀ μ / 2 − μᵀ (A z₀ − b) within a ball. That is non-negative least squares in a trust
region. Few rows bind, so it is solved on a working set that grows until no other row is broken. A
slight pull towards the last multipliers makes them unique.
"""

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.supply import Supply
from utility_node.pricing.locational.limit_rows import LimitRows

_MOST_PASSES, _ROWS_PER_PASS = 12, 8
_MOST_NEWTON_STEPS = 16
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
) -> tuple[Floats, Floats]:
    """The loads z by home, and the multipliers μ by row.

    `mobility` is W in kW for each unit of price, and `aim_kw` is b. The multipliers are drawn to
    their `last` values with the weight `pull`, in W's unit.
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
            count = max(_ROWS_PER_PASS, len(working))
            working = np.append(working, broken[np.argsort(-excess_kw[broken])[:count]])
        normals = rows.normals(slot, working)
        moves_kw = moved_kw(normals)
        curvature = moves_kw @ normals.T + pull * np.eye(len(working))
        wanted_kw = free_excess_kw[working] + pull * last[working]
        worth_per_kwh = rows.worth_per_kwh[slot]
        multipliers[working] = _within_ball(curvature, wanted_kw, worth_per_kwh, rows.rise)
        load_kw = free_kw - multipliers[working] @ moves_kw
        excess_kw = rows.in_slot(slot, load_kw) - aim_kw
    return load_kw, multipliers


def _within_ball(curvature: Floats, wanted: Floats, worth: float, rise: float) -> Floats:
    """The μ ≥ 0 that minimises μ·(`curvature` + r) μ / 2 − μ·`wanted`, for the least ridge r ≥ 0
    at which |μ| ≤ `worth` + `rise` |r μ|. There r μ is the excess.

    Newton's method finds the ridge, as for a trust region (Moré and Sorensen).
    """
    from scipy.optimize import nnls  # slow to import, and most runs have no network

    ridge, too_small, too_large = 0.0, 0.0, np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        ridged = curvature + ridge * np.eye(len(wanted))
        root = np.linalg.cholesky(ridged)
        found = nnls(root.T, np.linalg.solve(root, wanted), maxiter=30 * len(wanted))[0]
        size = float(np.linalg.norm(found))
        share = size * (1 - rise * ridge) / worth
        if share <= 1.002 and (share >= 0.998 or not ridge):
            break
        too_small, too_large = (ridge, too_large) if share > 1 else (too_small, ridge)
        used = found > 0
        slope = found[used] @ np.linalg.solve(ridged[np.ix_(used, used)], found[used]) / size**3
        ridge += (share - 1) / size / (slope + rise / worth)
        if not too_small < ridge < too_large:  # other rows have come into play
            ridge = (too_small + too_large) / 2
    return np.asarray(found / max(share, 1))
