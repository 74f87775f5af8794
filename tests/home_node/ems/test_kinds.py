"""Panels, a battery's rules, an appliance's runs and a plugin's kind, each in a field home."""

import json
from datetime import timedelta

import pytest
from pydantic import ValidationError

from home_node.ems.householder import Householder
from home_node.ems.settings import HouseholdSettings
from tests.support.bench_home import BERLIN, Dial, battery, car, device, dial, local
from tests.support.house import Inverter, Plug

DASHBOARD = False
PUMP = '''
import numpy as np
import gridparley as gp

class Pump(gp.Device):
    """Needs so much energy in each plan, at any time."""
    max_kw: float
    daily_kwh: float

    def build(self, model):
        power = model.variables(model.slots, upper=self.max_kw)
        model.draw(np.arange(model.slots), power)
        total = model.total(power, model.slot_hours, upper=self.daily_kwh)
        model.wish("daily_kwh", total, at_least=self.daily_kwh)
'''
OWN_CONTROLLER = """
from home_node.ems.controllers.plugin import PluginController
from home_node.ems.controllers.request import ControlReason, PowerRequest
from home_node.ems.controllers.wiring import Wired

class WiredPump(Wired, Pump):
    night_kw: float = 0.0

class PumpController(PluginController):
    settings = WiredPump

    def request(self, moment):
        return PowerRequest(self.device.night_kw, ControlReason.PLAN)

Pump.controller = PumpController
"""


def panels(**keys):
    forecast = {"available_kw": {"topic": "sun", "unit": "W"}}
    wiring = {"switch": None, "power": {"topic": "pv/kw", "unit": "kW"}, "forecast": forecast}
    return device("pv", "roof", **wiring | keys)


def sunny_bench(bench_for, devices, *plugs, sun_kw=5.0, dials=(), **options):
    """The forecast says 4 kW from 09:00 to 16:00, and the sun gives `sun_kw`."""

    def sun(at):
        return sun_kw * (9 <= at.astimezone(BERLIN).hour < 16)

    roof = Dial("pv/limit", 6, sun_kw=sun)
    bench = bench_for(devices, *plugs, dials=[roof, *dials], start="2026-06-01 06:00", **options)
    bench.sensors["pv/kw"] = lambda: -roof.drawn_kw
    watts = {f"2026-06-01 {hour:02}:00:00": 4000 * (9 <= hour < 16) for hour in range(24)}
    bench.say("sun", json.dumps(watts), retain=True)
    bench.boot().wait(minutes=1)
    return bench, roof


def test_panels_are_planned_from_their_forecast_and_kept_out_of_the_base_load(bench_for):
    bench, _ = sunny_bench(bench_for, [panels()])
    assert bench.negotiate()["roof"].tolist() == [0] * 12 + [-4] * 28 + [0] * 56
    bench.until("2026-06-02 06:00")
    loads_kw = sorted(quarter.load_kw for quarter in bench.household.metering.history)
    assert loads_kw[2:-2] == pytest.approx([0.4] * (len(loads_kw) - 4), abs=0.01)
    assert bench.negotiate()["roof"].sum() / 4 == -28
    bench.wait(hours=9)
    assert "No recent forecast" in bench.household.warnings[0]


def test_a_surplus_goes_to_the_battery_before_panels_are_turned_down(bench_for):
    devices = [panels(switch=dial("pv/limit"), max_kw=6), battery(initial_kwh=1)]
    options = {"battery": Inverter(10, 1), "home": {"export_limit_kw": 1}}
    bench, roof = sunny_bench(bench_for, devices, **options)
    bench.negotiate(price_at=lambda hour: 0.2)
    bench.until("2026-06-01 09:05")
    seen_kw = []
    bench.each_beat = lambda: seen_kw.append(bench.house.power_kw)
    bench.until("2026-06-01 15:55")
    assert sum(kw < -1.05 for kw in seen_kw) <= 2
    assert sum(seen_kw) / len(seen_kw) == pytest.approx(-1, abs=0.05)
    assert bench.house.battery.level_kwh > 9.5
    bench.stop()
    assert roof.set_kw == 6


def test_panels_are_turned_down_at_a_negative_price(bench_for):
    bench, roof = sunny_bench(bench_for, [panels(switch=dial("pv/limit"), max_kw=6)])
    bench.negotiate(price_at=lambda hour: -0.1 if 12 <= hour < 14 else 0.1)
    bench.until("2026-06-01 16:00")
    assert -roof.got_kwh == pytest.approx(5 * 5, abs=0.3)


def test_a_car_that_was_meant_to_charge_from_the_sun_takes_the_real_surplus(bench_for):
    wall = Dial("wall", 7)
    commuter = car(energy_kwh=9, max_kw=7, from_="08:00", by="07:00", switch=dial("wall"))
    options = {"dials": [wall], "home": {"import_fee_per_kwh": 0.2}, "sun_kw": 2.0}
    bench, _ = sunny_bench(bench_for, [panels(), commuter], **options)
    bench.until("2026-06-01 08:00")
    wall.got_kwh = 0
    bench.negotiate(price_at=lambda hour: 0.1)
    bench.until("2026-06-01 09:02")
    before_kwh = bench.house.import_kwh
    bench.until("2026-06-01 15:58")
    assert bench.house.import_kwh - before_kwh < 0.1
    assert wall.got_kwh == pytest.approx(9, abs=0.2)


def test_panels_and_battery_keep_to_their_inverter(bench_for):
    inverter = Inverter(10, 9)
    devices = [panels(), battery(initial_kwh=9, final_kwh=1)]
    bench, roof = sunny_bench(bench_for, devices, battery=inverter, home={"inverter_kw": 6})
    bench.negotiate(price_at=lambda hour: 0.5 if 11 <= hour < 14 else 0.1)
    bench.until("2026-06-01 12:00")
    assert (roof.drawn_kw, inverter.power_kw) == pytest.approx((-5, -1), abs=0.07)


def evening_peak(hour):
    return 0.5 if 18 <= hour < 22 else 0.1


@pytest.mark.parametrize(
    ("keys", "lowest_kw", "highest_kw", "fullest_kwh"),
    [
        ({}, -3, 3, 10),
        ({"discharge_kw": 1.5}, -1.5, 3, 10),
        ({"max_kwh": 6}, -3, 3, 6),
        ({"export": False}, -0.4, 3, 10),
        ({"grid_charging": False, "final_kwh": 1}, -3, 0, 5),
    ],
)
def test_a_batterys_rules_hold_at_the_meter(bench_for, keys, lowest_kw, highest_kw, fullest_kwh):
    inverter, seen = Inverter(10, 5), []
    bench = bench_for([battery(**keys)], battery=inverter, home={"usual_kw": 1.5}).boot()
    bench.each_beat = lambda: seen.append((inverter.power_kw, inverter.level_kwh))
    bench.negotiate(price_at=evening_peak)
    bench.wait(minutes=2)
    del seen[:]
    bench.until("2026-01-15 06:00")
    powers_kw, levels_kwh = zip(*seen, strict=True)
    assert lowest_kw - 0.01 <= min(powers_kw) <= lowest_kw / 2
    assert max(powers_kw) <= highest_kw
    assert max(levels_kwh) <= fullest_kwh + 0.15


def test_a_battery_does_not_feed_a_car_that_charges_unplanned(bench_for):
    inverter = Inverter(10, 9)
    devices = [car(), battery(initial_kwh=9, final_kwh=1, feed_car=False)]
    home = {"import_fee_per_kwh": 0.2, "export_price_per_kwh": 0.05}
    bench = bench_for(devices, Plug("car", 3.7), battery=inverter, home=home).boot()
    bench.negotiate(price_at=evening_peak)
    bench.until("2026-01-14 19:00")
    Householder(bench.household).charge_now("car", True)
    bench.wait(minutes=10)
    assert (inverter.power_kw, bench.house.power_kw) == pytest.approx((-0.4, 3.7), abs=0.05)


def test_a_battery_has_its_level_by_the_time_that_was_asked(bench_for):
    inverter = Inverter(10, 5)
    min_kwh = [{"value": 1}, {"from": "21:00", "until": "22:00", "value": 9}]
    bench = bench_for([battery(min_kwh=min_kwh)], battery=inverter).boot()
    bench.negotiate(price_at=evening_peak)
    bench.until("2026-01-14 21:00")
    assert inverter.level_kwh >= 8.8


def washer(**keys):
    usual = {"power_kw": 2, "minutes": 70, "from_": "19:00", "by": "06:00"}
    return device("appliance", "washer", **usual | keys)


def test_an_appliance_has_each_of_its_runs(bench_for):
    plug = Plug("washer", 2)
    bench = bench_for([washer(runs=2)], plug).boot()
    bench.negotiate()
    bench.until("2026-01-15 01:00")
    bench.negotiate(12)
    bench.until("2026-01-15 12:00")
    minutes = [(end - start) / timedelta(minutes=1) for start, end in plug.runs()]
    assert minutes == pytest.approx([70, 70], abs=1.5)
    assert plug.runs()[1][1] <= local("2026-01-15 06:00")


def test_an_appliance_runs_only_when_it_has_been_loaded_anew(bench_for):
    plug = Plug("washer", 2)
    bench = bench_for([washer(loaded={"topic": "washer/full"})], plug, tick_s=120).boot()
    bench.negotiate()
    bench.until("2026-01-15 22:00")
    assert not plug.runs()
    bench.sensors["washer/full"] = lambda: "ON"
    bench.until("2026-01-17 22:00")
    assert len(plug.runs()) == 1
    bench.say("washer/full", "OFF")
    bench.until("2026-01-18 07:00")
    assert len(plug.runs()) == 2


@pytest.mark.parametrize("on_relay", [False, True])
def test_a_plugins_kind_gets_its_energy_once_a_day_however_often_it_negotiates(
    bench_for, tmp_path, on_relay
):
    (tmp_path / "pump.py").write_text(PUMP)
    plug, wall = Plug("pump", 1), Dial("wall", 1)
    pump = device(f"{tmp_path}/pump.py:Pump", "pump", max_kw=1, daily_kwh=4)
    pump |= {} if on_relay else {"switch": dial("wall")}
    bench = bench_for([pump], plug, dials=[wall], tick_s=120).boot()
    bench.wait(minutes=1)
    bench.negotiate()
    bench.until("2026-01-14 23:00")
    assert plug.got_kwh + wall.got_kwh < 0.15  # from before it heard any price
    for _ in range(3):
        bench.wait(hours=3)
        bench.negotiate()
        bench.kill()
        bench.boot()
    bench.until("2026-01-16 17:00")
    assert plug.got_kwh + wall.got_kwh == pytest.approx(8.1, abs=0.25)


def test_a_plugin_may_bring_its_own_controller_and_keys(bench_for, tmp_path):
    (tmp_path / "own_pump.py").write_text(PUMP + OWN_CONTROLLER)
    wall = Dial("wall", 1)
    keys = {"max_kw": 1, "daily_kwh": 4, "night_kw": 0.5, "switch": dial("wall")}
    bench_for([device(f"{tmp_path}/own_pump.py:Pump", "pump", **keys)], dials=[wall]).boot().wait(
        hours=2
    )
    assert wall.got_kwh == pytest.approx(1, abs=0.02)


def settings(*devices, **home):
    return HouseholdSettings.model_validate({"home": {"timezone": "UTC"} | home, "device": devices})


def test_a_power_in_watts_is_warned_of():
    assert not list(settings(car(max_kw=22, sensors="level"), import_limit_kw=43).doubts())
    doubts = list(settings(car(energy_kwh=12000, max_kw=3700), import_limit_kw=9000).doubts())
    assert [doubt.split()[-1] for doubt in doubts] == ["9", "12", "3.7"]
    assert doubts[2].startswith("car: max_kw is 3700 kW")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (panels(forecast={}), "panels need a forecast"),
        (panels(switch=dial("pv")), "need max_kw and a power sensor"),
        (panels(forecast={"available": {"topic": "sun"}}), "did you mean 'available_kw'"),
        (panels(forecast={"available_kw": {}}), "a topic or a file"),
        (panels(available_kw=[1, 2, 3]), "a day's 24, 48 or 96"),
        (battery(switch={"kind": "evcc"}), "only a car"),
        (car(energy_kwh=None), "'energy_kwh' is missing"),
        (device("toaster", "t"), "no known device"),
    ],
)
def test_a_table_that_cannot_be_carried_out_is_refused(table, words):
    with pytest.raises(ValidationError, match=words):
        settings(table)
