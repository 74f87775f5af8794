"""Seeded: any spelling of a table gives the same loads, and any damage only an InputError."""

import json
import os
import random
from datetime import UTC, date

import numpy as np
import pytest

from gridparley.data.openadr import price_event
from gridparley.data.options import ReadOptions
from gridparley.data.summary import describe_file, summary_lines
from protocol.common.errors import InputError
from tests.support.environment import SHARED
from tests.support.exports import intervals
from tests.support.load_exports import LOAD_EXPORTS
from tests.support.price_exports import PRICE_EXPORTS

FUZZ_CASES = int(os.environ.get("FUZZ_CASES", 400))
SPELLINGS = int(os.environ.get("SPELLINGS", 100))
# Each pair of days has a change of its zone's clocks, or none.
DAYS = [
    ("Europe/Berlin", date(2025, 3, 29)),
    ("Europe/Berlin", date(2025, 10, 25)),
    ("America/Chicago", date(2025, 11, 1)),
    ("Australia/Adelaide", date(2025, 4, 5)),
    ("Asia/Kathmandu", date(2024, 2, 28)),
]
STAMPS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S%z",
    "%Y/%m/%d %H:%M:%S.000",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%Y %H:%M",
    "%B %d, %Y %I:%M %p",
    "%Y%m%d%H%M",
]
SPLINTERS = [
    *(bytes([mark]) for mark in b"\0\n\r\t \"',;-+.:/09eZ<>[]{}\xff"),
    *(b"9" * 25, b"1e999", b"NaN", b"null", b"[]", b"{}", b"24:00", b"0001", b"9999", b"-1"),
    *("²".encode(), "٣".encode(), b"\\ud800", b"kWh", b"EUR/MWh", b"+99:99"),
]


@pytest.mark.parametrize("seed", range(SPELLINGS))
def test_any_spelling_gives_the_same_loads(read, seed):
    draw = random.Random(seed)
    (zone, day), minutes, spelling = (
        draw.choice(DAYS),
        draw.choice([15, 30, 60]),
        draw.choice(STAMPS),
    )
    written = intervals(day, 2, minutes, zone)
    unit, kw = draw.choice([("kW", 1), ("W", 0.001), ("kWh", 60 / minutes)])
    at_end, mark, homes = draw.random() < 0.3, draw.choice(".,"), draw.choice([1, 3])
    values = np.array([[each.v + home for each in written] for home in range(homes)]).round(2)
    times = [(each.e if at_end else each.s).strftime(spelling) for each in written]
    cells = [[str(value).replace(".", mark) for value in row] for row in values]
    if draw.random() < 0.5:
        header = ["End time" if at_end else "Time", *(f"home {n} [{unit}]" for n in range(homes))]
        rows = list(zip(times, *cells, strict=True))
    else:
        header = ["End time" if at_end else "Time", "Meter ID", f"Consumption ({unit})"]
        rows = [(t, f"m{n}", cells[n][at]) for at, t in enumerate(times) for n in range(homes)]
    separator, ending = draw.choice(",;\t|"), draw.choice(["\n", "\r\n", "\r"])
    lines = [
        separator.join(f'"{cell}"' if separator in cell else cell for cell in row)
        for row in [header, *rows[:: draw.choice([1, 1, -1])]]
    ]
    title = draw.choice([[], ["Zähler export", ""], [f"Created{separator}2025-12-24"]])
    encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])

    data = read(ending.join(title + lines).encode(encoding), timezone=zone)

    assert data.start == written[0].s.astimezone(UTC)
    by_name = data.grid.values[np.argsort(data.home_ids)]
    np.testing.assert_allclose(by_name, values * kw)


def sound_files():
    """Small files of every format, with the options that read them."""
    for export in [*PRICE_EXPORTS.values(), *LOAD_EXPORTS.values()]:
        day = date(2025, 10, 26 if export.clock_changes else 20)
        written = intervals(day, 1, export.minutes, export.timezone)[:50]
        yield export.write(written).encode(export.encoding), export.options
    hours = intervals(date(2025, 10, 26), 1, 60, "UTC")
    event = price_event([each.s for each in hours], 60, [each.v for each in hours], "EUR")
    yield from [(json.dumps(event).encode(), {})] * 4
    listing = SHARED / "data/expected.json"
    for name, entry in (json.loads(listing.read_bytes()) if listing.exists() else {}).items():
        content, expected = (SHARED / "data" / name).read_bytes(), entry["expected"]
        if name.endswith(".xml"):
            first = content.index(b"<IntervalReading>")
            content = content[:first] + content[content.rindex(b"<IntervalReading>") :]
        elif not name.endswith(".json"):
            content = b"".join(content.splitlines(keepends=True)[:30])
        options = {key: expected.get(key) for key in ("series", "unit")}
        yield content, options | {"timezone": expected.get("time_zone")}


def damaged(content, draw):
    for _ in range(draw.choice([1, 1, 1, 3])):
        at = int(len(content) * draw.random() ** 2)  # headers matter most
        other = draw.randrange(len(content) + 1)
        content = draw.choice(
            [
                content[:at] + draw.choice(SPLINTERS) + content[at:],
                content[:at] + draw.choice(SPLINTERS) + content[at + draw.choice([1, 2, 5]) :],
                content[:at] + content[at + draw.choice([1, 9, 200]) :],
                content[:at] + content[other : other + 80] + content[at:],
                content.replace(content[at : at + 2] or b"0", draw.choice(SPLINTERS)),
                content[:at],
            ]
        )
    return content


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_read_or_refused_with_an_input_error(tmp_path):
    files, path, outcomes = list(sound_files()), tmp_path / "damaged", set()
    for seed in range(FUZZ_CASES):
        draw = random.Random(seed)
        content, options = draw.choice(files)
        path.write_bytes(damaged(content, draw))
        try:
            summary = describe_file(path, ReadOptions(**options))
        except InputError as error:
            assert str(error).startswith(str(path)), seed
            outcomes.add("refused")
        else:
            assert json.dumps(summary, allow_nan=False) and list(summary_lines(summary)), seed
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
