"""A home carries out its plan, and mends it. Every figure is read off the made-up house."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from protocol.node import Packet
from tests.support.bench_home import BATTERY, CAR, WASHER, Dial, local
from tests.support.house import Inverter, Plug

MINUTE = timedelta(minutes=1)
FIVE_MINUTES_KWH = 4 * 5 / 60


def near(text):
    return pytest.approx(local(text), abs=2 * MINUTE)


def test_the_car_and_the_washer_run_in_the_cheapest_hours(bench_for):
    car, washer = Plug("car", 4), Plug("washer", 2)
    bench = bench_for(CAR + WASHER, car, washer).boot()
    bench.negotiate()
    bench.until("2026-01-15 08:00")
    assert car.runs() == [(near("2026-01-15 00:45"), near("2026-01-15 03:15"))]
    assert washer.runs() == [(near("2026-01-15 01:30"), near("2026-01-15 02:40"))]
    assert car.got_kwh == pytest.approx(10, abs=0.1)
    assert len(bench.commands) == 4
    assert not any(packet.retain for _, packet in bench.house.heard)


@pytest.mark.parametrize("min_minutes", [0, 5, 90])
def test_a_relay_is_planned_on_or_off_and_starts_three_times_at_most(bench_for, min_minutes):
    car = Plug("car", 4)
    times = f"min_on_minutes = {min_minutes}, min_off_minutes = {min_minutes} }}"
    bench = bench_for(CAR.replace('"car" }', f'"car", {times}'), car).boot()
    planned_kw = bench.negotiate(pull=0.4)["car"]
    assert set(planned_kw.round(6)) == {0, 4}
    for planned_kwh in np.cumsum(planned_kw)[:60] / 4:
        bench.wait(minutes=15)
        assert car.got_kwh == pytest.approx(planned_kwh, abs=1)
    assert 10 - 1e-3 <= car.got_kwh <= 10.1 + 4 * min_minutes / 60
    assert len(car.runs()) <= 3
    spells = [later - sooner for (sooner, _), (later, _) in pairwise(car.switchings)]
    assert min(spells) >= min_minutes * MINUTE


def test_a_charger_gets_whole_amps_and_never_less_than_its_minimum(bench_for):
    point = '{ kind = "set_point", topic = "wall/amps", payload = "{amps}" }\nmin_kw = 1.38'
    wall = Dial("wall/amps", 4, kw_per_unit=0.23)
    bench = bench_for(CAR.replace('{ kind = "tasmota", topic = "car" }', point), dials=[wall])
    bench.boot().negotiate(pull=0.4)
    bench.until("2026-01-15 07:00")
    assert {amps for _, amps in wall.settings} <= {0, *range(6, 18)}
    assert wall.got_kwh == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("start", ["2026-01-14 17:00", "2026-03-27 17:00", "2026-10-23 17:00"])
def test_cut_off_it_follows_its_plan_and_then_the_last_prices(bench_for, start):
    car = Plug("car", 4)
    bench = bench_for(CAR, car, start=start, tick_s=150).boot()
    bench.negotiate()
    bench.network.disconnect(bench.member)
    modes = []
    for night in (1, 2, 3):
        bench.wait(hours=16)
        assert car.got_kwh == pytest.approx(10 * night, abs=FIVE_MINUTES_KWH * night)
        modes.append(bench.shown["mode"])
        bench.wait(hours=8)
    assert modes == ["following", "alone", "alone"]
    assert bench.shown["connected"] == "OFF"
    assert all(at.hour in (22, 23, 0, 1, 2) for at, _ in car.switchings)  # in UTC


def test_a_home_that_never_met_the_utility_charges_as_its_window_opens(bench_for):
    car = Plug("car", 4)
    bench_for(CAR, car).boot().until("2026-01-14 22:00")
    assert car.runs() == [(near("2026-01-14 18:00"), near("2026-01-14 20:30"))]


@pytest.mark.parametrize(
    ("start", "hours", "car_kwh", "washer_runs"),
    [
        ("2026-01-14 14:00", 34, 10, 1),  # the second night can wait for the next plan
        ("2026-01-14 14:00", 48, 20, 2),
        ("2026-01-14 14:00", 15, 10, 1),  # 05:00 to 07:00 is too little to count on
        ("2026-01-14 14:00", 10, 0, 0),  # midnight to the morning is enough
        ("2026-01-14 08:00", 8, 0, 0),
    ],
)
def test_each_window_in_a_horizon_gets_its_job(bench_for, start, hours, car_kwh, washer_runs):
    bench = bench_for(CAR + WASHER, Plug("car", 4), Plug("washer", 2), start=start).boot()
    plans = bench.negotiate(hours)
    assert plans["car"].sum() / 4 == pytest.approx(car_kwh, abs=1e-4)
    assert plans["washer"].sum() / 4 == pytest.approx(washer_runs * 2 * 70 / 60, abs=1e-4)


def test_a_window_in_progress_is_negotiated_less_what_was_delivered(bench_for):
    car, washer = Plug("car", 4), Plug("washer", 2)
    bench = bench_for(CAR + WASHER, car, washer).boot()
    bench.negotiate()
    bench.until("2026-01-15 02:00")
    plans = bench.negotiate(12, lambda hour: 1 - hour / 24)
    assert plans["car"].sum() / 4 == pytest.approx(5, abs=0.1)
    assert plans["washer"][:4] == pytest.approx([2, 2, 2 * 10 / 15, 0], abs=0.2)
    bench.until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(10, abs=0.1)
    assert washer.runs() == [(near("2026-01-15 01:30"), near("2026-01-15 02:40"))]


def test_a_plan_for_tomorrow_leaves_tonight_to_the_plan_in_force(bench_for):
    car = Plug("car", 4)
    bench = bench_for(CAR, car).boot()
    bench.negotiate()
    plans = bench.negotiate(12, start=local("2026-01-15 02:00"))
    assert plans["car"].sum() / 4 == pytest.approx(5, abs=0.01)
    bench.until("2026-01-15 07:00")
    assert car.runs() == [(near("2026-01-15 00:45"), near("2026-01-15 03:15"))]


@pytest.mark.parametrize(("arrives", "got_kwh"), [("03:30", 10), ("06:00", 8)])
def test_a_car_that_comes_late_charges_on_past_its_deadline(bench_for, arrives, got_kwh):
    car = Plug("car", 4)
    bench = bench_for(CAR + 'plugged_in = { topic = "car/cable", yes = ["B", "C"] }', car)
    bench.say("car/cable", "A", retain=True)
    bench.boot().negotiate()
    bench.until(f"2026-01-15 {arrives}")
    assert not car.switchings
    bench.say("car/cable", "B")
    bench.until("2026-01-15 08:00")
    assert car.got_kwh == pytest.approx(got_kwh, abs=FIVE_MINUTES_KWH)


@pytest.mark.parametrize(("percent", "got_kwh"), [(35, 20), (71, 4), (90, 0)])
def test_a_car_that_tells_its_level_is_charged_to_its_target(bench_for, percent, got_kwh):
    car = Plug("car", 4)
    bench = bench_for(CAR + 'level = { topic = "car/soc", unit = "%" }\ncapacity_kwh = 40', car)
    bench.boot().negotiate()
    bench.until("2026-01-14 19:00")
    bench.say("car/soc", percent)
    bench.until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(got_kwh, abs=FIVE_MINUTES_KWH)
    assert all(at > local("2026-01-14 22:30") for at, _ in car.switchings)


def test_a_car_that_draws_less_than_its_label_gets_more_time(bench_for):
    car = Plug("car", 2.5)
    bench = bench_for(CAR + 'power = { topic = "car/watts", unit = "W" }', car).boot()
    bench.each_beat = lambda: bench.network.publish(
        Packet("car/watts", b"%d" % (1e3 * car.drawn_kw))
    )
    bench.negotiate()
    bench.until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(10, abs=FIVE_MINUTES_KWH)


def test_relays_take_turns_under_the_import_limit(bench_for):
    car, van = Plug("car", 4), Plug("van", 4)
    bench = bench_for(CAR + CAR.replace("car", "van"), car, van, home={"import_limit_kw": 6})
    bench.boot().negotiate(pull=0.4)
    bench.until("2026-01-15 07:00")
    assert bench.house.peak_kw <= 6
    assert min(car.got_kwh, van.got_kwh) >= 10 - 1e-3


def test_a_battery_follows_its_plan_and_is_replanned_when_its_level_departs(bench_for):
    battery = Inverter(10, 5)
    bench = bench_for(BATTERY, battery=battery).boot()
    bench.negotiate()
    for level_kwh in bench.store.committed.plan.devices[0].states["level_kwh"][:44]:
        bench.wait(minutes=15)
        assert battery.level_kwh == pytest.approx(level_kwh, abs=0.25)
    replans = bench.household.replanner.replans
    battery.level_kwh = 2
    bench.until("2026-01-15 16:59")
    assert bench.household.replanner.replans == replans + 1
    assert battery.level_kwh == pytest.approx(5, abs=0.25)


TANK = """
[[device]]
id = "tank"
kind = "water_heater"
max_kw = 2
demand_kw = 0.25
loss_kw_per_c = 0
switch = { kind = "tasmota", topic = "tank" }
temperature = { topic = "tank/c" }
"""


def test_a_tank_stays_in_its_band_and_recovers_from_a_bath(bench_for):
    tank, taken_kwh, seen_c = Plug("tank", 2), [0.0], []
    bench = bench_for(TANK, tank)

    def measure():
        taken_kwh[0] += 0.25 / 60
        seen_c.append(55 + (tank.got_kwh - taken_kwh[0]) / (200 * 4.186 / 3600))
        bench.network.publish(Packet("tank/c", b"%.1f" % seen_c[-1]))

    bench.each_beat = measure
    bench.boot().wait(seconds=1)
    bench.negotiate()
    bench.until("2026-01-15 09:00")
    assert 44 < min(seen_c) < max(seen_c) < 71
    assert sum(at > local("2026-01-14 23:00") for at, _ in tank.switchings) >= 2
    taken_kwh[0] += 7
    bench.wait(minutes=2)
    assert seen_c[-1] < 40
    assert tank.is_on
    bench.wait(hours=2)
    assert seen_c[-1] > 44


def test_a_heater_with_no_temperature_is_left_to_its_own_thermostat(bench_for):
    tank = Plug("tank", 2)
    bench = bench_for(TANK, tank).boot()
    bench.say("tank/c", -127)
    bench.wait(hours=1)
    assert tank.runs() == [(near("2026-01-14 17:11"), None)]


def test_the_forecast_learns_the_base_load_without_the_devices(bench_for):
    bench = bench_for(CAR + BATTERY, Plug("car", 4), battery=Inverter(10, 5)).boot()
    bench.house.base_kw = lambda at: 1.5 if at.hour == 19 else 0.3
    bench.negotiate()
    bench.until("2026-01-15 17:05")
    bench.stop()
    plans = bench.boot().negotiate()
    base_kw = bench.store.committed.plan.load_kw - plans["car"] - plans["battery"]
    assert base_kw == pytest.approx([0.3] * 12 + [1.5] * 4 + [0.3] * 80, abs=0.12)


def test_a_relay_that_feeds_a_full_car_teaches_no_negative_load(bench_for):
    bench = bench_for(CAR, Plug("car", 4, wants_kwh=0)).boot()
    bench.until("2026-01-14 22:00")
    loads_kw = [quarter.load_kw for quarter in bench.household.metering.history]
    assert len(loads_kw) >= 8
    assert min(loads_kw) >= 0


def test_readings_reach_the_utility_once_each_even_after_an_outage(bench_for):
    bench = bench_for(CAR, Plug("car", 4)).boot()
    planned_kw = bench.negotiate()["car"]
    bench.until("2026-01-14 23:00")
    bench.utility_is(online=False)
    bench.until("2026-01-15 04:00")
    bench.utility_is(online=True)
    bench.until("2026-01-15 05:05")
    readings = bench.onlooker.readings
    assert {(each.negotiation, each.slot_minutes) for each in readings} == {("n1", 15)}
    assert readings[0].start == local("2026-01-14 17:00")
    metered_kw = [load_kw for each in readings for load_kw in each.load_kw]
    assert len(metered_kw) == 48
    two_ticks_kw = 4 * 2 / 15
    assert metered_kw == pytest.approx(list(0.4 + planned_kw[:48]), abs=two_ticks_kw)


def test_an_owner_may_keep_the_readings_at_home(bench_for):
    bench = bench_for(CAR, Plug("car", 4), home={"share_readings": False}).boot()
    bench.negotiate()
    bench.wait(hours=1)
    assert bench.household.metering.history
    assert not bench.onlooker.readings
