import pytest

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_file
from tests.support.advice import follow_advice


@pytest.fixture
def read(tmp_path):
    """Write lines, or bytes, to a file and read it."""

    def write_and_read(*lines, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(lines[0] if isinstance(lines[0], bytes) else "\n".join(lines).encode())
        return read_file(path, ReadOptions(**options))

    return write_and_read


@pytest.fixture
def advised(tmp_path):
    """Read lines, giving each flag just as a message proposes it, until no question is left."""

    def write_and_follow(*lines, **options):
        path = tmp_path / "data.csv"
        path.write_text("\n".join(lines), "utf-8")
        return follow_advice(path, **options)

    return write_and_follow
