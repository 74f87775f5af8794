"""Two hours of sunshine, as different services and files tell it."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from gridparley.services.home.forecast_files import follow_forecast_files, forecast_doubts
from home_node.ems.forecasts import ForecastSource
from protocol.common.errors import InputError
from tests.support.bench_home import device, local

NOON_S = local("2026-06-01 12:00").timestamp()
TABLE = "time;kW\n2026-06-01 12:00;1,5\n2026-06-01 13:00;2,5\n"


def read(payload, **keys):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return ForecastSource(topic="sun", **keys).read(payload, "Europe/Berlin")


@pytest.mark.parametrize(
    ("payload", "keys"),
    [
        ({"start": "2026-06-01T10:00Z", "slot_minutes": 60, "values": [1.5, 2.5]}, {}),
        (
            {"result": {"watts": {"2026-06-01 12:00:00": 1500, "2026-06-01 13:00:00": 2500}}},
            {"path": "result.watts", "unit": "W"},
        ),
        (
            [
                {
                    "pv_estimate10": 1,
                    "pv_estimate": 1.5,
                    "period_end": "2026-06-01T11:00:00.0000000Z",
                },
                {
                    "pv_estimate10": 2,
                    "pv_estimate": 2.5,
                    "period_end": "2026-06-01T12:00:00.0000000Z",
                },
            ],
            {},
        ),
        (
            [
                {"datetime": "2026-06-01T13:00+02:00", "condition": "rainy", "temperature": 36.5},
                {"datetime": "2026-06-01T12:00+02:00", "condition": "sunny", "temperature": 34.7},
            ],
            {"unit": "F"},
        ),
        ([[1000 * NOON_S, 1.5], [1000 * NOON_S + 3.6e6, 2.5]], {}),
        (TABLE.encode(), {}),
        (
            b"My roof\ntime,kW,note,\n,,,\n2026/06/01 12:00,1.5,ok,\n2026/06/01 13:00,2.5,,\nSum,4",
            {},
        ),
        (TABLE.encode("utf-16"), {}),
        (TABLE.replace("time", "Zeit ä").replace("\n", "\r\n").encode("cp1252"), {}),
        (b"01.06.2026 12:00,1.5\n01.06.2026 13:00,2.5", {}),
        (b"when,a,b\n2026-06-01T12:00,0,1.5\n2026-06-01T13:00,0,2.5", {"column": "b"}),
    ],
)
def test_each_shape_gives_the_same_two_hours(payload, keys):
    steps = [figure for step in read(payload, **keys) for figure in step]
    one_s, two_s = NOON_S + 3600, NOON_S + 7200
    assert steps == pytest.approx([NOON_S, one_s, 1.5, one_s, two_s, 2.5], abs=1e-6)


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b"", "it is empty"),
        (b"42", "no line begins with a time"),
        (b"when,a,b\n2026-06-01T12:00,0,1.5\n", "set column to one of: a, b"),
        (b"06/01/2026 12:00,1\n06/01/2026 13:00,2", "is no time"),
        (TABLE.replace("2,5", "nan").encode(), "not a finite number"),
        (TABLE.replace("2,5", "much").encode(), "'much' is no number"),
        ({"start": "2026-06-01T10:00Z", "slot_minutes": 0, "values": [1]}, "slot_minutes"),
        ({"start": "2026-06-01T10:00Z", "slot_minutes": 15, "values": 3}, "cannot be read"),
        (b"[" * 100_000, "cannot be read"),
        (b" " * 2_000_000, "over 1,000,000 bytes"),
    ],
    ids=range(10),
)
def test_what_is_no_forecast_is_named(payload, words):
    with pytest.raises(InputError, match=words):
        read(payload)


async def until(holds):
    for _ in range(3000):
        if holds():
            return
        await asyncio.sleep(0.01)
    raise AssertionError("it did not happen in 30 seconds")


async def test_a_file_is_read_once_it_is_there(bench_for, tmp_path):
    roof = device("pv", "roof", switch=None, forecast={"available_kw": {"file": "sun.csv"}})
    bench = bench_for([roof], start="2026-06-01 12:00").boot()
    household = bench.household
    assert "no such file" in forecast_doubts(household.settings, tmp_path)[0]
    bench.clock.speed = 1000
    with ThreadPoolExecutor(1) as cores:
        following = asyncio.create_task(follow_forecast_files(household, tmp_path, cores))
        await until(lambda: list(household.controllers[0].problems()))
        (tmp_path / "sun.csv").write_text(TABLE)
        await until(lambda: not list(household.controllers[0].problems()))
        following.cancel()
    assert forecast_doubts(household.settings, tmp_path) == []
    assert bench.negotiate(2)["roof"].tolist() == [-1.5] * 4 + [-2.5] * 4
