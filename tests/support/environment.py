"""What tests need from outside the project, and what happens when it is missing."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
GRIDPARLEY = [sys.executable, "-m", "gridparley"]


def shared_file(relative):
    """A file that belongs to its publisher, and so is read in place beside the checkout."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent: third-party data is not part of the project")
    return path


def system_tool(name, package=None):
    """The path of a system program. Missing, it skips the test, but fails it in CI."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if path is None:
        reason = f"{name} is not installed: sudo apt-get install {package or name}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_cli(*arguments, timeout=120, **options):
    return subprocess.run(
        [*GRIDPARLEY, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
