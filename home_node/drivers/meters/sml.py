"""SML, the binary protocol of German meters. Importing this needs the extra `sml`."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from smllib import SmlFrame
from smllib.crc import kermit, x25
from smllib.errors import SmlLibException

from home_node.drivers.meters import obis
from home_node.drivers.meters.framing import SML_END, SML_ESCAPE, SML_START, Splitter
from home_node.drivers.meters.reading import Fault, MeterReading

# A list of seven fields, of which the first is the OBIS code of a present electricity value.
ENTRY = re.compile(rb"(?s)\x77\x07\x01.(...)\xff")
WATT, WATT_HOUR = 27, 30
LONG_LIST = 0xF0
MAX_DEPTH = 4
WALL_CLOCK = 2  # as opposed to seconds since the meter was made
# The status word has two layouts: the older EDL, and FNN, whose low byte is always 4.
EDL_EXPORTING, FNN_EXPORTING, FNN_LOW_BYTE = 1 << 5, 1 << 11, 0x04
DZG_SERIAL = re.compile(rb"(?s)\x0a\x01DZG\x00(....)")
FIRST_SOUND_DZG_SERIAL = 60_000_000


class SmlEntry(NamedTuple):
    """The fields of one register, as they follow its OBIS code in a frame."""

    status: Any
    time: Any
    unit: Any
    scaler: Any
    value: Any


class SmlDecoder:
    """Decodes SML frames, and corrects the known habits of some makes."""

    def __init__(self) -> None:
        self._splitter = Splitter(SML_START, SML_END)

    def feed(self, data: bytes) -> list[MeterReading | Fault]:
        """Take the next bytes, and return the readings and faults of the frames that they end."""
        frames = self._splitter.feed(data)
        return [frame if isinstance(frame, Fault) else _decode(frame) for frame in frames]


def _decode(frame: bytes) -> MeterReading | Fault:
    # The standard's checksum is X.25; some Holley meters use Kermit.
    if not any(crc.get_crc(frame[:-2]) == int.from_bytes(frame[-2:]) for crc in (x25, kermit)):
        return Fault.BAD_CHECKSUM
    payload = frame[len(SML_START) : -len(SML_START)].replace(SML_ESCAPE * 2, SML_ESCAPE)
    try:
        entries = _entries(payload)
        _correct_power_sign(entries, payload)
        registers = {code: _kilo(entry) for code, entry in entries.items()}
        return obis.to_reading(registers, _meter_time(entries))
    except (SmlLibException, ValueError, IndexError):
        return Fault.MALFORMED


def _entries(payload: bytes) -> dict[str, SmlEntry]:
    """Only the wanted entries are parsed: some meters break the standard in the others."""
    frame = SmlFrame(payload)
    entries: dict[str, SmlEntry] = {}
    for match in ENTRY.finditer(payload):
        code = ".".join(map(str, match[1]))
        if code in obis.ENERGY_CODES or code in obis.POWER_CODES:
            frame.next_pos = match.end()
            entry = SmlEntry(*(_next_field(frame) for _ in SmlEntry._fields))
            unit = WATT_HOUR if code in obis.ENERGY_CODES else WATT
            if type(entry.value) is int and entry.unit in (unit, None):
                entries.setdefault(code, entry)
    return entries


def _next_field(frame: Any, depth: int = 0) -> Any:
    # smllib allocates a list of whatever length the frame claims.
    if depth > MAX_DEPTH or frame.bytes[frame.next_pos] >= LONG_LIST:
        raise ValueError("no register is this large")
    value = frame.get_value().value
    return [_next_field(frame, depth + 1) for _ in value] if isinstance(value, list) else value


def _kilo(entry: SmlEntry) -> Decimal:
    scaler = entry.scaler or 0
    if not isinstance(scaler, int) or abs(scaler) > 12 or entry.value.bit_length() > 64:
        raise ValueError("not a scaled number")
    return Decimal(entry.value).scaleb(scaler - 3)


def _is_exporting(entries: dict[str, SmlEntry]) -> bool | None:
    for code, entry in entries.items():
        if code in obis.ENERGY_CODES and isinstance(entry.status, int):
            is_fnn = entry.status & 0xFF == FNN_LOW_BYTE
            return bool(entry.status & (FNN_EXPORTING if is_fnn else EDL_EXPORTING))
    return None


def _correct_power_sign(entries: dict[str, SmlEntry], payload: bytes) -> None:
    exporting = _is_exporting(entries)
    if exporting and (absolute := entries.get(obis.ABSOLUTE_POWER)):
        entries[obis.ABSOLUTE_POWER] = absolute._replace(value=-abs(absolute.value))
    # Early DZG meters send 328 to 655 W in two bytes marked as signed, which reads as export.
    net, serial = entries.get(obis.NET_POWER), DZG_SERIAL.search(payload)
    is_early_dzg = serial and int.from_bytes(serial[1]) < FIRST_SOUND_DZG_SERIAL
    if is_early_dzg and exporting is False and net and -(2**15) <= net.value < 0:
        entries[obis.NET_POWER] = net._replace(value=net.value + 2**16)


def _meter_time(entries: dict[str, SmlEntry]) -> datetime | None:
    for entry in entries.values():
        match entry.time:
            case [kind, int(seconds)] if kind == WALL_CLOCK and 0 <= seconds < 2**32:
                return datetime.fromtimestamp(seconds, UTC)
    return None
