import pytest

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_file


@pytest.fixture
def read(tmp_path):
    """Write lines, or bytes, to a file and read it."""

    def write_and_read(*lines, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(lines[0] if isinstance(lines[0], bytes) else "\n".join(lines).encode())
        return read_file(path, ReadOptions(**options))

    return write_and_read
