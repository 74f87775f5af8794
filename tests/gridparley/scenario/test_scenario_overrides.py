import json

import numpy as np
import pytest
from pytest import approx

from gridparley.scenario.overrides import Overrides, scenario_with
from protocol.common.errors import InputError
from tests.support.data_files import write_loads, write_prices
from tests.support.environment import ROOT, run_cli, shared_file

STREET = ROOT / "examples/street.toml"
SMARD = "data/prices/smard_hourly_2025-03-24_56d.csv"


@pytest.fixture
def prices(tmp_path):
    """Three days from Monday 2025-01-13; each hour's price is its number, in thousandths."""
    return write_prices(tmp_path / "prices.csv", np.arange(72) / 1000)


@pytest.fixture
def loads(tmp_path):
    """A week from Monday 2013-01-14; each day's load is its number."""
    days_kw = np.repeat(np.arange(1, 8), 24)
    return write_loads(tmp_path / "loads.csv", {"x": days_kw, "y": days_kw}, "2013-01-14T00:00Z")


def test_two_files_and_a_date_need_no_scenario(prices, loads):
    scenario = scenario_with(None, Overrides(prices, loads, "2025-01-14", slot_minutes=60))
    assert scenario.supply.price_per_kwh == approx(np.arange(24, 48) / 1000)
    assert [home.base_load_kw.tolist() for home in scenario.homes] == [[2] * 24] * 2  # a Tuesday
    assert scenario.supply.slope[0] == approx(0.0355 / 4 / 2 / 4, rel=0.05)
    assert scenario.currency == "EUR"
    assert all(word in " ".join(scenario.notes) for word in ("--slope", "ev 50%", "2013-01-15"))


def test_either_file_alone_runs_its_first_whole_day(tmp_path, loads):
    late = write_prices(tmp_path / "late.csv", [0.1] * 48, "2025-01-13T05:00Z")
    on_prices = scenario_with(None, Overrides(prices=late))
    assert on_prices.is_synthetic and str(on_prices.horizon.start) == "2025-01-14 00:00:00+00:00"
    on_loads = scenario_with(None, Overrides(loads=loads))
    assert on_loads.tables.supply.synthetic_prices and on_loads.horizon.start.year == 2013


def test_prices_for_less_than_a_day_give_a_horizon_of_their_own_length(tmp_path):
    short = write_prices(tmp_path / "short.csv", [0.1] * 5, "2025-01-13T05:00Z")
    assert scenario_with(None, Overrides(prices=short)).horizon.slots == 20


def test_flags_replace_a_scenarios_values_and_keep_its_clock_time(prices, loads):
    overrides = Overrides(prices, loads, "13.01.2025", slope=0.5, import_limit_kw=77)
    scenario = scenario_with(STREET, overrides)
    assert scenario.horizon.local_starts()[0].isoformat() == "2025-01-13T12:00:00+01:00"
    assert scenario.supply.price_per_kwh[0] == approx(0.011)
    assert (scenario.supply.slope[0], scenario.supply.limits.highest_kw[0]) == (0.5, 77)
    assert len(scenario.homes) == 5


def test_a_shared_flag_goes_to_the_file_that_needs_it(tmp_path):
    bare = write_loads(tmp_path / "bare.csv", {"a": [500] * 200}, "2013-01-14T00:00", unit="")
    flags = {"series": "Belgien", "unit": "W", "timezone": "Australia/Sydney"}
    scenario = scenario_with(None, Overrides(shared_file(SMARD), bare, reader_flags=flags))
    assert scenario.prices.timezone == scenario.horizon.timezone == "Europe/Berlin"
    assert scenario.loads.table.timezone == "Australia/Sydney"
    assert scenario.homes[0].base_load_kw == approx(0.5)


def test_a_series_that_neither_file_asks_for_still_counts(loads):
    agile = shared_file("data/prices/octopus_agile_2023-03-20_14d.csv")
    scenario = scenario_with(None, Overrides(agile, loads, reader_flags={"series": "export"}))
    assert np.mean(scenario.prices.values) == approx(0.121018, abs=1e-6)


def test_a_question_names_the_flag_for_its_own_file(tmp_path, prices):
    bare = write_loads(tmp_path / "bare.csv", {"a": [1] * 72}, unit="")
    with pytest.raises(InputError, match=r"bare.csv.*give --load-unit"):
        scenario_with(None, Overrides(prices, bare))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"day": "soon"}, "--date: 'soon' is no date"),
        ({"day": "01/02/2025"}, "day or the month first"),
        ({"day": "2025-02-01"}, "covers 2025-01-13 00:00 to 2025-01-16 00:00"),
        ({"slot_minutes": 7}, "no whole number of 7-minute"),
        ({"reader_flags": {"load_unit": "kW"}}, "--load-unit describes a file; give --loads"),
        ({"reader_flags": {"timezone": "Mars"}}, "'Mars' is no time zone"),
    ],
)
def test_bad_flags_are_explained(prices, settings, message):
    with pytest.raises(InputError, match=message):
        scenario_with(None, Overrides(prices, **settings))


@pytest.mark.parametrize(("day", "slots"), [("2025-03-30", 23), ("2025-05-11", 24)])
def test_the_swiss_homes_run_on_a_short_day_and_on_negative_prices(day, slots):
    homes = shared_file("data/loads/swiss_120_homes_15min_week47.csv")
    files = ["--prices", shared_file(SMARD), "--loads", homes, "--price-series", "Deutschland"]
    done = run_cli("run", *files, "--date", day, "--slot-minutes", 60, "--broker=memory", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (len(result["homes"]), len(result["load_kw"])) == (120, slots)
    assert result["lower_bound"] <= result["objective"]
    devices = [device for home in result["homes"].values() for device in home["devices"]]
    assert not any(device["shortfall_kwh"] for device in devices)
    for battery in (device for device in devices if device["kind"] == "battery"):
        power_kw, level_kwh = np.array(battery["power_kw"]), battery["states"]["level_kwh"]
        stored_kwh = np.where(power_kw > 0, power_kw * 0.95, power_kw / 0.95)
        assert np.diff(level_kwh) == approx(stored_kwh[1:], abs=1e-4)
