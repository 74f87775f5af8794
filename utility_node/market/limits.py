"""The limits of a feeder or a transformer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.common.arrays import Floats
from protocol.settings import per_slot

TOLERANCE_KW = 1e-6  # loads are reported in whole milliwatts


@dataclass(frozen=True)
class Limits:
    """The least and the most load in each slot; infinite where there is no limit."""

    lowest_kw: Floats
    highest_kw: Floats

    @classmethod
    def of(
        cls,
        slots: int,
        import_limit_kw: float | Floats | None = None,
        export_limit_kw: float | Floats | None = None,
    ) -> Self:
        def limit(value: float | Floats | None, key: str) -> Floats:
            return per_slot(np.inf if value is None else value, slots, key)

        return cls(
            -limit(export_limit_kw, "export_limit_kw"), limit(import_limit_kw, "import_limit_kw")
        )

    @property
    def exist(self) -> bool:
        return bool(np.isfinite(self.lowest_kw).any() or np.isfinite(self.highest_kw).any())

    def clip(self, load_kw: Floats) -> Floats:
        return np.clip(load_kw, self.lowest_kw, self.highest_kw)

    def excess_kw(self, load_kw: Floats) -> Floats:
        """How far a load lies outside the limits: above is positive, below negative."""
        excess = np.round(load_kw - self.clip(load_kw), 9)
        return np.where(np.abs(excess) > TOLERANCE_KW, excess, 0.0)

    def most(self, weights: Floats) -> float:
        """The most that weights @ load can be within the limits."""
        above, below = weights > 0, weights < 0
        return float(
            weights[above] @ self.highest_kw[above] + weights[below] @ self.lowest_kw[below]
        )

    def narrowed(self, margin_kw: float) -> "Limits":
        margin = np.minimum(margin_kw, (self.highest_kw - self.lowest_kw) / 2)
        return Limits(self.lowest_kw + margin, self.highest_kw - margin)

    def widened_to(self, load_kw: Floats) -> "Limits":
        return Limits(np.minimum(self.lowest_kw, load_kw), np.maximum(self.highest_kw, load_kw))
