"""The papers' methods, chosen as a device's policy in a scenario."""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

import gridparley as gp

DEFERRABLE = {"kind": "deferrable", "demand_kw": [1, 2, 1, 1], "wait_cost_per_kwh_hour": 0.5}
APPLIANCE = {"kind": "random_appliance", "energy_kwh": 2, "arrival_chance": 0.4}
APPLIANCE |= {"max_delay_slots": 3, "deferral_cost": 0.1, "lost_arrival_cost": 9}
TASK = {"energy_kwh": 1, "arrival_chance": 0.5, "lost_arrival_cost_per_kwh": 9}
TASKS = {"kind": "task_queue", "max_delay_slots": 2, "task": [TASK | {"missed_cost_per_kwh": 9}]}
JOBS = {"kind": "jobs", "arrivals_kwh": [[0, 0, 1], [0, 2], [], [0, 0, 4]]}
BLOCK = {"kind": "flexible_block", "request_kw": [6, 0, 0, 0]}
CHOICE = {"kind": "random_choice", "chances": [0.2, 0.8]}
CHOICE["option"] = [{"kind": "ev", "energy_kwh": kwh, "max_kw": 5} for kwh in (1, 3)]


def street(device, count=1, base_load_kw=0, seed=0):
    return gp.build_scenario(
        {
            "horizon": {"start": datetime(2025, 1, 15), "hours": 4, "slot_minutes": 60},
            "supply": {"price_per_kwh": [3, 5, 2, 4]},
            "population": {"count": count, "base_load_kw": base_load_kw, "device": [device]},
        },
        seed=seed,
    )


def run(*arguments, **more):
    result = gp.run(street(*arguments, **more), broker="memory")
    assert result.converged
    return result


@pytest.mark.parametrize(
    ("device", "objective"),
    [
        (DEFERRABLE, 14),
        (DEFERRABLE | {"policy": "all-or-nothing"}, 14),
        (DEFERRABLE | {"policy": "no-control"}, 19),
        (JOBS, 2 + 4 + 16),
        (JOBS | {"may_overrun": True}, 2 + 4),
        (JOBS | {"policy": "threshold", "thresholds_per_kwh": [9, 5, 3]}, 3 + 10 + 16),
        (BLOCK, 12),
        (APPLIANCE | {"arrivals": [3, 0, 0, 0]}, 2 * 2 + 0.2),
    ],
)
def test_costs_worked_by_hand(device, objective):
    assert run(device).objective == approx(objective, rel=1e-3)


def test_the_robust_policy_spreads_its_load():
    risk = {"policy": "robust", "price_spread_per_kwh": [1, 1, 2, 1], "budget_slots": 1}
    result = run(DEFERRABLE | risk)
    assert result.objective + (result.load_kw * [1, 1, 2, 1]).max() == approx(20)


def test_a_block_is_levelled_against_the_base_load():
    filled = run(BLOCK | {"policy": "water-filling"}, base_load_kw=[1, 3, 5, 9])
    assert filled.load_kw == approx([5, 5, 5, 9])
    steps = {"policy": "unit-placement", "threshold_kw": [3, 2, 5, 0], "unit_kw": 1}
    assert run(BLOCK | steps, base_load_kw=[1, 4, 2, 9]).load_kw == approx([4, 4, 5, 9])


@pytest.mark.parametrize(
    ("device", "policies", "count"),
    [
        (APPLIANCE, ["induction"], 60),
        (APPLIANCE, ["q-learning"], 4),
        (TASKS, ["exact"], 60),
        (TASKS, ["adp", "myopic"], 4),
    ],
)
def test_a_policy_meets_the_same_demands_as_no_control_for_no_more(device, policies, count):
    uncontrolled = run(device | {"policy": "no-control"}, count)
    for policy in policies:
        result = run(device | {"policy": policy}, count)
        assert result.baselines["no_control"].objective == approx(uncontrolled.objective)
        assert result.objective < (1 if count > 10 else 1.5) * uncontrolled.objective


def test_no_policy_beats_the_plan_that_knows_the_days_demands():
    knowing = run(APPLIANCE, 20).objective
    assert knowing <= run(APPLIANCE | {"policy": "induction"}, 20).objective + 1e-9


def test_each_home_draws_its_own_condition_from_the_seed():
    first, again, other = (run(CHOICE, 100, seed=seed).home_loads_kw.sum(1) for seed in (1, 1, 2))
    assert first == approx(again) and first != approx(other)
    assert np.mean(first > 2) == approx(0.8, abs=0.12)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (DEFERRABLE | {"policy": "robust"}, "needs price_spread_per_kwh"),
        (APPLIANCE | {"arrival_chance": 2}, "is no chance"),
        (
            APPLIANCE | {"arrivals": [4, 0, 0, 0]},
            r"device 1 \(random_appliance\): arrivals holds 4",
        ),
        (JOBS | {"arrivals_kwh": [[1]]}, "a row for each of the 4 slots"),
        (JOBS | {"jobs_per_slot": 1}, "one of arrivals_kwh and jobs_per_slot"),
        (BLOCK | {"policy": "unit-placement"}, "needs threshold_kw"),
        (CHOICE | {"chances": [0.5, 0.4]}, "add up to 1"),
        (CHOICE | {"option": [CHOICE["option"][0], JOBS]}, "a device by itself"),
    ],
)
def test_a_mistake_is_named(device, message):
    with pytest.raises(gp.InputError, match=message):
        street(device)
