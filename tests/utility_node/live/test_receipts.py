"""Readings and statuses reach the utility's store, and receipts come back only once they have."""

from datetime import timedelta

import pytest

from protocol.common.database import StoreError
from protocol.messages import Health, HomeStatus, MeterData, Reading, Reason
from tests.support.live_feeder import Feeder


def nested(**keys):
    feeder = Feeder()
    feeder.aggregate("north")
    feeder.aggregate("lane", "north")
    (home,) = feeder.join("a", "lane", **keys)
    feeder.run(1)
    return feeder, home


def meter_data(feeder, home="a", days_ago=3):
    start = feeder.began - timedelta(days=days_ago)
    return MeterData(home=home, start=start, slot_minutes=15, load_kw=[1, 2])


def stored(feeder):
    readings = feeder.store.readings(feeder.began - timedelta(days=30), feeder.now())
    return [(each.member, each.load_kw) for each in readings]


def test_readings_with_no_plan_and_a_status_pass_through_two_aggregators():
    feeder, home = nested()
    data, health = meter_data(feeder), Health(software="1.2", meter_ok=False)
    for message in (data, data, HomeStatus(home="a", at=feeder.now(), health=health)):
        feeder.network.publish(home.send("reading", message))
    feeder.run(1)
    assert stored(feeder) == [("a", 1), ("a", 2)]
    assert set(home.receipts) == {data.receipt()}
    assert feeder.service.statuses["a"][0].health == health


def test_no_receipt_comes_while_the_utility_is_down_or_cannot_store(monkeypatch):
    feeder, home = nested()

    def full(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(feeder.store.archive, "add_readings", full)
    for _ in range(2):
        feeder.network.publish(home.send("reading", meter_data(feeder)))
        feeder.run(1)
        feeder.stop()
    assert home.receipts == []


@pytest.mark.parametrize("outage", ["down", "full"])
def test_a_released_homes_reading_waits_in_its_aggregator(outage, monkeypatch):
    feeder, home = nested(is_live=False)
    fields = meter_data(feeder).model_dump(include={"start", "slot_minutes", "load_kw"})

    def full(*_):
        raise StoreError("the disk is full")

    with monkeypatch.context() as patch:
        feeder.stop() if outage == "down" else patch.setattr(
            feeder.store.archive, "add_readings", full
        )
        feeder.network.publish(home.send("reading", Reading(negotiation="n", round=1, **fields)))
        feeder.run(5)
    feeder.start()
    feeder.run(1)
    sent = feeder.aggregators["lane"].traffic.sent
    feeder.run(1)
    assert stored(feeder) == [("a", 1), ("a", 2)]
    assert feeder.aggregators["lane"].traffic.sent == sent
    assert not home.traffic.rejected


def test_a_home_cannot_speak_for_another_and_impossible_data_does_not_block_its_own():
    feeder = Feeder(enrolled="ab")
    home, _ = feeder.join("ab")
    feeder.run(1)
    impossible = meter_data(feeder).model_copy(update={"load_kw": [5000.0]})
    for data in (meter_data(feeder, "b"), meter_data(feeder, "stranger"), impossible):
        feeder.network.publish(home.send("reading", data))
    feeder.run(1)
    assert (stored(feeder), home.receipts) == ([], [impossible.receipt()])
    rejected = feeder.service.utility.traffic.rejected
    assert (rejected[Reason.IMPLAUSIBLE], rejected[Reason.OVER_CONNECTION_SIZE]) == (2, 1)
