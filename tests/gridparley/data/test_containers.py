"""Workbooks, archives and Parquet, written by other libraries than those that read them."""

import gzip
import io
import subprocess
import sys
import zipfile
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from arro3.core import Array, DataType, Table
from arro3.io import write_parquet
from numpy.testing import assert_allclose

from protocol.common.errors import InputError
from tests.support.advice import follow_advice
from tests.support.data_files import hours, says

START = datetime(2025, 1, 15)


def workbook(sheets, merged=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def sheet(*values, header=("time (UTC)", "kWh"), first_hour=0):
    times = (START + timedelta(hours=first_hour + n) for n in range(len(values)))
    return [header, *zip(times, values, strict=True)]


def csv(*values, header="time,kWh", day="2025-01-15"):
    return "\n".join([header, *hours(*values, day=day)])


def green_button(uom, *values):
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{1736899200 + 3600 * hour}"
        f"</start></timePeriod><value>{value}</value></IntervalReading>"
        for hour, value in values
    )
    return f"<feed><ReadingType><uom>{uom}</uom></ReadingType>{readings}</feed>"


READINGS = sheet(1.5, 2, 1.234)
BY_DAY = [("day", "kWh"), (date(2025, 1, 15), 9), (date(2025, 1, 16), 8)]
FILES = {
    "titles": workbook(
        {"a": [["My meter"], [], ["Total", 4.734], [], *([None, *r] for r in READINGS)]}
    ),
    "cover": workbook({"Info": [["Customer", "A"]], "Days": BY_DAY, "Hours": READINGS}),
    "gas": workbook({"Gas": sheet(7, 8, 7), "Electricity": READINGS}),
    "months": workbook({"Sheet1": sheet(1.5, 2), "Sheet2": sheet(1.234, first_hour=2)}),
    "text cells": workbook({"a": sheet("1,5", "2", 1.234)}),
    "drifting times": workbook(
        {"a": [READINGS[0], *((t - timedelta(milliseconds=4), v) for t, v in READINGS[1:])]}
    ),
    "merged date": workbook(
        {
            "a": [
                ["Date", "Time (UTC)", "Export", None, "Import", None],
                [None, None, "kWh", "Quality", "kWh", "Quality"],
                [START, time(0), 7, "A", 1.5, "A"],
                [None, time(1), 7, "A", 2, "A"],
                [None, time(2), 7, "A", 1.234, "A"],
            ]
        },
        ["A1:A2", "B1:B2", "C1:D1", "E1:F1", "A3:A5"],
    ),
    "date in title": workbook(
        {"a": [["Readings of 15.01.2025"], [], ["Hour", "kWh"], [1, 1.5], [2, 2], [3, 1.234]]}
    ),
    "gz": gzip.compress(csv(1.5, 2, 1.234).encode("utf-16")),
    "zip": zipped(
        {"read me.txt": "Hello", "__MACOSX/._a.csv": "\0", "a/b.csv": csv(1.5, 2, 1.234)}
    ),
    "zip with gas": zipped(
        {"gas_export.csv": csv(7, 8, 7), "electric_export.csv": csv(1.5, 2, 1.234)}
    ),
    "overlap": zipped({"part 1.csv": csv(1.5, 2), "part 2.csv": csv(1.5, 2, 1.234)}),
    "nested": zipped({"a.zip": zipped({"b.xlsx": workbook({"a": READINGS})})}),
    "xml": zipped(
        {
            "1.xml": green_button(72, (0, 1500), (1, 2000)),
            "2.xml": green_button(72, (2, 1234)),
            "gas.xml": green_button(169, (0, 7)),
            "look.xslt": "<xsl:stylesheet/>",
        }
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_readings_are_found(read, name):
    data = read(FILES[name], timezone="UTC")
    assert data.start == START.replace(tzinfo=UTC)
    assert_allclose(data.grid.values, [[1.5, 2, 1.234]])
    assert not data.warnings


def test_a_stored_number_is_not_read_with_another_decimal_mark(read):
    data = read(workbook({"a": sheet(1.234, 1.125)}), decimal="comma")
    assert_allclose(data.grid.values, [[1.234, 1.125]])


@pytest.mark.parametrize("midnight", [timedelta(hours=24), "24:00", time(0)])
def test_a_day_may_end_in_any_kind_of_midnight(read, midnight):
    rows = [(START, end, n % 2) for n, end in enumerate([*map(time, range(1, 24)), midnight])]
    data = read(workbook({"a": [("date", "end time", "kW"), *rows]}), timezone="UTC")
    assert data.start == START.replace(tzinfo=UTC)
    assert_allclose(data.grid.values, [[0, 1] * 12])


@pytest.mark.parametrize("second_header", [("time (UTC)", "kWh"), ("start (UTC)", "use (kWh)")])
def test_sheets_for_the_same_times_are_asked_about(read, tmp_path, second_header):
    book = workbook({"North": sheet(1, 2), "South": sheet(3, 1, header=second_header)})
    with pytest.raises(InputError, match="'North', 'South'"):
        read(book)
    assert_allclose(follow_advice(tmp_path / "data.csv").grid.values, [[1, 2]])
    assert_allclose(read(book, series="south").grid.values, [[3, 1]])
    assert_allclose(read(book, series="North + South").grid.values, [[4, 3]])


def test_files_named_as_homes_are_homes(read):
    data = read(zipped({"house_1.csv": csv(1, 2), "house_2.csv": csv(3, 1)}))
    assert_allclose(data.grid.values, [[1, 2], [3, 1]])


def test_what_was_not_read_is_noted(read):
    assert says(read(FILES["cover"]), "Not read: 'Info', 'Days'")


def test_a_fault_names_its_sheet_and_row(read):
    with pytest.raises(InputError, match="row 4 of 'Feb', column 'kWh': 'soon'"):
        read(workbook({"Jan": sheet(1, 2), "Feb": sheet(1, 2, "soon", 1, first_hour=2)}))


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_parquet_keeps_its_types(read, zone):
    seconds = np.array([0, 3600, 7200] * 2) + 1736899200
    columns = {
        "home": Array.from_numpy(np.repeat([7, 8], 3)),
        "time": Array.from_numpy(seconds * 10**9).cast(DataType.timestamp("ns", tz=zone)),
        "kWh": Array.from_numpy(np.array([0.3, np.nan, 1e-5, 1, 2, 1], np.float32)),
    }
    write_parquet(Table.from_pydict(columns), stream := io.BytesIO())
    for content in (stream.getvalue(), zipped({"a.parquet": stream.getvalue()})):
        data = read(content, timezone="UTC")
        assert data.start == START.replace(tzinfo=UTC) and data.home_ids == ("7", "8")
        assert_allclose(data.grid.values, [[0.3, np.nan, 1e-5], [1, 2, 1]])


@pytest.mark.parametrize(
    "content",
    [
        FILES["gz"][:-9],
        FILES["zip"][:-30],
        FILES["gas"][:900],
        b"PAR1" * 9,
        b"PAR1 and no end",
        b"\xd0\xcf\x11\xe0" * 200,
    ],
    ids=["gz", "zip", "xlsx", "parquet", "cut parquet", "xls"],
)
def test_a_damaged_file_is_refused_plainly(read, content):
    with pytest.raises(InputError, match=r"cannot be (unpacked|read as).* again"):
        read(content)


@pytest.mark.parametrize("name", ["gz", "zip", "gas"])
def test_the_size_limit_holds_once_unpacked(read, monkeypatch, name):
    for limit in ("MAX_TABLE_BYTES", "MAX_WORKBOOK_BYTES"):
        monkeypatch.setattr(f"gridparley.data.containers.archives.{limit}", 50)
    with pytest.raises(InputError, match="unpacked, it is over the limit"):
        read(FILES[name])


def test_a_stray_cell_in_the_far_corner_does_not_end_the_process(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(stream := io.BytesIO())
    with pytest.raises(InputError, match="stray cell"):
        read(stream.getvalue())


def test_a_home_imports_no_reader_of_packed_files():
    home = "gridparley.cli.nodes.home, gridparley.services.home.service"
    code = f"import sys, {home}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "gridparley.data.text" in modules
    assert not any(name in modules for name in ("calamine", "arro3", "gridparley.data.containers"))


DAYS = ("15.01.2025", "16.01.2025")
PRICES = [(hour + 1, 100 + hour) for hour in range(24)]
RANGES = [(f"{hour - 1:02}:00 - {hour % 24:02}:00", price) for hour, price in PRICES]
INDICES = [("Index", "EUR/MWh"), ("BASE LOAD", 9.5), ("PEAK LOAD", 9.5), ()]
MARKET_REPORTS = {
    "a sheet for each day": {day: [("Hour", "EUR/MWh"), *PRICES] for day in DAYS},
    "indices above": {
        f"Results {n}": [[f"Results - {day}"], *INDICES, ("Hour", "Price (EUR/MWh)"), *PRICES]
        for n, day in enumerate(DAYS)
    },
    "a date above each day": {
        "a": [row for day in DAYS for row in ([day], ("MTU", "[EUR/MWh]"), *RANGES, ())]
    },
    "a column for each day": {
        "a": [["Prices in EUR/MWh"], ("Hour", *DAYS), *((h, p, p) for h, p in PRICES)]
    },
}


@pytest.mark.parametrize("name", MARKET_REPORTS)
def test_a_market_reports_days_are_found(read, name):
    data = read(workbook(MARKET_REPORTS[name]), timezone="UTC")
    assert data.start == START.replace(tzinfo=UTC)
    assert_allclose(data.grid.values, [[*range(100, 124)] * 2])


def test_damage_inside_a_parquet_file_prints_no_panic(read, capfd):
    write_parquet(Table.from_pydict({"kWh": Array.from_numpy(np.ones(9))}), stream := io.BytesIO())
    whole = stream.getvalue()
    for content in (whole[:-60] + b"\xff" * 52 + whole[-8:], whole[:4] + b"\xff" * 20 + whole[24:]):
        with pytest.raises(InputError, match="it is damaged or cut short"):
            read(content)
    assert not capfd.readouterr().err
