"""A script that reads a workbook with calamine, within a limit on memory, and prints its values.

A few bytes of .ods or .xls can stand for billions of cells. calamine unfolds them all as it opens
the file, and ends its process when memory runs out. So it gets a process of its own, which imports
nothing of torchcp and starts in a moment.
"""

import pickle
import sys
from pathlib import Path
from typing import Any


def limit_memory(most: int) -> None:
    """Lower this process's limit on memory, on the system that enforces one."""
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        most = most if soft == resource.RLIM_INFINITY else min(most, soft)
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def read_sheets(path: str) -> dict[str, list[tuple[int, list[Any]]]]:
    """Return the numbered rows that hold anything, for each visible sheet."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with Path(path).open("rb") as file:  # By its path, calamine would trust the suffix.
        book = CalamineWorkbook.from_filelike(file)
    sheets = {}
    for sheet in book.sheets_metadata:
        if (sheet.typ, sheet.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible):
            rows = enumerate(book.get_sheet_by_name(sheet.name).to_python(False), start=1)
            sheets[sheet.name] = [(number, row) for number, row in rows if row.count("") < len(row)]
    return sheets


if __name__ == "__main__":
    limit_memory(int(sys.argv[2]))
    pickle.dump(read_sheets(sys.argv[1]), sys.stdout.buffer)
