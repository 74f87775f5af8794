"""What a home tells its utility: every reading, and what the householder did."""

from datetime import timedelta
from itertools import pairwise

import pytest

from protocol.uplink import FEATURES
from tests.support.bench_home import car, local
from tests.support.house import Plug


def acknowledge(bench, stored):
    """Stand in for the utility's archive, at each beat."""

    def store():
        for data in bench.reported("meter_data"):
            bench.onlooker.readings.remove(data)
            start_s = data.start.timestamp()
            stored.update({start_s + 900 * slot: kw for slot, kw in enumerate(data.load_kw)})
            bench.post(data.receipt())

    bench.each_beat = store


@pytest.mark.parametrize("restart", [None, "stop", "kill"])
def test_no_reading_is_lost_in_an_outage_of_43_hours(bench_for, restart):
    bench, stored = bench_for([], features=FEATURES, tick_s=300).boot(), {}
    acknowledge(bench, stored)
    bench.negotiate()
    bench.wait(hours=2)
    bench.utility_is(online=False)
    bench.wait(hours=30, minutes=6)
    if restart:
        getattr(bench, restart)()
        bench.boot()
    bench.wait(hours=13)
    bench.utility_is(online=True)
    bench.wait(minutes=40)
    start_s = local("2026-01-14 17:00").timestamp()
    assert sorted(stored)[:180] == [start_s + 900 * slot for slot in range(180)]
    assert list(stored.values()) == pytest.approx([0.4] * len(stored), abs=0.01)
    bench.stop()
    assert len(bench.boot().household.metering.outbox.slots) <= 1


def test_a_reading_is_sent_with_no_plan_and_again_until_it_has_a_receipt(bench_for):
    bench = bench_for([], features=FEATURES).boot()
    bench.wait(minutes=22)
    sent = bench.reported("meter_data")
    assert len(sent) >= 3
    assert {(each.start, each.negotiation) for each in sent} == {(local("2026-01-14 17:00"), None)}
    bench.tell(sent[0].receipt())
    bench.wait(minutes=7)
    assert len(bench.reported("meter_data")) == len(sent)


def test_overrides_are_reported_with_their_spans_even_after_an_outage(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug, features=FEATURES, start="2026-01-14 08:00").boot()
    bench.utility_is(online=False)
    bench.until("2026-01-14 09:00")
    bench.press(plug, True)
    bench.until("2026-01-14 13:00")
    bench.say("gridparley/home/h/opt_out/set", "ON")
    bench.wait(minutes=10)
    bench.stop()
    bench.boot().utility_is(online=True)
    bench.wait(minutes=3)
    by_hand, opt_out = bench.reported("home_status")[-1].overrides
    assert (by_hand.kind, by_hand.device, opt_out.kind, opt_out.until) == (
        "switch",
        "car",
        "opt_out",
        None,
    )
    assert (by_hand.until - by_hand.since).total_seconds() == pytest.approx(3 * 3600, abs=90)


def test_readings_leave_no_gap_when_the_utility_changes_its_slots(bench_for):
    bench, spans = bench_for([], features=FEATURES).boot(), []
    for minutes in (60, 10, 15):
        bench.wait(minutes=97)
        bench.negotiate(minutes=minutes)
    bench.wait(hours=2)
    for slot in bench.household.metering.outbox.slots.values():
        spans.append((slot.start, slot.start + timedelta(minutes=slot.minutes)))
    assert {(end - start).seconds // 60 for start, end in spans} == {10, 15, 60}
    assert all(end == start for (_, end), (start, _) in pairwise(spans))


def test_a_new_plan_does_not_rewrite_the_part_of_a_slot_that_is_over(bench_for):
    bench = bench_for([], features=FEATURES).boot()
    bench.negotiate(price_at=lambda hour: 0.1)
    bench.utility_is(online=False)
    bench.wait(minutes=12)
    bench.negotiate(price_at=lambda hour: 0.6)
    bench.wait(minutes=5)
    bench.stop()
    bench.boot().utility_is(online=True)
    bench.wait(minutes=3)
    data = bench.reported("meter_data")[-1]
    assert data.price_per_kwh == pytest.approx([(12 * 0.1 + 3 * 0.6) / 15], abs=1e-4)
