"""One enrolled home misbehaves among three honest ones."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.node import Node, Packet
from protocol.transport.memory import MemoryNetwork
from tests.support.talk import TIMING, TOPICS, car_home, payload, rejected, task
from utility_node.leader.roster import Roster
from utility_node.utility import Utility


class BadHome(Node):
    name, subscriptions = "bad", (TOPICS.broadcast,)

    def __init__(self, fields, copies=1, homes=1):
        self.fields, self.copies, self.homes = fields, copies, homes

    def connected(self, now):
        presence = payload("presence", online=True, homes=self.homes)
        return [Packet(TOPICS.home("bad", "presence"), presence)]

    def receive(self, packet, now):
        asked = json.loads(packet.payload)
        plan = {"negotiation": asked["negotiation"], "round": asked["round"], "load_kw": [1, 1]}
        answer = Packet(TOPICS.home("bad", "plan"), payload("plan", **plan | self.fields))
        return [answer] * self.copies * (asked["type"] == "price")


def negotiate(bad, roster=None):
    roster = roster or Roster(dict.fromkeys(["a", "b", "c", "bad"], 10.0), aggregators=())
    utility, network = Utility(TOPICS, roster, TIMING, homes_expected=4), MemoryNetwork()
    utility.open(task(import_limit_kw=9, max_rounds=25))
    homes = [car_home(name) for name in "abc"]
    for node in (utility, bad, *homes):
        network.connect(node)
    network.run()
    for home in homes:
        assert sum(home.memory.committed.plan.load_kw) == pytest.approx(4)
    return utility, network.now


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (BadHome({"load_kw": "much"}), "malformed"),
        (BadHome({"padding": "x" * 1_000_000}), "oversized"),
        (BadHome({"load_kw": [500, 500]}), "over_connection_size"),
        (BadHome({"bound": -1e15}), "implausible"),
        (BadHome({}, homes=10**6), "implausible"),
        (BadHome({"bound": 50}), "false_bound"),
        (BadHome({}, copies=500), "flood"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_others_reach_their_optimum_without_waiting_for_deadlines(bad, reason):
    utility, seconds = negotiate(bad)
    decision = utility.last_decision
    assert decision.status == "converged"
    assert rejected(utility)[reason] > 0
    assert "bad" not in decision.reports or decision.left_out == ["bad"]
    # The cheap slot fills to the limit.
    assert decision.load_kw[0] == pytest.approx(9, abs=0.05)
    one_deadline_for_the_ack = TIMING.join_timeout_s + TIMING.round_timeout_s
    assert seconds <= decision.rounds * TIMING.retry_s + one_deadline_for_the_ack


huge = st.sampled_from([-1e15, -1e6, -1, 0, 1e-300, 1e6, 1e15])
pair = st.lists(huge, min_size=2, max_size=2)
keys = st.sampled_from(["swing_kw", "movement", "residual", "relaxed_cost", "choosers"])
lies = st.fixed_dictionaries(
    {},
    optional={
        "load_kw": pair,
        **dict.fromkeys(["own_cost", "bound", "probe"], huge),
        "numbers": st.dictionaries(keys, huge),
        "profiles": st.dictionaries(st.just("relaxed_kw"), pair),
        "on_off": st.booleans(),
    },
)


@settings(max_examples=15)
@given(lies)
def test_even_with_no_enrolment_no_number_crashes_the_others_or_stops_their_cars(fields):
    utility, _ = negotiate(BadHome(fields), Roster())
    assert utility.phase == "idle"
