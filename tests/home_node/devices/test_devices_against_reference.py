"""Random homes against a mixed-integer model that shares no code with the product."""

import cvxpy as cp
import numpy as np
import pytest

from gridparley.scenario.resolve import build_scenario
from gridparley.testbed.run import run
from home_node.home import Home
from home_node.planning.planner import Planner
from tests.support.plain_homes import horizon_of, plans_of, random_home, reference_model

SLOTS = 6


def least(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(cp.HIGHS, mip_rel_gap=1e-7)
    assert problem.status == cp.OPTIMAL
    return problem.value


def own_cost_of(home, plan):
    """What the reference says that a plan costs; it fails if the plan breaks one of its rules."""
    _, own_cost, rules, powers = reference_model(cp, home, SLOTS)
    for power, device in zip(powers, plan.devices, strict=True):
        rules.append(cp.abs(power - np.array(device.power_kw)) <= 2e-5)
    return least(own_cost, rules)


@pytest.mark.parametrize("seed", range(25))
def test_a_home_finds_the_true_optimum_and_a_bound_under_it(seed):
    rng = np.random.default_rng(seed)
    home, prices = random_home(rng, SLOTS), rng.uniform(-0.15, 0.4, SLOTS)
    load, own_cost, rules, _ = reference_model(cp, home, SLOTS)
    optimum = least(prices @ load + own_cost, rules)

    plan, uncontrolled = plans_of(home, prices)
    planner = Planner(Home.model_validate({"id": "a", **home}), horizon_of(SLOTS))

    assert prices @ plan.load_kw + plan.own_cost == pytest.approx(optimum, abs=1e-3)
    assert planner.bound(prices) <= optimum + 1e-5
    assert uncontrolled.own_cost == pytest.approx(own_cost_of(home, uncontrolled), abs=1e-4)
    assert not any(device.shortfall_kwh for device in plan.devices)


@pytest.mark.parametrize("seed", range(8))
def test_a_negotiated_plan_is_real_and_the_optimum_lies_within_its_gap(seed):
    rng = np.random.default_rng(100 + seed)
    homes = [random_home(rng, SLOTS) for _ in range(3)]
    prices, slope = rng.uniform(-0.15, 0.4, SLOTS).round(3), 0.01
    scenario = build_scenario(
        {
            "horizon": {"start": "2025-01-15T00:00", "hours": SLOTS, "slot_minutes": 60},
            "supply": {"price_per_kwh": prices.tolist(), "slope": slope},
            "home": [{"id": f"h{number}", **home} for number, home in enumerate(homes)],
        }
    )
    result = run(scenario, broker="memory", max_rounds=30)

    own_costs = sum(map(own_cost_of, homes, result.homes.values()))
    supply_cost = prices @ result.load_kw + slope / 2 * result.load_kw @ result.load_kw
    assert result.objective == pytest.approx(supply_cost + own_costs, abs=1e-3)

    models = [reference_model(cp, home, SLOTS) for home in homes]
    total, curve = sum(model[0] for model in models), cp.Variable(SLOTS)
    step_kw = 0.2
    at = np.arange(-20, 50, step_kw)[:, None]
    rules = [rule for model in models for rule in model[2]]
    rules.append(np.ones(at.shape) @ curve[None, :] >= slope * (at @ total[None, :] - at**2 / 2))
    under = least(prices @ total + cp.sum(curve) + sum(model[1] for model in models), rules)
    over = under + SLOTS * slope * step_kw**2 / 8  # how far the tangents can lie under the curve
    assert result.lower_bound <= over + 1e-5
    assert result.objective >= under - 1e-4
