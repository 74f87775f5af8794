"""Whatever saves time or memory must give the answer that a solver of its own would."""

import numpy as np
import pytest

from benchmarks.neighbourhoods import drawn_tables
from gridparley import build_scenario, run
from home_node.home import Home
from home_node.optimisation.solvers import linear, quadratic
from home_node.optimisation.solvers.filling import Filling
from home_node.planning.planner import Planner
from tests.support.plain_homes import horizon_of, random_home

SLOTS = 6


def simple_home(rng):
    car = {"kind": "ev", "energy_kwh": rng.choice([0, 3, 9, 40]), "max_kw": 4}
    car |= {
        "from": rng.choice(["00:00", "01:30"]),
        "delay_cost_per_kwh_hour": rng.choice([0, 0.01]),
    }
    panels = {"kind": "pv", "available_kw": rng.uniform(0, 4, SLOTS) * rng.integers(0, 2, SLOTS)}
    return {
        "base_load_kw": rng.uniform(0, 1.5, SLOTS),
        "import_limit_kw": rng.choice([3, 20]),
        "export_limit_kw": rng.choice([1, 20, 20]),
        "import_fee_per_kwh": rng.choice([0, 0, 0.1]),
        "device": [device for device in (car, panels) if rng.random() < 0.75],
    }


def test_filling_agrees_with_the_solvers_wherever_it_answers():
    rng, answered = np.random.default_rng(0), 0
    for number in range(600):
        table = simple_home(rng) if number % 4 else random_home(rng, SLOTS)
        planner = Planner(Home.model_validate({"id": "a", **table}), horizon_of(SLOTS))
        program, box = planner.program, planner.box
        if (filling := Filling.of(program, box)) is None:
            continue
        cost = program.cost_at(rng.uniform(-0.05, 0.4, SLOTS).round(1))
        curvature = np.zeros(len(cost))
        curvature[:SLOTS] = 10 ** rng.uniform(-3, 0) * rng.uniform(0.5, 1, SLOTS)
        if (values := filling.solve(cost)) is not None:
            least = linear.LinearSolver(program.rows, box).solve(cost).bound
            assert program.allows(values, box) and cost @ values == pytest.approx(least, abs=1e-7)
        if (values := filling.solve(cost, curvature)) is not None:
            solved = quadratic.QuadraticSolver(program.rows, box).solve(cost, curvature, box)
            ours, theirs = ((cost + curvature * x / 2) @ x for x in (values, solved))
            assert program.allows(values, box) and ours == pytest.approx(theirs, abs=1e-6)
            answered += 1
    assert answered > 150


def test_a_process_with_no_memory_for_warm_solvers_makes_the_same_plans(monkeypatch):
    scenario = build_scenario(drawn_tables(0, 8, appliances=0.5))
    warm = run(scenario, broker="memory")
    for allowance in (linear.KEPT_MODELS, quadratic.KEPT_SOLVERS):
        monkeypatch.setattr(allowance, "grants", lambda holder, size_bytes: False)
    lean = run(scenario, broker="memory")
    assert (lean.rounds, lean.lower_bound) == (warm.rounds, pytest.approx(warm.lower_bound))
    # The solver stops at a duality gap of 1e-7, which leaves the load open by about its root.
    for name, home in warm.homes.items():
        np.testing.assert_allclose(lean.homes[name].load_kw, home.load_kw, atol=3e-4)
