"""Whole runs of a batch, beside the same homes with a controller each."""

import subprocess
import sys
from datetime import datetime

import pytest

from benchmarks.cvxpy_central import central_optimum
from benchmarks.neighbourhoods import drawn_tables
from gridparley import build_scenario, load_scenario, run
from gridparley.testbed.batch import choice
from gridparley.testbed.run import prepare
from home_node.metrics import home_metrics
from protocol import signals
from protocol.common.errors import InputError
from tests.support.batch_homes import drawn_scenario
from tests.support.plan_checks import (
    assert_brackets,
    assert_can_be_carried_out,
    assert_keeps_limits,
)

DAY = {"start": datetime(2025, 4, 9, 12), "slot_minutes": 60}


def street(count, *, supply=(), tables=(), **population):
    supply = {"synthetic_prices": True, "slope": 0.05 / count, **dict(supply)}
    population = {"count": count, **population}
    return build_scenario(
        {"horizon": DAY, "supply": supply, "population": population, **dict(tables)}
    )


def both(scenario, **options):
    batch, single = (
        run(scenario, broker="memory", connection=each, **options)
        for each in ("batch", "aggregator")
    )
    assert batch.layout["connection"] == "batch"
    return batch, single


def assert_same_course(batch, single):
    assert (batch.stopped_by, batch.rounds) == (single.stopped_by, single.rounds)
    for ours, theirs in zip(batch.history, single.history, strict=True):
        assert ours.load_kw == pytest.approx(theirs.load_kw, abs=0.01)
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-5)
    assert batch.lower_bound == pytest.approx(single.lower_bound, rel=1e-4)
    assert list(batch.homes) == list(single.homes)
    assert batch.home_loads_kw == pytest.approx(single.home_loads_kw, abs=0.005)


@pytest.fixture
def signals_heard(monkeypatch):
    """The names of the utility's signals that reach the batches."""
    from gridparley.testbed.batch.response import BatchResponse

    heard, respond = set(), BatchResponse.respond
    monkeypatch.setattr(
        BatchResponse,
        "respond",
        lambda self, offer: heard.update(offer.numbers) or respond(self, offer),
    )
    return heard


@pytest.mark.parametrize("seed", range(2))
def test_convex_homes_take_the_same_course_cold_and_warm(seed):
    kinds = ("ev", "battery", "pv", "heat_pump", "water_heater")
    scenario = drawn_scenario(20 + seed, 12, kinds)
    batch, single = both(scenario, max_rounds=5)
    assert_same_course(batch, single)
    assert batch.baselines["no_control"].load_kw == pytest.approx(
        single.baselines["no_control"].load_kw
    )
    assert_same_course(*both(scenario, max_rounds=2, after=single))


def test_homes_that_do_not_fit_keep_their_controllers_in_the_same_run():
    lamp = {"kind": "elastic", "max_kw": 2, "weight": 0.1, "offset_kwh": 0.1}
    others = [{"id": "batch", "device": [lamp]}, {"id": "peak", "peak_cost_per_kw": 1}]
    tier = {"id": "north", "count": 6, "import_limit_kw": 12}
    scenario = street(12, ev=0.8, battery=0.3, tables={"home": others, "aggregator": [tier]})
    fleet = prepare(scenario, broker="memory", connection="batch").state.wiring.fleet(0)
    assert [each.name for each in fleet.controllers] == ["batch", "peak"]
    assert [each.homes for each in fleet.batches] == [4, 8]
    counts = [
        m.samples[0].value
        for m in home_metrics(fleet.controllers, fleet.batches)
        if m.name.endswith("home_count")
    ]
    assert counts == [14]
    assert_same_course(*both(scenario, max_rounds=3))


def test_appliances_draw_the_same_starts_and_propose_the_same_repairs(signals_heard):
    # Each start has a cost of its own, so that no solver has a tie to break.
    appliance = {"minutes": 60, "delay_cost_per_hour": 0.0013}
    scenario = street(30, appliance=1, drawn={"appliance": appliance})
    assert_same_course(*both(scenario, gap=1e-6, max_rounds=18))
    assert signals.TRIES in signals_heard


def test_mixing_under_a_tight_limit_brackets_the_central_solve(signals_heard):
    tables = drawn_tables(1, 12, slots=24)
    free = run(build_scenario(tables), broker="memory", connection="batch")
    tables["supply"]["import_limit_kw"] = 0.75 * free.peak_kw
    result = run(scenario := build_scenario(tables), broker="memory", connection="batch")
    assert result.converged and signals.MIX in signals_heard
    assert_brackets(result, central_optimum(scenario)[0])
    assert_can_be_carried_out(result, scenario)
    assert_keeps_limits(result, scenario)


def test_repair_and_settling_find_real_plans_within_all_limits(signals_heard):
    night = {"from": "18:00", "by": "07:00"}
    limits = {"import_limit_kw": 4.5, "supply": {"import_limit_kw": 11}}
    scenario = street(
        8, ev=0.7, battery=0.3, appliance=1, drawn={"ev": night, "appliance": night}, **limits
    )
    batch, single = both(scenario, gap=1e-5, max_rounds=24)
    assert {signals.REPAIR, signals.SETTLED} <= signals_heard
    assert batch.lower_bound <= single.objective and single.lower_bound <= batch.objective
    assert batch.objective == pytest.approx(single.objective, rel=0.005)
    assert_can_be_carried_out(batch, scenario)
    assert_keeps_limits(batch, scenario)


def test_a_surplus_that_earns_nothing_is_not_wasted_in_the_baseline():
    # The simplex method gives up on some of these homes, whose exports cost only the tilt.
    autumn = {"horizon": DAY | {"start": datetime(2025, 10, 24, 12), "timezone": "Europe/Berlin"}}
    terms = {"export_price_per_kwh": 0, "import_fee_per_kwh": 0.1}
    scenario = street(100, ev=0.5, pv=0.4, tables=autumn, **terms)
    ours, theirs = (each.baselines["price_only"] for each in both(scenario, max_rounds=4))
    assert ours.load_kw == pytest.approx(theirs.load_kw, abs=0.01)


def test_a_limit_that_cannot_be_met_is_proven():
    scenario = street(12, ev=1, supply={"import_limit_kw": 8})
    assert run(scenario, broker="memory", connection="batch").stopped_by == "infeasibility_proof"


def test_workers_and_fleets_give_the_plans_of_one_batch(processes, mosquitto):
    processes.scenario.write_text(
        "horizon = {start = 2025-04-09T12:00:00, slot_minutes = 60}\n"
        "supply = {synthetic_prices = true, slope = 0.002}\n"
        "population = {count = 20, ev = 0.8, battery = 0.3, pv = 0.3}\n"
    )
    scenario = load_scenario(processes.scenario)
    one = run(scenario, broker="memory", connection="batch")
    two = run(scenario, workers=2, connection="batch")
    assert two.home_loads_kw == pytest.approx(one.home_loads_kw, abs=1e-5)
    processes.node("fleet", "--connection", "batch", "--broker", mosquitto.url)
    led = processes.node("utility", "--broker", mosquitto.url, "--json", "--quorum", 1).result()
    assert led["load_kw"] == pytest.approx(one.load_kw, abs=1e-5)


def test_a_batch_is_the_default_only_where_it_pays_and_applies(monkeypatch):
    def chosen(scenario, **options):
        return prepare(scenario, broker="memory", **options).state.wiring.layout.connection

    monkeypatch.setattr(choice, "has_numba", lambda: True)
    many, faulty = street(100, ev=0.5), street(100, ev=0.5, tables={"faults": {"drop": 0.1}})
    assert chosen(many) == "batch"
    assert chosen(many, connection="home") == chosen(many, mechanism="optar") == "home"
    assert chosen(street(20, ev=0.5)) == chosen(street(100, ev=1, relay=1)) == "home"
    assert chosen(faulty) == "home"
    assert chosen(faulty, connection="batch") == "aggregator"
    with pytest.raises(InputError, match="use one of: home, shard, aggregator, batch"):
        chosen(many, connection="batches")
    monkeypatch.setattr(choice, "has_numba", lambda: False)
    assert chosen(many) == "home"


def test_a_simulated_home_imports_neither_the_batch_nor_numba():
    code = "import sys, gridparley.services.simulated_homes; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "home_node.controller" in loaded
    assert [name for name in loaded if "numba" in name or "testbed.batch" in name] == []
