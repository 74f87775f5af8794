"""A result whose homes are kept in pieces beside its JSON file, which then has format version 2.

`result.json` has the folder `result-pieces`, where each piece is three files of one number:

    home_slots/0001.csv      a row for each of its homes and each slot
    device_slots/0001.csv    a row for each of their devices and each slot
    homes/0001.json          all else of those homes; a list that is in a table reads "table"

The tables may be Parquet. The metered homes of several days have the same three folders, with
`metered_` in front. The JSON file is written last, and has a checksum of each of the others.
"""

import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from arro3.core import Array, DataType, Field, Schema, Table
from arro3.io import read_csv, read_parquet
from pydantic import BaseModel
from pydantic_core import to_json

from gridparley.data.containers import library_process
from gridparley.data.limits import MAX_TABLE_BYTES
from gridparley.data.text import check_size
from gridparley.output_files import TableFormat, draft_of, write_text, writing
from gridparley.progress import Progress
from gridparley.report.storage.formats import encoded, text_column, time_column
from gridparley.result import HomeResult, Result
from gridparley.toml_files import validated
from protocol.common.arrays import Floats
from protocol.common.errors import InputError

VERSION_IN_PIECES = 2
MOST_ROWS = 1_000_000  # of a table in one file; a spreadsheet takes 1,048,576
_IN_TABLE, _STATE = "table", "state_"
_FOLDERS = {
    "homes": ("homes", "home_slots", "device_slots"),
    "metered_homes": ("metered_homes", "metered_home_slots", "metered_device_slots"),
}
_PIECE_NAME = re.compile(r"\d{4,}\.(json|csv|parquet)")
_REMEDY = "copy the run's whole folder, or run the scenario again"

Lists = dict[str, Floats]  # one home's or device's values by slot, by their column


class _PieceSet(BaseModel):
    count: int  # of homes
    home_columns: list[str]
    device_columns: list[str]
    crc32: list[tuple[int, int, int]]  # of each piece's three files


class _Index(BaseModel):
    format: TableFormat
    sets: dict[Literal["homes", "metered_homes"], _PieceSet]


def is_large(result: Result) -> bool:
    """Whether the homes' loads alone have too many rows for one file."""
    return len(result.homes) * len(result.slot_starts) > MOST_ROWS


def write_result(path: Path, result: Result, table_format: TableFormat | None = None) -> None:
    """Replace a result's JSON file. It gets pieces if it is large, or if they have a format."""
    remove_pieces(path)
    if table_format is None and not is_large(result):
        write_text(path, result.model_dump_json())
        return
    writer = _Writer(_folder_of(path), result, table_format or TableFormat.CSV)
    keys = [key for key in _FOLDERS if hasattr(result, key)]
    sets = {key: writer.write(key, getattr(result, key)) for key in keys}
    document = result.model_dump(mode="json", exclude=set(keys))
    document |= {"version": VERSION_IN_PIECES, "pieces": {"format": writer.format, "sets": sets}}
    write_text(path, to_json(document, inf_nan_mode="null").decode())


def with_pieces(path: Path, document: Mapping[str, Any]) -> dict[str, Any]:
    """The document of version 2 that was read from `path`, as one of version 1 with its homes.

    Raises:
        InputError: A piece is missing, or is not the one that was written.
    """
    index = validated(_Index, document.get("pieces"), f"{path}: pieces")
    whole = {**document, "version": 1}
    for key, pieces in index.sets.items():
        whole[key], progress = {}, Progress(f"Reading {_folder_of(path) / key}", pieces.count)
        for number, checksums in enumerate(pieces.crc32, start=1):
            paths = _paths(_folder_of(path), key, number, index.format)
            files = list(map(_checked, paths, checksums))
            try:
                homes = _joined(files, pieces, index.format, len(document["slot_starts"]))
            except Exception:  # Arrow raises nothing more specific
                raise InputError(f"{paths[0]}: it does not fit {path.name}; {_REMEDY}") from None
            whole[key] |= homes
            progress.advance(len(homes))
        if len(whole[key]) != pieces.count:
            raise InputError(f"{path}: its pieces do not hold {pieces.count:,} homes; {_REMEDY}")
    return whole


class _Writer:
    def __init__(self, folder: Path, result: Result, table_format: TableFormat) -> None:
        self.format, self._folder, self._slots = table_format, folder, len(result.slot_starts)
        starts = [start.isoformat() for start in result.slot_starts]
        self._starts = time_column(starts, table_format, result.timezone)
        self._mechanism = text_column([result.mechanism], table_format)

    def write(self, key: str, homes: Mapping[str, HomeResult]) -> _PieceSet:
        progress = Progress(f"Writing {self._folder / key}", len(homes))
        devices = (device for home in homes.values() for device in home.devices)
        # Every piece has the same columns, so that they can be read as one table.
        pieces = _PieceSet(
            count=len(homes),
            home_columns=self._columns("load_kw", homes.values()),
            device_columns=self._columns("power_kw", devices),
            crc32=[],
        )
        for number, piece in enumerate(self._cut(homes), start=1):
            first, second, third = files = self._files(piece, pieces)
            for path, content in zip(
                _paths(self._folder, key, number, self.format), files, strict=True
            ):
                with draft_of(path) as draft:
                    draft.write_bytes(content)
            pieces.crc32.append((zlib.crc32(first), zlib.crc32(second), zlib.crc32(third)))
            progress.advance(len(piece))
        return pieces

    def _columns(self, first: str, parts: Iterable[BaseModel]) -> list[str]:
        return list(dict.fromkeys([first, *(key for x in parts for key in self._split(x)[1])]))

    def _cut(self, homes: Mapping[str, HomeResult]) -> Iterator[dict[str, HomeResult]]:
        piece: dict[str, HomeResult] = {}
        devices = 0
        for name, home in homes.items():
            devices += len(home.devices)
            if piece and max(len(piece) + 1, devices) * self._slots > MOST_ROWS:
                yield piece
                piece, devices = {}, len(home.devices)
            piece[name] = home
        if piece:
            yield piece

    def _files(
        self, homes: Mapping[str, HomeResult], pieces: _PieceSet
    ) -> tuple[bytes, bytes, bytes]:
        plain, home_lists, device_lists, owners = {}, [], [], []
        numbers: list[int] = []
        for name, home in homes.items():
            plain[name], lists = self._split(home)
            home_lists.append(lists)
            devices = [self._split(device) for device in home.devices]
            plain[name]["devices"] = [fields for fields, _ in devices]
            device_lists += [lists for _, lists in devices]
            owners += [name] * len(devices)
            numbers += range(1, len(devices) + 1)
        home_keys = {"home": text_column(list(homes), self.format)}
        device_keys = {
            "home": text_column(owners, self.format),
            "device": Array(numbers, DataType.int64()),
        }
        return (
            to_json(plain, fallback=np.ndarray.tolist, inf_nan_mode="null"),
            self._table(home_keys, home_lists, pieces.home_columns),
            self._table(device_keys, device_lists, pieces.device_columns),
        )

    def _split(self, part: BaseModel) -> tuple[dict[str, Any], Lists]:
        """A home's or a device's fields without its values by slot, and those values."""
        lists: Lists = {}

        def without_lists(fields: Mapping[str, Any], prefix: str) -> dict[str, Any]:
            kept = dict(fields)
            for key, value in fields.items():
                if isinstance(value, np.ndarray) and len(value) == self._slots:
                    kept[key], lists[prefix + key] = _IN_TABLE, value
            return kept

        plain = without_lists(vars(part), "")
        if plain.get("states"):
            plain["states"] = without_lists(plain["states"], _STATE)
        return plain, lists

    def _table(self, keys: Mapping[str, Array], parts: Sequence[Lists], names: list[str]) -> bytes:
        part, slot = np.divmod(np.arange(len(parts) * self._slots), self._slots)
        columns = {
            "mechanism": self._mechanism.take(Array.from_numpy(np.zeros_like(part))),
            **{key: column.take(Array.from_numpy(part)) for key, column in keys.items()},
            "slot_start": self._starts.take(Array.from_numpy(slot)),
        }
        lacking = np.full(self._slots, np.nan)
        for name in names:
            values = np.array([lists.get(name, lacking) for lists in parts], dtype=float).ravel()
            # Arrow casts NaN to a null index, and takes a null for that.
            rows = np.where(np.isnan(values), np.nan, np.arange(len(values)))
            columns[name] = Array.from_numpy(values).take(
                Array.from_numpy(rows).cast(DataType.int64())
            )
        return encoded(columns, self.format)


def _joined(
    files: Sequence[bytes], pieces: _PieceSet, table_format: TableFormat, slots: int
) -> dict[str, Any]:
    """A piece's homes, with their lists put back."""
    homes: dict[str, Any] = json.loads(files[0])
    devices = [device for home in homes.values() for device in home["devices"]]
    for parts, file, keys, names in (
        (list(homes.values()), files[1], ["home"], pieces.home_columns),
        (devices, files[2], ["home", "device"], pieces.device_columns),
    ):
        if not parts:
            continue
        table = _decoded(file, ["mechanism", *keys, "slot_start"], names, table_format)
        for name in names:
            key = name.removeprefix(_STATE)
            holders = parts if key == name else [part["states"] for part in parts]
            used = [n for n, fields in enumerate(holders) if fields.get(key) == _IN_TABLE]
            rows = slots * np.array(used, dtype=np.int64)[:, None] + np.arange(slots)
            column = table[name].combine_chunks().take(Array.from_numpy(rows.ravel()))
            for number, values in zip(used, np.array(column).reshape(-1, slots), strict=True):
                holders[number][key] = values
    return homes


def _decoded(file: bytes, keys: list[str], names: list[str], table_format: TableFormat) -> Table:
    if table_format is TableFormat.PARQUET:
        # On a damaged file the library aborts, so another process tries it first.
        tried = library_process.parquet_bytes, io.BytesIO(file), MAX_TABLE_BYTES
        check_size(library_process.run(*tried), MAX_TABLE_BYTES)
        return read_parquet(io.BytesIO(file)).read_all()
    fields = [Field(key, DataType.string()) for key in keys]
    fields += [Field(name, DataType.float64()) for name in names]
    return read_csv(io.BytesIO(file), Schema(fields), has_header=True).read_all()


def _checked(path: Path, crc32: int) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: this piece cannot be read ({error.strerror}); {_REMEDY}"
        ) from None
    if zlib.crc32(content) != crc32:
        raise InputError(f"{path}: this piece was changed, or is from another run; {_REMEDY}")
    return content


def _folder_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}-pieces")


def _paths(folder: Path, key: str, number: int, table_format: TableFormat) -> list[Path]:
    suffixes = ("json", table_format, table_format)
    return [
        folder / name / f"{number:04}.{suffix}"
        for name, suffix in zip(_FOLDERS[key], suffixes, strict=True)
    ]


def remove_pieces(path: Path) -> None:
    """Delete an earlier run's pieces, and nothing else that a user has put among them."""
    folder = _folder_of(path)
    if not folder.is_dir():
        return
    inner = [folder / name for names in _FOLDERS.values() for name in names]
    with writing(folder):
        for file in [file for each in inner for file in each.glob("*")]:
            if _PIECE_NAME.fullmatch(file.name):
                file.unlink()
    for each in (*inner, folder):
        with suppress(OSError):
            each.rmdir()
