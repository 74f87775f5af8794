"""The clock that services schedule by. A rehearsal runs it fast, alike in every process."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Self

from pydantic import Field, model_validator

from protocol.horizon import Instant
from protocol.settings import Settings


class Clock(Settings):
    """A `[clock]` table: it showed `start` at the real instant `real_start`. By default, real."""

    speed: float = Field(default=1, gt=0, le=1e6)
    start: Instant | None = None
    real_start: Instant | None = None

    @model_validator(mode="after")
    def _is_anchored(self) -> Self:
        if self.is_simulated and (self.start is None or self.real_start is None):
            raise ValueError("a simulated clock needs both start and real_start")
        return self

    @property
    def is_simulated(self) -> bool:
        """Whether it differs from the real clock."""
        return self.speed != 1 or self.start is not None or self.real_start is not None

    def now(self) -> datetime:
        """Return the time that this clock shows, in UTC."""
        real = datetime.now(UTC)
        if self.start is None or self.real_start is None:
            return real
        return self.start + (real - self.real_start) * self.speed

    def monotonic(self) -> float:
        """Seconds that never jump, at this clock's speed."""
        return time.monotonic() * self.speed

    async def sleep(self, seconds: float) -> None:
        """Wait for a number of seconds of this clock."""
        await asyncio.sleep(seconds / self.speed)
