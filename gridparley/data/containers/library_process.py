"""Run the libraries for workbooks and Parquet in a process of their own, with bounded memory.

On a damaged file, or a stray cell in a sheet's far corner, they print a panic or abort. This file
is also that process's program, so it imports nothing of gridparley.
"""

import io
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

Result = TypeVar("Result")
Corner = tuple[int, int]
Sheet = tuple[str, Corner, list[tuple[Corner, Corner]], list[list[Any]]]
_MOST_MEMORY_BYTES = 3 * 2**30


def run(job: Callable[[io.BytesIO, int], Result], stream: IO[bytes], limit: int) -> Result:
    """Do one of the jobs below. If it fails, a `ChildProcessError` holds all that it printed."""
    command = [sys.executable, "-P", __file__, job.__name__, str(limit)]
    done = subprocess.run(command, input=stream.read(), capture_output=True, check=False)
    if done.returncode:
        raise ChildProcessError(done.stderr.decode(errors="replace"))
    result: Result = pickle.loads(done.stdout)
    return result


def sheets(file: io.BytesIO, most_cells: int) -> list[Sheet]:
    """Each visible sheet's name, first row and column, merged ranges and rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(file)
    found: list[Sheet] = []
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible:
            sheet = workbook.get_sheet_by_name(about.name)
            if (most_cells := most_cells - sheet.height * sheet.width) < 0:
                raise MemoryError
            if sheet.start is not None:
                merged = sheet.merged_cell_ranges or []
                found.append((about.name, sheet.start, merged, sheet.to_python()))
    return found


def parquet_bytes(file: io.BytesIO, most_bytes: int) -> int:
    """The size of a Parquet file once unpacked, counted until it passes `most_bytes`."""
    from arro3.io import read_parquet

    size_bytes = 0
    for batch in read_parquet(file):
        if (size_bytes := size_bytes + batch.nbytes) > most_bytes:
            break
    return size_bytes


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # not every system can bound it
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    answer = globals()[sys.argv[1]](io.BytesIO(sys.stdin.buffer.read()), int(sys.argv[2]))
    pickle.dump(answer, sys.stdout.buffer)
