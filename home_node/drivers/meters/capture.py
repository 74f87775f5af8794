"""Read and replay a recording of a meter: raw, as a hex dump, or saved again by an editor."""

import codecs
import re
from collections.abc import AsyncGenerator, Callable, Iterator
from pathlib import Path

from home_node.drivers.meters import framing
from home_node.drivers.meters.decoders import DEFAULT_TIMEZONE, Format, p1_decoder, sml_decoder
from home_node.drivers.meters.guard import Guard
from home_node.drivers.meters.reading import Fault, MeterReading, Sleep
from protocol.common.errors import InputError

HEAD_BYTES = 65_536
MAX_CAPTURE_BYTES = 100_000_000  # more than a day of one telegram a second
OBIS_LINE = re.compile(rb"(?m)(?:^|\r)[ \t\x02]*(?:\d-\d:)?\d+\.\d+\.\d+(?:[*.]\d+)?\([-+]?\d")
HEX_DUMP = re.compile(rb"[0-9A-Fa-f\s]+")
SML_ENTRY = re.compile(rb"(?s)\x77\x07\x01\x00.[\x07\x08].\xff")
# A longer step is taken for a meter's clock being set, and is not waited for.
LONGEST_PAUSE_SECONDS = 3600.0

Unwrap = Callable[[bytes], bytes]


def detect_format(head: bytes) -> Format | None:
    """Return the format of a file with these first bytes. Encrypted telegrams count as P1."""
    data = _unwrapper(head)(head)
    if framing.SML_START in data or SML_ENTRY.search(data):
        return "sml"
    return "p1" if OBIS_LINE.search(data) or _is_encrypted(data) else None


class Capture:
    """A file that was checked on opening, and is read piece by piece."""

    def __init__(self, path: Path, timezone: str = DEFAULT_TIMEZONE) -> None:
        self.path = path
        self._head = self._read_head()
        found = detect_format(self._head)
        if found is None:
            raise InputError(
                f"{path} holds no P1 telegram or SML frame; check the port's speed and record again"
            )
        if found == "p1" and _is_encrypted(_unwrapper(self._head)(self._head)):
            raise InputError(
                f"{path} holds encrypted P1 telegrams; decrypt it first, "
                "or read the meter itself with the grid operator's key as key_file"
            )
        self.format: Format = found
        self._new_decoder = sml_decoder if found == "sml" else lambda: p1_decoder(timezone)
        self._new_decoder()  # a missing library is reported now

    def events(self) -> Iterator[MeterReading | Fault]:
        """Yield each reading and each fault in the file, in order."""
        decoder, unwrap = self._new_decoder(), _unwrapper(self._head)
        try:
            with self.path.open("rb") as file:
                while chunk := file.read(8192):
                    yield from decoder.feed(unwrap(chunk))
        except OSError as error:
            raise self._unreadable(error) from None
        if self.format == "p1":
            yield from decoder.feed(b"\n")  # the last line may lack its end

    def _read_head(self) -> bytes:
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"{self.path} is not a file; record the meter to a file first")
            if self.path.stat().st_size > MAX_CAPTURE_BYTES:
                raise InputError(
                    f"{self.path} is over the limit of {MAX_CAPTURE_BYTES // 10**6} MB "
                    "for a meter capture; split it anywhere"
                )
            with self.path.open("rb") as file:
                return file.read(HEAD_BYTES)
        except OSError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: {error.strerror}; check the path and its permissions")


class ReplayMeter:
    """A meter that plays a recording back at the pace at which it was made."""

    def __init__(
        self, capture: Capture, *, max_kw: float, interval_seconds: float, sleep: Sleep
    ) -> None:
        self._capture, self._interval_seconds, self._sleep = capture, interval_seconds, sleep
        self._guard = Guard(max_kw)
        self.faults = self._guard.faults

    async def readings(self) -> AsyncGenerator[MeterReading, None]:
        """Yield the recording's believable readings, and end with the file."""
        previous, elapsed_seconds = None, 0.0
        for event in self._capture.events():
            if isinstance(event, MeterReading):
                if previous is not None:
                    pause_seconds = self._pause_seconds(previous, event)
                    await self._sleep(pause_seconds)
                    elapsed_seconds += pause_seconds
                previous = event
            for reading in self._guard.sift([event], elapsed_seconds):
                yield reading

    def _pause_seconds(self, previous: MeterReading, reading: MeterReading) -> float:
        if previous.meter_time and reading.meter_time:
            seconds = (reading.meter_time - previous.meter_time).total_seconds()
            if 0 < seconds <= LONGEST_PAUSE_SECONDS:
                return seconds
        return self._interval_seconds


def _is_encrypted(data: bytes) -> bool:
    return bool(re.search(framing.ENCRYPTED_START, data)) and not OBIS_LINE.search(data)


def _unwrapper(head: bytes) -> Unwrap:
    """A function that turns each next piece of the file back into the meter's bytes."""
    if encoding := _wide_encoding(head):
        text = codecs.getincrementaldecoder(encoding)(errors="replace")
        return lambda chunk: text.decode(chunk).encode("latin-1", errors="ignore")
    if HEX_DUMP.fullmatch(head.removeprefix(codecs.BOM_UTF8)):
        return _HexReader()
    if not head.isascii() and all(byte.bit_count() % 2 == 0 for byte in head):
        return lambda chunk: chunk.translate(framing.WITHOUT_PARITY)
    return lambda chunk: chunk


def _wide_encoding(head: bytes) -> str | None:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = head[:512].decode(encoding, errors="ignore").removeprefix("\ufeff")
        if len(text) > 8 and sum("\0" < letter < "\x7f" for letter in text) > 0.9 * len(text):
            return encoding
    return None


class _HexReader:
    def __init__(self) -> None:
        self._odd_digit = b""

    def __call__(self, chunk: bytes) -> bytes:
        digits = self._odd_digit + re.sub(rb"[^0-9A-Fa-f]", b"", chunk)
        even = len(digits) // 2 * 2
        self._odd_digit = digits[even:]
        return bytes.fromhex(digits[:even].decode())
