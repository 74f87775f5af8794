"""A real Mosquitto and real processes, each killed with -9 in mid-round. The homes are shared."""

from contextlib import closing

import pytest

from gridparley.scenario.resolve import load_scenario
from gridparley.testbed.central.solve import solve_central
from home_node.store import HomeStore
from tests.support.environment import free_port
from tests.support.mosquitto import Mosquitto
from tests.support.node_processes import Gate, Processes, eventually, scraped
from tests.support.talk import TOPICS, announcement
from utility_node.store import UtilityStore


class Street:
    def __init__(self, processes, broker, gate):
        self.processes, self.broker, self.gate = processes, broker, gate
        self.ports = {name: free_port() for name in "ab"}
        self.homes = {name: self.start_home(name) for name in "ab"}
        self.optimum = solve_central(load_scenario(processes.scenario)).objective

    def start_home(self, name):
        flags = (
            "--state",
            self.processes.folder / f"{name}.db",
            "--metrics-port",
            self.ports[name],
        )
        return self.processes.node("home", "--id", name, "--broker", self.broker.url, *flags)

    def start_utility(self, state):
        flags = ("--homes", 3, "--quorum", 1, "--state", state, "--json")
        return self.processes.node("utility", "--broker", self.broker.url, *flags)

    def held_at(self, moment, state):
        self.gate.hold_at(moment)
        utility = self.start_utility(state)
        eventually(lambda: self.gate.is_holding)
        return utility

    def committed(self, name):
        with closing(HomeStore(self.processes.folder / f"{name}.db", read_only=True)) as store:
            return store.committed

    def check_agreement(self, utility):
        self.gate.hold_at(None)
        result = utility.result()
        assert utility.wait(30) == 0
        assert (result["left_out"], result["unacknowledged"]) == ([], [])
        assert result["lower_bound"] - 1e-6 <= self.optimum <= result["objective"] + 1e-6
        assert result["gap"] <= 0.001
        for name in "ab":
            held_kw = self.committed(name).plan.load_kw
            assert held_kw == pytest.approx(result["homes"][name]["load_kw"], abs=1e-6)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    with Mosquitto(folder) as broker, Processes(folder) as processes, Gate(broker.port) as gate:
        yield Street(processes, broker, gate)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "utility.db"


def test_the_broker_is_killed(street, state):
    utility = street.held_at(2, state)
    street.broker.kill()
    street.broker.start()
    street.check_agreement(utility)


def test_a_home_is_killed_and_rejoins_the_same_negotiation(street, state):
    utility = street.held_at(2, state)
    street.homes["a"].kill_9()
    street.homes["a"] = street.start_home("a")
    street.check_agreement(utility)
    with closing(UtilityStore(state)) as store:
        assert len(store.entries()) == 1


def test_the_utility_is_killed_in_a_round_and_again_while_it_commits(street, state):
    street.held_at(2, state).kill_9()
    utility = street.held_at("ack", state)
    eventually(lambda: (held := street.committed("a")) and held.negotiation in _decided(state))
    utility.kill_9()
    street.gate.hold_at(None)
    street.check_agreement(street.start_utility(state))
    with closing(UtilityStore(state)) as store:
        last, resumed, abandoned = store.entries()
        assert (last.status, resumed.status, abandoned.status) == ("converged", "converged", None)
        assert store.load(resumed.negotiation).unacknowledged == []


def _decided(state):
    with closing(UtilityStore(state, read_only=True)) as store:
        return [entry.negotiation for entry in store.entries() if entry.status]


def test_replayed_and_retained_messages_start_nothing_in_a_restarted_home(street, state):
    gate, port = street.gate, street.ports["b"]
    gate.heard.clear()
    street.check_agreement(street.start_utility(state))
    held = street.committed("b")
    recording = [packet.payload for packet in gate.heard if packet.topic == TOPICS.broadcast]
    street.homes["b"].kill_9()
    inbox = TOPICS.home("b", "inbox")
    gate.client.publish(inbox, announcement(2**52), 1, retain=True).wait_for_publish()
    street.homes["b"] = street.start_home("b")
    eventually(lambda: scraped(port)["home_rejected_messages_total.stale"] == 1)
    for message in recording:
        gate.client.publish(inbox, message)
    eventually(lambda: scraped(port)["home_messages_total.received"] == 1 + len(recording))
    metrics = scraped(port)
    assert (metrics["home_round"], metrics["home_messages_total.sent"]) == (0, 1)
    assert street.committed("b") == held
