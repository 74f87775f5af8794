"""How each kind of frame begins and ends. Telling them apart needs no decoding library."""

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
