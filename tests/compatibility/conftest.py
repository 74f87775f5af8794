import shutil

import pytest

from tests.compatibility.running import RELEASED


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A copy of the files that the release wrote, as the working folder."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))
    return tmp_path / "released"
