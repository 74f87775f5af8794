"""What a home must never do to its devices, and what it must not forget."""

import random
import sqlite3
from contextlib import closing
from datetime import timedelta
from itertools import pairwise

import pytest

from home_node.ems.metrics import household_problems
from protocol.node import Packet
from tests.support.bench_home import BATTERY, CAR, WASHER, local
from tests.support.house import Inverter, Plug

OPT_OUT = "gridparley/home/h/opt_out/set"
CHARGE_NOW = "gridparley/home/h/car/charge_now/set"


def near(text):
    return pytest.approx(local(text), abs=timedelta(minutes=2))


@pytest.fixture
def car():
    return Plug("car", 4)


@pytest.fixture
def washer():
    return Plug("washer", 2)


def violations(bench):
    return " ".join(household_problems(bench.household, None, bench.network.now))


def test_a_dry_run_sends_nothing_and_its_energy_is_not_counted_later(
    bench_for, car, washer, caplog
):
    caplog.set_level("INFO")
    bench = bench_for(
        CAR + WASHER + BATTERY, car, washer, battery=Inverter(10, 5), control={"enabled": False}
    )
    bench.boot().negotiate()
    bench.until("2026-01-15 03:30")
    bench.say(CHARGE_NOW, "ON")
    bench.stop()
    assert bench.house.heard == []
    assert "washer: dry run: would switch on" in caplog.text
    bench.tables["control"]["enabled"] = True
    bench.boot().until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(10, abs=0.34)
    assert len(washer.runs()) == 1


def test_the_owner_switches_off_and_is_obeyed_even_across_a_reboot(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.negotiate()
    bench.until("2026-01-15 01:00")
    bench.press(car, False)
    bench.wait(minutes=1)
    assert bench.shown["devices"]["car"]["by_hand"] == "ON"
    bench.until("2026-01-15 02:00")
    bench.kill()
    bench.until("2026-01-15 02:30")
    bench.boot().until("2026-01-15 07:00")
    assert car.runs()[1][0] == near("2026-01-15 04:00")
    assert car.got_kwh == pytest.approx(10, abs=0.34)


@pytest.mark.parametrize("while_down", [False, True])
def test_the_owner_switches_on_and_is_obeyed(bench_for, car, while_down):
    bench = bench_for(CAR, car, start="2026-01-14 10:00").boot()
    bench.until("2026-01-14 11:00")
    if while_down:
        bench.kill()
    bench.press(car, True)
    if while_down:
        bench.boot()
    bench.until("2026-01-14 17:00")
    assert car.runs() == [(near("2026-01-14 11:00"), near("2026-01-14 14:00"))]


def test_another_sender_of_a_set_point_is_the_owner(bench_for):
    battery = Inverter(10, 5)
    bench = bench_for(BATTERY, battery=battery).boot()
    bench.negotiate()
    bench.wait(minutes=30)
    bench.say("battery/set", 777)
    bench.wait(minutes=175)
    assert battery.power_kw == 0.777
    bench.wait(minutes=10)
    assert battery.power_kw != 0.777


def test_setting_a_programme_by_hand_leaves_the_run_to_come(bench_for, washer):
    bench = bench_for(WASHER, washer).boot()
    bench.negotiate()
    bench.until("2026-01-14 21:00")
    bench.press(washer, True)
    bench.wait(minutes=2)
    bench.press(washer, False)
    bench.until("2026-01-15 07:00")
    assert washer.runs()[1:] == [(near("2026-01-15 01:30"), near("2026-01-15 02:40"))]


def test_a_run_that_the_owner_stops_stays_stopped(bench_for, washer):
    bench = bench_for(WASHER.replace(" }", ", override_minutes = 10 }"), washer).boot()
    bench.negotiate()
    bench.until("2026-01-15 01:45")
    bench.press(washer, False)
    bench.until("2026-01-15 07:00")
    assert len(washer.runs()) == 1


def restart(bench):
    bench.stop()
    bench.boot()


def crash(bench):
    bench.kill()
    bench.boot()


def lose_the_broker(bench):
    bench.network.disconnect(bench.node)
    bench.wait(minutes=5)
    bench.network.connect(bench.node)


def set_the_clock_ahead(bench):
    bench.clock.wrong_by = timedelta(hours=6)


@pytest.mark.parametrize(
    "upset",
    [
        restart,
        crash,
        lose_the_broker,
        set_the_clock_ahead,
        lambda bench: bench.say(OPT_OUT, "ON"),
        lambda bench: bench.negotiate(12, lambda hour: 1 - hour / 24),
    ],
)
def test_a_running_appliance_is_not_cut(bench_for, washer, upset):
    bench = bench_for(WASHER.replace(" }", ', safe_state = "off" }'), washer).boot()
    bench.negotiate()
    bench.until("2026-01-15 02:00")
    upset(bench)
    bench.until("2026-01-15 06:00")
    ((start, end),) = washer.runs()
    assert (end or bench.now()) - start >= timedelta(minutes=70)


def test_a_programme_that_runs_long_keeps_its_power_while_it_draws(bench_for):
    washer = Plug("washer", 2, wants_kwh=4)
    bench = bench_for(WASHER + 'power = { topic = "washer/kw", unit = "kW" }', washer).boot()
    bench.each_beat = lambda: bench.network.publish(Packet("washer/kw", b"%g" % washer.drawn_kw))
    bench.until("2026-01-14 23:00")
    assert washer.runs() == [(near("2026-01-14 19:00"), near("2026-01-14 21:10"))]


def test_an_appliance_found_running_at_the_first_start_finishes(bench_for):
    washer = Plug("washer", 2, is_on=True)
    bench_for(WASHER, washer, start="2026-01-14 12:00").boot().until("2026-01-14 15:00")
    assert washer.switchings == [(near("2026-01-14 13:10"), False)]


def test_after_a_power_cut_each_device_gets_the_rest_and_no_more(bench_for, car, washer):
    bench = bench_for(CAR + WASHER, car, washer).boot()
    bench.negotiate()
    bench.until("2026-01-15 02:00")
    bench.kill()
    for plug in (car, washer):
        bench.press(plug, False)
    bench.until("2026-01-15 03:30")
    bench.boot().until("2026-01-15 07:00")
    # Up to five minutes were not yet written, and are given again.
    assert 10 <= car.got_kwh <= 10 + 4 * 7 / 60
    assert 2 * 70 / 60 <= washer.got_kwh <= 2 * 77 / 60


def test_a_relay_that_reboots_is_not_taken_for_its_owner(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.until("2026-01-14 19:00")
    car.set(False, bench.house.advance())
    bench.say("tele/car/LWT", "Online")
    bench.wait(minutes=7)
    assert car.is_on


def test_a_relay_that_does_not_answer_is_reported_and_asked_again(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.until("2026-01-14 17:50")
    car.is_reachable = False
    bench.until("2026-01-14 19:00")
    assert "the switch of car does not answer" in violations(bench)
    car.is_reachable = True
    bench.until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(10, abs=0.34)
    assert (violations(bench), bench.household.controllers[0].actuator.overrides) == ("", 0)


@pytest.mark.parametrize(
    ("devices", "car_is_on", "last_set_point"),
    [
        (CAR + BATTERY, True, b"0"),
        (CAR.replace(" }", ', safe_state = "keep" }') + BATTERY, False, b"0"),
        (CAR + BATTERY.replace('"{watts}"', '"{watts}", safe_payload = "1"'), True, b"1"),
    ],
)
def test_a_stop_leaves_the_safe_state(bench_for, car, devices, car_is_on, last_set_point):
    bench = bench_for(devices, car, battery=Inverter(10, 5)).boot()
    bench.negotiate()
    bench.wait(minutes=10)
    assert bench.house.battery.power_kw < 0
    bench.stop()
    set_points = [packet.payload for _, packet in bench.commands if packet.topic == "battery/set"]
    assert (car.is_on, set_points[-1]) == (car_is_on, last_set_point)
    bench.boot().wait(minutes=10)
    assert not car.is_on


@pytest.mark.parametrize("hours", [-3, 3])
def test_nothing_is_switched_until_a_wrong_clock_has_been_set(bench_for, car, hours):
    bench = bench_for(CAR.replace(" }", ", lease_minutes = 0 }"), car).boot()
    bench.negotiate()
    bench.until("2026-01-14 22:00")
    bench.kill()
    bench.clock.wrong_by, bench.clock.is_synchronised = timedelta(hours=hours), False
    bench.meter_has_clock = True
    bench.boot().until("2026-01-15 04:00")
    assert (bench.commands, bench.shown["mode"]) == ([], "clock_untrusted")
    assert "clock" in violations(bench)
    bench.clock.wrong_by = timedelta()
    bench.until("2026-01-15 07:00")
    assert car.switchings[0][0] >= local("2026-01-15 04:01")
    assert car.got_kwh == pytest.approx(10, abs=0.34)


@pytest.mark.parametrize(
    ("hours", "meter_has_clock", "trust_clock", "is_trusted"),
    [
        (0, False, False, False),
        (0, True, False, True),
        (-3, True, False, False),
        (0, False, True, True),
        (-3, False, True, False),
    ],
)
def test_what_vouches_for_a_clock(bench_for, hours, meter_has_clock, trust_clock, is_trusted):
    bench = bench_for("", control={"trust_clock": trust_clock}).boot()
    bench.wait(minutes=10)
    bench.stop()
    bench.clock.wrong_by, bench.clock.is_synchronised = timedelta(hours=hours), False
    bench.meter_has_clock = meter_has_clock
    bench.boot().wait(minutes=3)
    assert bench.household.moment.is_trusted == is_trusted


def test_losing_the_time_server_does_not_stop_the_home(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.wait(minutes=1)
    bench.clock.is_synchronised = False
    bench.until("2026-01-14 21:00")
    assert car.got_kwh == pytest.approx(10, abs=0.1)


def test_an_owner_may_ask_for_the_safe_state_while_the_clock_is_in_doubt(bench_for, car):
    bench = bench_for(CAR, car, control={"safe_after_minutes": 60})
    bench.clock.is_synchronised = False
    bench.boot().wait(hours=2)
    assert car.runs() == [(near("2026-01-14 18:00"), None)]


def test_a_jump_of_the_clock_does_not_shorten_an_override(bench_for, car):
    bench = bench_for(CAR, car, start="2026-01-14 08:00").boot()
    bench.wait(minutes=1)
    bench.press(car, True)
    bench.clock.wrong_by = timedelta(hours=4)
    bench.until("2026-01-14 12:00")
    assert car.runs() == [(near("2026-01-14 08:01"), near("2026-01-14 11:01"))]


def test_an_opt_out_lasts_a_day_across_a_reboot_and_offers_no_devices(bench_for, car, washer):
    bench = bench_for(CAR + WASHER, car, washer, start="2026-01-14 12:00", tick_s=120).boot()
    bench.say(OPT_OUT, "ON")
    assert bench.negotiate() == {}
    bench.wait(hours=1)
    bench.kill()
    bench.wait(hours=2)
    bench.boot().until("2026-01-15 11:55")
    assert [packet.payload for _, packet in bench.commands] == [b"ON"]
    assert bench.shown["opt_out"] == "ON"
    bench.until("2026-01-15 12:05")
    assert (bench.shown["opt_out"], car.is_on) == ("OFF", False)


def test_charge_now_by_day_takes_nothing_from_the_night(bench_for, car):
    bench = bench_for(CAR, car, start="2026-01-14 12:00").boot()
    bench.negotiate()
    bench.say(CHARGE_NOW, "ON")
    assert (car.is_on, bench.shown["devices"]["car"]["charge_now"]) == (True, "ON")
    bench.until("2026-01-15 07:00")
    assert car.runs()[0] == (near("2026-01-14 12:00"), near("2026-01-14 14:30"))
    assert car.got_kwh == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize("topic", [OPT_OUT, CHARGE_NOW])
def test_a_retained_wish_is_not_obeyed(bench_for, car, topic):
    bench = bench_for(CAR, car)
    bench.say(topic, "ON", retain=True)
    bench.boot().wait(minutes=10)
    assert not bench.commands


def test_a_stored_plan_over_the_autumn_change_is_followed_whole(bench_for, car):
    bench = bench_for(CAR, car, start="2026-10-25 00:00")
    bench.boot().negotiate(25, lambda hour: 0.1 if 2 <= hour < 3 else 0.3 + hour / 100)
    bench.kill()
    bench.boot().until("2026-10-25 08:00")
    assert bench.store.committed.horizon.slots == 100
    start, end = car.runs()[-1]
    assert (
        start <= local("2026-10-25 02:02") < local("2026-10-25 02:58") + timedelta(hours=1) <= end
    )


def test_writes_are_batched(bench_for, car):
    bench = bench_for(CAR, car, tick_s=1).boot()
    commits = []
    bench.store.database._sql.set_trace_callback(lambda sql: sql == "COMMIT" and commits.append(1))
    bench.wait(minutes=50)
    assert bench.household.metering.readings >= 2999
    assert 9 <= len(commits) <= 12


def test_a_disk_that_fails_is_reported_and_the_car_still_charges(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.store.database._sql.execute("PRAGMA query_only = ON")
    bench.until("2026-01-14 21:00")
    assert "cannot be written" in violations(bench)
    assert car.got_kwh == pytest.approx(10, abs=0.1)
    bench.store.database._sql.execute("PRAGMA query_only = OFF")
    bench.wait(minutes=6)
    with closing(sqlite3.connect(bench.path)) as sql:
        assert sql.execute("SELECT count(*) FROM base_load").fetchone() == (16,)
    assert violations(bench) == ""


def test_a_crash_between_a_command_and_its_answer_is_not_taken_for_the_owner(bench_for, car):
    bench = bench_for(CAR, car).boot()
    bench.network.run(until=lambda: car.is_on)
    crash(bench)
    bench.until("2026-01-14 22:00")
    assert car.runs() == [(near("2026-01-14 18:00"), near("2026-01-14 20:30"))]


def test_charge_now_ends_for_a_car_that_takes_nothing(bench_for, car):
    bench = bench_for(
        CAR + 'power = { topic = "car/kw", unit = "kW" }', car, start="2026-01-14 08:00"
    )
    bench.each_beat = lambda: bench.network.publish(Packet("car/kw", b"0"))
    bench.boot().wait(seconds=1)
    bench.say(CHARGE_NOW, "ON")
    bench.until("2026-01-14 17:00")
    assert car.runs() == [(near("2026-01-14 08:00"), near("2026-01-14 13:00"))]


@pytest.mark.parametrize("seed", range(12))
def test_deadlines_and_minimum_times_hold_through_any_run_of_mishaps(bench_for, car, washer, seed):
    rng = random.Random(seed)
    outlasts_outages = CAR.replace(" }", ", lease_minutes = 90 }")
    bench = bench_for(outlasts_outages + WASHER, car, washer, tick_s=120).boot()

    def outage(begin, end):
        begin()
        bench.wait(minutes=rng.uniform(0, 40))
        end()

    def renegotiate():
        prices = [rng.uniform(-0.1, 0.4) for _ in range(24)]
        bench.negotiate(rng.randint(1, 30), lambda hour: prices[int(hour)], pull=rng.choice([0, 1]))

    network = bench.network
    mishaps = [
        renegotiate,
        renegotiate,
        lambda: outage(bench.kill, bench.boot),
        lambda: outage(lambda: network.disconnect(bench.node), lambda: network.connect(bench.node)),
        lambda: outage(
            lambda: network.disconnect(bench.house), lambda: network.connect(bench.house)
        ),
    ]
    while bench.now() < local("2026-01-15 02:00"):
        rng.choice(mishaps)()
        bench.wait(minutes=rng.uniform(1, 60))
    bench.until("2026-01-15 07:00")
    assert car.got_kwh >= 10 - 1e-3
    ((start, end),) = washer.runs()
    assert local("2026-01-14 19:00") <= start <= end - timedelta(minutes=70)
    assert end <= local("2026-01-15 06:00")
    assert car.switchings[0][0] >= local("2026-01-14 18:00")
    spells = [later - sooner for (sooner, _), (later, _) in pairwise(car.switchings)]
    assert min(spells, default=timedelta.max) >= timedelta(minutes=5)
