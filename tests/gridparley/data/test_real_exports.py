"""The publishers' own files, against values that were computed without this reader."""

import json
from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

from gridparley.cli import build_app
from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads, read_prices
from gridparley.data.summary import describe_file
from protocol.common.errors import InputError
from tests.support.environment import SHARED, run_cli, shared_file

_LISTING = SHARED / "data/expected.json"
ENTRIES = json.loads(_LISTING.read_text("utf-8")) if _LISTING.exists() else {}
TABLES = [name for name in ENTRIES if not name.startswith("meters/")]
ALWAYS = {"intervals", "interval_minutes", "first_start_utc", "missing_intervals", "unit"}
SMARD = "data/prices/smard_hourly_2025-03-24_56d.csv"
FLAGS = {"series": "--series", "unit": "--unit", "time_zone": "--timezone"}


def inspect(*arguments):
    result = CliRunner().invoke(
        build_app(("inspect",)), ["inspect", *map(str, arguments)], catch_exceptions=False
    )
    return result.stdout


def describe(name, **options):
    return describe_file(shared_file(name), ReadOptions(**options))


@pytest.mark.parametrize("name", TABLES)
def test_inspect_gives_the_expected_values(name):
    expected, kind = ENTRIES[name]["expected"], name.partition("/")[0]
    flags = [f"{flag}={expected[key]}" for key, flag in FLAGS.items() if expected.get(key)]
    found = json.loads(inspect(shared_file(f"data/{name}"), "--json", *flags))

    required = ALWAYS | ({"mean_price"} if kind == "prices" else {"homes", "sum_kwh"})
    assert found["kind"] == kind
    assert required <= found.keys()
    for key in expected.keys() & found.keys():
        assert found[key] == pytest.approx(expected[key], abs=6e-4), key


@pytest.mark.parametrize("name", TABLES)
def test_without_flags_a_file_is_read_right_or_a_flag_is_asked_for(name):
    expected = ENTRIES[name]["expected"]
    try:
        found = describe(f"data/{name}")
    except InputError as error:
        assert any(f"give {flag} " in str(error) for flag in FLAGS.values())
        return
    for key in (ALWAYS | {"mean_price", "sum_kwh"}) & expected.keys():
        assert found[key] == pytest.approx(expected[key], abs=6e-4), key


@pytest.mark.parametrize("name", TABLES)
def test_every_other_series_can_be_chosen(name):
    expected = ENTRIES[name]["expected"]
    for key in ("mean_price_by_zone", "sum_kwh_by_channel", "sum_kwh_by_column"):
        for series, value in list(expected.get(key, {}).items())[:6]:
            found = describe(f"data/{name}", series=series)
            assert found[key.partition("_by_")[0]] == pytest.approx(value, abs=6e-4), series


def test_a_zone_code_finds_its_country_and_not_its_neighbours():
    assert describe(SMARD, series="DE-LU")["series"] == "Deutschland/Luxemburg"
    assert describe(SMARD, series="osterreich")["series"] == "Österreich"


def test_an_unknown_series_is_answered_with_the_known_ones():
    with pytest.raises(InputError, match=r"'Atlantis' does not name one series.*'Belgien'"):
        describe(SMARD, series="Atlantis")


def test_prices_come_per_kwh_across_the_missing_hour():
    prices = read_prices(shared_file(SMARD), ReadOptions(series="Deutschland/Luxemburg"))
    assert prices.currency == "EUR"
    assert prices.per_kwh(datetime(2025, 5, 11), 15, 96).min() == pytest.approx(-0.25032)
    before_and_after = prices.per_kwh(datetime(2025, 3, 30, 1), 60, 2)
    assert before_and_after[1] == prices.per_kwh(datetime(2025, 3, 30, 1, tzinfo=UTC), 60, 1)[0]


def test_a_file_without_dates_loads():
    loads = read_loads(shared_file("data/loads/swiss_120_homes_15min_week47.csv"), ReadOptions())
    assert not loads.dated
    assert loads.mean_kw(None, 60, 168).sum() == pytest.approx(47252.782)


def test_swapped_files_are_named_as_such():
    with pytest.raises(InputError, match="holds prices, not loads"):
        read_loads(shared_file("data/prices/awattar_at_2025-05-11.json"), ReadOptions())


@pytest.mark.parametrize("name", ["dsmr5_iskra_two_mbus.txt", "fluvius_2023.txt"])
def test_a_meter_capture_goes_through_inspect(name):
    path, expected = shared_file(f"data/meters/{name}"), ENTRIES[f"meters/{name}"]["expected"]
    found = json.loads(inspect(path, "--json"))
    assert (found["kind"], found["readings"], found["rejected"]) == ("meter", 1, 0)
    assert found["first"]["import_kwh"] == pytest.approx(expected["first"]["import_kwh"])
    assert "1, and 0 rejected" in inspect(path)


def test_people_are_told_of_gaps_and_their_text_stays_text(tmp_path):
    path = tmp_path / "[red].csv"
    path.write_text(
        "time,[bold]kWh\n" + "".join(f"2025-01-15T{h:02}:00Z,0.5\n" for h in (0, 1, 2, 5, 6))
    )
    shown = inspect(path)
    assert "[red].csv" in shown and "[bold]kWh" in shown
    assert "2 intervals: 2 from 2025-01-15T03:00:00Z" in shown
    assert "2.500 kWh" in shown


def test_bad_input_ends_with_status_2_and_one_line(tmp_path):
    done = run_cli("inspect", tmp_path / "absent.csv", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == 1 and "absent.csv: there is no such file" in done.stderr


def test_a_bad_flag_is_named(tmp_path):
    with pytest.raises(InputError, match="--timezone: 'Mars' is no time zone"):
        inspect(tmp_path, "--timezone", "Mars")
