"""A home in another network namespace, behind a cable that is pulled in mid-negotiation."""

import signal
from contextlib import closing

import pytest

from home_node.store import HomeStore
from tests.support.environment import system_tool
from tests.support.namespaces import first_namespace
from tests.support.node_processes import TWO_HOMES, eventually
from tests.support.talk import TOPICS
from utility_node.store import UtilityStore

BROKER, HOME = "192.0.2.1", "192.0.2.2"  # for documentation, and seen only inside the namespaces


def test_a_home_behind_a_partition_is_named_and_acknowledges_when_it_heals(processes, tmp_path):
    near = first_namespace(processes)
    far = near.neighbour(processes, "cable", BROKER, HOME)
    processes.scenario.write_text(TWO_HOMES.replace(", import_limit_kw = 6", ""))  # fewer rounds
    config, state = tmp_path / "mosquitto.conf", tmp_path / "utility.db"
    config.write_text(f"listener 1883 {BROKER}\nallow_anonymous true\nuser root\nlog_type all\n")
    broker = processes.start(*near.within, system_tool("mosquitto"), "-c", config)
    url = ("--broker", f"mqtt://{BROKER}")

    def has_sent(name, leaf):
        return f"'{TOPICS.home(name, leaf)}'" in broker.log.read_text()

    home_a = processes.node("home", "--id", "a", *url, within=near.within)
    processes.node("home", "--id", "b", *url, "--state", tmp_path / "b.db", within=far.within)
    eventually(lambda: has_sent("a", "presence") and has_sent("b", "presence"))
    home_a.send_signal(signal.SIGSTOP)  # which holds the first round open
    flags = ("--round-timeout", 1, "--state", state, "--stay", "--json")
    utility = processes.node("utility", *url, *flags, within=near.within)
    eventually(lambda: has_sent("b", "plan"))
    near.ip("link set cable down")
    home_a.send_signal(signal.SIGCONT)

    result = utility.result()
    assert result["status"] == "converged"
    assert (result["left_out"], result["unacknowledged"]) == (["b"], ["b"])
    near.ip("link set cable up")
    with closing(UtilityStore(state, read_only=True)) as store:
        eventually(lambda: store.load().unacknowledged == [])
    with closing(HomeStore(tmp_path / "b.db", read_only=True)) as store:
        held_kw = store.committed.plan.load_kw
    assert held_kw == pytest.approx(result["homes"]["b"]["load_kw"], abs=1e-6)
    assert sum(held_kw) == pytest.approx(4)
