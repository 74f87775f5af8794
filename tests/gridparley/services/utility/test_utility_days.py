"""Whole days of the service, with real homes and files, on virtual time."""

import json
import logging
from datetime import timedelta

import pytest

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_prices
from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from protocol.messages import Reading
from tests.support.field_utility import SPEED, Pilot, berlin, price_text


@pytest.fixture
def started(tmp_path, monkeypatch, caplog):
    """By default at 09:00 on 14 January, with that day's prices and the homes a and b."""
    caplog.set_level(logging.INFO, "gridparley")
    pilots = []

    def start(at="2026-01-14T08:55", days=1, homes="ab", **changes):
        pilots.append(pilot := Pilot(tmp_path, monkeypatch, at, **changes))
        if days:
            pilot.publish_prices(price_text(at[:10], days))
        pilot.start()
        for name in homes:
            pilot.join(name)
        pilot.run_to(f"{at[:10]}T09:00")
        return pilot

    yield start
    for pilot in pilots:
        pilot.store.close()


def hours(day, first, last):
    return [round(day + hour / 100, 2) for hour in range(first, last + 1)]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (
            "2026-03-28T08:55",
            "2026-03-30T03:00",  # 02:30 does not exist on the 29th
            [
                ("28 09:00", 23),
                ("28 14:00", 33),
                ("29 03:00", 24),
                ("29 14:00", 34),
                ("30 02:30", 24),
            ],
        ),
        (
            "2026-10-24T08:55",
            "2026-10-26T03:00",  # and on the 25th it comes twice
            [
                ("24 09:00", 25),
                ("24 14:00", 35),
                ("25 02:30", 25),
                ("25 14:00", 34),
                ("26 02:30", 24),
            ],
        ),
    ],
)
def test_each_time_in_the_timetable_is_kept_once_across_a_clock_change(
    started, start, end, expected
):
    pilot = started(start, days=4, schedule={"again_at": "02:30"})
    pilot.run_to(end)
    assert pilot.negotiations() == expected
    assert {entry.status for entry in pilot.store.entries()} == {"converged"}
    assert pilot.homes["a"].memory.committed.negotiation == pilot.store.in_force().negotiation
    assert pilot.service.utility.negotiation.task.warm_start is not None


def test_slots_past_the_markets_day_take_todays_prices_and_are_not_called_late(started, caplog):
    pilot = started()
    assert pilot.wholesale() == hours(14, 9, 23) + hours(14, 0, 8)
    assert pilot.metric("missing_prices") == pilot.metric("plan_lacking_prices") == 0
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_late_prices_are_waited_for(started, caplog):
    pilot = started()
    pilot.run_to("2026-01-14T15:00")
    said = "prices are late: 24 slots have none, the first at 2026-01-15 00:00 CET"
    assert said in pilot.status()
    assert caplog.text.count("prices are late") == 1
    assert pilot.metric("missing_prices") == 24
    pilot.publish_prices(price_text("2026-01-15"))  # today's are gone from the file
    pilot.run_to("2026-01-14T23:00")
    assert pilot.negotiations() == [("14 09:00", 24), ("14 15:05", 33)]
    assert pilot.wholesale() == hours(14, 15, 23) + hours(15, 0, 23)


def test_partial_prices_are_filled_in_and_replaced_when_the_rest_come(started, caplog):
    pilot = started()
    whole = price_text("2026-01-15")
    pilot.publish_prices(whole[: whole.index("15.06") + 1])  # 06:00 would read as 1 EUR/MWh
    pilot.run_to("2026-01-14T17:00")
    assert pilot.negotiations()[1:] == [("14 16:00", 32)]
    assert pilot.wholesale() == hours(14, 16, 23) + hours(15, 0, 5) + hours(14, 6, 23)
    assert "the missing prices of 18 slots are estimated" in caplog.text
    assert "It was made while 18 slots had no published price" in pilot.status()
    pilot.kill()
    pilot.start()
    pilot.run_to("2026-01-14T18:00")
    pilot.publish_prices(whole)
    pilot.run_to("2026-01-15T05:00")
    assert pilot.negotiations()[2:] == [("14 18:01", 30)]
    assert pilot.wholesale() == hours(14, 18, 23) + hours(15, 0, 23)


def test_told_to_shorten_it_never_plans_on_an_estimate(started):
    pilot = started(supply={"if_late": "shorten", "wait_minutes": 0, "poll_minutes": 60})
    pilot.run_to("2026-01-15T01:00")
    assert pilot.negotiations() == [("14 09:00", 15), ("14 14:00", 10)]
    assert "there is no price for the present slot" in pilot.status()
    assert pilot.metric("plan_left_seconds") == 0


def test_it_outlives_a_missing_and_a_broken_file_and_says_so_once(started, caplog):
    pilot = started(days=0)
    assert "no such file" in pilot.status()
    pilot.publish_prices("<html>Back soon")
    pilot.run_to("2026-01-14T10:00")
    assert (pilot.negotiations(), pilot.metric("price_failures_total")) == ([], 13)
    pilot.publish_prices(price_text("2026-01-14"))
    pilot.run_to("2026-01-14T11:00")
    assert pilot.negotiations() == [("14 10:05", 24)]
    assert sum(record.message.startswith("prices:") for record in caplog.records) == 3


def test_a_restart_keeps_the_plan_and_makes_up_once_for_what_it_missed(started):
    pilot = started(days=4, keep_negotiations=3)
    pilot.kill()
    pilot.start()
    pilot.run_to("2026-01-14T13:00")
    assert pilot.negotiations() == [("14 09:00", 24)]
    assert "converged" in pilot.status()
    assert pilot.metric("converged") == 1
    pilot.kill()
    pilot.run_to("2026-01-15T07:00")
    pilot.start()
    pilot.run_to("2026-01-16T06:10")
    assert [slots for _, slots in pilot.negotiations()] == [24, 34, 24]


def test_a_commitment_that_a_crash_cut_off_is_delivered_after_the_restart(started):
    pilot = started(days=2)
    network, first = pilot.network, pilot.service.last
    network.run(until=lambda: pilot.service.last is not first)
    network.disconnect(pilot.homes["a"])
    pilot.kill()
    pilot.start()
    pilot.run_to("2026-01-14T15:00")
    assert "Not acknowledged: a." in pilot.status()
    assert pilot.homes["a"].memory.committed.negotiation == first.id
    network.connect(pilot.homes["a"])
    pilot.run_to("2026-01-14T16:00")
    assert pilot.homes["a"].memory.committed.negotiation == pilot.service.last.id != first.id
    assert (len(pilot.negotiations()), pilot.store.in_force().pending) == (2, {})


def test_a_clock_that_is_set_back_does_not_leave_it_waiting_for_the_future(started):
    pilot = started(supply={"price_file": None, "synthetic_prices": True})
    pilot.began -= timedelta(days=30)
    pilot.run_to("2025-12-15T10:00")
    assert pilot.negotiations() == [("14 09:00", 24), ("15 09:05", 24)]


def test_a_home_that_joins_gets_a_plan_but_one_that_flaps_causes_no_more(started):
    pilot = started()
    pilot.join("c")
    pilot.run_to("2026-01-14T10:00")
    for hour in (11, 12, 13):
        pilot.network.disconnect(pilot.homes["c"])
        pilot.run_to(f"2026-01-14T{hour}:00")
        pilot.network.connect(pilot.homes["c"])
    assert pilot.negotiations() == [("14 09:00", 24), ("14 09:30", 24)]
    assert pilot.service.last.homes == 3


def test_it_waits_for_a_quorum_and_tries_again_after_failing(started):
    pilot = started(homes="")
    assert "no home is online" in pilot.status()
    pilot.join("a")
    pilot.homes["a"].receive = lambda packet, now: []
    pilot.run_to("2026-01-14T09:30")
    assert "nothing was committed" in pilot.status()
    del pilot.homes["a"].receive
    pilot.run_to("2026-01-14T11:00")
    assert pilot.negotiations() == [("14 09:05", 24), ("14 09:35", 24)]
    assert pilot.metric("plan_left_seconds") == 22 * 3600 - 60


def test_the_enrolment_is_read_again_and_a_broken_one_changes_nothing(started, tmp_path, caplog):
    site = tmp_path / "site"
    provision(site, Request(homes=["a", "x", "y"]))
    pilot = started(bundle="site/nodes/utility", broker=None)
    assert "under 50% of the 3 homes are online" in pilot.status()
    (site / "nodes/utility/enrolment.toml").write_text("version = 1\n[connection_")
    pilot.run_to("2026-01-14T10:00")
    assert caplog.text.count("the enrolment stays as it was") == 1
    provision(site, Request(homes=["b"], revoke=["y"]))  # b has been online all along
    pilot.run_to("2026-01-14T11:00")
    assert "Homes online: 2 of 3: a, b.\nOffline: x." in pilot.status()
    assert (pilot.negotiations(), pilot.service.last.homes) == ([("14 10:05", 24)], 2)


def test_readings_are_compared_with_the_plan_of_those_who_sent_them(started, caplog):
    pilot = started(supply={"import_limit_kw": 4.5})
    pilot.kill()
    pilot.start()
    pilot.run_to("2026-01-14T11:00")
    home, start = pilot.homes["a"], berlin("2026-01-14T09:00")
    ids = {"negotiation": home.memory.committed.negotiation, "round": home.memory.committed.round}
    reading = Reading(**ids, start=start, slot_minutes=60, load_kw=[0.5, 5])
    pilot.network.publish(home.send("reading", reading))
    pilot.run_to("2026-01-14T12:10")
    assert "2 slot(s) of the last 24 hours: 5.5 kWh against 2.0 planned, 225% off" in pilot.status()
    assert (pilot.metric("metered_kw"), pilot.metric("metered_overload_kw")) == (5, 0.5)
    assert (
        "5.00 kW against a plan of 1.00 kW (+4.00) from 1 home(s), 0.50 kW outside" in caplog.text
    )


def test_the_event_holds_the_committed_prices_and_a_failure_to_write_it_is_survived(started):
    pilot = started(days=2, openadr={"file": "out/event.json", "program_id": "elm"})
    path, committed = pilot.folder / "out" / "event.json", pilot.homes["a"].memory.committed
    assert json.loads(path.read_text())["programID"] == "elm"
    prices = read_prices(path, ReadOptions()).per_kwh(committed.horizon.start, 60, 24)
    assert prices == pytest.approx(committed.price_per_kwh)
    path.unlink()
    path.parent.rmdir()
    path.parent.touch()
    pilot.run_to("2026-01-14T14:00")
    assert pilot.metric("event_failures_total") == 1
    assert pilot.homes["a"].memory.committed.horizon.slots == 34


def test_a_pause_slows_the_rounds_and_changes_nothing_else(started):
    quick = started().store.in_force()
    rounds = {"pause_s": 60 / SPEED, "round_timeout_s": 1}
    pilot = started(rounds=rounds, state_dir="other")
    pilot.run_to("2026-01-14T11:00")
    slow = pilot.store.in_force()
    assert [each.objective for each in slow.history] == [each.objective for each in quick.history]
    assert [SPEED * each.seconds for each in slow.history] == pytest.approx(
        [60] * len(slow.history)
    )
    assert pilot.service.utility.traffic.repeated == 0
