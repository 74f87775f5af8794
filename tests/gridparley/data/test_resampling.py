from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose

from gridparley.data.series import LoadTable, PriceSeries
from protocol.common.errors import InputError

START = datetime(2025, 1, 15, tzinfo=UTC)


def loads(power_kw, minutes=60):
    return LoadTable("f.csv", "UTC", START, 60 * minutes, np.array([power_kw], float), (), ("a",))


@settings(max_examples=60)
@given(
    step=st.sampled_from([1, 5, 10, 15, 30, 60]),
    slot=st.integers(1, 90),
    offset=st.integers(0, 200),
    seed=st.integers(0, 99),
)
def test_slots_hold_the_energy_of_their_minutes(step, slot, offset, seed):
    power_kw = np.random.default_rng(seed).uniform(-2, 9, 1440 // step)
    each_minute = np.repeat(power_kw, step)[offset : offset + 12 * slot]
    found = loads(power_kw, step).mean_kw(START + timedelta(minutes=offset), slot, 12)
    assert_allclose(found[0], each_minute.reshape(12, slot).mean(axis=1), atol=1e-9)


def test_a_short_gap_is_bridged_and_counted():
    table = loads([1, nan, nan, 4])
    assert_allclose(table.mean_kw(None, 60, 4), [[1, 2, 3, 4]])
    assert table.filled(None, 60, 2) == {"a": 1}


def test_a_missing_day_takes_the_shape_of_the_days_around_it():
    day = np.arange(24.0)
    table = loads([*day, *[nan] * 24, *(day + 2)])
    assert_allclose(table.mean_kw(datetime(2025, 1, 16), 60, 24), [day + 1])


def test_a_missing_price_is_never_invented():
    prices = PriceSeries("f.csv", "UTC", START, 3600, np.array([[1, 3, nan]]), (), "EUR")
    assert prices.per_kwh(START, 120, 1) == [2]
    with pytest.raises(InputError, match="missing, the first at 2025-01-15 02:00"):
        prices.per_kwh(START, 60, 3)


def test_a_span_outside_the_file_names_the_files_span():
    with pytest.raises(InputError, match="covers 2025-01-15 00:00 to 2025-01-15 02:00"):
        loads([1, 2]).mean_kw(START, 60, 3)
