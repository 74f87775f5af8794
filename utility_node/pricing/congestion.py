"""A price for limits, for mechanisms whose plans are running averages.

Neither paper has feeder limits. This is an augmented Lagrangian whose penalty grows with the
root of the round, as averaging methods need.
"""

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.limits import Limits

# An average jitters, so the aim lies inside the limit by a margin that follows the jitter.
_FIRST_MARGIN, _MOST_MARGIN = 0.01, 0.1
_MARGIN_GROWTH, _MARGIN_DECAY = 1.02, 0.9
_PENALTY, _LEARNING_RATE = 1.0, 0.1


class CongestionPrice:
    """A limit's price: `steady_per_kwh` is the multiplier; `posted_per_kwh` adds the penalty."""

    def __init__(self, limits: Limits, spread_per_kwh: float) -> None:
        self._limits = limits
        self._spread_per_kwh = spread_per_kwh
        self._margin = _FIRST_MARGIN
        self._rounds = 0
        self.steady_per_kwh = np.zeros(len(limits.highest_kw))
        self.posted_per_kwh = self.steady_per_kwh

    def update(self, load_kw: Floats) -> None:
        """Move both prices after a round with this total load."""
        self._rounds += 1
        typical_kw = max(float(np.abs(self._limits.clip(load_kw)).max()), 1e-3)
        if self._limits.excess_kw(load_kw).any():
            self._margin = min(self._margin * _MARGIN_GROWTH, _MOST_MARGIN)
        elif self.steady_per_kwh.any():
            self._margin *= _MARGIN_DECAY
        limits = self._limits.narrowed(self._margin * typical_kw)
        unit_per_kwh = max(self._spread_per_kwh, float(np.abs(self.steady_per_kwh).max()) / 4)
        penalty = _PENALTY * np.sqrt(self._rounds) * min(unit_per_kwh, 1e4 * self._spread_per_kwh)
        pressed_kw = load_kw + self.steady_per_kwh * typical_kw / penalty
        self.posted_per_kwh = penalty * (pressed_kw - limits.clip(pressed_kw)) / typical_kw
        change = self.posted_per_kwh - self.steady_per_kwh
        self.steady_per_kwh = self.steady_per_kwh + _LEARNING_RATE * change
