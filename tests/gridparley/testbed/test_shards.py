"""However the homes are spread, they make the plans that separate homes would."""

import pytest

from benchmarks.cvxpy_central import central_optimum
from benchmarks.neighbourhoods import drawn_tables
from gridparley import build_scenario, load_scenario, run
from gridparley.testbed.layout import Connection, Layout
from tests.support.environment import GRIDPARLEY, system_tool
from tests.support.namespaces import first_namespace
from tests.support.plan_checks import (
    assert_brackets,
    assert_can_be_carried_out,
    assert_keeps_limits,
)

DISTRICT = """
horizon = {start = 2025-04-09T12:00:00, slot_minutes = 60}
supply = {synthetic_prices = true, slope = 0.002}
population = {count = 12, ev = 0.8, battery = 0.3, pv = 0.3, appliance = 0.5}
aggregator = [{id = "north", count = 6, import_limit_kw = 14}]
"""


@pytest.fixture
def processes(processes):
    processes.scenario.write_text(DISTRICT)
    return processes


def test_every_layout_gives_the_same_plans(processes):
    scenario = load_scenario(processes.scenario)
    separate = run(scenario, broker="memory")
    assert separate.converged
    for connection in (Connection.HOME, Connection.SHARD, Connection.AGGREGATOR):
        sharded = run(scenario, workers=2, connection=connection)
        assert (sharded.rounds, sharded.layout["workers"]) == (separate.rounds, 2)
        assert sharded.home_loads_kw == pytest.approx(separate.home_loads_kw, abs=1e-5)
    assert sharded.bytes < separate.bytes  # a shard's own aggregator is told without the broker


def test_the_layout_follows_the_size_unless_told():
    assert Layout.choose(33, "memory", None, None) == Layout(1, Connection.HOME)
    assert Layout.choose(5000, "embedded", 3, None) == Layout(3, Connection.AGGREGATOR)
    assert Layout.choose(2, "embedded", 8, Connection.SHARD) == Layout(2, Connection.SHARD)


@pytest.mark.parametrize("seed", range(3))
def test_nested_limits_agree_with_a_central_solve(seed):
    tables = drawn_tables(seed, 12, slots=24)
    free = run(build_scenario(tables), broker="memory")
    inner_kw, outer_kw = (0.85 * free.home_loads_kw[:count].sum(axis=0).max() for count in (4, 8))
    tables["supply"]["import_limit_kw"] = 0.9 * free.peak_kw
    tables["aggregator"] = [
        {"id": "street", "parent": "district", "count": 4, "import_limit_kw": inner_kw},
        {"id": "district", "count": 4, "import_limit_kw": outer_kw},
    ]
    scenario = build_scenario(tables)
    result = run(scenario, broker="memory")
    assert result.converged and result.gap <= 0.001
    assert_brackets(result, central_optimum(scenario)[0])
    assert_can_be_carried_out(result, scenario)
    assert_keeps_limits(result, scenario)


def test_fleets_in_three_network_namespaces_give_the_plan_of_one_process(processes, tmp_path):
    hub, config = first_namespace(processes), tmp_path / "mosquitto.conf"
    config.write_text("listener 1883\nallow_anonymous true\nuser root\n")  # in the hub alone
    processes.start(*hub.within, system_tool("mosquitto"), "-c", config)
    for number in (1, 2, 3):
        broker, own = (f"192.0.2.{4 * number + end}" for end in (1, 2))
        machine = hub.neighbour(processes, f"cable{number}", broker, own)
        flags = ("--shard", f"{number}/3", "--connection", "aggregator")
        processes.node("fleet", *flags, "--broker", f"mqtt://{broker}", within=machine.within)
    url = ("--broker", "mqtt://127.0.0.1")
    limits = ("--id", "north", "--homes", 6, "--import-limit-kw", 14)
    processes.start(*hub.within, *GRIDPARLEY, "aggregator", *limits, *url)
    result = processes.node("utility", *url, "--json", "--quorum", 1, within=hub.within).result()
    expected = run(load_scenario(processes.scenario), broker="memory")
    assert (result["status"], result["rounds"]) == ("converged", expected.rounds)
    assert result["load_kw"] == pytest.approx(expected.load_kw, abs=1e-5)
    assert result["lower_bound"] == pytest.approx(expected.lower_bound)
