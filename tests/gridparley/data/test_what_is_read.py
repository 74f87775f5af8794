"""Only a home's electricity is read, all of it, and once."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from protocol.common.errors import InputError
from tests.support.advice import advice_in
from tests.support.data_files import hours, says

ASIDES = [
    *["Gas", "Water (m³)", "Fjernvarme", "Cost (EUR)", "Export", "Teruglevering", "Einspeisung"],
    *["Solar", "Injection", "1-0:2.8.0", "-A", "Reactive kVArh", "Heat pump", "EV charger"],
]


def rows(label, *values, day="2025-01-15"):
    return hours(*(f"{label},{value}" for value in values), day=day)


@pytest.mark.parametrize("aside", ASIDES)
def test_an_aside_is_never_a_home_or_a_part_of_one(read, aside):
    house, other = rows("Electricity", 1, 2, 1), rows(aside, 7, 8, 7)
    layouts = [
        (["time,type,kWh", *other, *house], {}),
        (["time,type,kWh", *house, *rows(aside, 7, 8, 7, day="2025-01-16")], {}),
        (["time,meter,kWh", *other, *house], {}),
        (["time,ean,type,kWh", *rows(f"2,{aside}", 7, 8, 7), *rows("1,Electricity", 1, 2, 1)], {}),
        ([f"time,{aside},Electricity", *hours("7,1", "8,2", "7,1")], {}),
        ([f"time,{aside},Electricity", *hours("7,1", "8,2", "7,1")], {"series": "all"}),
    ]
    for lines, options in layouts:
        data = read(*lines, unit="kWh", **options)
        assert_allclose(data.grid.values, [[1, 2, 1]], err_msg=lines[0])
        assert says(data, "(option series)") and not data.warnings


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        (["time,Gas usage (kWh)", *hours(1, 2, 1)], "Gas usage"),
        (["time,Energy Produced (Wh)", *hours(1, 2, 1)], "Energy Produced"),
        (["time,type,kWh", *rows("Natural gas usage", 1, 2, 1)], "Natural gas usage"),
        (["time,unit,volume", *rows("m³", 1, 2, 1)], "m³"),
    ],
)
def test_an_aside_alone_is_read_only_by_name_and_in_doubt(read, lines, name):
    with pytest.raises(InputError, match="not a home's electricity, and the file has no better"):
        read(*lines, unit="kWh")
    assert "not a home's electricity" in read(*lines, unit="kWh", series=name).warnings[0]


def test_a_title_that_says_gas_raises_a_doubt(read):
    assert read("Service type: Gas", "time,kWh", *hours(1, 2, 1)).warnings
    assert not read("Pacific Gas and Electric", "time,kWh", *hours(1, 2, 1)).warnings


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("home,heating", "a,gas", "b,electric"),
        ("home,customer type", "a,solar", "b,standard"),
        ("home,address", "a,Gas Street", "b,Mill Lane"),
        ("home,town", "house with solar,Waterloo", "solar house 2,Ghent"),
        ("home,town", "ev_001,Ghent", "ctrl_001,Ghent"),
    ],
)
def test_what_describes_a_home_does_not_drop_it(read, header, first, second):
    data = read(f"time,{header},kWh", *rows(first, 1, 2, 1), *rows(second, 3, 1, 3))
    assert_allclose(data.grid.values, [[1, 2, 1], [3, 1, 3]])


def test_a_total_of_homes_is_no_home(read):
    wide = read("time,home 1,home 2,Total", *hours("1,2,3", "3,1,4"), unit="kW", series="all")
    long = read("time,home,kW", *rows("a", 1, 3), *rows("b", 2, 1), *rows("Total", 3, 4))
    for data in (wide, long):
        assert_allclose(data.grid.values, [[1, 3], [2, 1]])
        assert says(data, "'Total'")


@pytest.mark.parametrize(
    "names",
    [
        ("Import T1", "Import T2"),
        ("Peak usage", "Off-peak usage"),
        ("Verbrauch HT", "Verbrauch NT"),
        ("Day rate", "Night rate"),
        ("1.8.1", "1.8.2"),
        ("consumptionPeak", "consumptionOffPeak"),
    ],
)
@pytest.mark.parametrize("idle", ["0", ""])
def test_tariff_registers_are_added(read, names, idle):
    wide = [
        f"time,{names[0]},{names[1]}",
        *hours(f"{idle},1", f"2,{idle}", f"{idle},4", f"{idle},1"),
    ]
    long = [
        "time,register,value",
        *rows(names[0], idle, 2, idle, idle),
        *rows(names[1], 1, idle, 4, 1),
    ]
    for lines in (wide, long):
        assert_allclose(read(*lines, unit="kWh").grid.values, [[1, 2, 4, 1]])


def test_one_register_alone_raises_a_doubt_whose_advice_adds_them(read):
    lines = ["time,T1 kWh,T2 kWh", *hours("1,0", "0,2", "1,0")]
    data = read(*lines, **advice_in(read(*lines, series="T1").warnings[0]))
    assert_allclose(data.grid.values, [[1, 2, 1]])
    assert not data.warnings


def test_a_register_that_never_counts_or_never_moves_adds_nothing(read):
    blank = read("time,T1 kWh,T2 kWh", *hours(",1", ",2", ",1"), series="T1 + T2")
    assert_allclose(blank.grid.values, [[1, 2, 1]])
    still = read("time,T1 kWh,T2 kWh", *hours(*(f"500,{n}" for n in (900, 901, 903, 904))))
    assert_allclose(still.grid.values, [[1, 2, 1]])


def test_registers_agree_on_which_end_a_time_marks(read):
    start = datetime(2025, 1, 15, tzinfo=UTC)
    lines = [f"{start + timedelta(hours=n)},{'2,' if 7 < n < 23 else ',1'}" for n in range(1, 25)]
    data = read("time,normal kWh,low kWh", *lines)
    assert data.start == start
    assert_allclose(data.grid.values, [[1] * 7 + [2] * 15 + [1] * 2])


def test_a_gap_in_one_phase_is_a_gap_in_the_sum(read):
    data = read("time,L1 kW,L2 kW", *hours("1,2", "3,", "1,1", "2,2"), series="L1 + L2")
    assert_allclose(data.grid.values, [[3, nan, 2, 4]])


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Import T1 kWh,Import T2 kWh,Import kWh", ("1,0,1", "0,2,2")),
        ("L1 kW,L2 kW,Total kW", ("0.5,0.5,1", "1,1,2")),
        ("kW,kWh", ("9,1", "9,2")),
        ("Import T1 kWh,Import T2 kWh,L1 max W,L2 max W", ("1,0,900,900", "0,2,900,900")),
    ],
)
def test_a_consumption_shown_in_several_ways_counts_once(read, header, cells):
    assert_allclose(read(f"time,{header}", *hours(*cells)).grid.values, [[1, 2]])


def test_home_assistants_grid_sources_are_one_home(read):
    data = read(
        "entity_id,type,unit,2025-01-15T00:00:00.000Z,2025-01-15T01:00:00.000Z,2025-01-15T02:00:00.000Z",
        "sensor.meter_1,grid_consumption,kWh,1,0,0",
        "sensor.meter_2,grid_consumption,kWh,0,2,1",
        "sensor.meter_1_cost,grid_consumption_cost,USD,9,9,9",
        "sensor.boiler,gas_consumption,kWh,9,9,9",
        ",calculated_consumed_grid,kWh,1,2,1",
        ",calculated_total_consumption,kWh,5,5,5",
    )
    assert_allclose(data.grid.values, [[1, 2, 1]])


@pytest.mark.parametrize(
    "total",
    [
        "2025-01-15T00:00Z,2025-01-16T00:00Z",
        "2025-01-01T00:00Z,2025-04-01T00:00Z",
        "2024-12-01T00:00Z,2025-01-01T00:00Z",
        "2025-01-15T01:00Z,2025-01-15T03:00Z",
        "2025-01-15,2025-01-16",
    ],
)
@pytest.mark.parametrize("place", [0, 4])
def test_a_total_over_a_longer_span_is_left_out(read, total, place):
    lines = [f"2025-01-15T0{n}:00Z,2025-01-15T0{n + 1}:00Z,{n % 2 + 1}" for n in range(4)]
    lines.insert(place, f"{total},900")
    data = read("from,to,kWh", *lines)
    assert_allclose(data.grid.values, [[1, 2, 1, 2]])
    assert says(data, "total")


def test_a_coarser_home_is_no_total_of_a_finer_one(read):
    data = read(
        "home,from,to,kWh",
        "a,2025-01-15T00:00Z,2025-01-15T01:00Z,3",
        "b,2025-01-15T00:00Z,2025-01-15T00:30Z,1",
        "b,2025-01-15T00:30Z,2025-01-15T01:00Z,2",
    )
    assert_allclose(data.grid.values, [[3, 3], [2, 4]])


def stacked(*tables, day="2025-01-15"):
    return [
        line
        for title, values in tables
        for line in ("", title, "time,kWh", *hours(*values, day=day))
    ]


@pytest.mark.parametrize(
    "lines",
    [
        stacked(("Received", (5, 6, 5)), ("Delivered", (1, 2, 1))),
        stacked(("Gas", (5, 6, 5)), ("Electricity", (1, 2, 1))),
        stacked(("Readings", (0, -1, 0)), ("Readings", (1, 2, 1)), ("Readings", (1, 1, 1))),
        stacked(("Readings", (1, -1, 1)), ("Readings", (0, 3, 0)), ("Readings", (1, 2, 1))),
        stacked(("Readings", (1, 2)), ("Readings", (1, 2, 1))),
        stacked(("Meter,4711", (0, 0, 0)), ("Meter,4712", (1, 2, 1))),
    ],
)
def test_of_stacked_tables_the_consumption_is_read(read, lines):
    assert_allclose(read(*lines).grid.values, [[1, 2, 1]])


def test_stacked_days_are_joined(read):
    days = [
        line
        for day in ("2025-01-15", "2025-01-16")
        for line in stacked(("Delivered", [1, 2] * 12), ("Received", [5] * 24), day=day)
    ]
    assert_allclose(read(*days).grid.values, [[1, 2] * 24])


def test_unnamed_stacked_tables_are_asked_about(read, advised):
    lines = stacked(("Readings", (1, 2, 1)), ("Readings", (3, 4, 3)))
    assert_allclose(advised(*lines).grid.values, [[1, 2, 1]])
    assert_allclose(read(*lines, series="table 2").grid.values, [[3, 4, 3]])
    assert len(read(*lines, series="all").home_ids) == 2


def test_columns_with_one_name_are_told_apart_by_number(read):
    lines = ["time,Usage,Unit,Usage,Unit", *hours("1,kWh,500,Wh", "2,kWh,250,Wh")]
    with pytest.raises(InputError, match="'Usage #1', 'Usage #2'"):
        read(*lines, series="Usage")
    assert_allclose(read(*lines, series="Usage #2").grid.values, [[0.5, 0.25]])


def test_a_header_of_two_rows_names_its_columns(read):
    data = read("time,Export,,Import,", ",kWh,quality,kWh,quality", *hours("5,A,1,A", "6,A,2,A"))
    assert_allclose(data.grid.values, [[1, 2]])


AUTUMN = datetime(2025, 10, 25, 22, tzinfo=UTC)


@pytest.mark.parametrize(
    "label",
    [
        "{end}",
        "H{end:02}",
        "{start:02}-{end:02}",
        "{start} - {end}",
        "{start:02}:00-{end:02}:00",
        "{end:02}:00",
    ],
)
def test_hours_that_run_to_25_count_from_midnight(read, label):
    days = {"2025-10-26": 25, "2025-10-27": 24}
    lines = [
        f"{day},{label.format(start=n, end=n + 1)},{n}" for day in days for n in range(days[day])
    ]
    data = read("date,hour,EUR/MWh", *lines, timezone="Europe/Madrid")
    assert data.start == AUTUMN
    assert_allclose(data.grid.values, [[*range(25), *range(24)]])


def test_spring_may_go_by_the_clock_where_autumn_counts_on(read):
    days = {"2025-03-30": [0, 1, *range(3, 24)], "2025-10-26": range(25)}
    lines = [f"{day},{n:02}-{n + 1:02},{n}" for day in days for n in days[day]]
    prices = read("date,hour,EUR/MWh", *lines, timezone="Europe/Madrid").grid.values[0]
    assert_allclose(prices[:23], days["2025-03-30"])
    assert_allclose(prices[-25:], range(25))


@pytest.mark.parametrize(
    ("day", "edges"),
    [
        ("2025-11-02", "00:30 01:00 01:30 02:00 01:30 02:00 02:30"),
        ("2025-11-02", "00:30 01:00 01:30 01:00 01:30 02:00 02:30"),
        ("2025-03-09", "00:30 01:00 01:30 02:00 03:30 04:00 04:30"),
        ("2025-03-09", "00:30 01:00 01:30 03:00 03:30 04:00 04:30"),
    ],
)
def test_an_interval_may_start_on_one_clock_and_end_on_the_other(read, day, edges):
    times = edges.split()
    lines = [f"{day},{times[n]},{times[n + 1]},{n % 4}" for n in range(6)]
    data = read("date,start,end,kW", *lines, timezone="America/Chicago")
    assert_allclose(data.grid.values, [np.arange(6) % 4])


def test_a_repeated_long_interval_counts_as_one_row(read):
    start = datetime(2025, 1, 15, tzinfo=UTC)
    minutes = [0, *range(0, 200, 10), *range(200, 215)]
    data = read("time,kW", *(f"{start + timedelta(minutes=n)},1" for n in minutes))
    assert data.grid.duplicates == 1
    assert_allclose(data.grid.values, [[1] * 215])


def test_a_days_total_is_known_by_its_resolution_or_its_bare_date(read):
    by_resolution = ["time,resolution,kWh", *rows("PT1H", 1, 2, 1), *rows("P1D", 40)]
    for lines in (by_resolution, ["time,kWh", *hours(1, 2, 1), "2025-01-15,40"]):
        assert_allclose(read(*lines).grid.values, [[1, 2, 1]])


def test_a_repeat_that_dwarfs_the_first_value_raises_a_doubt(read):
    assert "(line 5)" in read("time,kWh", *hours(0.3, 0.4, 0.3), *hours(7)).warnings[0]


def test_a_homes_circuits_are_no_homes(advised):
    header = "time,Home-Mains_A (kWh),Home-Mains_B (kWh),Home-Kitchen (kWh)"
    assert_allclose(advised(header, *hours("1,1,9", "2,1,9")).grid.values, [[2, 3]])


def test_a_description_outweighs_a_code(read):
    data = read("time,code,rate,kWh", *rows("B1,Solar", 7, 8), *rows("E1,General", 1, 2))
    assert_allclose(data.grid.values, [[1, 2]])


def test_one_days_start_date_is_not_mistaken_for_its_end_date(read):
    lines = ["15.01.2025;22:00;15.01.2025;23:00;1", "15.01.2025;23:00;16.01.2025;00:00;2"]
    data = read("Startdatum;Startuhrzeit;Enddatum;Enduhrzeit;kWh", *lines, timezone="UTC")
    assert_allclose(data.grid.values, [[1, 2]])
