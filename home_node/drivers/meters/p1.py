"""P1 telegrams: DSMR 2 to 5, its national variants, and IEC 62056-21 meters that push.

No version is configured. Registers are picked by code and scaled by their own unit.
"""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from home_node.drivers.meters import obis
from home_node.drivers.meters.framing import P1_END, P1_START, Splitter
from home_node.drivers.meters.reading import Fault, MeterReading

LINE_END = re.compile(r"\r*\n|\r")
# A suffix other than *255 marks a past billing period.
REGISTER = re.compile(r"\x02?((?:1-\d:)?(\d+\.\d\.\d))(?:[*.]255)?\(([^)]*)\)")
QUANTITY = re.compile(r"[+-]?\d{1,15}(\.\d{1,12})?(\*[A-Za-z]+)?")
WELL_FORMED = re.compile(r"[\x02\x03]?([0-9A-Z][-0-9A-Z:.*&]*)?(\([ -'*-~]*\))*")
TIME_STAMP = re.compile(r"0-0:1\.0\.0(?:[*.]255)?\((\d{12})([SW]?)\)")
# Only meters that must send a checksum state their version.
VERSION = re.compile(r"1-3:0\.2\.8\(|0-0:96\.1\.4\(")
Units = Mapping[str, int | Decimal]
PER_KWH: Units = {"": 1, "kwh": 1, "wh": 1000, "mwh": Decimal("0.001")}
PER_KW: Units = {"": 1, "kw": 1, "w": 1000}


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


CRC_TABLE = tuple(map(_crc_of_byte, range(256)))


def crc16(text: str) -> int:
    """Return a telegram's checksum, which is CRC-16/ARC."""
    # dsmr-parser has it too, but importing that takes a tenth of a home's memory.
    crc = 0
    for byte in text.encode("latin-1"):
        crc = crc >> 8 ^ CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


class P1Decoder:
    """Decodes plain P1 telegrams. `zone` is the time zone of the meter's clock."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._splitter = Splitter(P1_START, P1_END)
        self._meter_with_checksum = ""

    def feed(self, data: bytes) -> list[MeterReading | Fault]:
        """Take the next bytes, and return the readings and faults of the frames that they end."""
        return [
            frame if isinstance(frame, Fault) else self._decode(frame.decode("latin-1"))
            for frame in self._splitter.feed(data)
        ]

    def _decode(self, telegram: str) -> MeterReading | Fault:
        body, _, checksum = telegram.rstrip().rpartition("!")
        header, *lines = [line.strip(" \t") for line in LINE_END.split(body)]
        if checksum:
            sent = _as_sent(body, header, lines)
            if not any(crc16(text) == int(checksum, 16) for text in sent):
                return Fault.BAD_CHECKSUM
            self._meter_with_checksum = header
        elif header == self._meter_with_checksum or VERSION.search(body):
            return Fault.BAD_CHECKSUM
        elif not all(WELL_FORMED.fullmatch(line) for line in lines):
            return Fault.MALFORMED
        try:
            registers = _registers(lines, is_verified=bool(checksum))
        except ValueError:
            return Fault.MALFORMED
        return obis.to_reading(registers, _meter_time(body, self._zone))


def _as_sent(body: str, header: str, lines: list[str]) -> Iterator[str]:
    """What the meter may have sent. Terminals, gateways and editors change the white space."""
    yield body + "!"
    yield "\r\n".join([header, *lines]) + "!"
    yield "\r\n".join([header, "", *filter(None, lines), "!"])


def _registers(lines: list[str], *, is_verified: bool) -> obis.Registers:
    """What is odd is the meter's own habit if a checksum vouches for it, and else damage."""
    registers: dict[str, Decimal] = {}
    seen: set[str] = set()
    for match in filter(None, map(REGISTER.match, lines)):
        name, code, text = match.groups()
        if not text or (code not in obis.ENERGY_CODES and code not in obis.POWER_CODES):
            continue
        value = _scaled(text, PER_KWH if code in obis.ENERGY_CODES else PER_KW)
        if not is_verified and (value is None or name in seen):
            raise ValueError("a damaged value, or two telegrams that have run together")
        seen.add(name)
        if value is not None:
            registers.setdefault(code, value)
    return registers


def _scaled(text: str, units: Units) -> Decimal | None:
    if not QUANTITY.fullmatch(text):
        return None
    number, _, unit = text.lower().partition("*")
    return Decimal(number) / units[unit] if unit in units else None


def _meter_time(body: str, zone: tzinfo) -> datetime | None:
    """The summer or winter flag is believed over the date: Swedish meters stay on winter time."""
    match = TIME_STAMP.search(body)
    if not match:
        return None
    try:
        clock = datetime.strptime(match[1], "%y%m%d%H%M%S")
    except ValueError:
        return None
    if not match[2]:
        return clock.replace(tzinfo=zone).astimezone(UTC)
    winter = min(zone.utcoffset(datetime(clock.year, month, 1)) or timedelta() for month in (1, 7))
    return (clock - winter - timedelta(hours=match[2] == "S")).replace(tzinfo=UTC)
