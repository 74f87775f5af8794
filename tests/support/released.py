"""The released version, unpacked from git's history, so that its nodes can run beside today's.

    start_released(processes, "utility", processes.scenario, "--broker", mosquitto.url, "--json")
    processes.node("home", "--id", "a", "--broker", mosquitto.url)

It runs on this environment's Python and libraries.
"""

import functools
import getpass
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.environment import ROOT

COMMIT = "cbcc9b8"
_UNPACKED = ("gridparley", "home_node", "protocol", "utility_node", "examples")
# Without -P the working folder, which is usually this checkout, would come before PYTHONPATH.
RELEASED_PYTHON = [sys.executable, "-P"]


@functools.cache
def released_tree():
    """The folder of the released packages and examples. Without git's history, the test skips."""
    archive = _archive()
    cache = Path(tempfile.gettempdir()) / f"gridparley-released-{getpass.getuser()}"
    folder = cache / COMMIT
    if not folder.exists():
        cache.mkdir(mode=0o700, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=cache))
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(draft, filter="data")
        with suppress(OSError):  # a parallel test got there first
            draft.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
    return folder


def start_released(processes, *arguments, **environment):
    """Start the released `gridparley ARGUMENTS` among `processes`, which ends it with the test."""
    command = [*RELEASED_PYTHON, "-m", "gridparley", *arguments]
    return processes.start(*command, **environment, PYTHONPATH=str(released_tree()))


def run_released(*arguments, timeout=120, **options):
    """Run the released `gridparley ARGUMENTS` to its end, as `run_cli` does today's."""
    return subprocess.run(
        [*RELEASED_PYTHON, "-m", "gridparley", *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(released_tree())},
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )


def _archive():
    if shutil.which("git") is None:
        pytest.skip(f"git is not installed, so the release {COMMIT} cannot be unpacked")
    command = ["git", "-C", str(ROOT), "archive", COMMIT, *_UNPACKED]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        pytest.skip(f"the release {COMMIT} is not in this copy's history: git fetch --unshallow")
    return done.stdout
