"""A home's side of the protocol, through real bytes."""

from contextlib import closing

import pytest

from home_node.store import HomeStore
from protocol.common.database import StoreError
from protocol.common.errors import InputError
from protocol.node import Packet
from tests.support.talk import (
    TOPICS,
    announcement,
    car_home,
    commitment,
    heard,
    price,
    rejected,
    tell,
)


@pytest.fixture
def home():
    home = car_home()
    tell(home, announcement())
    return home


def agree(home, sequence=7):
    tell(home, announcement(sequence))
    [plan] = tell(home, price(1, negotiation=f"n{sequence}"))
    return plan, tell(home, commitment(plan))


def test_a_price_gets_the_cheapest_plan_and_a_duplicate_the_same_answer(home):
    [plan] = tell(home, price(1, bound_price_per_kwh=[0.1, 0.3]))
    assert plan["load_kw"] == pytest.approx([3, 1], abs=1e-4)
    assert plan["bound"] == pytest.approx(0.6)
    assert tell(home, price(1, price_per_kwh=[9, 0])) == [plan]
    assert rejected(home) == {"duplicate": 1}


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (price(1), "late"),
        (price(3, price_per_kwh=[0.1]), "wrong_length"),
        (price(3, profiles={"room_up_kw": [1, 2, 3]}), "wrong_length"),
        (price(3, price_per_kwh=[float("nan"), 0]), "malformed"),
        (price(3, version=2), "unknown_version"),
        (price(3, negotiation="n6"), "unexpected"),
        (announcement(7), "duplicate"),
        (announcement(6), "stale"),
        (announcement(8, mechanism="unheard-of"), "unknown_mechanism"),
        (commitment({"negotiation": "n7", "round": 2, "load_kw": [0, 0]}), "unknown_plan"),
        (commitment({"negotiation": "n7", "round": 1, "load_kw": [3, 1]}), "unknown_plan"),
        (commitment({"negotiation": "n6", "round": 2, "load_kw": [3, 1]}), "stale"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_that_breaks_a_rule_is_counted_and_changes_nothing(home, message, reason):
    [plan] = tell(home, price(2))
    assert tell(home, message) == []
    assert rejected(home) == {reason: 1}
    assert home.memory.committed is None
    assert tell(home, price(2)) == [plan]


def test_a_retained_message_starts_nothing():
    home = car_home()
    assert tell(home, announcement(), retain=True) + tell(home, price(1), retain=True) == []
    assert home.announcement is None
    assert rejected(home) == {"stale": 2}


def test_a_price_that_overtakes_its_announcement_waits_and_the_home_speaks_up():
    home = car_home()
    [presence] = heard(home.receive(Packet(TOPICS.broadcast, price(1)), 0))
    assert (presence["to"], presence["online"]) == (TOPICS.home("a", "presence"), True)
    assert [plan["round"] for plan in tell(home, announcement())] == [1]


def test_an_earlier_plan_can_be_committed_only_while_it_is_kept(home):
    [first] = tell(home, price(1))
    [second] = tell(home, price(2, price_per_kwh=[0.3, 0.1], keep_rounds=[1]))
    [third] = tell(home, price(3, keep_rounds=[2]))
    assert tell(home, commitment(first)) == []
    for _ in range(2):
        assert [(ack["type"], ack["round"]) for ack in tell(home, commitment(second))] == [
            ("ack", 2)
        ]
    assert tell(home, commitment(third)) == []
    assert home.memory.committed.plan.load_kw == pytest.approx([1, 3], abs=1e-4)


def test_the_last_will_is_a_retained_offline_presence(home):
    [will] = heard([home.will])
    assert (will["to"], will["online"]) == (TOPICS.home("a", "presence"), False)
    assert home.will.retain


def test_in_a_testbed_a_home_that_cannot_plan_is_an_error():
    with pytest.raises(InputError, match="home 'a' cannot plan"):
        tell(car_home(must_plan=True), announcement(mechanism="unheard-of"))


def test_after_a_restart_it_holds_its_commitment_and_a_replay_starts_nothing(tmp_path):
    with closing(HomeStore(tmp_path / "a.db")) as store:
        plan, acks = agree(car_home(memory=store))
    with closing(HomeStore(tmp_path / "a.db")) as store:
        home = car_home(memory=store)
        assert store.committed.plan.load_kw == pytest.approx(plan["load_kw"], abs=1e-6)
        assert tell(home, announcement()) + tell(home, price(1)) == []
        assert tell(home, commitment(plan)) == acks != []


def test_after_a_restart_it_rejoins_a_negotiation_that_was_under_way(tmp_path):
    with closing(HomeStore(tmp_path / "a.db")) as store:
        tell(car_home(memory=store), announcement())
    with closing(HomeStore(tmp_path / "a.db")) as store:
        home = car_home(memory=store)
        assert agree(home, 7)[1] != []
    with closing(HomeStore(tmp_path / "a.db")) as store:
        assert store.last_sequence == 7


def test_the_history_of_plans_is_bounded(tmp_path):
    with closing(HomeStore(tmp_path / "a.db", keep=2)) as store:
        home = car_home(memory=store)
        for sequence in (7, 8, 9):
            agree(home, sequence)
        assert [plan.negotiation for plan in store.history()] == ["n9", "n8"]


def test_a_plan_that_cannot_be_stored_is_not_acknowledged(tmp_path, caplog):
    with closing(HomeStore(tmp_path / "a.db")) as store:
        home = car_home(memory=store)
        agree(home, 7)
        tell(home, announcement(8))
        [plan] = tell(home, price(1, negotiation="n8"))
        store.database.rows("PRAGMA query_only = ON")
        assert tell(home, commitment(plan)) == []
        assert (store.committed.negotiation, rejected(home)) == ("n7", {"cannot_store": 1})
        assert "a.db: it cannot be written" in caplog.text
        store.database.rows("PRAGMA query_only = OFF")
        assert tell(home, commitment(plan)) != []


def test_a_record_that_cannot_be_read_is_reported_as_damage(tmp_path):
    with closing(HomeStore(tmp_path / "a.db")) as store, store.database.writing() as sql:
        sql.execute("INSERT INTO plans VALUES (1, '{\"round\": ')")
    with pytest.raises(StoreError, match=r"a\.db: it is damaged"):
        HomeStore(tmp_path / "a.db")
