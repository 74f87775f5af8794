"""A user's Python file as a module of this pseudo-package, with its path spelled in its name.

Another process can then import it by that name, so its classes survive pickling to a worker.
"""

import importlib
import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

__path__: list[str] = []


def import_file(path: Path) -> ModuleType:
    return importlib.import_module(f"{__name__}.{bytes(path.resolve()).hex()}")


class _Finder:
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, spelled = name.rpartition(".")
        if package != __name__:
            return None
        return importlib.util.spec_from_file_location(name, os.fsdecode(bytes.fromhex(spelled)))


sys.meta_path.append(_Finder())
