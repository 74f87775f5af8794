"""Run a command by itself, and measure its whole process tree. Linux only."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    memory_gb: float  # the peak of the proportional set sizes' sum, so shared pages count once
    printed: Any  # its last line as JSON, or else all of its text

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.memory_gb:.2f} GB"


def measure(*arguments, is_json=True):
    """`arguments` follow `python`."""
    began, cpu_s, peak_kb, sampled = time.perf_counter(), sum(os.times()[2:4]), 0, 0.0
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=out, stderr=log)
        while process.poll() is None:
            if time.perf_counter() > sampled + 0.5:
                peak_kb, sampled = max(peak_kb, _tree_kb(process.pid)), time.perf_counter()
            time.sleep(0.01)
        seconds = time.perf_counter() - began
        out.seek(0), log.seek(0)
        if process.returncode:
            raise RuntimeError(
                f"{arguments} ended with {process.returncode}:\n{log.read()[-2000:]}"
            )
        printed = json.loads(out.read().splitlines()[-1]) if is_json else out.read()
    return Measured(seconds, sum(os.times()[2:4]) - cpu_s, peak_kb * 1024 / 1e9, printed)


def call(module, function, *arguments):
    """A benchmark's function, in a process of its own."""
    code = f"import json, benchmarks.{module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    return measure("-c", code)


def _tree_kb(pid):
    with contextlib.suppress(OSError, IndexError):
        folder = Path(f"/proc/{pid}")
        own_kb = int((folder / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
        children = " ".join(each.read_text() for each in folder.glob("task/*/children")).split()
        return own_kb + sum(map(_tree_kb, children))
    return 0
