"""P1 telegrams inside AES-GCM frames, as meters in Luxembourg and parts of Austria send them."""

import re
from datetime import tzinfo

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from home_node.drivers.meters.framing import ENCRYPTED_START, MAX_FRAME_BYTES, MAX_MARK_BYTES
from home_node.drivers.meters.p1 import P1Decoder
from home_node.drivers.meters.reading import Fault, MeterReading

HEADER = re.compile(ENCRYPTED_START)
COUNTED_HEADER_BYTES = 5  # the stated length includes the security byte and the frame counter
GCM_FIRST_BLOCK = (2).to_bytes(4)


class EncryptedP1Decoder:
    """Decrypts and decodes telegrams.

    The telegram's checksum stands in for the GCM tag, which would need a second key.
    """

    def __init__(self, key: bytes, zone: tzinfo) -> None:
        self._cipher = algorithms.AES(key)
        self._zone = zone
        self._buffer = b""

    def feed(self, data: bytes) -> list[MeterReading | Fault]:
        """Take the next bytes, and return the readings and faults of the frames that they end."""
        self._buffer += data
        found: list[MeterReading | Fault] = []
        while header := HEADER.search(self._buffer):
            length = min(int.from_bytes(header[2] or header[3]), MAX_FRAME_BYTES)
            end = header.end() + max(length - COUNTED_HEADER_BYTES, 0)
            if interruption := HEADER.search(self._buffer, header.end(), end):
                found.append(Fault.PARTIAL_FRAME)
                end = interruption.start()
            elif end <= len(self._buffer):
                found += self._decode(header[1] + header[4], self._buffer[header.end() : end])
            else:
                self._buffer = self._buffer[header.start() :]
                return found
            self._buffer = self._buffer[end:]
        if len(self._buffer) > MAX_FRAME_BYTES:
            self._buffer = self._buffer[-MAX_MARK_BYTES:]
            found.append(Fault.GARBAGE)
        return found

    def _decode(self, nonce: bytes, secret: bytes) -> list[MeterReading | Fault]:
        decryptor = Cipher(self._cipher, modes.CTR(nonce + GCM_FIRST_BLOCK)).decryptor()
        return P1Decoder(self._zone).feed(decryptor.update(secret))[:1] or [Fault.BAD_CHECKSUM]
