"""A program that takes a workbook on its input, and gives its sheets' cells as a pickle.

The library lays each sheet out whole, and aborts its process if a stray cell in a far corner
makes that too large. So it runs here, apart from the command or service, with bounded memory.
"""

import io
import pickle
import sys
from contextlib import suppress

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_MOST_MEMORY_BYTES = 3 * 2**30


def main(most_cells: int) -> None:
    """Write each visible sheet's name, first row and column, merged ranges and rows."""
    with suppress(ImportError, ValueError, OSError):  # not every system can bound it
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = []
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible:
            sheet = workbook.get_sheet_by_name(about.name)
            if (most_cells := most_cells - sheet.height * sheet.width) < 0:
                raise MemoryError
            if sheet.start is not None:
                merged = sheet.merged_cell_ranges or []
                sheets.append((about.name, sheet.start, merged, sheet.to_python()))
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main(int(sys.argv[1]))
