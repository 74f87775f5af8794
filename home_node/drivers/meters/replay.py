"""Play a capture back at the pace at which it was recorded."""

from collections.abc import AsyncGenerator

from home_node.drivers.meters.capture import Capture
from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import MeterReading, Sleep

# A longer step is taken for a meter's clock being set, and is not waited for.
LONGEST_PAUSE_SECONDS = 3600.0


class ReplayMeter:
    def __init__(
        self, capture: Capture, *, max_kw: float, interval_seconds: float, sleep: Sleep
    ) -> None:
        self._capture, self._interval_seconds, self._sleep = capture, interval_seconds, sleep
        self._guard = Guard(max_kw)
        self.faults = self._guard.faults

    async def readings(self) -> AsyncGenerator[MeterReading, None]:
        """Ends with the file."""
        previous, elapsed_seconds = None, 0.0
        for event in self._capture.events():
            if isinstance(event, MeterReading):
                if previous is not None:
                    pause_seconds = self._pause_seconds(previous, event)
                    await self._sleep(pause_seconds)
                    elapsed_seconds += pause_seconds
                previous = event
            for reading in self._guard.sift([event], elapsed_seconds):
                yield reading

    def _pause_seconds(self, previous: MeterReading, reading: MeterReading) -> float:
        if previous.meter_time and reading.meter_time:
            seconds = (reading.meter_time - previous.meter_time).total_seconds()
            if 0 < seconds <= LONGEST_PAUSE_SECONDS:
                return seconds
        return self._interval_seconds
