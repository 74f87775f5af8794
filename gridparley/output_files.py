"""Write a file whole or not at all, with errors that name it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import TextIO

from protocol.common.errors import InputError

PUBLIC, PRIVATE, PRIVATE_FOLDER = 0o644, 0o600, 0o700
_BY_UMASK = 0o666


class TableFormat(StrEnum):
    """What a run's tables are written as. Each is its files' suffix too."""

    CSV = "csv"
    PARQUET = "parquet"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError inside the block into an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); check the path, the permissions and "
            "the free space"
        ) from None


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A file to fill, which then takes the place of `path`. Missing folders are made."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _draft(path, _BY_UMASK) as draft:
            yield draft


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """An open UTF-8 file, which takes the place of `path` when the block ends well."""
    with draft_of(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_text(path: Path, text: str) -> None:
    """Replace `path` with this text."""
    with replacing(path) as file:
        file.write(text)


def write_durably(path: Path, content: str | bytes, mode: int = PUBLIC) -> None:
    """Replace a file if it differs, so that it outlasts a power cut. Raises OSError."""
    data = content.encode() if isinstance(content, str) else content
    if path.exists() and path.read_bytes() == data:
        return
    with _draft(path, mode) as draft, draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def check_can_write(path: Path) -> None:
    """Raise InputError unless this user could write `path`, or make the folders on its way."""
    # Path.exists raises for a folder that may not be searched.
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))  # noqa: PTH110
    if not folder.is_dir():
        raise InputError(f"{path}: cannot write in {folder}, as it is a file; name a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise NotPermittedError(
            f"{path}: this user cannot write in {folder}; check as the service's user, "
            "or name another place"
        )


class NotPermittedError(InputError):
    """This user may not write in a folder, though another might."""


@contextmanager
def _draft(path: Path, mode: int) -> Iterator[Path]:
    """The draft has its mode from the moment it exists, so a key is never open to others."""
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}"
    try:
        draft.touch(mode, exist_ok=False)
        yield draft
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
