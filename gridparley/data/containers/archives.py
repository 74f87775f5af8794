"""The files in a zip or gzip archive, read as streams and never written to disk."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import PurePosixPath
from typing import IO, cast

from gridparley.data.limits import MAX_PARTS, MAX_TABLE_BYTES, MAX_WORKBOOK_BYTES
from gridparley.data.text import HEAD_BYTES, Content, UnreadableError, check_size

_WORKBOOK_MARKS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)


def gunzipped(packed: Content, files: ExitStack) -> Content:
    """What a gzip file holds. `files` closes what is opened on the way."""
    with packed.open() as stream:
        stream.seek(max(packed.size_bytes - 4, 0))
        stated_bytes = int.from_bytes(stream.read(), "little")

    def unpack() -> IO[bytes]:
        return cast("IO[bytes]", gzip.GzipFile(fileobj=files.enter_context(packed.open())))

    # A file that was cut short ends in any four bytes, but deflate cannot pack beyond 1,032 to 1.
    if stated_bytes < 1100 * packed.size_bytes:
        _check_unpacked(stated_bytes, MAX_TABLE_BYTES)
    return _checked(unpack)


def unzipped(packed: Content, files: ExitStack) -> dict[str, Content] | None:
    """A zip file's members by name, or None if it is a workbook, which is a zip file too."""
    stream = files.enter_context(packed.open())
    if not isinstance(stream, io.BufferedReader):  # seeking in an archive's member is slow
        check_size(packed.size_bytes, MAX_WORKBOOK_BYTES)
        stream = io.BytesIO(stream.read())
    try:
        archive = files.enter_context(zipfile.ZipFile(stream))
    except _DAMAGE as error:
        raise _damaged(error) from None
    is_workbook = bool(_WORKBOOK_MARKS.intersection(archive.namelist()))
    total_bytes = sum(member.file_size for member in archive.infolist())
    _check_unpacked(total_bytes, MAX_WORKBOOK_BYTES if is_workbook else MAX_TABLE_BYTES)
    if is_workbook:
        return None
    members = [member for member in archive.infolist() if _is_a_users_file(member)]
    if len(members) > MAX_PARTS:
        raise UnreadableError(
            f"its {len(members):,} files are over the limit of {MAX_PARTS:,}; split it"
        )
    if any(member.flag_bits & 1 for member in members):
        raise UnreadableError("it is locked with a password; unpack it first")
    members.sort(key=lambda member: member.filename)
    return {member.filename: _checked(partial(archive.open, member)) for member in members}


def _is_a_users_file(member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename)
    return not (member.is_dir() or path.name.startswith((".", "~$")) or "__MACOSX" in path.parts)


def _checked(unpack: Callable[[], IO[bytes]]) -> Content:
    """Unpack once to learn the true size and test the checksum, so that no later read fails."""
    try:
        with unpack() as stream:
            head = stream.read(HEAD_BYTES)
            size_bytes = len(head)
            while chunk := stream.read(2**20):
                size_bytes += len(chunk)
                _check_unpacked(size_bytes, MAX_TABLE_BYTES)
    except _DAMAGE as error:
        raise _damaged(error) from None
    return Content(head, size_bytes, unpack)


def _check_unpacked(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise UnreadableError(
            f"unpacked, it is over the limit of {max_bytes / 2**20:,.0f} MiB for this kind of "
            "file; split it, or export a shorter span"
        )


def _damaged(error: Exception) -> UnreadableError:
    return UnreadableError(f"it cannot be unpacked ({error}); download it again")
