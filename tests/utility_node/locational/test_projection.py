"""The utility's step in one slot, against CVXPY."""

import numpy as np
import pytest

from tests.support.village import village
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.pricing.locational.projection import project

cp = pytest.importorskip("cvxpy")


@pytest.mark.parametrize(("seed", "worth", "rise"), [(1, 50, 0), (2, 0.1, 0), (3, 0.1, 0.05)])
def test_the_projection_is_the_optimum_of_the_penalised_problem(seed, worth, rise):
    scenario, rng = village(), np.random.default_rng(seed)
    supply, network = scenario.supply, scenario.network
    load_kw = rng.uniform(-2, 9, (12, 24))
    rows = LimitRows(network, supply.limits, (), network.home_ids, load_kw, {})
    rows.worth_per_kwh[:], rows.rise = worth, rise
    target_kw, mobility, aim_kw = load_kw[:, 0], rng.uniform(1, 10, 12), rows.aim_kw[0]
    found_kw, multipliers = project(
        supply, rows, 0, target_kw, mobility, aim_kw, np.zeros(len(aim_kw)), 1e-6
    )

    limited, z = np.flatnonzero(np.isfinite(aim_kw)), cp.Variable(12)
    room_kw = (aim_kw - rows.in_slot(0, np.zeros(12)))[limited]
    excess = cp.pos(rows.normals(0, limited) @ z - room_kw)
    cost = supply.price_per_kwh[0] * cp.sum(z) + supply.slope[0] * cp.sum(z) ** 2 / 2
    cost += cp.sum((z - target_kw) ** 2 / (2 * mobility))
    cp.Problem(
        cp.Minimize(cost + worth * cp.norm(excess) + rise * cp.sum_squares(excess) / 2)
    ).solve()
    assert multipliers.any()
    assert found_kw == pytest.approx(z.value, abs=0.01)
