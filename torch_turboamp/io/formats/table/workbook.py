"""The sheets of an Excel workbook, as rows of cells."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from torch_turboamp.io.checks import MAX_TEXT_BYTES
from torch_turboamp.io.formats.table.rows import Row, folded

# Empty cells take no room in the file, but they do once a row is read.
_MAX_CELLS = MAX_TEXT_BYTES // 8
ROWS_AT_ONCE = 4096


def read_sheets(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """Formulas give the values that the spreadsheet last computed."""
    import openpyxl

    too_large = f"workbooks are limited to {MAX_TEXT_BYTES >> 20} MiB unpacked: save it as .npy"
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise ValueError(too_large)
    count = 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows, latest = list[Row](), list[Row]()
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                count += max(1, len(cells))
                if count > _MAX_CELLS:
                    raise ValueError(too_large)
                if (row := Row.of(line, map(_text, cells))).cells:
                    latest.append(row)
                if len(latest) == ROWS_AT_ONCE:
                    rows += folded(latest)
                    latest = []
            yield sheet.title, rows + latest


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and no point in it can pass for a thousands separator
    if isinstance(value, timedelta):
        return str(value).replace(",", "")
    return "" if value is None else str(value)
