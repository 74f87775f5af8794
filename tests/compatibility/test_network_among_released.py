"""An enforced network on a provisioned Mosquitto, among nodes of the release."""

import re
import shutil
from functools import partial

import pytest

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from tests.gridparley.provision.test_provision_broker import Client
from tests.support.environment import GRIDPARLEY, free_port
from tests.support.mosquitto import Mosquitto
from tests.support.released import start_released
from tests.support.talk import TOPICS, payload
from tests.support.village import EXAMPLES

SCENARIO = """
[horizon]
start = "2025-01-15T00:00:00"
hours = 4
slot_minutes = 60
[supply]
price_per_kwh = [0.1, 0.2, 0.3, 0.4]
[network]
file = "village.json"
voltage_band = 0.03
[[home]]
id = "old"
device = [{ kind = "ev", energy_kwh = 4, max_kw = 2 }]
[[home]]
id = "new"
device = [{ kind = "ev", energy_kwh = 30, max_kw = 22 }]
"""


@pytest.fixture
def scenario(processes):
    shutil.copy(EXAMPLES / "village.json", processes.folder)
    processes.scenario.write_text(SCENARIO)
    return processes.scenario


def test_a_released_home_is_a_fixed_load_and_no_home_reads_anothers_price(scenario, processes):
    plain = scenario.with_name("plain.toml")
    plain.write_text(re.sub(r"\[network\][^[]*", "", SCENARIO))
    site, port = processes.folder / "site", free_port()
    provision(site, Request(homes=["old", "new", "neighbour"], port=port))
    bundle = {name: ("--bundle", site / "nodes" / name) for name in ("utility", "old", "new")}
    with Mosquitto(processes.folder, site / "broker" / "mosquitto.conf", port):
        neighbour = Client(site / "nodes" / "neighbour")  # it subscribes to every topic
        assert neighbour.connect()
        gone = payload("presence", online=False)
        neighbour.paho.publish(TOPICS.home("neighbour", "presence"), gone, retain=True)
        assert neighbour.is_served()
        flags = ("--json", "--homes", 2, "--quorum", 1)
        utility = processes.node("utility", *bundle["utility"], *flags)
        processes.node("home", "--id", "new", *bundle["new"])
        start_released(processes, "home", plain, "--id", "old", *bundle["old"])
        result, heard = utility.result(), neighbour.received()
        neighbour.close()

    assert result["status"] == "converged" and result["unacknowledged"] == []
    assert result["left_out"] == result["details"]["network"]["fixed_homes"] == ["old"]
    assert result["network"]["checks"]["plan"]["passes"] and result["load_kw"][0] < 22
    assert any('"announcement"' in text for _, text in heard)
    assert {topic.rpartition("/utility/")[2] for topic, text in heard if '"price"' in text} <= {
        "homes/neighbour/inbox"
    }
    assert not any("anchor_kw" in text for _, text in heard)


def test_a_plan_behind_a_released_aggregator_is_never_converged(scenario, processes, mosquitto):
    scenario.write_text(SCENARIO + '[[aggregator]]\nid = "north"\ncount = 2\n')
    url, new = ("--broker", mosquitto.url), partial(processes.start, *GRIDPARLEY)
    utility = new("utility", scenario, *url, "--json", "--quorum", 1)
    start_released(processes, "aggregator", "--id", "north", "--homes", 2, *url)
    new("fleet", scenario, *url)
    result = utility.result()
    assert result["status"] == "round_limit"
    assert "'north' does not send each home's plan" in result["reason"]
