"""The base load now: the meter's power, less what the controlled devices draw.

A meter shows a change some seconds after its command, so a reading that follows a command may or
may not include it. Such a reading only bounds the base load, and the estimate moves no further
than those bounds force it to. The home then never mistakes its own switching for an oven.
"""

import math
from collections import deque

SETTLE_S = 15.0  # from a command until the meter is sure to show it
_FRESH_S = 360.0  # an older reading says nothing of the load now
_SENSOR_LAG_S = 90.0
_PEAK_LASTS_S = 600.0
_NOTICED_KW = 0.02


class LiveBaseLoad:
    """All times are seconds since the process started."""

    def __init__(self) -> None:
        self.kw = 0.0  # meaningful only while `is_fresh`
        self.is_settled = False  # whether the last reading came well after the last command
        self._read_at_s = -math.inf
        # What the devices drew up to each time, and what they have drawn since the last of them.
        self._earlier: deque[tuple[float, float]] = deque(maxlen=64)
        self._devices_kw = self._settings_kw = 0.0
        self._peaks: deque[tuple[float, float]] = deque()  # falling powers, at rising times

    def is_fresh(self, run_s: float, lag_s: float) -> bool:
        """Whether the meter has spoken recently enough for the estimate to be used."""
        return run_s - self._read_at_s <= _FRESH_S + 8 * lag_s

    @property
    def recent_peak_kw(self) -> float:
        """The highest of the last ten minutes. An oven's thermostat pauses for less than that."""
        return self._peaks[0][1] if self._peaks else self.kw

    def note_devices(self, devices_kw: float, settings_kw: float, run_s: float) -> None:
        """Take in what the devices draw in all from `run_s` on, and the sum of their settings.

        A change with no new setting comes from a sensor. The meter has usually shown it already,
        so the whole load is taken to be as it was, until the next reading.
        """
        change_kw = devices_kw - self._devices_kw
        if abs(change_kw) > _NOTICED_KW:
            is_sensed = settings_kw == self._settings_kw and not self._earlier
            if is_sensed and run_s - self._read_at_s <= _SENSOR_LAG_S:
                self.kw -= change_kw
            else:
                self._earlier.append((run_s, self._devices_kw))
        self._devices_kw, self._settings_kw = devices_kw, settings_kw

    def reassign(self, kw: float) -> None:
        """Count so much more of the meter's power as the devices', and so much less as base."""
        self._devices_kw += kw
        self.kw -= kw

    def note_meter(self, power_kw: float, from_s: float, to_s: float, lag_s: float) -> None:
        """Take in the meter's mean power over a span, which is an instant for its own power."""
        earlier = self._earlier
        while earlier and earlier[0][0] < from_s - SETTLE_S - lag_s:
            earlier.popleft()
        base_kw = power_kw - self._devices_kw
        self.is_settled = not earlier
        if earlier and to_s - self._read_at_s <= _FRESH_S + 8 * lag_s:
            possible_kw = [base_kw, *(power_kw - kw for _, kw in earlier)]
            base_kw = min(max(self.kw, min(possible_kw)), max(possible_kw))
        self.kw, self._read_at_s = base_kw, to_s
        peaks = self._peaks
        while peaks and peaks[-1][1] <= base_kw:
            peaks.pop()
        peaks.append((to_s, base_kw))
        while peaks[0][0] < to_s - _PEAK_LASTS_S:
            peaks.popleft()
