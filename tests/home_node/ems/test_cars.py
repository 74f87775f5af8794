"""A car gets what it needs, whatever its sensors say and whenever it comes."""

import json
import random
from datetime import timedelta

import pytest

from home_node.ems.householder import Householder
from protocol.common.errors import InputError
from protocol.uplink import FEATURES
from tests.support.bench_home import Dial, car, dial, local
from tests.support.house import Plug

DASHBOARD = False


def near(text):
    return pytest.approx(local(text), abs=timedelta(minutes=3))


def test_a_car_that_takes_one_phase_is_full_each_night(bench_for):
    plug = Plug("car", 3.68)
    bench = bench_for([car(energy_kwh=25, max_kw=11, sensors="power")], plug, tick_s=120).boot()
    bench.sensors["car/kw"] = lambda: plug.drawn_kw
    for night in (1, 2):
        planned_kw = bench.negotiate()["car"]
        bench.wait(hours=15 if night == 1 else 14)
        assert plug.got_kwh == pytest.approx(25 * night, abs=0.5)
        bench.wait(hours=9)
        bench.stop()
        bench.boot()
    assert planned_kw.max() == pytest.approx(3.68)


def test_a_one_phase_car_on_a_set_point_gets_the_power_that_was_planned(bench_for):
    wall = Dial("wall", 11 / 3, kw_per_unit=1 / 3)
    settings = car(energy_kwh=20, max_kw=11, sensors="power", switch=dial("wall"))
    bench = bench_for([settings], dials=[wall]).boot()
    bench.sensors["car/kw"] = lambda: wall.drawn_kw
    bench.negotiate(pull=1.0)
    bench.until("2026-01-15 07:00")
    assert wall.got_kwh == pytest.approx(20, abs=0.3)


def car_with_level(bench_for, **options):
    plug = Plug("car", 7)
    settings = car(energy_kwh=10, max_kw=7, sensors="power cable level")
    bench = bench_for([settings], plug, **options).boot()
    bench.sensors["car/kw"] = lambda: plug.drawn_kw
    return bench, plug, lambda start: start + 100 * 0.9 * plug.got_kwh / 60


@pytest.mark.parametrize("service", ["repeats", "is_live", "is_retained"])
def test_an_old_level_is_not_taken_as_news(bench_for, service):
    bench, _, percent = car_with_level(bench_for)
    bench.say("car/soc", 40, retain=True)
    if service != "is_retained":
        bench.sensors["car/soc"] = lambda: 40 if service == "repeats" else int(percent(40))
    bench.negotiate()
    bench.until("2026-01-15 02:00")
    bench.stop()
    bench.boot().until("2026-01-15 12:00")
    assert percent(40) == pytest.approx(80, abs=1.5)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_level_reported_once_just_before_the_deadline_still_counts(bench_for, restarts):
    bench, _, percent = car_with_level(bench_for, start="2026-01-14 05:00", tick_s=120)
    bench.say("car/cable", "off")
    bench.until("2026-01-14 06:50")
    bench.say("car/cable", "on")
    bench.say("car/soc", 20)
    if restarts:
        bench.kill()
        bench.wait(minutes=1)
        bench.boot()
    bench.until("2026-01-15 07:00")
    assert percent(20) == pytest.approx(80, abs=1.5)


@pytest.mark.parametrize("sensors", ["", "power", "cable"])
@pytest.mark.parametrize("arrives", ["03:30", "05:30"])
def test_a_late_car_charges_on_past_its_deadline_with_an_early_warning(bench_for, sensors, arrives):
    plug = Plug("car", 3.7, wants_kwh=0)
    bench = bench_for([car(sensors=sensors)], plug)
    bench.sensors["car/kw"] = lambda: plug.drawn_kw
    bench.say("car/cable", "off", retain=True)
    bench.boot().negotiate()
    bench.until(f"2026-01-15 {arrives}")
    if arrives == "05:30" or sensors != "cable":
        assert "car: It" in bench.household.warnings[0]
    plug.wants_kwh = 50
    bench.say("car/cable", "on")
    bench.wait(minutes=6)
    is_short = any("kWh short by 07:00 today" in each for each in bench.household.warnings)
    assert is_short == (arrives == "05:30")
    bench.until("2026-01-15 12:00")
    assert plug.got_kwh == pytest.approx(12, abs=0.3)
    assert not plug.is_on
    assert bench.household.warnings == []


@pytest.mark.parametrize(("comes", "second_night_kwh"), [(True, 12 + 12 - 3.7), (False, 12)])
def test_what_a_car_leaves_without_is_owed_the_next_night(bench_for, comes, second_night_kwh):
    plug = Plug("car", 3.7)
    bench = bench_for([car(sensors="cable")], plug, tick_s=120)
    bench.say("car/cable", "off", retain=True)
    bench.boot().until("2026-01-15 06:00")
    bench.say("car/cable", "on" if comes else "off")
    bench.until("2026-01-15 07:00")
    bench.say("car/cable", "off")
    bench.until("2026-01-15 18:00")
    plug.got_kwh = 0
    bench.say("car/cable", "on")
    bench.until("2026-01-16 07:00")
    assert plug.got_kwh == pytest.approx(second_night_kwh, abs=0.3)


@pytest.mark.parametrize("sensors", ["", "power"])
def test_a_car_that_is_full_early_is_no_shortfall_and_is_owed_nothing(bench_for, sensors):
    plug = Plug("car", 3.7, wants_kwh=5)
    bench = bench_for([car(sensors=sensors)], plug, tick_s=120).boot()
    bench.sensors["car/kw"] = lambda: plug.drawn_kw
    bench.until("2026-01-15 06:50")
    assert bench.household.warnings == []
    bench.until("2026-01-15 12:00")
    assert not plug.is_on
    assert bench.negotiate()["car"].sum() / 4 == pytest.approx(12)


@pytest.mark.parametrize("energy_kwh", [20, 8])
def test_a_changed_energy_kwh_is_used_the_same_night(bench_for, energy_kwh):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug).boot()
    bench.negotiate()
    bench.until("2026-01-15 01:00")
    bench.stop()
    bench.tables["device"][0]["energy_kwh"] = energy_kwh
    bench.boot().until("2026-01-15 07:00")
    assert plug.got_kwh == pytest.approx(energy_kwh, abs=0.15)


def test_a_need_replaces_the_nights_job_and_outlasts_a_restart(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug).boot()
    bench.negotiate()
    Householder(bench.household).need("car", 20, local("2026-01-15 04:00"))
    bench.wait(minutes=2)
    (shown,) = Householder(bench.household).overview().devices
    assert sum(run.energy_kwh for run in shown.runs) == pytest.approx(20, abs=0.01)
    assert (shown.due_by_s, shown.has_need) == (local("2026-01-15 04:00").timestamp(), True)
    bench.kill()
    bench.boot().until("2026-01-15 04:00")
    assert plug.got_kwh == pytest.approx(20, abs=0.15)
    bench.until("2026-01-16 07:00")
    assert plug.got_kwh == pytest.approx(32, abs=0.2)


def test_a_need_for_the_afternoon_leaves_the_night_and_a_cancelled_one_restores_it(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug, start="2026-01-14 12:00").boot()
    bench.negotiate()
    householder = Householder(bench.household)
    householder.need("car", 5, local("2026-01-14 19:00"))
    bench.until("2026-01-14 19:00")
    assert plug.got_kwh == pytest.approx(5, abs=0.1)
    householder.need("car", 30, local("2026-01-15 06:00"))
    householder.cancel_need("car")
    bench.until("2026-01-15 07:00")
    assert plug.got_kwh == pytest.approx(17, abs=0.2)


@pytest.mark.parametrize(
    ("name", "energy_kwh", "by", "words"),
    [
        ("van", 5, "2026-01-15 07:00", "no car called 'van'"),
        ("car", -1, "2026-01-15 07:00", "from 0 to 1000 kWh"),
        ("car", float("nan"), "2026-01-15 07:00", "from 0 to 1000 kWh"),
        ("car", 5, "2026-01-14 07:00", "in the next 30 days"),
    ],
)
def test_a_need_that_makes_no_sense_is_refused(bench_for, name, energy_kwh, by, words):
    bench = bench_for([car()], Plug("car", 3.7)).boot()
    bench.wait(minutes=1)
    with pytest.raises(InputError, match=words):
        Householder(bench.household).need(name, energy_kwh, local(by))


def session_car(**keys):
    return car(energy_kwh=None, from_=None, by=None, sensors="cable", **keys)


def test_a_session_is_learnt_at_plug_in_and_others_are_expected_from_it(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([session_car(session={"topic": "car/session"})], plug, features=FEATURES)
    assert bench.boot().negotiate()["car"].sum() == 0
    bench.until("2026-01-14 21:00")
    bench.say("car/cable", "on")
    said = json.dumps({"energy_kwh": 7.4, "by": "2026-01-15T06:00"})
    bench.say("car/session", said)
    bench.until("2026-01-15 05:00")
    bench.say("car/session", said)
    bench.until("2026-01-15 06:00")
    bench.say("car/cable", "off")
    assert plug.got_kwh == pytest.approx(7.4, abs=0.1)
    assert plug.runs()[-1][0] >= local("2026-01-15 00:00")
    bench.until("2026-01-15 17:00")
    expected_kw = bench.negotiate()["car"]
    assert expected_kw[16:52].sum() / 4 == pytest.approx(7.4, abs=0.1)
    assert expected_kw[:16].sum() + expected_kw[53:].sum() == 0
    assert Householder(bench.household).overview().devices[0].runs == []
    bench.until("2026-01-16 07:00")
    assert plug.got_kwh == pytest.approx(7.4, abs=0.1)


def test_a_car_that_says_nothing_and_has_no_past_charges_at_once(bench_for):
    plug = Plug("car", 3.7, wants_kwh=9)
    bench = bench_for([session_car()], plug).boot()
    bench.negotiate()
    bench.say("car/cable", "on")
    bench.until("2026-01-14 19:35")
    assert (plug.got_kwh, bench.household.warnings) == (pytest.approx(9), [])


@pytest.mark.parametrize(
    ("keys", "until", "got_kwh", "starts"),
    [
        ({"days": ["thu", "mon"]}, "2026-01-19 12:00", 24, None),
        ({"by": "2026-01-17T07:00"}, "2026-01-18 12:00", 12, None),
        ({"from_": ["19:00", "04:00"], "by": ["21:00", "06:00"]}, "2026-01-15 12:00", 12, 2),
        (
            {"from_": ["18:00", "01:00"], "by": ["20:00", "04:00"], "energy_kwh": 11.1},
            "2026-01-15 12:00",
            11.1,
            1,
        ),
        ({"at_once_kwh": 3.7}, "2026-01-14 19:02", 3.7, 1),
    ],
)
def test_a_cars_rules_hold_in_the_field(bench_for, keys, until, got_kwh, starts):
    plug = Plug("car", 3.7)
    bench = bench_for([car(**keys)], plug, tick_s=60 if starts else 300).boot()
    bench.negotiate()
    bench.until(until)
    assert plug.got_kwh == pytest.approx(got_kwh, abs=0.6 if starts is None else 0.15)
    assert starts in (None, len(plug.runs()))


def test_a_minimum_at_once_ends_when_it_is_reached(bench_for):
    wall = Dial("wall", 4)
    bench = bench_for([car(max_kw=4, at_once_kwh=3, switch=dial("wall"))], dials=[wall]).boot()
    bench.negotiate(minutes=60)
    bench.until("2026-01-14 20:00")
    assert wall.got_kwh == pytest.approx(3, abs=0.15)


def test_a_car_feeds_the_home_but_not_the_grid_and_is_full_by_morning(bench_for):
    wall = Dial("wall", 3.7)
    settings = car(energy_kwh=6, switch=dial("wall"), discharge_kw=3, spare_kwh=8)
    bench = bench_for([settings], dials=[wall], home={"usual_kw": 1.0}).boot()
    bench.house.base_kw = lambda at: 0.6
    bench.negotiate(price_at=lambda hour: 0.5 if 18 <= hour < 23 else 0.1)
    bench.until("2026-01-14 23:00")
    lent_kwh = -wall.got_kwh
    assert lent_kwh == pytest.approx(5 * 0.6, abs=0.1)
    assert bench.house.export_kwh < 0.02
    bench.until("2026-01-15 07:00")
    assert wall.got_kwh + lent_kwh == pytest.approx(6 + lent_kwh / 0.85, abs=0.15)


def test_the_savings_are_the_difference_from_charging_at_once(bench_for):
    bench = bench_for([car(energy_kwh=7.4)], Plug("car", 3.7), home={"vat": 0.25}).boot()
    bench.negotiate(price_at=lambda hour: 0.1 if hour < 6 else 0.3)
    bench.until("2026-01-15 07:00")
    savings = Householder(bench.household).overview().savings
    assert savings == pytest.approx(7.4 * 0.2 * 1.25, rel=0.03)


def test_a_car_that_left_full_is_due_its_usual_energy_if_its_level_stays_silent(bench_for):
    bench, plug, _ = car_with_level(bench_for, start="2026-01-14 06:00", tick_s=120)
    bench.say("car/soc", 80)
    bench.until("2026-01-14 08:00")
    bench.say("car/cable", "off")
    bench.until("2026-01-14 18:00")
    bench.say("car/cable", "on")
    bench.until("2026-01-14 21:00")
    assert plug.got_kwh == pytest.approx(10, abs=0.3)


def test_a_deadline_that_is_changed_in_the_night_keeps_what_was_delivered(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug).boot()
    bench.negotiate()
    bench.until("2026-01-15 01:30")
    bench.stop()
    bench.tables["device"][0]["by"] = "05:00"
    bench.boot().until("2026-01-15 07:00")
    assert plug.got_kwh == pytest.approx(12, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_relay_starts_three_times_at_most_however_often_prices_change(bench_for, seed):
    plug, rng = Plug("car", 3.7), random.Random(seed)
    bench = bench_for([car(energy_kwh=24)], plug, tick_s=120).boot()
    for _ in range(14):
        prices = [rng.random() for _ in range(24)]
        bench.negotiate(15, lambda hour, prices=prices: prices[int(hour)])
        bench.wait(hours=1)
    assert plug.got_kwh == pytest.approx(24, abs=0.2)
    assert len(plug.runs()) <= 3


def test_what_a_car_took_while_the_home_was_down_is_read_off_its_chargers_total(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car(energy={"topic": "car/total", "unit": "kWh"})], plug).boot()
    bench.sensors["car/total"] = lambda: round(1000 + plug.got_kwh, 2)
    bench.until("2026-01-14 18:30")
    bench.kill()
    bench.wait(hours=2)
    bench.boot().until("2026-01-15 07:00")
    assert plug.got_kwh == pytest.approx(12, abs=0.1)


def test_a_car_with_no_sensor_is_still_counted_after_a_restart_that_its_relay_answers_late(
    bench_for,
):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug).boot()
    bench.negotiate()
    bench.until("2026-01-15 02:00")
    assert plug.drawn_kw == 3.7
    bench.kill()
    plug.is_reachable = False
    bench.boot().wait(minutes=3)
    plug.is_reachable = True
    bench.until("2026-01-15 12:00")
    # It may give again what it had not yet saved, and what flowed while the relay was silent.
    assert 11.9 < plug.got_kwh < 12 + 3.7 * (5 + 5) / 60
