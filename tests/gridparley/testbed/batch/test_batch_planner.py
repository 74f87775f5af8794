"""Each answer of a batch is the one that the home's own planner gives."""

import numpy as np
import pytest

from gridparley.testbed.batch import planner as batch_planner
from gridparley.testbed.batch.groups import grouped, home_fits
from gridparley.testbed.batch.planner import BatchPlanner
from gridparley.testbed.batch.results import described, uncontrolled_plans
from gridparley.testbed.batch.solver import solve
from home_node.planning.schedule import schedule_of
from tests.support.batch_homes import KINDS, drawn_scenario

CASES = [(seed, (kind,), {}) for seed, kind in enumerate(KINDS)] + [
    (7, KINDS, {}),
    (8, KINDS, {"negative": True, "slots": 12}),
    (9, ("ev", "appliance", "pv"), {"slots": 50}),
    (10, KINDS, {"slots": 20, "slot_minutes": 15}),
]


def planners_of(scenario):
    horizon, prices = scenario.horizon, scenario.supply.price_per_kwh
    homes = [home for home in scenario.homes if home_fits(home, horizon, prices)]
    assert len(homes) > len(scenario.homes) / 2
    return [BatchPlanner(group, horizon, prices) for group in grouped(homes, horizon)]


def assert_same_plan(result, plan):
    assert result.load_kw == pytest.approx(plan.load_kw, abs=1e-8)
    assert result.own_cost == pytest.approx(plan.own_cost, abs=1e-8)
    assert result.over_limit_kwh == pytest.approx(plan.over_limit_kwh, abs=2e-6)
    for ours, theirs in zip(result.devices, plan.devices, strict=True):
        assert (ours.kind, ours.states.keys()) == (theirs.kind, theirs.states.keys())
        assert ours.power_kw == pytest.approx(theirs.power_kw, abs=1e-8)
        assert ours.shortfalls_kwh == pytest.approx(theirs.shortfalls_kwh, abs=2e-6)
        for name, values in ours.states.items():
            assert values == pytest.approx(theirs.states[name], abs=1e-8)


@pytest.mark.parametrize(("seed", "kinds", "shape"), CASES)
def test_steps_bounds_and_baselines_are_those_of_each_home_alone(seed, kinds, shape):
    scenario, rng = drawn_scenario(seed, 12, kinds, **shape), np.random.default_rng(seed)
    prices, slots = scenario.supply.price_per_kwh, scenario.horizon.slots
    eager = uncontrolled_plans(scenario.homes, scenario.horizon, prices)
    for planner in planners_of(scenario):
        rows, weights = planner.everyone, rng.normal(size=slots)
        anchors_kw = rng.normal(1, 1, (len(rows), slots))
        stiffness = 10 ** rng.uniform(-3, 0, len(rows))
        stepped, _ = planner.cheapest_near(rows, prices, anchors_kw, stiffness)
        bounds, exact = planner.bounds(prices), planner.bounds(prices, switched=True)
        probes, alone = planner.least_weighted_loads(weights), planner.alone(rows, prices)
        results = described(planner.homes, planner.program, alone).results()
        for row, home in enumerate(planner.homes):
            single = planner.single(row)
            program, question = (
                single.program,
                (prices, anchors_kw[row], np.full(slots, stiffness[row])),
            )
            if (step := single.cheapest_near(*question)) is not None:
                step = single.cheapest_near(*question) if single.tighten_for(step) else step
                assert planner.to_single(row, stepped[row])[:slots] == pytest.approx(
                    step[:slots], abs=2e-3
                )
            assert program.allows(planner.to_single(row, stepped[row]), single.box)
            assert single.bound(prices) - 1e-4 <= bounds[row] <= single.bound(prices) + 1e-7
            assert probes[row] == pytest.approx(single.least_weighted_load(weights), abs=1e-4)
            ours, least = (
                planner.to_single(row, alone[row]),
                single.bill(single.alone(prices), prices),
            )
            assert program.allows(ours, single.box) and not program.switching.broken_by(ours)
            assert exact[row] - 1e-7 <= single.bill(ours, prices) <= least + 1e-3
            assert_same_plan(results[home.id], schedule_of(program, ours).describe())
            assert_same_plan(eager[home.id], schedule_of(program, program.uncontrolled).describe())


def test_the_kernel_needs_no_help_with_ordinary_homes():
    scenario = drawn_scenario(11, 40)
    prices, solved = scenario.supply.price_per_kwh, []
    for planner in planners_of(scenario):
        anchors_kw, stiffness = np.zeros_like(planner.program.fixed_kw), np.ones(len(planner.homes))
        solved += planner.step(
            planner.everyone, prices, anchors_kw, stiffness, None
        ).is_solved.tolist()
    assert np.mean(solved) >= 0.95


@pytest.mark.parametrize("tolerance", [1e-2, 1.0, 30.0])
def test_a_crippled_kernel_gives_a_lower_bound_that_is_still_true(tolerance, monkeypatch):
    scenario = drawn_scenario(12, 16)
    prices, planners, lost = scenario.supply.price_per_kwh, planners_of(scenario), []
    monkeypatch.setattr(batch_planner, "BOUND_TOLERANCE", tolerance)
    monkeypatch.setattr(BatchPlanner, "_doubtful", lambda *_: [])  # nothing else may mend it
    for planner in planners:
        optima = [planner.single(row).bound(prices) for row in planner.everyone]
        lost += (optima - planner.bounds(prices)).tolist()
    assert min(lost) >= -1e-7 and max(lost) > 1e-5 * tolerance


@pytest.mark.parametrize("iterations", [0, 2])
def test_a_kernel_that_stops_early_passes_its_homes_on(iterations, monkeypatch):
    scenario = drawn_scenario(13, 6, slots=12)
    prices = scenario.supply.price_per_kwh
    monkeypatch.setattr(solve, "compiled_kernel", lambda: None)
    monkeypatch.setattr(solve.interior_point, "_MOST_ITERATIONS", iterations)
    for planner in planners_of(scenario):
        optima = [planner.single(row).bound(prices) for row in planner.everyone]
        rough = planner._solve(planner.everyone, prices, 1e-5)
        assert (rough.bounds <= np.add(optima, 1e-7)).all() and not rough.is_solved.all()
        assert planner.bounds(prices) == pytest.approx(optima, abs=1e-4)


def test_multipliers_that_run_away_give_no_false_bound():
    # This home's wishes leave it no room, and rounding once made its bound 600 times too high.
    scenario = drawn_scenario(31, 24, negative=True, slots=96, slot_minutes=15)
    prices = scenario.supply.price_per_kwh
    planner = BatchPlanner([scenario.homes[7]], scenario.horizon, prices)
    optimum = planner.single(0).bound(prices)
    for tolerance in (1e-5, 1e-8, 1e-10):
        assert planner._solve(planner.everyone, prices, tolerance).bounds[0] <= optimum + 1e-7
    assert planner.bounds(prices, switched=True)[0] == pytest.approx(optimum, abs=1e-4)


def test_numpy_and_numba_give_the_same_answers(monkeypatch):
    pytest.importorskip("numba")
    scenario = drawn_scenario(14, 10, slots=12)
    prices, planners = scenario.supply.price_per_kwh, planners_of(scenario)

    def steps():
        for planner in planners:
            anchors_kw, ones = np.zeros_like(planner.program.fixed_kw), np.ones(len(planner.homes))
            plans, _ = planner.cheapest_near(planner.everyone, prices, anchors_kw, ones)
            yield from planner.program.load_kw(plans)

    compiled = np.array([*steps()])
    monkeypatch.setattr(solve, "compiled_kernel", lambda: None)
    assert np.array([*steps()]) == pytest.approx(compiled, abs=1e-5)
