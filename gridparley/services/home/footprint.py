"""Keep a home's process small. `gridparley home --config` calls this before it imports the rest."""

import ctypes
import importlib.util
import sys

import numpy as np

# SciPy imports every part of NumPy, of which these take 5 MB and serve no home.
_UNUSED_PARTS = ("f2py", "testing", "polynomial", "fft", "ma")
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # from glibc's malloc.h
_LARGE_BYTES = 32_768


def keep_memory_small() -> None:
    """Put off loading what is seldom used, and have freed memory go back to the system."""
    for part in _UNUSED_PARTS:
        _load_on_first_use(part)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # By default each thread has a heap of its own, and a solver's large blocks stay in it.
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)


def _load_on_first_use(part: str) -> None:
    name = f"numpy.{part}"
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is not None and spec.loader is not None:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(np, part, module)
