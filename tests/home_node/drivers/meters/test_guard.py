from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import Fault, MeterReading

GLITCH, RESET = Fault.COUNTER_GLITCH, Fault.COUNTER_RESET


def guarded(totals, seconds_apart):
    guard = Guard(max_kw=100)
    sifted = (
        guard.sift([MeterReading(kwh, power_kw=1)], index * seconds_apart)
        for index, kwh in enumerate(totals)
    )
    return [reading.import_kwh for (reading,) in sifted], guard.faults


@pytest.mark.parametrize(
    ("sent", "seconds_apart", "believed", "faults"),
    [
        ([13423.7, 0, 13423.8], 10, [13423.7, None, 13423.8], {GLITCH: 1}),
        ([13423.7, 0, 13423.8], 3600, [13423.7, None, 13423.8], {GLITCH: 1}),
        ([50, 0, 0, 0, 0, 50.1], 1, [50, None, None, None, None, 50.1], {GLITCH: 1}),
        ([50, 90050, 50.1], 10, [50, None, 50.1], {GLITCH: 1}),
        ([50, 0, 0.1, 0.2, 0.3], 30, [50, None, None, 50.2, 50.3], {RESET: 1}),
        ([50, 7000, 7000.1, 7000.2], 30, [50, None, None, 50.2], {RESET: 1}),
        ([50, 0, 0, 0, 50, 50, 50.5], 30, [50, None, None, 50, None, None, 50.5], {RESET: 2}),
        ([50, 51, None, 52], 1, [50, 51, None, 52], {}),
        ([50, 150], 86400, [50, 150], {}),
    ],
    ids=["zero", "hourly", "zeros", "leap", "reset", "new meter", "long zero", "steps", "outage"],
)
def test_totals(sent, seconds_apart, believed, faults):
    assert guarded(sent, seconds_apart) == (believed, faults)


def test_what_is_held_back_is_counted():
    guard, sound = Guard(max_kw=30), MeterReading(50, 5, -3)
    events = [sound, MeterReading(0, 0, 0), MeterReading(), Fault.GARBAGE, MeterReading(50, 5, 31)]
    assert list(guard.sift(events, 0)) == [sound, MeterReading(50, 5)]
    assert guard.faults == {GLITCH: 2, "no_values": 1, "garbage": 1, "implausible_power": 1}


@given(st.lists(st.sampled_from([0, 0.1, 0.2, 500, 500.1, 500.2, 9e5]), max_size=40))
def test_whatever_is_sent_totals_neither_fall_nor_leap(sent):
    believed = [kwh for kwh in guarded(sent, 30)[0] if kwh is not None]
    assert all(0 <= after - before < 0.21 for before, after in pairwise(believed))
