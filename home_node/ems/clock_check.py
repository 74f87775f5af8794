"""Whether the clock can be believed. A Raspberry Pi has none that runs while it is off.

The rules:
- It is trusted once the system says that it is synchronised, or the meter's clock agrees. If the
  owner vouches for it, it need only be no earlier than it was before the restart.
- Trust lasts until the clock jumps, so that losing the network does not stop the home.
- After a jump it must hold still for a minute, and earn its trust again.
"""

import logging
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple, Protocol

_JUMP_S, _SETTLE_S, _METER_AGREES_S = 30.0, 60.0, 300.0
_REAL_LAG_S = 0.25
_log = logging.getLogger("gridparley.home")


class TimeSource(Protocol):
    """The home's clock, which is real in the field and may be fast or virtual elsewhere."""

    @property
    def speed(self) -> float:
        """How many of its seconds pass in one second of the link's."""

    def now(self) -> datetime:
        """The time of day, which may be wrong and may jump."""

    def monotonic(self) -> float:
        """Seconds that only ever count up, at the clock's speed."""


class Moment(NamedTuple):
    """One look at the clock."""

    at_s: float  # since 1970
    elapsed_s: float  # since the last moment, whatever the clock did meanwhile
    run_s: float  # since the process started, likewise
    lag_s: float  # how late a busy process may be; it matters only on a fast clock
    is_trusted: bool


class ClockCheck:
    """Reads the clock and judges it. `vouched_from_s` is the earliest time that it may show."""

    def __init__(
        self,
        clock: TimeSource,
        is_synchronised: Callable[[], bool],
        *,
        vouched_from_s: float | None = None,
    ) -> None:
        self.is_trusted = False
        self.jumps = 0
        self._clock, self._is_synchronised = clock, is_synchronised
        self._vouched_from_s = vouched_from_s
        self._lag_s = _REAL_LAG_S * clock.speed
        self.steady_s = self._started_s = self._settled_at_s = clock.monotonic()
        self._offset_s = clock.now().timestamp() - self.steady_s
        self._meter_offset_s: float | None = None

    def meter_showed(self, meter_time: datetime, steady_s: float) -> None:
        """Take in the meter's own time, as read at `steady_s` on the monotonic clock."""
        self._meter_offset_s = meter_time.timestamp() - steady_s

    def read(self) -> Moment:
        """Look at the clock, and notice if it has jumped since the last look."""
        steady_s, at_s = self._clock.monotonic(), self._clock.now().timestamp()
        elapsed_s, self.steady_s = steady_s - self.steady_s, steady_s
        jump_s, self._offset_s = at_s - steady_s - self._offset_s, at_s - steady_s
        if abs(jump_s) > _JUMP_S + 8 * self._lag_s:
            _log.warning(
                "the clock jumped by %+.0f s; nothing is switched until it is sure", jump_s
            )
            self.jumps += 1
            self.is_trusted, self._settled_at_s = False, steady_s + _SETTLE_S
        if not self.is_trusted and steady_s >= self._settled_at_s and self._is_confirmed(at_s):
            _log.info("the clock is trusted")
            self.is_trusted = True
        return Moment(at_s, elapsed_s, steady_s - self._started_s, self._lag_s, self.is_trusted)

    def _is_confirmed(self, at_s: float) -> bool:
        meter_s, vouched_s = self._meter_offset_s, self._vouched_from_s
        return (
            (meter_s is not None and abs(meter_s - self._offset_s) <= _METER_AGREES_S)
            or (vouched_s is not None and at_s >= vouched_s - _JUMP_S)
            or self._is_synchronised()
        )
