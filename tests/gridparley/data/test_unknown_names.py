"""Where names say little or nothing, the values tell what a series is, or the reader asks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from protocol.common.errors import InputError
from tests.support.data_files import hours, says


@pytest.mark.parametrize(
    ("names", "idle"),
    [
        (("Strefa 1", "Strefa 2"), "0"),
        (("Consumo P1", "Consumo P2"), ""),
        (("Ziua", "Noaptea"), ""),
    ],
)
def test_columns_that_count_in_turns_are_one_home(advised, names, idle):
    cells = hours(f"{idle},1", f"2,{idle}", f"4,{idle}", f"{idle},1")
    data = advised(f"time,{names[0]} (kWh),{names[1]} (kWh)", *cells)
    assert_allclose(data.grid.values, [[1, 2, 4, 1]])


def test_labels_that_count_in_turns_are_one_home(read, advised):
    lines = ["time,strefa,kWh", *hours("S1,0", "S1,2", "S1,0"), *hours("S2,1", "S2,0", "S2,1")]
    assert_allclose(advised(*lines).grid.values, [[1, 2, 1]])
    assert read(*lines, series="all").home_ids == ("S1", "S2")


def test_homes_that_follow_one_another_stay_homes(read):
    data = read("time,home 1,home 2", *hours("1,", "2,", ",3", ",1"), unit="kW")
    assert len(data.home_ids) == 2


def test_the_sum_of_the_other_homes_is_left_out_under_any_name(read):
    homes = np.random.default_rng(0).uniform(0.1, 2, (3, 24))
    table = dict(zip("axbc", [homes[0], homes.sum(axis=0), *homes[1:]], strict=True))
    lines = [line for n, kw in table.items() for line in hours(*(f"{n},{x:.3f}" for x in kw))]
    data = read("time,home,kW", *lines)
    assert data.home_ids == ("a", "b", "c") and says(data, "sum of the other homes: 'x'")
    assert_allclose(data.grid.values, homes, atol=0.0005)


@pytest.mark.parametrize("sizes", [(1, 2, 3), (1, 1, 0)])
def test_homes_in_a_fixed_ratio_add_up_by_chance(read, sizes):
    cells = (",".join(str(size * (1 + hour % 3)) for size in sizes) for hour in range(24))
    assert len(read("time,home 1,home 2,home 3", *hours(*cells), unit="kW").home_ids) == 3


@pytest.mark.parametrize(
    ("other", "own"),
    [
        ("Forecast consumption", "Actual"),
        ("Consumption last year", "This year"),
        ("Average neighbour usage", "You"),
        ("Autoconsumo", "AE"),
        ("Kaukolämpö", "Sähkö"),
        ("Dodávka do sítě", "Odběr ze sítě"),
        ("売電量", "買電量"),
        ("Отдача", "Потребление"),
    ],
)
def test_the_homes_own_consumption_is_read_or_proposed(advised, other, own):
    data = advised(f"time,{other} (kWh),{own} (kWh)", *hours("7,1", "8,2", "7,1"))
    assert_allclose(data.grid.values, [[1, 2, 1]])


def test_a_title_of_gas_consumption_raises_a_doubt(read):
    assert read("Gas consumption report", "time,kWh", *hours(1, 2, 1)).warnings
    assert not read("Gas and electricity usage", "time,kWh", *hours(1, 2, 1)).warnings


@pytest.mark.parametrize(("money", "currency"), [("Ft", "HUF"), ("лв", "XXX")])
def test_whatever_is_per_kwh_is_a_price(read, money, currency):
    unit = read(f"time,Ár ({money}/kWh)", *hours(0.3, 0.4, 0.3)).unit
    assert (unit.kind, unit.scale, unit.currency) == ("prices", 1, currency)


def test_currencies_that_follow_one_another_are_not_joined(read):
    lines = ["time,price per MWh,currency", *hours("50,EUR", "60,EUR", "700,SEK", "800,SEK")]
    with pytest.raises(InputError, match="'EUR', 'SEK'"):
        read(*lines)
    data = read(*lines, series="SEK")
    assert data.unit.currency == "SEK"
    assert_allclose(data.grid.values, [[700, 800]])


def test_a_word_in_place_of_the_hour_marks_a_days_summary(read):
    lines = [
        f"2025-01-{day},{hour},{hour if hour != 'Baseload' else 99}"
        for day in (15, 16)
        for hour in (*range(1, 25), "Baseload")
    ]
    data = read("date,hour,EUR/MWh", *lines, timezone="UTC")
    assert_allclose(data.grid.values, [[*range(1, 25)] * 2])
    assert says(data, "2 rows of totals")


@pytest.mark.parametrize("name", ["Gas price", "Export price"])
def test_a_lone_price_of_something_else_raises_a_doubt(read, name):
    lines = [f"time,{name} (EUR/MWh)", *hours(50, 60, 55)]
    assert "looks like a price for" in read(*lines).warnings[0]
    assert not read(*lines, series=name).warnings


def test_a_file_that_contradicts_its_own_currency_is_not_read_in_silence(read):
    data = read("time,price (€/MWh),currency", *hours("50,SEK", "60,SEK"))
    assert "both EUR and SEK" in data.warnings[0]
    with pytest.raises(InputError, match=r"line 3.*'700 SEK'"):
        read("time,price per MWh", *hours("€50", "700 SEK"))


def test_carbon_per_kwh_is_no_price(read):
    with pytest.raises(InputError, match="money or another quantity"):
        read("time,Intensity (gCO2eq/kWh)", *hours(200, 300, 250))
