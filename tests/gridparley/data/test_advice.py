"""Each message that proposes an option is followed to the letter, and gives the right values."""

from datetime import UTC, datetime

import pytest
from numpy.testing import assert_allclose

from tests.support.data_files import hours

LONG_NAME = "Consumption at the main meter of the house, as the operator's portal shows it (kWh)"
IRREGULAR = ["00:00:00", "00:07:13", "00:15:00", "00:26:41", "00:30:00"]


def labelled(*labels):
    return [
        row for n, label in enumerate(labels) for row in hours(f"{label},{n + 1}", f"{label},0")
    ]


@pytest.mark.parametrize(
    ("lines", "expected_kw"),
    [
        (["time,consumption", *hours(0.5, 0.25)], [0.5, 0.25]),
        (["time,consumption", *hours(500, 250)], [0.5, 0.25]),
        (["time,power", "2025-01-15T00:00Z,500", "2025-01-15T00:15Z,250"], [0.5, 0.25]),
        (["time,reading", *hours(9000, 9001, 9003, 9004)], [1, 2, 1]),
        (["time;kWh", *hours("1,234", "1,100", mark=";")], [1.234, 1.1]),
        (["kWh", *["0.5", "1"] * 24], [1, 2] * 24),
        (["time,kWh", *hours(2)], [2]),
        (["date,period,kWh", *(f"2025-01-15,{n + 1},{n % 2}" for n in range(40))], [0, 2] * 20),
        (["time,Wh", *(f"2025-01-15T{t}Z,{250 * n + 1}" for n, t in enumerate(IRREGULAR))], [2, 2]),
        (["time,Wh (cumulative)", *hours(*[500, 250] * 6)], [0.5, 0.25] * 6),
        (["time,L1 kW,L2 kW,L3 kW", *hours("1,1,1", "2,0,2")], [3, 4]),
        ([f'time,"{LONG_NAME}",Estimated use (kWh)', *hours("1,5", "2,5")], [1, 2]),
        (['time,"Use $1 ""a"" (kWh)",Other use (kWh)', *hours("1,5", "2,5")], [1, 2]),
        (["time,Use A + B (kWh),Other use (kWh)", *hours("1,5", "2,5")], [1, 2]),
        (["time,kWh,kWh", *hours("1,5", "2,5")], [1, 2]),
        (["time,type,kWh", *labelled("Export", "Metered", "Forecast")], [2, 0]),
        (["time,channel,kWh", *labelled(1, 2)], [1, 0]),
        (["time,phase,kWh", *labelled("L1", "L2", "L3")], [6, 0]),
        (["time,source,T1 kWh,T2 kWh", *labelled("metered,2", "planned,7")], [3, 2]),
        (
            ["time,source,phase,kWh", *labelled("metered,L1", "metered,L2", "plan,L1", "plan,L2")],
            [3, 0],
        ),
    ],
)
def test_loads_come_out_right(advised, lines, expected_kw):
    assert_allclose(advised(*lines, timezone="UTC").grid.values, [expected_kw])


def test_a_counter_that_starts_from_nothing_is_asked_about(advised):
    lines = [*hours(*range(24)), *hours(*range(24, 30), day="2025-01-16")]
    assert_allclose(advised("time,kWh", *lines).grid.values, [[1] * 29])


@pytest.mark.parametrize(
    ("lines", "unit"),
    [
        (["time,price", *hours(85, 90)], "EUR/MWh"),
        (["time,price", *hours(0.085, 0.09)], "EUR/kWh"),
        (["time,SpotPriceDKK", *hours(700, 650)], "DKK/MWh"),
        (["time,price,currency", *hours("2.5,SEK", "3,SEK")], "SEK/kWh"),
        (["time,NO1,NO2", *hours("0.5,0.4", "0.7,0.4")], "NOK/kWh"),
        (["Precio del mercado", "time,value", *hours(85, 90)], "EUR/MWh"),
    ],
)
def test_a_price_gets_a_unit_of_its_currency_and_size(advised, lines, unit):
    data = advised(*lines)
    assert str(data.unit) == unit and not data.warnings


@pytest.mark.parametrize(
    ("times", "options", "start"),
    [
        (("00:00", "01:00"), {}, datetime(2025, 1, 31, 23, tzinfo=UTC)),
        (("12:00 AM", "1:00 AM"), {}, datetime(2025, 1, 2, 5, tzinfo=UTC)),
        (("00:00", "01:00"), {"timezone": "America/Denver"}, datetime(2025, 1, 2, 7, tzinfo=UTC)),
    ],
)
def test_the_proposed_date_order_and_zone_suit_one_another(advised, times, options, start):
    assert (
        advised("time,kWh", *(f"01/02/2025 {time},1" for time in times), **options).start == start
    )


def test_a_mistyped_series_is_answered_with_the_usual_one(advised):
    data = advised("time,Export kWh,Import kWh", *hours("5,1", "5,2"), series="Imprt")
    assert_allclose(data.grid.values, [[1, 2]])
