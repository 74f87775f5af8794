"""Files that hold what a meter sent: raw, as a hex dump, or re-saved by an editor."""

import codecs
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from home_node.drivers.meters import marks
from home_node.drivers.meters.decoders import DEFAULT_TIMEZONE, Format, p1_decoder, sml_decoder
from home_node.drivers.meters.reading import Fault, MeterReading
from protocol.common.errors import InputError

HEAD_BYTES = 65_536
MAX_CAPTURE_BYTES = 100_000_000  # more than a day of one telegram a second
OBIS_LINE = re.compile(rb"(?m)(?:^|\r)[ \t\x02]*(?:\d-\d:)?\d+\.\d+\.\d+(?:[*.]\d+)?\([-+]?\d")
HEX_DUMP = re.compile(rb"[0-9A-Fa-f\s]+")
SML_ENTRY = re.compile(rb"(?s)\x77\x07\x01\x00.[\x07\x08].\xff")

Unwrap = Callable[[bytes], bytes]


def detect_format(head: bytes) -> Format | None:
    """The format of a file that begins so. Encrypted telegrams count as P1."""
    data = _unwrapper(head)(head)
    if marks.SML_START in data or SML_ENTRY.search(data):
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


def _is_encrypted(data: bytes) -> bool:
    return bool(re.search(marks.ENCRYPTED_START, data)) and not OBIS_LINE.search(data)


def _unwrapper(head: bytes) -> Unwrap:
    """A function that turns each next piece of the file back into the meter's bytes."""
    if encoding := _wide_encoding(head):
        text = codecs.getincrementaldecoder(encoding)(errors="replace")
        return lambda chunk: text.decode(chunk).encode("latin-1", errors="ignore")
    if HEX_DUMP.fullmatch(head.removeprefix(codecs.BOM_UTF8)):
        return _HexReader()
    if not head.isascii() and all(byte.bit_count() % 2 == 0 for byte in head):
        return lambda chunk: chunk.translate(marks.WITHOUT_PARITY)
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
