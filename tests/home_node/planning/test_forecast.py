from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from home_node.planning.forecast import SlotMean, forecast_kw, live_forecast_kw, slot_means
from protocol.horizon import Horizon

MONDAY = datetime(2026, 1, 12, tzinfo=UTC)


def day(start=MONDAY, slot_minutes=60, hours=24, timezone="UTC"):
    slots = hours * 60 // slot_minutes
    return Horizon(start=start, slot_minutes=slot_minutes, slots=slots, timezone=timezone)


def test_with_no_history_a_usual_day_has_the_usual_mean_and_an_evening_peak():
    load_kw = forecast_kw([], day(), usual_kw=0.5)
    assert load_kw.mean() == pytest.approx(0.5)
    assert 17 <= load_kw.argmax() <= 20
    assert load_kw.min() > 0


@pytest.mark.parametrize("slot_minutes", [5, 15, 20, 60, 120])
def test_one_day_of_history_is_repeated_with_its_energy_on_any_slots(slot_minutes):
    past_kw = np.random.default_rng(1).uniform(-1, 3, 12).repeat(2)
    history = slot_means(day(), past_kw)
    load_kw = forecast_kw(history, day(MONDAY + timedelta(days=1), slot_minutes))
    assert load_kw == pytest.approx(past_kw.repeat(60)[::slot_minutes])


def test_a_few_heavy_hours_raise_the_hours_never_measured():
    history = slot_means(day(), [2.0] * 6)
    load_kw = forecast_kw(history, day(MONDAY + timedelta(hours=6), hours=12))
    assert load_kw.min() > 1


def test_an_export_at_noon_is_not_forecast_for_the_night():
    history = slot_means(day(MONDAY + timedelta(hours=10)), [-3.0] * 5)
    assert forecast_kw(history, day(MONDAY + timedelta(hours=20), hours=8)).min() > 0


def test_weekends_and_working_days_lean_to_their_own_kind():
    history = slot_means(day(hours=14 * 24), ([1.0] * 120 + [3.0] * 48) * 2)
    monday, saturday = (forecast_kw(history, day(MONDAY + timedelta(days=n))) for n in (14, 19))
    assert monday.max() < 1.5 < 2 < saturday.min()


def test_a_day_ten_days_older_counts_half_and_a_very_old_one_not_at_all():
    history = [
        SlotMean(MONDAY - timedelta(days=days), 60, load_kw)
        for days, load_kw in ((4, 1.0), (14, 4.0), (70, 99.0), (5, float("nan")))
    ]
    assert forecast_kw(history, day(hours=1)) == pytest.approx([2.0])


def test_habits_keep_their_clock_time_when_the_clocks_change():
    saturday = day(datetime(2026, 10, 23, 22, tzinfo=UTC), timezone="Europe/Berlin")
    sunday = day(saturday.end, hours=25, timezone="Europe/Berlin")
    load_kw = forecast_kw(slot_means(saturday, np.arange(24.0)), sunday)
    assert load_kw == pytest.approx([start.hour for start in sunday.local_starts()])


def live(loads_kw, now_kw):
    """The next day's forecast of a home that has had these quarter-hours, up to midnight."""
    start = datetime(2026, 1, 14, tzinfo=UTC)
    past = [
        SlotMean(start - timedelta(minutes=15 * age), 15, load_kw)
        for age, load_kw in enumerate(reversed(loads_kw), start=1)
    ]
    horizon = Horizon(start=start, slot_minutes=15, slots=96)
    return live_forecast_kw(past[::-1], horizon, start.timestamp(), now_kw)


def test_a_departure_fades_slowly_only_if_it_has_lasted():
    usual = [0.4] * 96 * 3
    brief, lasting = live(usual + [0.4] * 8, 2.7), live(usual + [2.7] * 8, 2.7)
    assert brief[[0, 8]] == pytest.approx(0.4 + 2 * np.exp([-0.25, -4.25]), abs=0.01)
    assert lasting[[0, 16]] == pytest.approx(0.4 + 2 * np.exp([-1 / 32, -33 / 32]), abs=0.01)


def test_one_spike_on_the_first_day_does_not_lift_the_whole_forecast():
    assert live([0.4, 15, 22, 0.4, 0.4], 0.4)[:80].max() < 1
