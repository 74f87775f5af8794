"""Read a price or load file. So far: SMARD's export, and a row for each home and day."""

import csv
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridparley.data.options import ReadOptions
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.text import read_text
from protocol.calendar import instant_of


def read_prices(path: Path | str, options: ReadOptions) -> PriceSeries:
    header, *rows = csv.reader(read_text(path).splitlines(), delimiter=";")
    column = [name.partition(" [")[0] for name in header].index(options.series or "")
    prices = np.array([[float(row[column].replace(",", ".")) / 1000 for row in rows]])
    start = instant_of(datetime.strptime(rows[0][0], "%d.%m.%Y %H:%M"), "Europe/Berlin")
    return PriceSeries(str(path), "Europe/Berlin", start, 3600, prices, (), "EUR")


def read_loads(path: Path | str, options: ReadOptions) -> LoadTable:
    _, *rows = csv.reader(read_text(path).splitlines())
    ids = tuple(dict.fromkeys(row[0] for row in rows))
    power_kw = 2 * np.array([row[2:] for row in rows], dtype=float).reshape(len(ids), -1)
    start = datetime.fromisoformat(rows[0][1]).replace(tzinfo=UTC)
    return LoadTable(str(path), "UTC", start, 1800, power_kw, (), ids)
