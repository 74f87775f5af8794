"""The utility's side of the protocol, through real bytes."""

import pytest

from tests.support.talk import TOPICS, Office, payload, rejected

GONE, HERE = payload("presence", online=False), payload("presence", online=True)


@pytest.fixture
def office():
    return Office()


def asked_again(messages):
    return [each["to"].split("/")[-2] for each in messages if each["to"].endswith("inbox")][::2]


def test_a_round_closes_when_all_have_answered_and_a_duplicate_counts_once(office):
    assert office.plan("a") + office.plan("a", load_kw=[9, 9]) == []
    asked, demand = office.plan("b", load_kw=[3, 0])
    assert (asked["round"], demand["load_kw"], demand["answered"]) == (2, [4, 2], 2)
    assert rejected(office.utility) == {"duplicate": 1}


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"load_kw": [1]}, "wrong_length"),
        ({"load_kw": [float("nan"), 1]}, "malformed"),
        ({"version": 2}, "unknown_version"),
        ({"negotiation": "n1"}, "stale"),
        ({"round": 5}, "unexpected"),
        ({"load_kw": [-10.1, 0]}, "over_connection_size"),
        ({"profiles": {"relaxed_kw": [21, 0]}}, "over_connection_size"),
        ({"numbers": {"swing_kw": 21}}, "over_connection_size"),
        ({"own_cost": 1e12}, "implausible"),
        ({"type": "aggregate", "homes": 99, "answered": 99, "roster": 1}, "implausible"),
        ({"padding": "x" * 1_000_000}, "oversized"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_plan_is_counted_and_a_good_one_may_follow(office, fields, reason):
    assert office.plan("a", **fields) + office.plan("b") == []
    assert rejected(office.utility) == {reason: 1}
    assert office.plan("a")[1]["load_kw"] == [2, 4]


def test_identity_comes_from_the_topic_and_the_enrolment(office):
    office.plan("stranger", id="a")
    office.plan("b", id="a")
    assert rejected(office.utility) == {"not_enrolled": 1}
    assert asked_again(office.wait(1)) == ["a"]


def test_a_retained_plan_does_not_count(office):
    plan = payload("plan", negotiation=office.negotiation, round=1, load_kw=[1, 2])
    office.send("a", "plan", plan, retain=True)
    assert rejected(office.utility) == {"stale": 1}


def test_at_the_deadline_the_last_plan_stands_and_a_late_one_never_counts(office):
    office.plan("a", load_kw=[5, 5])
    office.plan("b")
    office.plan("b")
    assert set(asked_again(office.wait(9.9))) == {"a"}
    assert office.round == 2
    demand = office.wait(0.1)[-1]
    assert (demand["load_kw"], demand["answered"], demand["homes"]) == ([6, 7], 1, 2)
    office.plan("a", round=2, load_kw=[0, 0])
    office.plan("b")
    assert office.wait(10)[-1]["load_kw"] == [6, 7]
    assert rejected(office.utility) == {"late": 1}


def test_a_silent_home_costs_two_deadlines_and_is_awaited_again_once_it_answers(office):
    for seconds in (10, 10, 1):
        office.plan("b")
        office.wait(seconds)
    assert office.round == 4
    office.plan("a", round=3)
    office.plan("b")
    office.wait(5)
    assert office.round == 4
    assert office.plan("a")[1]["answered"] == 2


def test_a_crowd_is_asked_again_in_turns_that_fit_a_brokers_queue():
    office = Office([f"h{number}" for number in range(600)])
    first = asked_again(office.wait(1))
    for name in first[:125]:
        office.plan(name)
    second, third = asked_again(office.wait(0)), asked_again(office.wait(1.25))
    assert (len(first), len(second), len({*first, *second, *third})) == (250, 250, 600)


def test_a_last_will_ends_the_wait_and_a_returning_home_is_asked_at_once(office):
    office.plan("a")
    office.plan("b")
    office.plan("b")
    assert office.send("a", "presence", GONE)[0]["round"] == 3
    again = office.send("a", "presence", HERE)
    assert [each["type"] for each in again] == ["announcement", "price"]
    assert again[0]["to"] == TOPICS.home("a", "inbox")


def test_a_plan_that_its_home_forgot_in_a_restart_is_asked_for_again(office):
    office.plan("a", load_kw=[5, 5])
    assert asked_again(office.send("a", "presence", payload("presence", online=True, instance="2")))
    assert office.plan("b") == []
    assert office.plan("a", instance="2")[1]["load_kw"] == [2, 4]


def test_without_a_quorum_nothing_is_committed():
    office = Office("abc")
    for _ in range(5):
        office.settle("a")
        office.wait(10)
    assert office.utility.last_decision.status == "no_quorum"
    assert not [each for each in office.sent if each["type"] == "commitment"]
    assert office.utility.wake_at is None


def test_a_commitment_names_its_plan_and_is_repeated_until_it_is_acknowledged(office):
    named = office.settle_all()["a"]
    assert (named["load_kw"], named["status"]) == ([1, 2], "converged")
    office.ack("b", named["round"])
    office.ack("a", named["round"] + 1)
    assert set(map(str, office.wait(10))) == {str(named)}
    assert (office.utility.phase, office.utility.group.unacknowledged) == ("idle", ["a"])
    assert office.send("a", "presence", HERE) == [named]
    office.ack("a", named["round"])
    assert office.utility.group.unacknowledged == []
    assert rejected(office.utility) == {"unknown_plan": 1}


def test_a_home_cannot_say_that_another_did_not_acknowledge(office):
    number = office.settle_all()["a"]["round"]
    office.ack("b", number)
    office.ack("a", number, unacknowledged=["b"])
    assert office.utility.group.unacknowledged == ["a"]


def test_a_silent_home_is_committed_to_its_last_plan_and_left_out_of_the_certificate(office):
    office.plan("a", load_kw=[5, 5])
    office.plan("b")
    office.send("a", "presence", GONE)
    commitments = office.settle_all("b")
    assert (commitments["a"]["round"], commitments["a"]["load_kw"]) == (1, [5, 5])
    decision = office.utility.last_decision
    assert (decision.status, decision.left_out) == ("converged", ["a"])
    assert decision.objective == pytest.approx(0.1 * 6 + 0.3 * 7 + 0.01 * (36 + 49))


def test_a_proof_of_infeasibility_names_the_homes_that_it_holds_fixed():
    office = Office(import_limit_kw=4)
    office.plan("a", load_kw=[5, 0])
    office.plan("b", load_kw=[0, 0])
    office.send("a", "presence", GONE)
    while office.utility.last_decision is None:
        office.plan("b", load_kw=[0, 0], bound=0, probe=0)
    decision = office.utility.last_decision
    assert (decision.status, decision.left_out) == ("limit_infeasible", ["a"])
