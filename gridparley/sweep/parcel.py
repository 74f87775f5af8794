"""A sweep's cell as plain data with its files, so that a machine which has neither can run it."""

import hashlib
import importlib
import pickle
import tempfile
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from gridparley.mechanism import find_mechanism
from gridparley.output_files import writing
from gridparley.sweep.design import Cell
from gridparley.sweep.named_files import data_files, device_files, plugin_file
from gridparley.sweep.parameters import label
from gridparley.sweep.pool import run_one
from gridparley.testbed.layout import ControlMode
from protocol.common.errors import InputError

MAX_PARCEL_BYTES = 2**30  # of all files of a sweep
_PACKAGES = ("gridparley", "home_node", "protocol", "utility_node")
# Runs share their process's solvers and logs, and a worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@cache
def code_digest() -> str:
    """Of gridparley's source. Unlike a version number, it tells any two states of a clone apart."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        root = Path(importlib.import_module(package).__path__[0])
        # An installed copy has the examples inside, and a clone has them beside it.
        names = (path.relative_to(root).as_posix() for path in root.rglob("*.py"))
        for name in sorted(name for name in names if not name.startswith("examples/")):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


class Packer:
    """Packs cells, and gathers their `files` by the relative paths that the parcels give them."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def pack(self, cell: Cell) -> bytes:
        """The cell's parcel. It holds none of our classes, so anyone can pass it on."""
        tables, mechanism = cell.written(), cell.mechanism.found_as or cell.mechanism.name
        parcel = {
            "mechanism": mechanism,
            "values": {key: label(value) for key, value in cell.values.items()},
            "tables": tables,
            "source": cell.source,
            "days": cell.days,
            "control": cell.control.value,
        }
        for file in (
            *data_files(tables, cell.folder),
            *device_files(tables, cell.folder),
            *plugin_file(parcel, "mechanism", mechanism, Path()),
        ):
            file.rename(self._taken_in(file.path.absolute()))
        return pickle.dumps(parcel)

    def _taken_in(self, path: Path) -> str:
        if path not in self._names:
            try:
                if path.stat().st_size + sum(map(len, self.files.values())) > MAX_PARCEL_BYTES:
                    raise InputError(
                        f"{path}: the sweep's files go to the workers, and with this one they pass "
                        f"the limit of {MAX_PARCEL_BYTES // 2**20:,} MB; cut it to the days needed"
                    )
                # The readers go by a file's own name too.
                name = self._names[path] = f"{len(self._names)}/{path.name}"
                self.files[name] = path.read_bytes()
            except OSError as error:
                raise InputError(
                    f"{path}: cannot be read ({error.strerror}); put it back"
                ) from None
        return self._names[path]


def run_parcel(
    parcel: bytes, files: Mapping[str, bytes], number: int, seed: int
) -> dict[str, Any] | str:
    """On a worker: the figures of cell `number` with `seed`, or the text of an `InputError`.

    The files are on its disk only while the run lasts.
    """
    fields = pickle.loads(parcel)
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="gridparley-") as made:
        folder = Path(made)
        try:
            with writing(folder):
                for name, content in files.items():
                    (folder / name).parent.mkdir()
                    (folder / name).write_bytes(content)
            reference = fields["mechanism"]
            for file in plugin_file(fields, "mechanism", reference, folder):
                file.rename(str(file.path))
            fields["mechanism"] = find_mechanism(fields["mechanism"])
            # The values are in the tables already, and only name the run.
            cell = Cell(**fields, ignored=frozenset(fields["values"]), folder=folder)
            cell = replace(cell, control=ControlMode(cell.control))
            return run_one(cell, number, seed).model_dump()
        except InputError as error:
            return str(error)
