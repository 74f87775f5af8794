"""An aggregator between a leader and homes whose parts the test plays."""

import pytest

from protocol.node import Packet
from protocol.topics import Topics
from tests.support.talk import (
    TIMING,
    TOPICS,
    announcement,
    commitment,
    heard,
    payload,
    price,
    rejected,
    tell,
)
from utility_node.aggregator import Aggregator
from utility_node.leader.roster import Roster

BELOW = Topics(group="north")


@pytest.fixture
def north():
    north = Aggregator("north", TOPICS, Roster({"a": 9, "b": 9}), TIMING, import_limit_kw=5)
    tell(north, announcement())
    tell(north, price(1, bound_price_per_kwh=[0.1, 0.3], deadline_s=10))
    return north


def answer(north, name, kind, **fields):
    message = payload(kind, negotiation="n7", round=1, **fields)
    sent = heard(north.receive(Packet(BELOW.home(name, kind), message), 0))
    return [each for each in sent if each["type"] != "presence"]


def test_it_sends_up_only_the_sum_and_its_own_overload(north):
    answer(north, "a", "plan", load_kw=[3, 1], own_cost=1, bound=1.5)
    [total] = answer(north, "b", "plan", load_kw=[4, 0], bound=0.25, asker=north.instance)
    assert (total["load_kw"], total["own_cost"], total["bound"]) == ([7, 1], 1, 1.75)
    assert total["overloads"] == [{"group": "north", "excess_kw": [2, 0]}]
    assert (total["homes"], total["left_out"]) == (2, [])


def test_it_answers_before_the_deadline_above_with_those_it_has(north):
    answer(north, "a", "plan", load_kw=[3, 1], bound=0.5)
    [total] = heard(north.tick(7), "aggregate")
    assert (total["load_kw"], total["answered"]) == ([3, 1], 1)


def test_a_bound_at_the_local_price_of_its_earlier_life_is_not_believed(north):
    answer(north, "a", "plan", load_kw=[3, 1], bound=0.5, asker="before")
    [total] = answer(north, "b", "plan", load_kw=[1, 0], bound=0.1)
    assert total["left_out"] == ["a"]
    assert total["bound"] == pytest.approx(0.6 + 0.1)


def test_it_commits_each_home_and_passes_up_who_is_missing_and_later_acks(north):
    answer(north, "a", "plan", load_kw=[3, 1])
    [total] = answer(north, "b", "plan", load_kw=[1, 0])
    assert tell(north, commitment(total, load_kw=[4, 2])) == []
    assert rejected(north) == {"unknown_plan": 1}
    assert [each["load_kw"] for each in tell(north, commitment(total))] == [[3, 1], [1, 0]]
    assert answer(north, "a", "ack") == []
    assert heard(north.tick(7), "ack")[0]["unacknowledged"] == ["b"]
    assert answer(north, "b", "ack")[0]["unacknowledged"] == []
