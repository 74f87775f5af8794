from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from utility_node.operations.timetable import Timetable

CHANGES = [
    ("Europe/Berlin", "2026-03-29"),
    ("Europe/Berlin", "2026-10-25"),
    ("America/Santiago", "2026-09-06"),  # midnight does not exist
    ("America/Havana", "2026-11-01"),  # midnight comes twice
    ("Australia/Lord_Howe", "2026-10-04"),  # by half an hour
    ("Asia/Kathmandu", "2026-06-01"),
]
quarters = st.builds(time, st.sampled_from([0, 1, 2, 3, 14, 23]), st.sampled_from([0, 15, 30]))


@pytest.mark.parametrize(("day", "slots"), [("03-29", 92), ("06-01", 96), ("10-25", 100)])
def test_a_negotiation_at_midnight_plans_that_day(day, slots):
    midnight = datetime.fromisoformat(f"2026-{day}").replace(tzinfo=ZoneInfo("Europe/Berlin"))
    timetable = Timetable("Europe/Berlin", time(0))
    horizon = timetable.outlook(midnight.astimezone(UTC) + timedelta(seconds=3))
    assert (horizon.start, horizon.slots) == (midnight, slots)


def test_a_market_day_may_end_before_midnight():
    timetable = Timetable("Europe/London", time(16, 30), until=time(23), slot_minutes=30)
    assert timetable.horizon(datetime(2026, 7, 1, 15, 29, tzinfo=UTC)).end.isoformat() == (
        "2026-07-01T22:00:00+00:00"
    )
    assert timetable.horizon(datetime(2026, 7, 1, 15, 30, tzinfo=UTC)).slots == 61


@settings(max_examples=150)
@given(st.sampled_from(CHANGES), quarters, quarters, st.integers(-3000, 3000))
def test_plans_leave_no_gap_and_each_day_has_one_daily_negotiation(change, daily, until, minutes):
    zone, day = change
    timetable = Timetable(zone, daily, until=until)
    now = datetime.fromisoformat(day).replace(tzinfo=UTC) + timedelta(minutes=minutes)
    last, following = timetable.last_due(now), timetable.next_due(now)
    assert last <= now < following
    assert 23 <= (following - last) / timedelta(hours=1) <= 25
    assert timetable.last_due(following) == following
    horizon, outlook = timetable.horizon(now), timetable.outlook(now)
    assert 0 <= horizon.position(now) < 1
    assert horizon.start.minute % 15 == 0
    assert following <= horizon.end <= outlook.end
    assert outlook.end >= outlook.window(None, until)[1]
