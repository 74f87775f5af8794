import json
import shutil
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from gridparley import build_scenario, run_days
from gridparley.report.stored import stored_view
from protocol.common.errors import InputError
from tests.support.environment import ROOT, run_cli

pytestmark = pytest.mark.slow

HORIZON = {"start": "2025-01-15T12:00", "timezone": "Europe/Berlin", "slot_minutes": 60}
# By slot, from noon: cheapest from 01:00 to 04:00.
PRICES = [0.1 if slot in (13, 14, 15) else 0.3 + slot / 1000 for slot in range(24)]
CAR = {"kind": "ev", "energy_kwh": 8, "max_kw": 4, "from": "18:00", "by": "07:00"}
NIGHT = {"from": "2025-01-16T01:00", "until": "2025-01-16T04:00"}


def street(homes=3, devices=(CAR,), limit_kw=None, home=None, horizon=HORIZON, **tables):
    supply = {"price_per_kwh": PRICES, "slope": 0.001, "import_limit_kw": limit_kw}
    listed = [
        {"id": f"h{n}", "base_load_kw": 0.5, "device": list(devices), **(home or {})}
        for n in range(homes)
    ]
    return build_scenario({"horizon": horizon, "supply": supply, "home": listed, **tables})


def live(scenario, days=1):
    return run_days(scenario, days, control="live")


def excess(metered, group="utility"):
    return next(each for each in metered.over_limits if each.group == group)


def test_the_limit_holds_and_the_cars_fill_where_no_control_breaks_it():
    result = live(street(limit_kw=8), 2)
    # With no control, three cars draw 12 kW over 1.5 kW for two hours each evening.
    free = excess(result.no_control)
    assert (free.slots, free.energy_kwh, free.worst_kw) == approx((4, 22, 5.5))
    assert result.no_control.minute_peak_kw == approx(13.5)
    assert excess(result.realised).slots_beyond_1_percent == 0
    assert result.realised.missed_kwh == approx(0, abs=0.01)
    assert result.realised.load_kw.sum() == approx(2 * 3 * (12 + 8), abs=0.02)
    assert result.realised.cost < 0.8 * result.no_control.cost
    assert sum(bill.bill for bill in result.bills.values()) == approx(result.realised.cost)


@pytest.mark.parametrize("control", ["plan", "live"])
def test_only_live_control_can_heed_an_event_that_is_announced_in_the_night(control):
    event = NIGHT | {"announced": "2025-01-16T00:30", "import_limit_kw": 4}
    result = run_days(street(event=[event]), 1, control=control, broker="memory")
    assert result.events[0].is_held == (control == "live")
    assert excess(result.realised).slots_beyond_1_percent == (0 if control == "live" else 3)
    assert result.import_limit_kw[12:17] == [None, 4, 4, 4, None]
    assert result.realised.missed_kwh == approx(0, abs=0.01)


def test_an_event_within_slots_is_judged_by_its_own_minutes():
    times = {
        "announced": "2025-01-15T12:20",
        "from": "2025-01-15T12:30",
        "until": "2025-01-15T14:00",
    }
    panels = {"kind": "pv", "available_kw": 6.5}
    result = live(street(1, [panels], event=[times | {"export_limit_kw": 2}]))
    (event,) = result.events
    assert result.realised.load_kw[0] < -3 and event.is_held
    assert (event.no_control_peak_kw, event.delivered_kwh) == approx((6, 1.5 * 4), rel=0.1)
    assert excess(result.realised).slots_beyond_1_percent == 0


def test_an_aggregator_s_limit_holds_with_a_fifth_of_the_messages_lost():
    tier = {"id": "left", "count": 2, "import_limit_kw": 4}
    result = live(street(aggregator=[tier], faults={"drop": 0.2}))
    assert result.faults["dropped"] == approx(0.2 * result.faults["deliveries"], rel=0.25)
    assert excess(result.no_control, "left").slots == 2
    assert excess(result.realised, "left").slots_beyond_1_percent == 0
    assert result.realised.missed_kwh == approx(0, abs=0.01)


@pytest.mark.parametrize(
    "outage", [{"node": "utility"}, {"node": "broker"}, {"node": "h0", "link_only": True}]
)
def test_homes_keep_the_limit_through_an_outage_that_outlasts_their_plans(outage):
    times = {"from": "2025-01-16T11:00", "until": "2025-01-17T12:30"}
    result = live(street(limit_kw=9, faults={"outage": [outage | times]}), 3)
    assert result.faults["outages"] == 1
    assert (result.days[1].negotiations == 0) == (outage["node"] != "h0")
    assert result.days[2].negotiations and not result.days[2].plan.absent
    assert excess(result.realised).slots_beyond_1_percent == 0
    assert result.realised.missed_kwh == approx(0, abs=0.01)


def test_the_relay_s_own_timer_frees_the_car_of_a_dead_home():
    outage = {"node": "h0", "from": "2025-01-15T19:00", "until": "2025-01-16T09:00"}
    result = live(street(1, [CAR | {"relay": True}], faults={"outage": [outage]}))
    car_kw = result.metered_homes["h0"].devices[0].power_kw
    assert car_kw[:7].sum() == approx(0, abs=0.05) and car_kw[7:10].sum() == approx(8, abs=0.05)


@pytest.mark.parametrize("control", ["plan", "live"])
def test_faults_that_go_by_the_round_come_again_each_day_and_are_summed(control):
    faults = {"restart": [{"node": "h1", "round": 1}]}
    result = run_days(street(faults=faults), 2, control=control, broker="memory")
    assert result.faults["node_restarts"] == 2
    assert result.realised.missed_kwh == approx(0, abs=0.01)


@pytest.mark.parametrize("control", ["plan", "live"])
def test_what_a_car_missed_counts_once_and_is_made_up_in_its_next_window(control):
    # On Wednesdays the connection has room for only 6 of the car's 8 kWh.
    limit_kw = [{"value": 9}, {"value": 2, "days": "wed"}]
    home = {"base_load_kw": 0, "import_limit_kw": limit_kw}
    scenario = street(1, [CAR | {"by": "21:00"}], home=home)
    result = run_days(scenario, 2, control=control, broker="memory")
    assert result.realised.load_kw.reshape(2, 24).sum(axis=1) == approx([6, 10], abs=0.05)
    assert [day.realised.missed_kwh for day in result.days] == approx([2, 0], abs=0.05)
    assert excess(result.realised, "all homes").slots_beyond_1_percent == 0


def test_a_home_learns_of_a_session_only_when_the_car_comes():
    sessions = [
        {"from": datetime(2025, 1, 15, 22, 10), "by": datetime(2025, 1, 16, 6), "energy_kwh": 8},
        {"from": datetime(2025, 1, 16, 9), "by": datetime(2025, 1, 16, 10), "energy_kwh": 5},
    ]
    result = live(street(1, [{"kind": "ev", "max_kw": 4, "sessions": sessions}]))
    car_kw = result.metered_homes["h0"].devices[0].power_kw
    assert car_kw[13:16].sum() == approx(8, abs=0.1)
    assert car_kw[21] == approx(4, abs=0.05)
    assert result.homes["h0"].devices[0].power_kw[:10].sum() == 0
    assert result.no_control.missed_kwh == approx(1)
    assert result.realised.missed_kwh == approx(1, abs=0.05)


@pytest.mark.parametrize("control", ["plan", "live"])
def test_a_month_s_peak_is_paid_once_and_retail_terms_go_by_the_meter(control):
    horizon = HORIZON | {"start": "2025-01-30T00:00"}
    terms = {"peak_cost_per_kw": 3, "vat": 0.2, "import_fee_per_kwh": 0.1, "base_load_kw": 2}
    result = run_days(
        street(1, [], home=terms, horizon=horizon), 3, control=control, broker="memory"
    )
    wholesale = np.array(PRICES)
    energy = 2 * (1.2 * (wholesale + 0.1) + 0.001).sum()
    assert [day.realised.cost for day in result.days] == approx([energy + 6, energy, energy + 6])


@pytest.mark.parametrize("control", ["plan", "live"])
def test_weekdays_and_a_dated_deadline_fall_on_their_own_days(control):
    dated = CAR | {
        "energy_kwh": 5,
        "from": datetime(2025, 1, 17, 20),
        "by": datetime(2025, 1, 19, 9),
    }
    horizon = HORIZON | {"start": "2025-01-16T12:00"}  # a Thursday
    scenario = street(1, [CAR | {"days": "mon-fri"}, dated], horizon=horizon)
    result = run_days(scenario, 4, control=control, broker="memory")
    weekly, once = (
        x.power_kw.reshape(4, 24).sum(axis=1) for x in result.metered_homes["h0"].devices
    )
    assert weekly == approx([8, 0, 0, 8], abs=0.02)
    assert (once[0], once[1] + once[2], once[3]) == approx((0, 5, 0), abs=0.02)
    assert result.realised.missed_kwh == approx(0, abs=0.02)
    assert result.no_control.load_kw.reshape(4, 24).sum(axis=1) - 12 == approx([8, 5, 0, 8])
    assert not any("horizon" in note for note in result.notes)


def test_every_drawn_kind_and_a_plugin_run_across_the_change_of_the_clocks(tmp_path):
    shutil.copy(ROOT / "examples/freezer_device.py", tmp_path)
    kinds = ["ev", "battery", "pv", "appliance", "heat_pump", "water_heater", "air_conditioner"]
    freezer = {"max_kw": 0.3, "holding_kw": 0.1, "kwh_per_degree": 0.1}
    tables = {
        "horizon": HORIZON | {"start": "2025-03-29T12:00"},
        "supply": {"synthetic_prices": True, "slope": 0.002},
        "population": dict.fromkeys(kinds, 1)
        | {"count": 2, "relay": 0.5, "device": [{"kind": "freezer_device.py:Freezer", **freezer}]},
    }
    scenario = build_scenario(tables, folder=tmp_path)
    result, plan = live(scenario, 2), run_days(scenario, 2, broker="memory")
    assert len(result.load_kw) == 23 + 24
    assert result.realised.missed_kwh == approx(0, abs=0.05)
    assert result.realised.cost < result.no_control.cost
    # Two models of the same uncontrolled homes, one by the slot and one by the minute.
    assert result.no_control.load_kw.sum() == approx(plan.no_control.load_kw.sum(), rel=0.02)
    for home in result.metered_homes.values():
        assert home.devices[-1].power_kw.mean() == approx(0.1, rel=0.2)
        assert home.devices[-1].power_kw.std() > 0.05


def test_a_run_repeats_exactly_and_a_shorter_step_changes_little():
    coarse, again = (live(street(limit_kw=8)) for _ in range(2))
    fine = live(street(limit_kw=8, live={"step_s": 20, "feeder_meter": True}))
    assert coarse.realised.load_kw.tolist() == again.realised.load_kw.tolist()
    assert fine.realised.cost == approx(coarse.realised.cost, rel=0.01)


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (
            {"devices": [{"kind": "random_choice", "chances": [1], "option": [CAR]}]},
            {},
            r"home 'h0', device 1 \(random_choice\) cannot run under live control.*--control plan",
        ),
        ({"horizon": HORIZON | {"start": "2025-01-15T12:10"}}, {}, "start on the hour"),
        ({"live": {"utility": {"shedule": {}}}}, {}, r"\[live.utility\].*schedule"),
        ({"live": {"home": {"control": {"enabld": True}}}}, {}, r"\[live.home\].*enabled"),
        ({}, {"broker": "mqtt://127.0.0.1:1"}, "cannot take broker"),
        ({}, {"control": "fast"}, "use plan or live"),
        ({"faults": {"outage": [NIGHT | {"node": "h0"}]}}, {"control": "plan"}, "--control live"),
    ],
)
def test_what_cannot_run_is_refused_with_its_remedy(scenario, options, message):
    with pytest.raises(InputError, match=message):
        run_days(street(**scenario), 1, **{"control": "live", **options})


def test_the_terminal_the_result_and_the_report_give_the_same_metered_figures(tmp_path):
    done = run_cli("run", ROOT / "examples/live.toml", "--control", "live", "--out", tmp_path)
    assert done.returncode == 0 and not done.stderr, done.stderr
    result = json.loads((tmp_path / "result.json").read_text())
    view = stored_view(tmp_path)
    for shown in (done.stdout, view["answer"]):
        assert f"{result['realised']['cost']:.2f}" in shown
        assert f"{result['realised']['peak_kw']:.1f}" in shown
    savings = [bill["saving"] for bill in result["bills"].values()]
    assert view["runs"][0]["homes"]["gains"] == approx(savings, abs=1e-5)
    assert " utility: negotiating" in (tmp_path / "live.log").read_text()
    assert "--days 1 --control live" in (tmp_path / "scenario.resolved.toml").read_text()
