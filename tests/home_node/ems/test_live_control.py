"""A home follows its meter: its own limits, the real sun, and its leader's cap and share.

Every figure is read off the made-up house, and not from the controller's own books.
"""

from datetime import timedelta
from itertools import pairwise

import pytest

from home_node.planning.forecast import SlotMean
from protocol.messages import Shares
from protocol.uplink import FEATURES
from tests.support.bench_home import BERLIN, Dial, battery, car, device, dial, local
from tests.support.house import Inverter, Plug

pytestmark = pytest.mark.slow

DASHBOARD = False
MINUTE = timedelta(minutes=1)


def hour(at):
    at = at.astimezone(BERLIN)
    return at.hour + at.minute / 60 + at.second / 3600


def steady_past(bench, load_kw):
    return [SlotMean(bench.now() - 15 * MINUTE * age, 15, load_kw) for age in range(96, 0, -1)]


def trace(bench):
    """The meter's power at each beat from now on, with the local hour."""
    seen = []
    bench.each_beat = lambda: seen.append((hour(bench.now()), bench.house.power_kw))
    return seen


def test_a_car_charges_where_the_forecast_saw_no_room_and_the_meter_does(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug, start="2026-01-13 17:00", home={"import_limit_kw": 5.75})
    bench.house.base_kw = lambda at: 2.85 if at < local("2026-01-14 08:00") else 0.35
    bench.boot().until("2026-01-14 12:00")
    plug.got_kwh = 0
    bench.negotiate()
    bench.until("2026-01-15 07:00")
    assert plug.got_kwh >= 12 - 1e-3
    assert bench.house.peak_kw <= 5.75


@pytest.mark.parametrize("has_sensor", [True, False])
def test_a_car_yields_to_an_oven_within_seconds_and_does_not_chase_its_thermostat(
    bench_for, has_sensor
):
    plug = Plug("car", 7)
    settings = car(energy_kwh=14, max_kw=7, sensors="power" * has_sensor)
    bench = bench_for([settings], plug, home={"import_limit_kw": 9}).boot()
    bench.sensors["car/kw"] = lambda: plug.drawn_kw
    bench.negotiate()
    bench.until("2026-01-15 01:28")
    bench.house.base_kw = lambda at: 5 if 1.5 <= hour(at) < 2.5 and at.minute % 8 != 7 else 0.35
    bench.every(2)
    seen = trace(bench)
    bench.until("2026-01-15 01:32")
    assert 0 < 2 * sum(kw > 9 for _, kw in seen) <= 4
    bench.every(60)
    bench.until("2026-01-15 07:00")
    assert max(kw for at, kw in seen if at > 1.51) <= 9
    assert plug.got_kwh == pytest.approx(14, abs=0.15)
    assert len(plug.runs()) == 2


def test_a_charger_takes_what_the_oven_leaves(bench_for):
    wall = Dial("wall", 7)
    settings = car(energy_kwh=40, max_kw=7, switch=dial("wall"))
    bench = bench_for([settings], dials=[wall], home={"import_limit_kw": 9}).boot()
    bench.house.base_kw = lambda at: 5 if 1.5 <= hour(at) < 2.5 else 0.35
    bench.negotiate()
    bench.until("2026-01-15 01:33")
    seen = trace(bench)
    bench.until("2026-01-15 02:25")
    assert [kw for _, kw in seen] == pytest.approx([9] * len(seen), abs=0.15)
    bench.until("2026-01-15 07:00")
    assert wall.got_kwh == pytest.approx(40, abs=0.15)


def test_whole_amperes_are_rounded_down_under_a_limit(bench_for):
    wall = Dial("wall", 11, kw_per_unit=0.69)
    switch = dial("wall") | {"payload": "{amps}", "phases": 3}
    devices = [car(energy_kwh=60, max_kw=11, switch=switch)]
    bench = bench_for(devices, dials=[wall], home={"import_limit_kw": 7.2}).boot()
    bench.wait(minutes=2)
    bench.household.controllers[0].charge_now(True)
    bench.wait(minutes=20)
    assert max(amps for _, amps in wall.settings) == 9


def test_a_battery_exports_nothing_when_the_car_that_it_was_to_feed_is_away(bench_for):
    devices = [car(energy_kwh=10, sensors="power cable"), battery(initial_kwh=9, final_kwh=2)]
    home = {"export_limit_kw": 0, "import_fee_per_kwh": 0.15}
    bench = bench_for(devices, Plug("car", 3.7, wants_kwh=0), battery=Inverter(10, 9), home=home)
    bench.boot().negotiate(price_at=lambda hour: 0.3)
    bench.say("car/cable", "off")
    bench.until("2026-01-15 17:00")
    assert bench.house.export_kwh < 0.02
    assert bench.house.battery.level_kwh < 3


def sun_kw(at, peak_kw=4):
    return max(peak_kw * (1 - ((hour(at) - 12.5) / 3.5) ** 2), 0)


def dear_by_day(hour):
    return 0.12 if 7 <= hour < 22 else 0.1


@pytest.mark.parametrize("share", [0, 0.4])
def test_charging_that_was_meant_as_solar_follows_the_real_surplus(bench_for, share):
    inverter = Inverter(10, 1)
    options = {"start": "2026-06-01 00:00", "home": {"import_fee_per_kwh": 0.2}, "tick_s": 120}
    bench = bench_for([battery(initial_kwh=1)], battery=inverter, **options)
    bench.house.base_kw = lambda at: 0.6 - sun_kw(at) * (1 if at < local("2026-06-03") else share)
    bench.boot().until("2026-06-03 00:00")
    assert bench.negotiate(price_at=dear_by_day)["battery"][36:64].sum() / 4 > 3
    bench.until("2026-06-03 08:00")
    from_grid_kwh = []
    bench.each_beat = lambda: from_grid_kwh.append(
        max(min(inverter.power_kw, bench.house.power_kw), 0) / 30
    )
    bench.until("2026-06-03 17:00")
    assert sum(from_grid_kwh) < 0.15
    assert (inverter.level_kwh > 3) == bool(share)


def test_two_cars_share_the_room_by_urgency_and_not_by_their_order_in_the_file(bench_for):
    van, late = Plug("van", 7), Plug("car", 7)
    devices = [
        car("van", 21, 7, by="09:00", sensors="power cable"),
        car("car", 14, 7, by="04:00", sensors="power cable"),
    ]
    bench = bench_for(devices, van, late, home={"import_limit_kw": 9})
    bench.sensors = {"van/kw": lambda: van.drawn_kw, "car/kw": lambda: late.drawn_kw}
    bench.say("car/cable", "off", retain=True)
    bench.boot().negotiate()
    bench.until("2026-01-15 01:00")
    bench.say("car/cable", "on")
    bench.until("2026-01-15 04:00")
    assert late.got_kwh >= 14 - 1e-3
    bench.until("2026-01-15 09:00")
    assert van.got_kwh >= 21 - 1e-3
    assert bench.house.peak_kw <= 9
    assert max(len(van.runs()), len(late.runs())) <= 3


def live_bench(bench_for, devices, *plugs, **options):
    bench = bench_for(devices, *plugs, features=FEATURES, **options).boot()
    bench.negotiate()
    return bench


def test_a_cap_sheds_the_car_and_the_home_says_what_it_could_do(bench_for):
    plug = Plug("car", 3.7)
    bench = live_bench(bench_for, [car()], plug)
    bench.until("2026-01-15 01:00")
    before = bench.reported("telemetry")[-1]
    assert (before.load_kw, before.least_kw, before.step_kw) == pytest.approx((4.1, 0.4, 3.7))
    bench.cap(import_kw=2, seconds=1800)
    bench.wait(minutes=2)
    after = bench.reported("telemetry")[-1]
    assert not plug.is_on
    assert after.load_kw == pytest.approx(0.4)
    bench.until("2026-01-15 07:00")
    assert plug.runs()[1][0] >= local("2026-01-15 01:30")
    assert plug.got_kwh == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize(
    ("may_fall_short", "is_emergency", "got_kwh"),
    [(False, True, 12), (True, False, 12), (True, True, 0)],
)
def test_a_deadline_gives_way_to_the_feeder_only_where_its_owner_allows(
    bench_for, may_fall_short, is_emergency, got_kwh
):
    plug = Plug("car", 3.7)
    bench = live_bench(bench_for, [car(may_fall_short=may_fall_short)], plug)
    while bench.now() < local("2026-01-15 07:00"):
        bench.cap(import_kw=1, is_emergency=is_emergency)
        bench.wait(minutes=30)
    assert plug.got_kwh == pytest.approx(got_kwh, abs=0.1)
    shortfalls = bench.reported("home_status")[-1].shortfalls
    assert sum(each.missing_kwh for each in shortfalls) == pytest.approx(12 - got_kwh, abs=0.4)


def test_a_battery_discharges_for_a_cap_and_nothing_rebounds_after_it(bench_for):
    wall, inverter = Dial("wall", 11), Inverter(10, 5)
    devices = [car(energy_kwh=20, max_kw=11, switch=dial("wall")), battery()]
    bench = bench_for(devices, dials=[wall], battery=inverter, features=FEATURES).boot()
    planned_kw = bench.negotiate(pull=1.0)["car"]
    bench.until("2026-01-15 01:00")
    bench.cap(import_kw=-1, seconds=1200)
    bench.wait(minutes=3)
    assert bench.house.power_kw == pytest.approx(-1, abs=0.01)
    bench.until("2026-01-15 07:00")
    assert max(kw for _, kw in wall.settings) <= 1.25 * planned_kw.max()
    assert wall.got_kwh == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("on_relay", [True, False])
def test_cut_off_it_keeps_to_its_share_on_later_nights_too(bench_for, on_relay):
    plug, wall = Plug("car", 3.7), Dial("wall", 3.7)
    settings = car() if on_relay else car(switch=dial("wall"))
    bench = bench_for([settings], plug, dials=[wall], features=FEATURES, tick_s=120).boot()
    hours = [(17 + slot / 4) % 24 for slot in range(96)]
    later_kw = [4.5 if 19 <= hour < 23 else 1.0 for hour in hours]
    bench.negotiate(shares=Shares(import_kw=[5.0] * 96, later_import_kw=later_kw))
    bench.utility_is(online=False)
    bench.until("2026-01-15 17:00")
    seen = trace(bench)
    bench.until("2026-01-17 17:00")
    # In its last ten minutes the car hurries, so as to be ready two minutes early.
    assert max(kw for at, kw in seen if not (19 <= at <= 23.1 or 6.8 < at <= 7)) <= 1.01
    assert plug.got_kwh + wall.got_kwh == pytest.approx(36, abs=0.4)


def test_a_share_that_is_too_small_does_not_leave_the_car_short(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug, features=FEATURES, tick_s=120).boot()
    bench.negotiate(shares=Shares(import_kw=[5.0] * 96, later_import_kw=[1.0]))
    bench.utility_is(online=False)
    bench.until("2026-01-16 07:00")
    assert plug.got_kwh == pytest.approx(24, abs=0.3)
    assert len(plug.runs()) <= 4


def test_what_must_exceed_a_share_is_spread_thinly(bench_for):
    wall = Dial("wall", 7)
    devices = [car(energy_kwh=20, max_kw=7, switch=dial("wall"))]
    bench = bench_for(devices, dials=[wall], features=FEATURES, tick_s=120).boot()
    bench.household.metering.history.extend(steady_past(bench, 0.4))
    bench.negotiate(1, shares=Shares(later_import_kw=[1.0]))
    bench.utility_is(online=False)
    bench.until("2026-01-15 06:45")
    assert max(kw for _, kw in wall.settings) < 1.5 * 20 / 13
    bench.until("2026-01-15 07:00")
    assert wall.got_kwh == pytest.approx(20, abs=0.1)


def test_a_late_car_asks_for_a_negotiation_until_one_begins(bench_for):
    bench = bench_for([car(sensors="cable")], Plug("car", 3.7), features=FEATURES)
    bench.say("car/cable", "off", retain=True)
    bench.boot().negotiate()
    bench.until("2026-01-15 02:00")
    assert bench.reported("telemetry")[-1].replan is None
    bench.say("car/cable", "on")
    bench.wait(minutes=10)
    assert bench.reported("telemetry")[-1].replan == "car_arrived"
    bench.negotiate()
    bench.wait(minutes=2)
    assert bench.reported("telemetry")[-1].replan is None


def room(bench, plug, *, outdoor_c, cop, start_c):
    """The default house of a heat pump: 8 kWh and 0.2 kW for each degree."""
    seen_c, had_kwh = [start_c], [0.0]

    def measure():
        heat_kwh, had_kwh[0] = cop * (plug.got_kwh - had_kwh[0]), plug.got_kwh
        lost_kwh = 0.2 * (seen_c[-1] - outdoor_c) * bench.beat_s / 3600
        seen_c.append(seen_c[-1] + (heat_kwh - lost_kwh) / 8)
        return round(seen_c[-1], 2)

    bench.sensors["room/c"] = measure
    return seen_c


@pytest.mark.parametrize("real_outdoor_c", [2, -3, 7])
def test_a_heat_pump_on_a_relay_runs_half_an_hour_or_more(bench_for, real_outdoor_c):
    plug = Plug("hp", 3)
    pump = device("heat_pump", "hp", max_kw=3, outdoor_c=2, temperature={"topic": "room/c"})
    bench = bench_for([pump], plug).boot()
    seen_c = room(bench, plug, outdoor_c=real_outdoor_c, cop=3, start_c=20.5)
    bench.wait(minutes=2)
    bench.negotiate(pull=0.4)
    bench.wait(hours=24)
    assert min(end - start for start, end in plug.runs() if end) >= 30 * MINUTE
    assert min(start - end for (_, end), (start, _) in pairwise(plug.runs())) >= 15 * MINUTE
    assert 19.7 <= min(seen_c) <= max(seen_c) <= 23.3


@pytest.mark.parametrize(
    "keys", [{"kind": "air_conditioner"}, {"kind": "heat_pump", "cooling": True}]
)
@pytest.mark.parametrize("on_relay", [True, False])
def test_cooling_keeps_the_room_in_its_band_on_a_hotter_day_than_forecast(
    bench_for, keys, on_relay
):
    plug, wall = Plug("ac", 2), Dial("wall", 2)
    band = {"min_c": 22, "max_c": 25, "outdoor_c": 32, "temperature": {"topic": "room/c"}}
    unit = (
        device("", "ac", max_kw=2, **band) | keys | ({} if on_relay else {"switch": dial("wall")})
    )
    bench = bench_for([unit], plug, dials=[wall], tick_s=120).boot()
    seen_c = room(bench, plug if on_relay else wall, outdoor_c=37, cop=-3, start_c=24.5)
    bench.wait(minutes=4)
    bench.negotiate()
    bench.wait(hours=24)
    assert 21.7 <= min(seen_c) < 24
    assert max(seen_c) <= 25.3


@pytest.mark.parametrize("is_capped", [False, True])
def test_a_temperature_schedule_is_met_by_the_clock(bench_for, is_capped):
    wall = Dial("wall", 3)
    min_c = [{"value": 17}, {"from": "06:00", "until": "22:00", "value": 21}]
    keys = {"max_kw": 3, "outdoor_c": 2, "min_c": min_c, "temperature": {"topic": "room/c"}}
    pump = device("heat_pump", "hp", switch=dial("wall"), **keys)
    bench = bench_for([pump], dials=[wall], start="2026-01-14 20:00", features=FEATURES).boot()
    seen_c = room(bench, wall, outdoor_c=2, cop=3, start_c=21)
    bench.wait(minutes=2)
    bench.negotiate(price_at=lambda hour: 0.2)
    bench.until("2026-01-15 01:00")
    for _ in range(5):
        if is_capped:
            bench.cap(import_kw=0.5)
        bench.wait(hours=1)
    assert min(seen_c) < 19.5
    assert seen_c[-1] == pytest.approx(21, abs=0.15)


def test_the_months_peak_is_respected_live_and_carried_across_a_restart(bench_for):
    wall = Dial("wall", 11)
    home = {"peak_cost_per_kw": 4, "peak_so_far_kw": 2.5, "peak_free_kw": 2}
    settings = car(max_kw=11, switch=dial("wall"))
    bench = bench_for([settings], dials=[wall], home=home, start="2026-01-30 17:00").boot()
    bench.house.base_kw = lambda at: 1.9 if 1 <= hour(at) < 2 else 0.4
    bench.negotiate()
    bench.until("2026-01-31 00:55")
    bench.every(10)
    bench.until("2026-01-31 02:20")
    bench.every(60)
    bench.until("2026-01-31 07:00")
    assert wall.got_kwh == pytest.approx(12, abs=0.1)
    assert bench.household.state.peak_kw == pytest.approx(2.5, abs=0.03)
    bench.house.base_kw = lambda at: 6 if 12 <= hour(at) < 13 else 0.4
    bench.until("2026-01-31 17:00")
    bench.stop()
    assert bench.boot().negotiate(7)["car"].max() < 6
    assert bench.household.state.peak_kw >= 6
    bench.until("2026-02-01 00:20")
    assert (bench.household.state.peak_month, bench.household.state.peak_kw < 6) == (
        "2026-02",
        True,
    )


def test_a_charger_pulses_where_the_peak_leaves_less_than_its_least_power(bench_for):
    wall, home = Dial("wall", 7), {"peak_cost_per_kw": 5, "peak_free_kw": 1, "usual_kw": 0.4}
    bench = bench_for([car(energy_kwh=6, max_kw=7, switch=dial("wall"))], dials=[wall], home=home)
    bench.boot().household.metering.history.extend(steady_past(bench, 0.4))
    bench.negotiate()
    bench.until("2026-01-15 07:00")
    assert wall.got_kwh == pytest.approx(6, abs=0.05)
    assert bench.household.state.peak_kw <= 1.05


def test_a_stuck_relay_is_reported_at_its_real_power_and_the_other_car_gives_way(bench_for):
    stuck, wall = Plug("car", 3.7), Dial("wall", 3.7)
    bench = live_bench(bench_for, [car(), car("van", switch=dial("wall"))], stuck, dials=[wall])
    bench.until("2026-01-15 01:00")
    stuck.is_reachable = False
    bench.cap(import_kw=3)
    bench.wait(minutes=12)
    assert bench.house.power_kw == pytest.approx(4.1, abs=0.01)
    latest = bench.reported("telemetry")[-1]
    assert (latest.load_kw, latest.least_kw) == pytest.approx((4.1, 4.1), abs=0.05)
    assert "check its switch" in bench.household.warnings[0]


def test_a_plan_made_within_the_share_is_made_again_when_the_utility_is_back(bench_for):
    plug = Plug("car", 3.7)
    bench = bench_for([car()], plug, features=FEATURES).boot()
    bench.household.opt_out(True)
    bench.negotiate(shares=Shares(import_kw=[5.0] * 20 + [1.0] * 76))
    bench.utility_is(online=False)
    bench.household.opt_out(False)
    bench.wait(minutes=10)
    bench.utility_is(online=True)
    bench.until("2026-01-15 07:00")
    assert plug.runs()[-1][0] >= local("2026-01-15 00:00")
