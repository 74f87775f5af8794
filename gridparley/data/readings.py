"""What every reader hands over: one series' values, each with its home and its instant."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridparley.data.limits import MAX_HOMES
from gridparley.data.units import Unit
from gridparley.data.words import Doubt
from protocol.common.arrays import Bools, Floats, Ints
from protocol.common.errors import InputError

Codes = NDArray[np.int32]
SOLE_HOME = "home"


class NoValuesError(InputError):
    """The series is there, but every value of it is missing."""

    def __init__(self, text: str = "") -> None:
        advice = "choose another, or export the data again"
        super().__init__(text or f"the series to be read has no values; {advice}")


class LoneRegisterDoubt(Doubt):
    """The doubt about one register of several, which falls away when it is part of a sum."""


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
    place: Callable[[int], str] = lambda _: ""  # a reading's line or row, where that is known

    def keep(self, wanted: Bools) -> None:
        """Forget all other readings."""
        place = self.place
        self.place = lambda reading: place(int(np.flatnonzero(wanted)[reading]))
        self.times = self.times._replace(stamp=self.times.stamp[wanted])
        self.home, self.values = self.home[wanted], self.values[wanted]

    def drop_unused(self) -> None:
        """Forget empty readings, then the stamps and homes that no reading is left for."""
        if not self.changes_only and not (valued := ~np.isnan(self.values)).all():
            self.keep(valued)
        stamp, starts, lengths, timezone = self.times
        used, stamp = compact(stamp)
        self.times = Times(stamp, starts[used], lengths[used], timezone)
        used, self.home = compact(self.home)
        self.home_ids = [self.home_ids[home] for home in used]
        if (homes := len(set(self.home_ids))) > MAX_HOMES:
            raise too_many_homes(homes)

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


def too_many_homes(homes: int) -> InputError:
    """The refusal of a file with more homes than the limit."""
    return InputError(f"its {homes:,} homes are over the limit of {MAX_HOMES:,}; split it")


def joined(parts: Sequence[Readings], *, share_homes: bool) -> Readings:
    """Readings of one measure as one, in the first's unit.

    Without `share_homes`, each part keeps homes of its own, so that an id may occur twice.
    """
    first, places = parts[0], [part.place for part in parts]
    if len(parts) == 1:
        return first
    codes: dict[tuple[int, str], int] = {}
    homes = []
    for number, part in enumerate(parts):
        keys = [(0 if share_homes else number, home) for home in part.home_ids]
        homes.append(np.array([codes.setdefault(k, len(codes)) for k in keys], np.int32)[part.home])
    stamps_before = np.cumsum([0, *(len(part.times.start_seconds) for part in parts)])
    readings_before = np.cumsum([0, *(len(part.values) for part in parts)])

    def place(reading: int) -> str:
        part = int(np.searchsorted(readings_before, reading, side="right")) - 1
        return places[part](reading - int(readings_before[part]))

    times = Times(
        np.concatenate([p.times.stamp + np.int32(stamps_before[n]) for n, p in enumerate(parts)]),
        np.concatenate([part.times.start_seconds for part in parts]),
        np.concatenate([part.times.length_seconds for part in parts]),
        first.times.timezone,
    )
    return replace(
        first,
        home_ids=[home for _, home in codes],
        home=np.concatenate(homes),
        times=times,
        values=np.concatenate([p.values * (p.unit.scale / first.unit.scale) for p in parts]),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        place=place,
    )
