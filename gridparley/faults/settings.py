"""A scenario's `[faults]` table."""

from protocol.settings import NonNegative, Settings, Share


class Faults(Settings):
    drop: Share = 0.0
    duplicate: Share = 0.0
    delay_ms: NonNegative = 0.0
