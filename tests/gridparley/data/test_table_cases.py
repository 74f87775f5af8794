"""Small tables that can be checked by hand."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from protocol.common.errors import InputError
from tests.support.data_files import hours, says


@pytest.mark.parametrize(
    ("lines", "flag"),
    [
        (["time,load", *hours(1, 2)], "--unit"),
        (["time,price", *hours(1, 2)], "--unit"),
        (["time,kWh", "2025-01-15 00:00,1", "2025-01-15 01:00,2"], "--timezone"),
        (["time,kWh", "01/02/2025 00:00Z,1", "01/02/2025 01:00Z,2"], "--date-order"),
        (["time,North EUR/MWh,South EUR/MWh", *hours("1,2", "3,4")], "--series"),
        (["time;kWh", *hours("1,234", "1,100", mark=";")], "--decimal"),
        (["kWh", "1", "2", "1"], "--interval-minutes"),
        (["time,kWh", *hours(1)], "--interval-minutes"),
    ],
)
def test_what_a_file_cannot_tell_is_asked_for(read, lines, flag):
    with pytest.raises(InputError, match=f"data.csv: .*give {flag} .* in the scenario"):
        read(*lines)


def test_options_settle_it(read):
    lines = ["time;load", "01/02/2025 00:30;1,234", "01/02/2025 01:00;1,100"]
    asked = {"unit": "W", "timezone": "Asia/Tokyo", "date_order": "mdy", "decimal": "point"}
    data = read(*lines, **asked, stamps="end")
    assert data.start == datetime(2025, 1, 1, 15, tzinfo=UTC)
    assert_allclose(data.grid.values, [[1.234, 1.1]])


def test_the_files_own_unit_stands_and_the_other_is_reported(read):
    data = read("time,Wh", *hours(500, 250), unit="kW")
    assert_allclose(data.grid.values, [[0.5, 0.25]])
    assert says(data, "the unit given (kW) is not used")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,kWh", *hours(1, 2, "1..5", 4)], r"line 4, column 'kWh': '1..5' is not a number"),
        (["time,kWh", *hours(1, 2, "inf", 4)], "line 4, column 'kWh': 'inf' is not a number"),
        (["time,kWh", *hours(1, 2), "2025-02-30T00:00Z,1"], "line 4: '2025-02-30T00:00Z' is not"),
        (["time,kWh", "soon,1", *hours(1, 2, 3)], "line 2: 'soon' is not a date"),
        (["time,kWh", *hours(1, 2, "3,5", 4)], "line 4 has 3 fields but the header has 2"),
        (["time,kWh", *hours(1, 2, '"3', 4)], "stray quotation mark"),
        (["time,kWh", *hours(1, 2), *hours(3, 4)], "the time of another but a different value"),
        (["time,kWh", *hours("", "")], "no values"),
        (["day,kWh", "2025-01-15,9", "2025-01-16,8"], "no time of day"),
        (["time,kWh"], "no rows"),
        (["1," * 200_000], "over the limit of 100,100 columns"),
        ([""], "empty"),
        ([b"%PDF-1.7"], "download the data as CSV"),
        (["<!DOCTYPE html><html/>"], "web page"),
        (['{"data": [1, 2'], "line 1, column 15 is not valid JSON"),
        (["[" * 100_000], "nested too deeply"),
    ],
)
def test_a_fault_is_named_with_its_place(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_gaps_stay_open_and_repeats_count_once(read):
    first, second, _, fourth, fifth = hours(1, 2, 0, "n/a", 5)
    data = read("time,kWh", fifth, first, second, second, fourth)
    assert_allclose(data.grid.values, [[1, 2, nan, nan, 5]])
    assert data.grid.duplicates == 1 and says(data, "1 repeated reading")


def test_a_corrected_row_replaces_the_earlier_one(read):
    data = read("time,kWh", *hours(1, 2, 1), *hours(7))
    assert_allclose(data.grid.values, [[7, 2, 1]])
    assert says(data, "the later row counts")


def test_a_clock_that_never_changes_is_pointed_out(read):
    lines = ["time (CET),kWh", *(f"2025-03-30 {hour:02}:00,{hour % 2}" for hour in range(5))]
    assert says(read(*lines), "1 value at times that Europe/Berlin skips")
    assert_allclose(read(*lines, timezone="Etc/GMT-1").grid.values, [[0, 1, 0, 1, 0]])


def test_each_home_has_its_own_repeated_hour(read):
    rows = [f"{home},2025-10-26 0{hour}:00,{{}}" for hour in (1, 2, 2, 3) for home in "ab"]
    lines = [row.format(value) for row, value in zip(rows, (4, 1, 3, 2, 2, 3, 1, 0), strict=True)]
    data = read("home,time,kWh", *lines, timezone="Europe/Berlin")
    assert_allclose(data.grid.values, [[4, 3, 2, 1], [1, 2, 3, 0]])


def test_hours_that_become_quarters_keep_their_prices(read):
    quarters = [f"2025-10-01T{n // 4:02}:{n % 4 * 15:02}Z,{n}" for n in range(96)]
    data = read("time,EUR/MWh", *hours(*range(24), day="2025-09-30"), *quarters)
    assert_allclose(data.grid.values[0], [*np.repeat(range(24), 4), *range(96)])


@pytest.mark.parametrize("header", ["time,house_a,house_b", "time,MT_001,MT_002", ",1001,1002"])
def test_columns_named_alike_are_homes(read, header):
    data = read(header, *hours("1,2", "3,1"), unit="kW")
    assert data.home_ids == tuple(header.split(",")[1:])
    assert_allclose(data.grid.values, [[1, 3], [2, 1]])


def test_a_home_that_starts_late_is_kept(read):
    start = datetime(2025, 1, 1, tzinfo=UTC)
    lines = [f"{start + timedelta(hours=n)},{n % 2},{'' if n < 300 else 1}" for n in range(310)]
    data = read("time,home 1,home 2", *lines, unit="kW")
    assert_allclose(np.nansum(data.grid.values, axis=1), [155, 10])


@pytest.mark.parametrize(
    "lines",
    [
        ['"time","Use', '(kW)"', *hours(1, 2, 1)],
        ['The 3" meter', "time,kW", *hours(1, 2, 1)],
        ["time,power", ",kW", *hours(1, 2, 1)],
        ["time (UTC),kW", "45672,1", "45672.041667,2", "45672.083333,1"],
        [
            "home,time,kW",
            *map("".join, zip(["é,", "e\u0301,", " é\0,"], hours(1, 2, 1), strict=True)),
        ],
    ],
)
def test_what_other_programs_leave_in_a_file_is_read_through(read, lines):
    data = read(*lines)
    assert data.start == datetime(2025, 1, 15, tzinfo=UTC)
    assert_allclose(data.grid.values, [[1, 2, 1]])


def test_other_columns_are_homes_or_added_only_on_request(read):
    lines = ["time,L1 kW,L2 kW", *hours("1,2", "3,1")]
    with pytest.raises(InputError, match="--series all"):
        read(*lines)
    assert read(*lines, series="all").home_ids == ("L1 kW", "L2 kW")
    assert_allclose(read(*lines, series="L1 + L2").grid.values, [[3, 4]])


def test_one_days_table_takes_its_date_from_the_title(read):
    data = read(
        "OMIE - Mercado de electricidad;Fecha Emisión :01/02/2025 - 13:20;;02/02/2025;Precio;",
        "",
        ";" + "".join(f"{hour};" for hour in range(1, 25)),
        "Precio marginal en el sistema español (EUR/MWh);" + "  85,50;" * 24,
        "Precio marginal en el sistema portugués (EUR/MWh);" + "  86,25;" * 24,
        "Energía total del mercado Ibérico (MWh);" + "21.345,6;" * 24,
        series="sistema portugués",
    )
    assert data.start == datetime(2025, 2, 1, 23, tzinfo=UTC)
    assert_allclose(data.grid.values, [[86.25] * 24])


@pytest.mark.parametrize(
    ("totals", "energy_kwh", "note"),
    [
        ([900, 901, 903, 906, 907], [1, 2, 3, 1], "read as a counter"),
        ([900, 901, "", 905, 906, 907], [1, 2, 2, 1, 1], "spread evenly"),
        ([*range(900, 912), 0, 913], [1] * 13, "1 stray counter reading"),
        ([*range(900, 912), 2, 3], [1] * 11 + [2, 1], "reset or replaced 1 time"),
    ],
)
def test_a_counter_gives_the_energy_between_its_readings(read, totals, energy_kwh, note):
    data = read("time,kWh", *hours(*totals))
    assert_allclose(data.grid.values, [energy_kwh])
    assert says(data, note)


def test_a_log_of_changes_is_averaged_over_time(read):
    changes = [("00:00:00", 1000), ("00:05:00", 4000), ("00:22:30", 0), ("00:30:00", 0)]
    lines = [f"sensor.power,{watts},2025-01-15T{time}.000Z" for time, watts in changes]
    data = read("entity_id,state,last_changed", *lines, unit="W")
    assert_allclose(data.grid.values, [[3, 2]])


def test_a_late_logger_is_put_back_on_time(read):
    times = ["00:00:02", "00:15:05", "00:30:01", "00:45:08"]
    data = read("time,kWh", *(f"2025-01-15T{time}Z,0.25" for time in times))
    assert_allclose(data.grid.values, [[1] * 4])


def test_a_mistyped_year_is_refused_before_memory_is_taken(read):
    minutes = [f"2025-01-15T00:0{minute}Z,1" for minute in range(9)]
    with pytest.raises(InputError, match=r"over the limit of 5,000,000 intervals.*mistyped date"):
        read("time,kW", *minutes, "2125-01-15T00:09Z,1")


def test_a_file_over_the_size_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr("gridparley.data.containers.parts.MAX_TABLE_BYTES", 20)
    with pytest.raises(InputError, match="over the limit"):
        read("time,kW", *hours(1, 2))
