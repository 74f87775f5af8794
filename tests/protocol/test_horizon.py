from datetime import datetime, time

import numpy as np
import pytest

from protocol.horizon import Horizon, instant_of, same_time_on
from tests.support.plain_homes import horizon_of


@pytest.mark.parametrize(
    ("start", "opens", "closes", "hours"),
    [
        ("2025-01-15T12:00", "18:00", "07:00", (6, 19)),
        ("2025-01-15T00:25", "23:00", "02:00", (-17 / 12, 19 / 12)),  # in progress
        ("2025-01-15T12:00", "12:00", "12:00", (0, 24)),
        ("2026-03-28T12:00", "18:00", "07:00", (6, 18)),  # a night of one hour less
        ("2026-03-29T00:00", "00:00", "02:30", (0, 2)),  # 02:30 does not exist
        ("2026-03-29T00:00", "02:10", "02:40", (2, 2)),  # nor does any of this
        ("2026-10-24T12:00", "18:00", "07:00", (6, 20)),
    ],
)
def test_a_window_in_elapsed_hours(start, opens, closes, hours):
    horizon = horizon_of(24, start=start, timezone="Europe/Berlin")
    window = horizon.window(time.fromisoformat(opens), time.fromisoformat(closes))
    assert tuple(map(horizon.position, window)) == pytest.approx(hours)


def test_recalled_values_overlap_where_they_can_and_then_repeat_the_day_before():
    earlier, later = horizon_of(24), horizon_of(8, 30, start="2025-01-15T22:00")
    assert later.recalled(np.arange(24), earlier).tolist() == [22, 22, 23, 23, 0, 0, 1, 1]


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_values_keep_their_clock_time_when_the_clocks_change(day, hours):
    midnight = instant_of(datetime.fromisoformat(day), "Europe/Berlin")
    today = Horizon(start=midnight, slot_minutes=60, slots=hours, timezone="Europe/Berlin")
    before = same_time_on(-2, midnight, "Europe/Berlin")
    earlier = today.model_copy(update={"start": before, "slots": 48})
    expected = [24 + start.hour for start in today.local_starts()]
    assert today.recalled(np.arange(48), earlier).tolist() == expected
