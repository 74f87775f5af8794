import csv
import json

import numpy as np
import pytest
from pytest import approx

from gridparley.result import Result
from gridparley.scenario.resolve import build_scenario
from gridparley.services.simulation.days import prepare_days, run_days
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from home_node.planning.forecast import forecast_kw
from protocol.common.errors import InputError
from tests.support.data_files import write_loads, write_prices
from tests.support.environment import run_cli

HORIZON = {"start": "2025-01-14T00:00", "slot_minutes": 60}
CHEAP_AT_THREE = [0.1 if hour == 3 else 0.3 for hour in range(24)]


def roll(days, devices, prices=CHEAP_AT_THREE, horizon=HORIZON, **home):
    tables = {
        "horizon": horizon,
        "supply": {"price_per_kwh": prices},
        "home": [{"id": "a", "device": devices, **home}],
    }
    return run_days(build_scenario(tables), days, broker="memory")


def metered(folder, kw_by_meter, supply=None, horizon=HORIZON, **population):
    """The meters begin a day before the horizon."""
    write_loads(folder / "loads.csv", kw_by_meter)
    tables = {
        "horizon": horizon,
        "supply": supply or {"price_per_kwh": 0.2},
        "population": {"load_file": "loads.csv", **population},
    }
    return build_scenario(tables, folder=folder)


def test_a_battery_starts_each_day_where_it_ended_and_so_does_its_uncontrolled_twin():
    battery = {"kind": "battery", "capacity_kwh": 4, "max_kw": 4, "efficiency": 1, "final_kwh": 4}
    result = roll(2, [battery | {"wear_per_kwh": 0.2}])
    assert result.realised.load_kw == approx([0, 0, 0, 4] + [0] * 44, abs=1e-4)
    assert result.no_control.load_kw == approx([4] + [0] * 47)
    assert result.bills["a"].saving == approx(4 * (0.3 - 0.1), abs=1e-4)


def test_a_room_cools_across_midnight_without_a_step():
    heat_pump = {"kind": "heat_pump", "max_kw": 3, "outdoor_c": 19, "initial_c": 23}
    room_c = roll(2, [heat_pump]).homes["a"].devices[0].states["temperature_c"]
    assert room_c == approx(19 + 4 * np.exp(-np.arange(1, 49) / 40), abs=1e-4)


def test_unfinished_charging_is_made_up_on_the_next_day():
    car = {"kind": "ev", "energy_kwh": 6, "max_kw": 4, "by": "02:00", "delivered_kwh": -3}
    result = roll(3, [car])
    cars = [day.plan.homes["a"].devices[0] for day in result.days]
    assert [each.power_kw.sum() for each in cars] == approx([8, 7, 6], abs=1e-4)
    assert [each.shortfall_kwh for each in cars] == approx([1, 0, 0], abs=1e-4)
    assert result.homes["a"].devices[0].shortfall_kwh == 0


@pytest.mark.parametrize(("start", "slots"), [("2026-03-28", 23), ("2026-10-24", 25)])
def test_days_and_listed_values_keep_their_clock_times_when_the_clocks_change(start, slots):
    horizon = {"start": start, "timezone": "Europe/Berlin", "slot_minutes": 60}
    result = roll(3, [], horizon=horizon, base_load_kw=list(range(24)))
    assert [len(day.plan.slot_starts) for day in result.days] == [24, slots, 24]
    assert [day.start.hour for day in result.days] == [0, 0, 0]
    assert result.realised.load_kw.tolist() == [start.hour for start in result.slot_starts]


def test_a_plan_is_made_on_the_past_and_paid_by_the_meters(tmp_path):
    readings = {"a": [1] * 24 + [3] * 24, "b": [2] * 48}
    supply = {"price_per_kwh": 0.2, "slope": 0.1, "import_limit_kw": 4}
    scenario = metered(tmp_path, readings, supply, import_fee_per_kwh=0.1, import_limit_kw=2.5)
    result = run_days(scenario, 1, broker="memory")
    assert (result.peak_kw, result.realised.peak_kw) == approx((3, 5))
    assert result.objective == approx(24 * 3 * (0.2 + 0.1 * 3 / 2 + 0.1))
    assert result.realised.cost == approx(24 * 5 * (0.2 + 0.1 * 5 / 2 + 0.1))
    assert result.bills["a"].bill == approx(result.realised.cost * 3 / 5)
    assert (result.realised.overload_kw, result.bills["a"].over_limit_kwh) == (1, 12)
    assert result.days[0].forecast_error_kw == approx(2)


@pytest.mark.parametrize("start", ["2025-01-14T00:00", "2025-01-14T00:30"])
def test_no_later_reading_changes_a_plan_even_through_a_gap(tmp_path, start):
    def planned_kw(later_kw):
        readings = {"a": [1] * 20 + [None] * 4 + [later_kw] * 30, "b": [1] * 54}
        scenario = metered(tmp_path, readings, horizon=HORIZON | {"start": start})
        return run_days(scenario, 1, broker="memory").load_kw.tolist()

    assert planned_kw(1) == planned_kw(9)


def test_a_car_gives_nothing_to_the_grid_when_the_home_uses_less_than_forecast(tmp_path):
    prices = [0.9 if hour == 0 else 0.1 for hour in range(24)]
    readings = {"a": [2] * 24 + [0.5] * 24}
    scenario = metered(tmp_path, readings, {"price_per_kwh": prices}, ev=1, ev_to_home=1)
    result, car = run_days(scenario, 1, broker="memory"), scenario.homes[0].devices[0]
    assert result.homes["a"].devices[0].power_kw[0] == approx(-2, abs=1e-4)
    assert result.realised.load_kw[0] == approx(0, abs=1e-6)
    assert result.realised.load_kw.sum() == approx(11.5 + car.energy_kwh + 0.5 / 0.85, abs=1e-4)


@pytest.mark.parametrize(
    ("price_hours", "load_hours", "days", "message"),
    [
        (72, 200, 5, r"prices.csv.*cover 2 days from 2025-01-14 00:00, not 5; use --days 2"),
        (200, 100, 5, r"loads.csv.*use --days 3"),
        (200, 200, 0, "use 1 to 1,000"),
        (200, 200, 10**9, "use 1 to 1,000"),
    ],
)
def test_days_past_the_files_are_refused_before_any_runs(
    tmp_path, price_hours, load_hours, days, message
):
    write_prices(tmp_path / "prices.csv", [0.1] * price_hours)
    scenario = metered(tmp_path, {"a": [1] * load_hours}, {"price_file": "prices.csv"})
    with pytest.raises(InputError, match=message):
        prepare_days(scenario, days)


def test_a_missing_price_on_a_later_day_is_found_at_the_start(tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1] * 60 + [None] + [0.1] * 60)
    scenario = metered(tmp_path, {"a": [1] * 200}, {"price_file": "prices.csv"})
    with pytest.raises(InputError, match=r"missing, the first at 2025-01-15 12:00.*--days 1"):
        prepare_days(scenario, 3)


def test_only_a_horizon_of_one_day_rolls():
    with pytest.raises(InputError, match="set hours = 24"):
        roll(2, [], prices=0.1, horizon=HORIZON | {"hours": 6})


def test_the_days_add_up_and_each_starts_from_the_last(monkeypatch):
    from gridparley.testbed.days import roll as module

    earlier, negotiate = [], module.run

    def watched(scenario, **options):
        earlier.append(options.get("after"))
        return negotiate(scenario, **options)

    monkeypatch.setattr(module, "run", watched)
    shares = dict.fromkeys(["ev", "battery", "pv", "appliance", "heat_pump", "water_heater"], 0.5)
    tables = {
        "horizon": HORIZON | {"start": "2025-01-14T12:00"},
        "supply": {"synthetic_prices": True, "slope": 0.005},
        "population": {"count": 4, **shares},
    }
    result = run_days(build_scenario(tables), 3, broker="memory")
    assert earlier[0] is None
    assert all(x.homes is day.plan.homes for x, day in zip(earlier[1:], result.days, strict=False))
    assert result.converged and result.lower_bound <= result.objective
    assert result.load_kw == approx(sum(home.load_kw for home in result.homes.values()), abs=1e-4)
    assert sum(bill.bill for bill in result.bills.values()) == approx(result.realised.cost)
    assert result.realised.cost < result.no_control.cost
    assert all(0 < day.forecast_error_kw < 1 for day in result.days)


def test_the_command_prints_one_object_and_writes_tidy_tables(tmp_path):
    loads = write_loads(tmp_path / "loads.csv", {"a": [1] * 72, "b": [2] * 72})
    options = ["--loads", loads, "--days", 2, "--slot-minutes", 60, "--broker", "memory"]
    done = run_cli("run", *options, "--json", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout)
    assert len(printed["slot_starts"]) == len(printed["realised"]["load_kw"]) == 48
    assert "no past on the first day" in done.stderr
    day = Result.model_validate_json((tmp_path / "out/days/2025-01-14.json").read_text())
    assert day.objective == printed["days"][1]["planned_cost"]
    with (tmp_path / "out/bills.csv").open() as file:
        bills = [float(row["bill"]) for row in csv.DictReader(file) if row["home"] == "b"]
    assert sum(bills) == approx(printed["bills"]["b"]["bill"])
    with (tmp_path / "out/homes.csv").open() as file:
        _, totals = csv.DictReader(file)
    assert float(totals["bill"]) == approx(sum(bills))
    assert float(totals["bill"]) != approx(printed["homes"]["b"]["bill"])
    assert float(totals["energy_kwh"]) == approx(sum(printed["metered_homes"]["b"]["load_kw"]))

    shown = run_cli("run", *options).stdout
    assert f"{printed['bills']['b']['no_control_bill']:.2f}" in shown
    assert f"{printed['realised']['peak_kw']:.1f}" in shown


def test_a_device_that_is_drawn_anew_each_day_may_have_a_state_on_some_days_only():
    heater = {"kind": "water_heater", "max_kw": 3}
    washer = {"kind": "appliance", "power_kw": 2, "minutes": 60}
    result = roll(8, [{"kind": "random_choice", "chances": [0.5, 0.5], "option": [heater, washer]}])
    days = [day.plan.homes["a"].devices[0] for day in result.days]
    assert {bool(each.states) for each in days} == {True, False}
    assert result.homes["a"].devices[0].power_kw.sum() == approx(
        sum(x.power_kw.sum() for x in days)
    )


def test_a_plugin_s_shortfalls_are_summed_even_under_the_name_of_a_car_s(tmp_path):
    (tmp_path / "pump.py").write_text(
        "import numpy as np\nfrom gridparley import Device\n"
        "class Pump(Device):\n"
        "    def build(self, model):\n"
        "        power = model.variables(1, upper=2.0, uncontrolled=2.0)\n"
        "        model.draw(np.arange(1), power)\n"
        "        model.wish('energy_kwh', power, at_least=5.0)\n"
    )
    result = roll(3, [{"kind": f"{tmp_path}/pump.py:Pump"}])
    assert result.homes["a"].devices[0].shortfalls_kwh == approx({"energy_kwh": 9}, abs=1e-4)
    assert result.realised.missed_kwh == approx(9, abs=1e-3)


def test_days_in_a_batch_are_those_of_separate_homes():
    kinds = {"ev": 0.6, "battery": 0.4, "pv": 0.4, "heat_pump": 0.4, "appliance": 0.2}
    scenario = build_scenario(
        {
            "horizon": {
                "start": "2025-03-29T03:00",
                "timezone": "Europe/Berlin",
                "slot_minutes": 60,
            },
            "supply": {"synthetic_prices": True, "slope": 0.01},
            "population": {"count": 5, "import_fee_per_kwh": 0.05, **kinds},
        }
    )
    apart, batched = (
        run_days(scenario, 2, broker="memory", connection=each) for each in ("home", "batch")
    )
    assert batched.layout["connection"] == "batch"
    assert batched.no_control.load_kw == approx(apart.no_control.load_kw, abs=1e-6)
    assert batched.no_control.cost == approx(apart.no_control.cost)
    assert batched.objective == approx(apart.objective, rel=2 * apart.gap_target)


@pytest.mark.parametrize("has_file", [False, True])
def test_the_forecasts_of_all_homes_at_once_are_each_one_s_own(tmp_path, monkeypatch, has_file):
    monkeypatch.setattr("gridparley.testbed.days.forecasts._HOMES_AT_ONCE", 2)
    readings = np.random.default_rng(1).random((3, 48)).round(3).tolist()
    readings[1][5:8] = [None] * 3
    scenario = metered(tmp_path, dict(zip("abc", readings, strict=True)), count=5)
    if not has_file:
        tables = {"horizon": HORIZON, "supply": {"price_per_kwh": 0.2}, "population": {"count": 5}}
        scenario = build_scenario(tables)
    forecasts = BaseLoadForecasts(scenario)
    for place, home in enumerate(forecasts.expected(scenario)):
        alone_kw = forecast_kw(forecasts.past(scenario, place), scenario.horizon)
        assert home.base_load_kw == approx(alone_kw, abs=1e-12)
