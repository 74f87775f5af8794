from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from protocol.common.database import StoreError
from protocol.node import Packet
from tests.support.talk import HORIZON, TIMING, TOPICS, Office, heard, payload
from utility_node.leader.roster import Roster
from utility_node.store import UtilityStore
from utility_node.utility import Utility


@pytest.fixture
def store(tmp_path):
    with closing(UtilityStore(tmp_path / "utility.db", keep=2)) as store:
        yield store


def test_a_reader_gets_back_the_whole_negotiation_while_the_utility_runs(store):
    office = Office(observers=(store,), import_limit_kw=np.array([9, np.inf]))
    assert store.load() is None
    assert store.load(office.negotiation).decision is None
    office.settle_all()
    with closing(UtilityStore(store.database.path, read_only=True)) as reader:
        record = reader.load()
    negotiation = office.utility.negotiation
    np.testing.assert_equal(vars(record.decision), vars(office.utility.last_decision))
    np.testing.assert_equal(vars(record.supply.limits), vars(negotiation.task.supply.limits))
    assert record.history == negotiation.history
    assert record.supply.cost(record.decision.load_kw) == pytest.approx(1.6)
    assert store.last_sequence == negotiation.announcement.sequence
    assert store.warm_start(HORIZON).load_kw.tolist() == [2, 4]


def test_after_a_restart_it_delivers_just_the_unacknowledged_commitments(store):
    office = Office(observers=(store,))
    commitments = office.settle_all()
    office.ack("a", commitments["a"]["round"])
    assert store.load().unacknowledged == ["a", "b"], "a crash now only costs a repeat"
    office.wait(10)
    record, again = store.load(), Utility(TOPICS, Roster(), TIMING, observers=(store,))
    again.resume(record.announcement, record.pending)
    assert heard(again.tick(0)) == [commitments["b"]]
    ack = payload("ack", negotiation=office.negotiation, round=commitments["b"]["round"])
    again.receive(Packet(TOPICS.home("b", "ack"), ack), 0)
    assert (again.phase, store.load().pending) == ("idle", {})


def test_a_decision_that_cannot_be_stored_is_never_sent(store, monkeypatch):
    office = Office(observers=(store,))
    monkeypatch.setattr(store, "round_closed", lambda demand: None)
    store.database.rows("PRAGMA query_only = ON")
    with pytest.raises(StoreError, match=r"utility\.db"):
        office.settle_all()
    assert not [each for each in office.sent if each["type"] == "commitment"]


def test_history_is_bounded_but_the_plan_in_force_stays(store):
    agreed = Office(observers=(store,))
    agreed.settle_all()
    for _ in range(4):
        Office(observers=(store,)).wait(100)
    assert [entry.status for entry in store.entries()] == ["no_quorum", "no_quorum", "converged"]
    assert store.in_force().negotiation == agreed.negotiation
    Office(observers=(store,)).settle_all()
    Office(observers=(store,))
    assert store.load(agreed.negotiation) is None
    assert store.database.rows("SELECT count(*) FROM commitments") == [(2,)]


def test_a_reading_is_kept_once_and_only_near_a_stored_horizon(store):
    office = Office(observers=(store,))
    year = timedelta(days=365)
    for start in (HORIZON.start, HORIZON.start, HORIZON.start + year, HORIZON.start - year):
        fields = {"start": start.isoformat(), "slot_minutes": 60, "load_kw": [1.5, 2.5]}
        office.send("a", "reading", payload("reading", negotiation="n", round=1, **fields))
    assert store.readings(HORIZON.start - 2 * year, HORIZON.start + 2 * year) == [
        ("a", HORIZON.slot_start(0), 60, 1.5),
        ("a", HORIZON.slot_start(1), 60, 2.5),
    ]
