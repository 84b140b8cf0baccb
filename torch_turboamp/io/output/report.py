"""The report of a reconstruction: a CSV with a row for each image."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from torch_turboamp.solvers import Status

REPORT = "report.csv"
FAILED = "failed"
BAD_REFERENCE = "bad_reference"


class Row(NamedTuple):
    input: str
    output: str = ""
    status: str = FAILED
    predicted_psnr_db: float | None = None
    psnr_db: float | None = None
    ssim: float | None = None
    seconds: float | None = None
    iterations: int | None = None
    black: float | None = None
    white: float | None = None
    message: str = ""

    @property
    def needs_attention(self) -> bool:
        return self.status in (FAILED, BAD_REFERENCE) or Status[self.status.upper()].is_failure


def stored_row(details: Any) -> tuple[str | None, Row] | None:
    """The reference's digest and the row that a journal's entry holds, if it is sound."""
    try:
        reference, cells = details
        row = Row(*cells)
        known = row.status in (FAILED, BAD_REFERENCE) or row.status.upper() in Status.__members__
    except (TypeError, ValueError, AttributeError):
        return None
    return (reference, row) if known else None


def encode_report(rows: Iterable[Row]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerow(Row._fields)
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    # Spreadsheets take a file for UTF-8 only if it starts with a byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def is_report(path: Path) -> bool:
    if path.name != REPORT or not path.is_file():
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(1000).strip() == ",".join(Row._fields)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.6g}")
    if isinstance(value, str) and value and not _stays_text(value):
        return f"'{value}"
    return value


def _stays_text(text: str) -> bool:
    """False for what a spreadsheet would run as a formula, or turn into a number or a date."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "'"))
    return not formula and any(letter.isalpha() and letter not in "eE" for letter in text)
