"""NEM12, the Australian meter data format: a 200 record opens a channel, a 300 record is a day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from gridparley.data import words
from gridparley.data.formats.blocks import Block, from_blocks
from gridparley.data.limits import MAX_READINGS
from gridparley.data.options import ReadOptions
from gridparley.data.readings import Readings
from gridparley.data.tables.delimited import DelimitedFile
from gridparley.data.tables.numbers import NumberReader
from gridparley.data.tables.table import Row, cell_type
from gridparley.data.times.dates import DAY_SECONDS, day_numbers
from gridparley.data.times.zones import NEM_TIME
from gridparley.data.units import Unit, find_unit
from protocol.common.arrays import Ints
from protocol.common.errors import InputError

_MARKET_OFFSET_SECONDS = 10 * 3600


def is_nem12(head: Sequence[Row]) -> bool:
    """Whether a file's first rows are NEM12 records. NEM13 is refused."""
    starts = [[cell.strip().upper() for cell in row[:2]] for row in head if len(row) > 1]
    if ["100", "NEM13"] in starts:
        raise InputError("this is NEM13, which has no intervals; ask for NEM12 interval data")
    records = [start[0] for start in starts]
    opened = "200" in records[:5] and records[records.index("200") + 1 :][:1] == ["300"]
    return ["100", "NEM12"] in starts or (opened and "201" not in records)


def read_nem12(file: DelimitedFile, options: ReadOptions) -> Readings:
    """One channel of a NEM12 file, which is E1 unless `options` names another."""
    parser = _Parser(
        NumberReader(options.decimal or (None if file.separator != "," else "point"), "point")
    )
    for index, row in enumerate(file.rows()):
        try:
            parser.add([cell.strip() for cell in row[:10]] + row[10:])
        except ValueError as error:
            raise InputError(f"{file.place(0, index)}: {error}; correct or remove it") from None
    notes = ["NEM12 is in market time, which is UTC+10 all year."]
    if parser.estimated_days:
        notes.append(f"{parser.estimated_days:,} days hold estimated or substituted values.")
    # A channel whose suffix starts with E is consumption, and one with B is export.
    drawn = sorted({block.series for block in parser.blocks if block.series.startswith("E")})
    if parser.blocks and not drawn and not options.series:
        raise InputError(
            "it has no E channel, which would hold the consumption; export that too. To read "
            "another channel as a home all the same, name it in the option series"
        )
    zone = options.timezone or NEM_TIME
    return from_blocks("nem12", parser.blocks, next(iter(drawn), "E1"), zone, options, notes)


@dataclass
class _Channel:
    meter: str
    suffix: str
    unit: Unit | None  # None for reactive energy, voltage and the like
    step_seconds: int


@dataclass
class _Parser:
    numbers: NumberReader
    blocks: list[Block] = field(default_factory=list)
    channel: _Channel | None = None
    readings: int = 0
    estimated_days: int = 0

    def add(self, row: Row) -> None:
        record = row[0] if row else ""
        if record == "200":
            self.channel = _channel(row)
        elif record == "300":
            self._add_day(row)
        elif record == "400":
            self._add_quality(row)
        elif record not in ("100", "500", "900") and cell_type(record) == "number":
            raise ValueError(f"{words.quote(record)} is no NEM12 record")

    def _add_day(self, row: Row) -> None:
        if (channel := self.channel) is None:
            raise ValueError("this 300 record has no 200 record before it")
        if channel.unit is None:
            return
        count = DAY_SECONDS // channel.step_seconds
        values = self.numbers.read(row[2 : 2 + count])
        quality = "".join(row[2 + count : 3 + count]).strip()
        if len(values) < count or np.isinf(values).any() or cell_type(quality) == "number":
            raise ValueError(f"this 300 record must have {count} numbers after its date")
        if quality.startswith("N"):
            values[:] = np.nan
        self.estimated_days += quality[:1] in ("E", "F", "S")
        self.readings += count
        if self.readings > MAX_READINGS:
            raise InputError(f"it has over the limit of {MAX_READINGS:,} readings; split it")
        starts, lengths = _day(row[1], channel.step_seconds)
        self.blocks.append(
            Block(channel.meter, channel.suffix, channel.unit, starts, lengths, values)
        )

    def _add_quality(self, row: Row) -> None:
        """Intervals of quality N have a zero in place of no reading."""
        if len(row) > 3 and row[3].startswith("N") and self.blocks and self.channel:
            if not (row[1].isdecimal() and row[2].isdecimal()):
                raise ValueError("this 400 record must give its first and last interval")
            if self.channel.unit:
                self.blocks[-1].values[int(row[1]) - 1 : int(row[2])] = np.nan


def _channel(row: Row) -> _Channel:
    minutes = row[8] if len(row) > 8 else ""
    if not re.fullmatch(r"[1-9]\d{0,3}", minutes) or 1440 % int(minutes):
        raise ValueError("the ninth field of a 200 record must be the interval in minutes")
    unit = find_unit(row[7].lower())
    return _Channel(row[1], row[4], unit and replace(unit, per_interval=True), 60 * int(minutes))


@lru_cache(maxsize=4096)
def _day(date: str, step_seconds: int) -> tuple[Ints, Ints]:
    day = day_numbers([date], "ymd", None, [])[date] if re.fullmatch(r"\d{8}", date) else None
    if day is None:
        raise ValueError(f"{words.quote(date)} is no date such as 20250115")
    starts = day * DAY_SECONDS - _MARKET_OFFSET_SECONDS + np.arange(0, DAY_SECONDS, step_seconds)
    return starts, np.full_like(starts, step_seconds)
