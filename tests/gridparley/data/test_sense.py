"""Values of an unlikely size raise a doubt that names the row, and ordinary ones raise none."""

import json

import pytest

from protocol.common.errors import InputError
from tests.support.data_files import hours, write_loads, write_prices
from tests.support.environment import run_cli

DAY = [0.3, 0.5] * 12


@pytest.mark.parametrize(
    ("header", "values", "doubt"),
    [
        ("kW", [*DAY[:5], 1796, *DAY[6:]], "05:00 UTC (line 7) is 1,796 kW"),
        ("kW", [*DAY[:5], 65, *DAY[6:]], "(line 7) is 65.00 kW, which is far beyond"),
        ("kW", [0.3, -500, 0.5], "(line 3) is -500 kW"),
        ("kWh", [300, 500, 300], "most values are too large for a home"),
        ("Wh", DAY, "very little for a home"),
        ("kWh", [-1, 0, -2], "No value is above zero"),
        ("EUR/kWh", [85, 90, 70], "too large for a price"),
        ("EUR/MWh", DAY, "very little for a price"),
        ("EUR/MWh", [85, 90, 9999, 70], "(line 4) is 9,999 EUR/MWh"),
    ],
)
def test_an_unlikely_size_is_doubted(read, header, values, doubt):
    (warning,) = read(f"time,{header}", *hours(*values)).warnings
    assert doubt in warning


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("kW", [0.1] * 23 + [22]),
        ("kW", [-4, -6, 0.2]),
        ("kW", [0] * 24),
        ("EUR/MWh", [-500, 0, 5, 936]),
        ("HUF/kWh", [36, 70, 41]),
        ("JPY/kWh", [12, 25, 9]),
        ("kr/kWh", [2.5, 6, 3]),
        ("øre/kWh", [250, 600, 300]),
        ("p/kWh", [15, 99, -3]),
    ],
)
def test_ordinary_extremes_are_not(read, header, values):
    assert not read(f"time,{header}", *hours(*values)).warnings


def test_the_doubt_finds_its_row_among_homes_gaps_and_titles(read):
    data = read("My meters", "time,home 1,home 2", *hours("1,", ",2", "1,700", "1,2"), unit="kW")
    assert "of 'home 2' at 2025-01-15 02:00 UTC (line 5)" in data.warnings[0]
    data = read("time,T1 kWh,T2 kWh", *hours("1,", "1,", ",700", ",2"))
    assert "(line 4)" in data.warnings[0]


def test_a_standard_format_is_checked_too(read):
    values = ",".join(["0.5"] * 47 + ["900"])
    data = read("100,NEM12", "200,NMI1,E1,1,E1,N1,M1,kWh,30,", f"300,20250115,{values},A", "900")
    assert "2025-01-15 13:30 UTC is 1,800 kW" in data.warnings[0]


@pytest.mark.parametrize("header", ["SpotPriceDKK", "price (DKK/MWh)"])
def test_the_files_currency_outranks_the_option_with_a_warning(read, header):
    data = read(f"time,{header}", *hours(700, 650), unit="EUR/MWh")
    assert data.unit.currency == "DKK" and "EUR" in data.warnings[0]


def test_inspect_and_run_show_the_doubts(tmp_path):
    loads = write_loads(tmp_path / "loads.csv", {"a": [1, 1796, *[1] * 22]})
    write_prices(tmp_path / "prices.csv", [0.1] * 24)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        "[horizon]\nstart = 2025-01-13T00:00:00Z\nhours = 4\nslot_minutes = 60\n"
        '[supply]\nprice_file = "prices.csv"\ncurrency = "GBP"\nslope = 0.001\n'
        '[population]\nload_file = "loads.csv"\n'
    )
    assert "Warning: The value at" in run_cli("inspect", loads).stdout
    notes = json.loads(run_cli("run", scenario, "--json").stdout)["notes"]
    assert any(note.startswith("Warning: loads.csv") and "(line 3)" in note for note in notes)
    assert any("in EUR, but [supply] currency is 'GBP'" in note for note in notes)


def test_a_reading_beyond_any_plan_is_refused_by_a_run(tmp_path):
    done = run_cli("run", "--loads", write_loads(tmp_path / "a.csv", {"a": [1, 2**32 - 1, 1]}))
    assert done.returncode == 2 and "(line 3) is 4,294,967,295 kW" in done.stderr


def test_too_many_homes_as_columns_are_refused_from_the_first_rows(read, monkeypatch):
    monkeypatch.setattr("gridparley.data.tables.delimited.table_under_heading", None)
    header = "time," + ",".join(f"home {n}" for n in range(100_001))
    with pytest.raises(InputError, match="100,001 homes are over the limit of 100,000"):
        read(header, *hours(",".join(["1"] * 100_001)), unit="kW")


@pytest.mark.parametrize(
    "tables",
    [
        '[[home]]\nid = "a"\n' + '[[home.device]]\nkind = "ev"\n' * 500,
        '[[aggregator]]\nid = "a"\n' * 10_001,
    ],
    ids=["devices", "aggregators"],
)
def test_a_list_over_its_limit_is_refused_in_plain_words(tmp_path, tables):
    (tmp_path / "scenario.toml").write_text(tables)
    done = run_cli("run", tmp_path / "scenario.toml")
    assert done.returncode == 2 and "the limit is" in done.stderr
    assert "validation" not in done.stderr and "List should" not in done.stderr
