"""The reserve: how far inside a limit to plan, from the forecast errors that have been seen."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from utility_node.market.limits import Limits

KEPT_S = 14 * 86400
_QUANTILE = 0.9
_FEWEST_ERRORS = 8
_NEAR_S, _FEWEST_NEAR = 2 * 3600, 24  # errors from about the same time of day, if there are enough
_MOST_OF_LIMIT = 0.2  # beyond the usual error, which may be load that has no plan at all


@dataclass
class ForecastErrors:
    """An error for each past slot. For a limit in kW, it is the mean load less the total plan."""

    by_start_s: dict[int, float] = field(default_factory=dict)

    def add(self, start: datetime, error: float) -> None:
        """Add to the error of the slot that began then, and forget slots older than two weeks."""
        start_s = int(start.timestamp())
        self.by_start_s[start_s] = self.by_start_s.get(start_s, 0.0) + error
        while (oldest_s := next(iter(self.by_start_s))) < start_s - KEPT_S:
            del self.by_start_s[oldest_s]

    def spread(self, horizon: Horizon) -> tuple[Floats, Floats, Floats]:
        """For each slot, the error that is undercut one time in ten, in two, and in nine of ten."""
        spread = np.zeros((horizon.slots, 3))
        if len(self.by_start_s) >= _FEWEST_ERRORS:
            starts_s = np.fromiter(self.by_start_s, float)
            errors = np.fromiter(self.by_start_s.values(), float)
            slots_s = horizon.start.timestamp() + 3600 * horizon.slot_hours * np.arange(len(spread))
            hours = slots_s % 86400 // 3600
            for hour in np.unique(hours):
                is_near = np.abs((starts_s - 3600 * (hour + 0.5) + 43200) % 86400 - 43200) < _NEAR_S
                sample = errors[is_near] if is_near.sum() >= _FEWEST_NEAR else errors
                spread[hours == hour] = np.quantile(sample, [1 - _QUANTILE, 0.5, _QUANTILE])
        return spread[:, 0], spread[:, 1], spread[:, 2]

    def reserves_kw(self, horizon: Horizon, limits: Limits) -> tuple[Floats, Floats]:
        """For each slot, the reserve under the import limit and that under the export limit."""
        low_kw, usual_kw, high_kw = self.spread(horizon)

        def reserve_kw(rare_kw: Floats, usual_kw: Floats, limit_kw: Floats) -> Floats:
            most_kw = np.maximum(usual_kw, 0) + _MOST_OF_LIMIT * np.abs(limit_kw)
            return np.where(np.isfinite(limit_kw), np.clip(rare_kw, 0, most_kw), 0.0)

        return (
            reserve_kw(high_kw, usual_kw, limits.highest_kw),
            reserve_kw(-low_kw, -usual_kw, limits.lowest_kw),
        )


def less(limits: Limits, import_kw: float | Floats, export_kw: float | Floats) -> Limits:
    """Limits with so much taken off each side. Neither is taken past zero, so they never cross."""
    return Limits(
        np.minimum(limits.lowest_kw + export_kw, np.maximum(limits.lowest_kw, 0)),
        np.maximum(limits.highest_kw - import_kw, np.minimum(limits.highest_kw, 0)),
    )
