"""Make a decoder, importing only the library that it needs."""

from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from home_node.drivers.meters.reading import Decoder
from protocol.common.errors import InputError

Format = Literal["p1", "sml"]
# Central European Time, as in most countries whose meters have a P1 port.
DEFAULT_TIMEZONE = "Europe/Amsterdam"
KEY_BYTES = 16


def p1_decoder(timezone: str = DEFAULT_TIMEZONE, key: bytes | None = None) -> Decoder:
    """Make a decoder for P1 telegrams, which are decrypted first if a key is given."""
    if key is not None:
        from home_node.drivers.meters.encrypted import EncryptedP1Decoder

        return EncryptedP1Decoder(key, ZoneInfo(timezone))
    from home_node.drivers.meters.p1 import P1Decoder

    return P1Decoder(ZoneInfo(timezone))


def sml_decoder() -> Decoder:
    """Make a decoder for SML frames. Raises InputError if smllib is not installed."""
    try:
        from home_node.drivers.meters.sml import SmlDecoder
    except ImportError as error:
        raise InputError(
            "reading an SML meter needs smllib, which is under the GPL and so not installed "
            "unasked: pip install 'gridparley[sml]'"
        ) from error
    return SmlDecoder()


def read_key(path: Path) -> bytes:
    """Read the grid operator's AES key from a file of 32 hexadecimal digits."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            key = bytes.fromhex(file.read(1024))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the meter's key_file") from None
    except ValueError:
        key = b""
    if len(key) != KEY_BYTES:
        raise InputError(f"{path} must hold the grid operator's key: 32 hexadecimal digits alone")
    return key
