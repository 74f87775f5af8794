from datetime import time

import numpy as np
import pytest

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
