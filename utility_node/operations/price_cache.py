"""The wholesale prices seen so far, and what stands in for those that have not come.

A file that is replaced daily often holds tomorrow alone, so each reading adds to the last.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon, same_time_on

KEPT_DAYS = 7
# The nearest day first, and of two that are equally near, the earlier.
_DAYS_AWAY = [sign * days for days in range(1, KEPT_DAYS + 3) for sign in (-1, 1)]


@dataclass(frozen=True)
class Priced:
    """Slots that can be negotiated, with the wholesale price of each."""

    horizon: Horizon
    price_per_kwh: Floats


class PriceCache:
    """The published prices per kWh within a week of now, by the start of their slot."""

    def __init__(self, per_kwh: Mapping[datetime, float] | None = None) -> None:
        self.per_kwh = dict(per_kwh or {})  # by the start of the slot

    def add(self, per_kwh: Mapping[datetime, float], now: datetime) -> bool:
        """Take in prices, and say whether anything changed. A corrected price replaces the old."""
        known, kept = self.per_kwh, timedelta(days=KEPT_DAYS)
        merged = {**known, **per_kwh}
        self.per_kwh = {at: merged[at] for at in sorted(merged) if abs(at - now) <= kept}
        return self.per_kwh != known

    def missing(self, horizon: Horizon) -> list[datetime]:
        """The starts of the horizon's slots that have no published price."""
        return [start for start in _starts(horizon) if start not in self.per_kwh]

    def estimated(self, horizon: Horizon) -> Priced | None:
        """A missing price is that of the same clock time on the nearest day that has one."""
        prices = [self._nearest(start, horizon.timezone) for start in _starts(horizon)]
        return _while_priced(horizon, prices)

    def shortened(self, horizon: Horizon) -> Priced | None:
        """The slots up to the first missing price."""
        return _while_priced(horizon, [self.per_kwh.get(start) for start in _starts(horizon)])

    def _nearest(self, start: datetime, timezone: str) -> float | None:
        if start in self.per_kwh:
            return self.per_kwh[start]
        others = (same_time_on(days, start, timezone) for days in _DAYS_AWAY)
        return next((self.per_kwh[other] for other in others if other in self.per_kwh), None)


def _while_priced(horizon: Horizon, prices: list[float | None]) -> Priced | None:
    slots = prices.index(None) if None in prices else len(prices)
    if not slots:
        return None
    return Priced(horizon.model_copy(update={"slots": slots}), np.array(prices[:slots]))


@lru_cache(maxsize=4)  # the scheduler asks on every beat
def _starts(horizon: Horizon) -> tuple[datetime, ...]:
    return tuple(map(horizon.slot_start, range(horizon.slots)))
