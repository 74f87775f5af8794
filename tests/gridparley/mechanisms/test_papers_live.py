"""The papers' mechanisms through the real nodes, against their methods and reference values."""

import tomllib
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from gridparley.studies.setups.decentralized_runs import RUNS, START, Heuristic
from home_node.controller import HomeController
from protocol.price_belief import UpdateRule
from tests.support.environment import ROOT
from tests.utility_node.methods.test_threshold_pricing import SUPPLY, TINY


def scenario(slots, supply, mechanism, *homes, **more):
    horizon = {"start": datetime(2025, 1, 15), "hours": slots, "slot_minutes": 60}
    listed = [{"id": f"h{number}", "device": devices} for number, devices in enumerate(homes)]
    tables = {"horizon": horizon, "supply": supply, "mechanism": mechanism, "home": listed}
    return gp.build_scenario(tables | more)


def example(name, count, **options):
    tables = tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text())
    tables["mechanism"] |= options
    tables["population"]["count"] = count
    return tables


def play(*arguments, **more):
    return gp.run(scenario(*arguments, **more), broker="memory")


def tiny_jobs(**options):
    half = {"kind": "jobs", "arrivals_kwh": (np.array(TINY) / 2).tolist(), "may_overrun": True}
    return play(5, {"price_per_kwh": 0.2}, {"name": "threshold", **options}, [half], [half])


@pytest.mark.parametrize(
    ("options", "peak_kw"),
    [
        ({}, 6),
        ({"ending": "free"}, 6),
        ({"ending": "free", "method": "greedy"}, 10),
        ({"ending": "free", "method": "window", "window": 2}, 9),
        ({"ending": "free", "method": "uniform", "level": 2}, 7),
    ],
)
def test_threshold_reaches_the_tiny_peaks(options, peak_kw):
    result = tiny_jobs(**options)
    assert (result.status, result.peak_kw, result.rounds) == ("converged", peak_kw, 6)
    assert (result.lower_bound, result.gap) == (None, None)
    assert "for the least peak" in result.reason


def test_threshold_matches_the_tiny_supply():
    result = tiny_jobs(supply_kw=list(SUPPLY), ending="free", thresholds_per_kwh=[3, 2, 1])
    assert result.price_per_kwh.tolist() == [2, 2, 3, 2, 3]
    assert result.details["mean_squared_error_kw2"] == approx(1.2)
    assert tiny_jobs(supply_kw=list(SUPPLY)).details["mean_squared_error_kw2"] == approx(9 / 5)


def test_threshold_learns_an_unknown_composition_from_totals():
    jobs = {"kind": "jobs", "arrivals_kwh": [[1, 2, 3]] * 36}
    goal = {"name": "threshold", "supply_kw": [3, 3, 12] * 12, "composition": "unknown"}
    learnt, steady = (
        play(36, {"price_per_kwh": 1}, goal | {"method": method}, [jobs])
        for method in ("window", "uniform")
    )
    assert learnt.rounds == 36 and learnt.load_kw.sum() == approx(6 * 36)
    errors = [each.details["mean_squared_error_kw2"] for each in (learnt, steady)]
    assert errors[0] < errors[1] / 3
    assert learnt.details["estimated_rates_kw"][2] == approx(3, abs=0.6)


@pytest.mark.parametrize("is_one_home", [True, False])
@pytest.mark.parametrize(
    ("rule", "own_load_price"), [("4.7", True), ("4.8", True), (4.9, True), ("4.7", False)]
)
def test_decentralized_decides_as_the_heuristic_does(rule, own_load_price, is_one_home):
    run, rng = RUNS[2], np.random.default_rng(3)
    base = run.tariff().base_per_kwh + rng.random(8) / 10  # no ties, which rounding could break
    tariff = type(run.tariff())(base, run.tariff().slope)
    appliances = run.appliances()
    delays = np.vstack([START, rng.integers(0, 5, (7, 3))])
    devices = [
        {"kind": "random_appliance", "energy_kwh": each.energy_kwh, "max_delay_slots": 4}
        | {"arrival_chance": np.roll(1 - each.next_state_chance[:, 0], 1), "arrivals": own}
        | {"deferral_cost": each.deferral_cost, "lost_arrival_cost": each.lost_cost[0]}
        | {"may_overrun": True}
        for each, own in zip(appliances, delays.T, strict=True)
    ]
    options = {"name": "decentralized", "rule": rule, "own_load_price": own_load_price}
    homes = [devices] if is_one_home else [[device] for device in devices]
    supply = {"price_per_kwh": base, "slope": 2 * tariff.slope}
    result = play(8, supply, options | {"iterations": 5}, *homes)
    policy = Heuristic(UpdateRule(str(rule)), own_load_price, 5).policy(appliances, tariff)
    assert result.load_kw == approx(policy.play(delays) @ [1, 1, 2])
    assert result.converged and result.gap is None


USER = [{"kind": "elastic", "weight": 6, "offset_kwh": 1, "max_kw": 10, "max_kwh": 10}]
SUPPLIER = {"price_per_kwh": [0, 2], "slope": 1}


def test_optar_with_a_step_is_the_papers():
    options = {"name": "optar", "step": 0.1, "step_rule": "constant", "gap": 1e-7}
    result = play(2, SUPPLIER, options, USER)
    posted = np.ravel([each.price_per_kwh for each in result.history[:3]])
    assert posted == approx([0, 0, 0.5, 0.5, 0.95, 1], abs=1e-4)
    assert result.converged and result.objective == approx(-6.250557, abs=1e-5)


@pytest.mark.parametrize("rule", ["diminishing", "constant"])
def test_optar_with_a_reserve_says_what_it_converged_on(rule):
    result = play(
        2, SUPPLIER, {"name": "optar", "gamma": 0.9, "step_rule": rule, "gap": 1e-8}, USER
    )
    assert result.converged and result.gap is None and "0.9 of procurement" in result.reason
    assert result.price_per_kwh == approx([2.173495, 3.259921], abs=1e-3)
    assert result.load_kw == approx([1.760531, 0.840536], abs=1e-3)
    assert result.details["procured_kw"] == approx([1.956146, 0.933929], abs=1e-3)


def test_in_daily_mode_homes_send_no_plan_and_the_mismatch_is_settled(monkeypatch):
    leaves, send = set(), HomeController.send
    monkeypatch.setattr(HomeController, "send", lambda *given: leaves.add(given[1]) or send(*given))
    options = {"name": "optar", "mode": "daily", "step": 0.1, "days": 80, "short_per_kwh": 3}
    result = play(2, SUPPLIER, options | {"slope_factors": [1]}, USER)
    assert leaves == {"reading", "ack"}
    assert result.converged and result.lower_bound is None and result.rounds == 80
    assert result.price_per_kwh == approx([2.173495, 3.259921], abs=0.01)
    assert result.details["settlements"][0] == approx(3 * 10, abs=1e-3)  # nothing was procured
    assert result.details["settlements"][-1] == approx(-2.7 * 0.289, abs=0.02)
    load_kw = result.load_kw
    assert result.objective == approx(
        (load_kw / 2 + [0, 2]) @ load_kw - 6 * np.log1p(load_kw).sum()
    )
    unsettled = play(2, SUPPLIER, options | {"days": 4}, USER)
    assert unsettled.status == "round_limit" and "still drifting" in unsettled.reason


@pytest.mark.parametrize(("limit_kw", "welfare"), [(None, 6.160099), (2.5, 5.894205)])
def test_iterative_lp_comes_within_a_percent_of_the_tiny_optimum(limit_kw, welfare):
    devices = [
        {"kind": "shiftable", "weight": 4, "min_kwh": 1, "max_kwh": 10, "max_kw": 10},
        {"kind": "elastic", "weight": [0, 9], "min_kw": [0, 1], "max_kw": [0, 5]},
    ]
    home = {"id": "a", "device": devices, "import_limit_kw": limit_kw}
    result = play(
        2, {"price_per_kwh": 0, "slope": 1}, {"name": "iterative-lp", "gap": 0.01}, home=[home]
    )
    assert (result.status, result.stopped_by) == ("converged", "certificate")
    assert result.lower_bound <= -welfare <= result.objective <= -0.99 * welfare


@pytest.mark.parametrize(
    ("name", "options"),
    [("threshold", {}), ("decentralized", {"iterations": 2}), ("optar-daily", {"days": 6})],
)
def test_an_example_gives_the_same_real_plan_over_mqtt_and_through_aggregators(name, options):
    street = gp.build_scenario(example(name, 4, **options))
    result = gp.run(street, broker="memory")
    for layout in ({}, {"workers": 2, "connection": "aggregator"}):
        assert gp.run(street, **layout).load_kw.tolist() == result.load_kw.tolist()
    assert len({tuple(each.load_kw) for each in result.history}) > 3
    if name != "optar-daily":
        gp.check_mechanism(name, street)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 25}, r"\[mechanism\] threshold: This needs .* the limit is"),
        ({"thresholds_per_kwh": [1, 2]}, "each lower than the one before"),
        ({"supply_kw": [1, 2]}, "supply_kw has 2 values"),
        ({"method": "uniform", "level": 9}, "there is no level 9"),
    ],
)
def test_bad_options_are_refused_before_the_run(options, message):
    tables = example("threshold", 1)
    tables["mechanism"] = {"name": "threshold", **options}
    with pytest.raises(gp.InputError, match=message):
        gp.run(gp.build_scenario(tables), broker="memory")


@pytest.mark.parametrize("name", ["threshold", "decentralized"])
def test_a_mechanism_names_the_device_that_it_lacks(name):
    with pytest.raises(gp.InputError, match=f"as in examples/{name}.toml"):
        play(2, SUPPLIER, {"name": name}, USER)
