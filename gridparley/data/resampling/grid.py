"""One series on a regular grid: kW for loads, the file's own unit for prices."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from gridparley.data.limits import FIRST_YEAR, LAST_YEAR, MAX_INTERVALS, MAX_READINGS
from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError

EARLIEST_SECONDS, LATEST_SECONDS = (
    datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (FIRST_YEAR, LAST_YEAR + 1)
)


@dataclass
class Grid:
    """Values at equal steps. `start_seconds` counts from 1970 in UTC."""

    start_seconds: int
    step_seconds: int
    values: Floats  # a row for each home, NaN in the gaps
    opens: Bools  # the columns in which an interval of the file starts
    read_at: Bools | None = None  # for a counter, the columns' edges at which it was read
    duplicates: int = 0


def empty_grid(homes: int, first: int, last: int, step: int) -> Grid:
    """A grid of gaps from `first` to `last`, in seconds, unless that is over the limits."""
    columns = -((first - last) // step)
    if columns > MAX_INTERVALS or columns * homes > MAX_READINGS:
        raise InputError(
            f"{homes:,} series of {columns:,} intervals of {step:,} s from {utc_text(first)} to "
            f"{utc_text(min(last, int(LATEST_SECONDS)))} are over the limit of {MAX_INTERVALS:,} "
            f"intervals or {MAX_READINGS:,} readings; look for a mistyped date, or split the file"
        )
    if columns < 1 or last > LATEST_SECONDS:
        raise InputError("its readings span no interval that can be used; export a longer span")
    return Grid(first, step, np.full((homes, columns), np.nan), np.ones(columns, dtype=bool))


def utc_text(seconds: int) -> str:
    """An instant in seconds since 1970, as a message shows it."""
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
