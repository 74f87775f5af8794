"""Least run and rest times: the rule, its integer rows and its searches, against brute force."""

import itertools

import numpy as np
import pytest
from pytest import approx

from home_node.home import Home
from home_node.optimisation.run_search import cheapest_runs, least_run_cost, round_runs
from home_node.planning.planner import Planner
from tests.support.plain_homes import horizon_of

SLOTS = 10
PATTERNS = np.array(list(itertools.product([0, 1], repeat=SLOTS)))


def keeps_times(pattern, min_on, min_off, on_for, off_for):
    before = [1] * on_for if on_for else [1] * 9 + [0] * (off_for or 9)
    runs = [(on, len(list(same))) for on, same in itertools.groupby([*before, *pattern])]
    return all(length >= (min_on if on else min_off) for on, length in runs[:-1])


def drawn_room(seed):
    """A relay heat pump or air conditioner, and the cost of each plan that keeps its rules."""
    rng = np.random.default_rng(seed)
    min_on, min_off, sign = rng.integers(1, 4), rng.integers(1, 3), rng.choice([1, -1])
    on_for, off_for = [(0, 0), (1, 0), (0, 1)][rng.integers(3)]
    outdoor_c = 21.5 - sign * rng.uniform(12, 22, SLOTS)
    room = {"kind": "heat_pump" if sign > 0 else "air_conditioner", "relay": True, "max_kw": 3}
    room |= {"outdoor_c": outdoor_c, "min_c": 20, "max_c": 23, "initial_c": 21.5 - sign}
    room |= {"min_on_minutes": 30 * min_on, "min_off_minutes": 30 * min_off}
    room |= {"on_for_minutes": 30 * on_for or None, "off_for_minutes": 30 * off_for or None}
    kept, now_c, is_inside = np.exp(-0.5 * 0.2 / 8), room["initial_c"], True
    for slot in range(SLOTS):
        now_c = kept * now_c + (1 - kept) * (outdoor_c[slot] + sign * 45 * PATTERNS[:, slot])
        is_inside &= (now_c >= 20) & (now_c <= 23)
    real = [p for p in PATTERNS[is_inside] if keeps_times(p, min_on, min_off, on_for, off_for)]
    planner = Planner(Home.model_validate({"id": "a", "device": [room]}), horizon_of(SLOTS, 30))
    return planner, rng.uniform(-0.1, 0.4, SLOTS), 3.0 * np.array(real)


@pytest.mark.parametrize("seed", range(25))
def test_every_way_to_plan_a_relay_agrees_with_brute_force(seed):
    planner, price, real_kw = drawn_room(seed)
    program, optimum = planner.program, (0.5 * real_kw @ price).min()
    (rule,) = program.switching.runs

    def is_real(power_kw):
        return np.isclose(real_kw, power_kw, atol=1e-6).all(axis=1).any()

    assert is_real(program.uncontrolled[:SLOTS])
    exact = planner.cheapest(price, switched=True).values
    assert is_real(exact[:SLOTS])
    assert planner.bill(exact, price) == approx(optimum, abs=2e-4)
    searched_kw = cheapest_runs(rule, 0.5 * price, planner.box)
    assert is_real(searched_kw)
    assert 0.5 * price @ searched_kw == approx(optimum, abs=0.02)
    assert optimum - 0.02 <= least_run_cost(rule, 0.5 * price, planner.box) <= optimum + 1e-9
    relaxed = planner.cheapest(price).values
    for phase in (0.0, 0.4, 0.9):
        rounded = round_runs(program, relaxed, box := planner.box.copy(), phase)
        assert is_real(rounded[:SLOTS])
        assert program.allows(rounded, box) and rule.is_held(box)


@pytest.mark.parametrize(
    "device",
    [
        {"kind": "ev", "energy_kwh": 12.5, "max_kw": 3.7, "from": "18:10", "by": "07:00"},
        {"kind": "heat_pump", "max_kw": 3.5, "outdoor_c": 2},
        {"kind": "water_heater", "max_kw": 3},
    ],
)
def test_rounded_days_are_real_and_add_up_to_the_relaxed_one(device):
    home = Home.model_validate({"id": "a", "device": [device | {"relay": True}]})
    planner = Planner(home, horizon_of(96, 15, "2025-01-15T12:00"))
    program, price = planner.program, 0.1 + 0.02 * np.cos(np.arange(96) / 15)
    relaxed = planner.cheapest_near(price, np.zeros(96), np.full(96, 0.02))
    phases = np.arange(20) / 20
    plans = np.array([round_runs(program, relaxed, planner.box.copy(), at) for at in phases])
    for plan in plans:
        assert program.allows(plan, planner.box) and not program.switching.broken_by(plan)
    ahead_kwh = 0.25 * np.cumsum(plans[:, :96].mean(axis=0) - relaxed[:96])
    assert np.abs(ahead_kwh).max() < device["max_kw"]  # an hour's running
    if device["kind"] == "ev":
        assert (np.diff(plans[:, :96] > 0, axis=1).sum(axis=1) <= 2 * 3).all()
        assert plans[:, :96].sum(axis=1) / 4 == approx(12.5, abs=1e-5)


def test_rounding_keeps_a_relay_out_of_slots_where_the_home_has_no_room_for_it():
    car = {"kind": "ev", "energy_kwh": 8, "max_kw": 4, "relay": True}
    table = {"id": "a", "base_load_kw": [3, 0, 3, 0], "import_limit_kw": 5, "device": [car]}
    planner = Planner(Home.model_validate(table), horizon_of(4))
    relaxed = planner.cheapest(np.array([0.1, 0.3, 0.1, 0.3])).values
    assert round_runs(planner.program, relaxed, planner.box.copy(), 0.0)[:4] == approx([3, 4, 3, 4])
