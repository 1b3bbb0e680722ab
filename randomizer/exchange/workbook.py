"""Reading a workbook in a process of its own, with a limit on its memory.

A small file can describe billions of cells, and a reader that runs out of memory takes its process
down. This file is that process: it reads the workbook from standard input and prints JSON.
"""

import datetime as dt
import io
import json
import sys
import zipfile

UNPACKED_BYTES = 2**26
CELLS = 2_000_000
DAMAGED = 4
MEMORY_BYTES = 420 * 2**20


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, dt.date) else str(cell)


def _repacked(data: bytes) -> io.BytesIO:
    """Only as much of each part as it declares, so that a false size gains nothing."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(plain, "w") as out:
        if sum(part.file_size for part in packed.infolist()) > UNPACKED_BYTES:
            raise OverflowError
        for part in packed.infolist():
            with packed.open(part) as content:
                out.writestr(part.filename, content.read(part.file_size))
    plain.seek(0)
    return plain


def _main() -> None:
    from python_calamine import CalamineWorkbook

    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    data, cells = sys.stdin.buffer.read(), 0
    try:
        book = CalamineWorkbook.from_filelike(
            _repacked(data) if data[:2] == b"PK" else io.BytesIO(data)
        )
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            if (cells := cells + (last_row + 1) * (last_column + 1)) > CELLS:
                raise OverflowError
            print(json.dumps({"sheet": name}))
            for row in sheet.to_python(skip_empty_area=False):
                print(json.dumps([_text(cell) for cell in row]))
    except (OverflowError, MemoryError):
        sys.exit(3)
    except Exception as error:
        sys.exit(3 if "limit exceeded" in str(error) else DAMAGED)


if __name__ == "__main__":
    _main()
