"""The limits of a feeder or a transformer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot

TOLERANCE_KW = 1e-6  # loads are reported in whole milliwatts


@dataclass(frozen=True)
class Limits:
    """The least and the most load in each slot.

    `highest_kw` is the import limit and `lowest_kw` is minus the export limit. Each is an array in
    kW with one value for each slot, which is infinite where there is no limit.
    """

    lowest_kw: Floats
    highest_kw: Floats

    @classmethod
    def of(
        cls,
        slots: Horizon | int,
        import_limit_kw: float | Floats | None = None,
        export_limit_kw: float | Floats | None = None,
    ) -> Self:
        """Limits over a horizon, or over a number of `slots`.

        `import_limit_kw` and `export_limit_kw` are each a positive number, one for each slot, or
        None for no limit.
        """

        def limit(value: float | Floats | None, key: str) -> Floats:
            return per_slot(np.inf if value is None else value, slots, key)

        return cls(
            -limit(export_limit_kw, "export_limit_kw"), limit(import_limit_kw, "import_limit_kw")
        )

    @property
    def exist(self) -> bool:
        """Whether any slot has a limit in either direction."""
        return bool(np.isfinite(self.lowest_kw).any() or np.isfinite(self.highest_kw).any())

    def clip(self, load_kw: Floats) -> Floats:
        """The load within the limits that is nearest to `load_kw`."""
        return np.clip(load_kw, self.lowest_kw, self.highest_kw)

    def excess_kw(self, load_kw: Floats) -> Floats:
        """How far `load_kw` lies outside the limits: above is positive, below negative."""
        excess = np.round(load_kw - self.clip(load_kw), 9)
        return np.where(np.abs(excess) > TOLERANCE_KW, excess, 0.0)

    def room(self, load_kw: Floats) -> dict[str, Floats]:
        """The signals that say how much more than `load_kw`, and how much less, each slot takes."""
        rooms_kw = {
            signals.ROOM_UP_KW: self.highest_kw - load_kw,
            signals.ROOM_DOWN_KW: load_kw - self.lowest_kw,
        }
        return {name: room_kw for name, room_kw in rooms_kw.items() if np.isfinite(room_kw).any()}

    def most(self, weights: Floats) -> float:
        """The most that `weights` @ load can be within the limits (their support function)."""
        above, below = weights > 0, weights < 0
        return float(
            weights[above] @ self.highest_kw[above] + weights[below] @ self.lowest_kw[below]
        )

    def narrowed(self, margin_kw: float) -> "Limits":
        """These limits, moved inwards by `margin_kw` on both sides but never past each other."""
        margin = np.minimum(margin_kw, (self.highest_kw - self.lowest_kw) / 2)
        return Limits(self.lowest_kw + margin, self.highest_kw - margin)

    def widened_to(self, load_kw: Floats) -> "Limits":
        """These limits, moved outwards just enough to contain `load_kw`."""
        return Limits(np.minimum(self.lowest_kw, load_kw), np.maximum(self.highest_kw, load_kw))
