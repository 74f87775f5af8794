"""How each kind of frame begins and ends, and how a byte stream is cut into frames.

Telling the kinds apart needs no decoding library, and the cutting takes bounded memory.
"""

import re

from home_node.drivers.meters.reading import Fault

# The identification line. It may follow garbage, or a cut line, with no line end between.
P1_START = rb"/[A-Za-z0-9]{3}(?:(?!/[A-Za-z]{3})[^\r\n()!]){0,120}[\r\n]"
# Older meters send no checksum, and some leave out its leading zeros.
P1_END = rb"![0-9A-Fa-f]{0,4}[ \t]{0,8}[\r\n]"

# A DLMS general-glo-ciphering header: system title, length, security byte, frame counter.
ENCRYPTED_START = rb"(?s)\xdb\x08(.{8})(?:\x81(.)|\x82(..))[\x20\x30](.{4})"

SML_ESCAPE = b"\x1b" * 4
SML_START = SML_ESCAPE + b"\x01" * 4
# Followed by the count of padding bytes and the checksum. In the data, an escape is doubled.
SML_END = b"(?s)" + SML_ESCAPE + b"\x1a(?<!" + SML_ESCAPE * 2 + b"\x1a)..."

# Seven data bits and a parity bit, when received as eight data bits.
WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))

# Several times the longest P1 telegram, which carries a text message of 2,048 characters.
MAX_FRAME_BYTES = 16_384
MAX_MARK_BYTES = 160


class Splitter:
    """Gives each frame with its marks. Bytes between frames are passed over.

    A frame that a new start interrupts is partial, and so is an end with no start, except
    the first: a stream is usually joined in mid-frame.
    """

    def __init__(self, start: bytes, end: bytes) -> None:
        self._start, self._end = re.compile(start), re.compile(end)
        self._buffer = b""
        self._in_step = False

    def feed(self, data: bytes) -> list[bytes | Fault]:
        """Take the next bytes, and return the frames that they end, and any faults between them."""
        found: list[bytes | Fault] = []
        for offset in range(0, len(data), MAX_FRAME_BYTES):
            self._buffer += data[offset : offset + MAX_FRAME_BYTES]
            found += self._complete_frames()
            if len(self._buffer) > MAX_FRAME_BYTES:
                self._drop_garbage()
                found.append(Fault.GARBAGE)
        return found

    def _complete_frames(self) -> list[bytes | Fault]:
        found: list[bytes | Fault] = []
        done = 0
        for end in self._end.finditer(self._buffer):
            starts = [mark.start() for mark in self._start.finditer(self._buffer, done, end.end())]
            if starts:
                found += [Fault.PARTIAL_FRAME] * (len(starts) - 1)
                found.append(self._buffer[starts[-1] : end.end()])
            elif self._in_step:
                found.append(Fault.PARTIAL_FRAME)
            self._in_step = True
            done = end.end()
        self._buffer = self._buffer[done:]
        return found

    def _drop_garbage(self) -> None:
        """Keep only what may be the beginning of a frame."""
        recent = len(self._buffer) - MAX_FRAME_BYTES // 2
        starts = [mark.start() for mark in self._start.finditer(self._buffer, recent)]
        self._buffer = self._buffer[starts[-1] if starts else -MAX_MARK_BYTES :]
