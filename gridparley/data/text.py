"""Open a user's file as text, whatever saved it."""

import codecs
import io
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TextIO

from gridparley.data.limits import MAX_DOCUMENT_BYTES
from protocol.common.errors import InputError, naming

HEAD_BYTES = 65536
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive, not text; unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "an Excel workbook, not text; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document; download the data as CSV instead",
    b"PAR1": "a Parquet file, not text; export it as CSV",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
}


class UnreadableError(InputError):
    """A file is damaged or over a limit, so an archive that holds it cannot pass it over."""


@dataclass(frozen=True)
class Content:
    """The bytes of a file, on disk or in an archive, which can be read any number of times."""

    head: bytes
    size_bytes: int
    open: Callable[[], IO[bytes]]

    @classmethod
    def of(cls, path: Path) -> "Content":
        """A file on disk. Errors leave naming the file to the caller."""
        return cls(read_head(path), path.stat().st_size, lambda: path.open("rb"))


def check_size(size_bytes: int, max_bytes: int) -> None:
    """Refuse a file, or what it unpacks to, that is over its limit."""
    if size_bytes > max_bytes:
        raise UnreadableError(
            f"its {size_bytes / 2**20:,.0f} MiB are over the limit of {max_bytes / 2**20:,.0f} MiB "
            "for this kind of file; split it, or export a shorter span"
        )


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Bytes that are not UTF-8 are Windows-1252, wherever in the file the first of them stands.
codecs.register_error("gridparley-cp1252", _as_windows_text)


def read_text(path: Path | str) -> str:
    """The whole file, with every line ending in a line feed."""
    with naming(path), open_text(Path(path), MAX_DOCUMENT_BYTES) as stream:
        return stream.read()


def read_head(path: Path) -> bytes:
    """The first bytes of a file. Errors leave naming the file to the caller."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("this is a folder, device or pipe; give the path of a file")
        with path.open("rb") as stream:
            return stream.read(HEAD_BYTES)
    except FileNotFoundError:
        is_example = path.parts[:1] == ("examples",)
        hint = ", or run `gridparley examples` to write the examples out" if is_example else ""
        raise InputError(f"there is no such file; check the path{hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot be read ({reason}); check the path and permissions") from None


@contextmanager
def open_text(file: Path | Content, max_bytes: int) -> Iterator[TextIO]:
    """The file as a stream of text. Errors leave naming the file to the caller."""
    content = file if isinstance(file, Content) else Content.of(file)
    encoding = _encoding(content.head)
    check_size(content.size_bytes, max_bytes)
    errors = "gridparley-cp1252" if encoding == "utf-8-sig" else "replace"
    try:
        with io.TextIOWrapper(content.open(), encoding=encoding, errors=errors) as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the disk") from None


def _encoding(head: bytes) -> str:
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    body = head.rstrip(b"\0")  # a logger that loses power leaves zeros at the end
    if body.count(0) > len(body) / 10 or sum(map(body.count, range(1, 7))) > len(body) / 100:
        raise InputError("this is not a text file; export the data as text")
    return "utf-8-sig"
