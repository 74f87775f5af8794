"""An hour at a steady load, as different meters tell it."""

import pytest

from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import MeterReading
from home_node.ems.clock_check import Moment
from home_node.ems.metering.slots import SlotMetering

START_S = 1_800_000_000


def quarters_kw(readings_at, every_s=10):
    metering, guard = SlotMetering([]), Guard(max_kw=100)
    for second in range(0, 3601, 10):
        moment = Moment(START_S + second, min(second, 10), second, 0.0, is_trusted=True)
        metering.add_devices(0.0, 0.0, moment)
        sent = readings_at(second / 3600) if second % every_s == 0 else []
        for reading in guard.sift(sent, second):
            metering.add_reading(reading, second, 0.0, moment)
        metering.close_slots(moment, lambda slot: None)
    return [quarter.load_kw for quarter in metering.history]


@pytest.mark.parametrize(
    ("readings_at", "every_s", "load_kw"),
    [
        (lambda h: [MeterReading(7.3 + 2 * h, 1.0, 9.9)], 10, 2),  # the totals win over a glimpse
        (lambda h: [MeterReading(7.3 + 2 * h)], 300, 2),
        (lambda h: [MeterReading(7.3 + 2 * h)], 900, 2),
        (lambda h: [MeterReading(power_kw=2)], 60, 2),
        (lambda h: [MeterReading(float(int(7 + 2 * h)), None, 2)], 10, 2),  # whole kWh only
        (lambda h: [MeterReading(7.3, 5.1 + 3 * h, -3)], 10, -3),
        (lambda h: [MeterReading(7.3, None, -3)], 10, -3),  # it exports, and has no total for that
        (
            lambda h: [
                MeterReading(7.3 + 2 * h),
                MeterReading(None, 900.5),
                MeterReading(power_kw=2),
            ],
            10,
            2,
        ),
        (lambda h: [MeterReading(0 if h == 0.5 else 13423.7 + 2 * h, 0, 2)], 10, 2),  # a glitch
    ],
)
def test_each_quarter_hour_gets_the_load(readings_at, every_s, load_kw):
    assert quarters_kw(readings_at, every_s) == pytest.approx([load_kw] * 4, abs=1e-4)


def test_a_new_meter_leaves_no_spike():
    loads_kw = quarters_kw(lambda h: [MeterReading(2 * h + (13423.7 if h < 0.4 else 0.1), 0, 2)])
    assert loads_kw == pytest.approx([2] * 4, abs=0.05)


def test_a_long_silence_leaves_a_gap_and_no_guess():
    assert quarters_kw(
        lambda h: [] if 0.3 < h < 0.7 else [MeterReading(7.3 + 2 * h)]
    ) == pytest.approx([2, 2])


@pytest.mark.parametrize("has_power", [True, False])
def test_a_meter_that_reports_each_second_shows_a_steady_power(has_power):
    metering, shown_kw = SlotMetering([]), []
    for second in range(300):
        moment = Moment(START_S + second, 1, second, 0.0, is_trusted=True)
        total_kwh = round(7.3 + 0.35 * second / 3600, 3)
        reading = MeterReading(total_kwh, 1.0, 0.35 if has_power else None)
        metering.add_reading(reading, second, 0.0, moment)
        shown_kw.append(metering.power_kw)
    assert shown_kw[60:] == pytest.approx([0.35] * 240, abs=0 if has_power else 0.12)
