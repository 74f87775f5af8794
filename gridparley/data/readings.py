"""What every reader hands over: one series' values, each with its home and its instant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridparley.data.limits import MAX_HOMES
from gridparley.data.units import Unit
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

Codes = NDArray[np.int32]
SOLE_HOME = "home"
NO_VALUES = "the series to be read has no values; choose another, or export the data again"


class Times(NamedTuple):
    """Readings share few stamps, so each holds only an index into the arrays of stamps."""

    stamp: Codes
    start_seconds: Ints  # since 1970, UTC
    length_seconds: Ints  # 0 where the file does not say
    timezone: str | None  # None for a file without stamps


@dataclass
class Readings:
    """One series' values in the file's unit. `home` and `times.stamp` have an entry for each."""

    format: str
    series: str
    available_series: Sequence[str]
    unit: Unit
    home_ids: Sequence[str]
    home: Codes
    times: Times
    values: Floats
    notes: list[str]
    changes_only: bool = False  # a value holds until the next, however long that takes
    counts: dict[str, int] = field(default_factory=dict)

    def drop_unused(self) -> None:
        """Forget empty readings, then the stamps and homes that no reading is left for."""
        stamp, starts, lengths, timezone = self.times
        if not self.changes_only and not (valued := ~np.isnan(self.values)).all():
            stamp, self.home, self.values = stamp[valued], self.home[valued], self.values[valued]
        used, stamp = compact(stamp)
        self.times = Times(stamp, starts[used], lengths[used], timezone)
        used, self.home = compact(self.home)
        if len(used) > MAX_HOMES:
            raise InputError(
                f"its {len(used):,} homes are over the limit of {MAX_HOMES:,}; split it"
            )
        self.home_ids = [self.home_ids[home] for home in used]

    def by_home(self) -> Iterator[tuple[Ints, Floats]]:
        """Each home's times, in seconds since 1970, and its values in that order."""
        order = np.argsort(self.home, kind="stable")
        return map(self.in_order, np.split(order, np.cumsum(np.bincount(self.home))[:-1]))

    def in_order(self, rows: Ints) -> tuple[Ints, Floats]:
        """Some readings' times and values, with the last value for a time that is repeated."""
        rows = rows[::-1]
        times = self.times.start_seconds[self.times.stamp[rows]]
        seconds, first = np.unique(times, return_index=True)
        return seconds, self.values[rows[first]]


def compact(codes: Codes) -> tuple[Ints, Codes]:
    """The codes that are used, and each one's place among them."""
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - np.int32(1))[codes]
