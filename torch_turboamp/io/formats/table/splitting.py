"""From text to rows, a chunk at a time, so that a large table is never held as single cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from torch_turboamp.io.formats.table.numerals import NUMBER
from torch_turboamp.io.formats.table.rows import (
    SHORTEST_STRETCH,
    Row,
    Stretch,
    compact,
    folded,
    split_cells,
    stretch_of,
)

# Characters. A text up to the first size is split cell by cell. In a longer one, the first chunk is
# short because it holds the header.
LONGEST_UNFOLDED, FIRST_CHUNK, CHUNK = 2**16, 2**12, 2**18

# In a table of numbers alone that is wider, no column is taken for a label or an index.
MOST_COLUMNS = 2**18

_UNIT = re.compile(r"(?<=[^\W\d]) +(?=[(\[][^\d)\]]*[)\]])")
_SAME_DIGITS = str.maketrans("023456789", "1" * 9)


def chunks_of(text: str) -> list[str]:
    """Whole lines, with no line end after the last of a chunk."""
    if len(text) <= LONGEST_UNFOLDED:
        return [text]
    chunks: list[str] = []
    start = 0
    while start < len(text):
        end = text.find("\n", start + (CHUNK if chunks else FIRST_CHUNK))
        end = len(text) - text.endswith("\n") if end < 0 else end
        chunks.append(text[start:end])
        start = end + 1
    return chunks


def split_rows(chunks: list[str], delimiter: str) -> list[Row]:
    """Those that are not blank."""
    rows: list[Row] = []
    first = 1
    for chunk in chunks:
        if delimiter == " ":  # a unit in brackets belongs to the title before it
            chunk = chunk.replace("\t", " ")
            chunk = _UNIT.sub("\xa0", chunk) if "(" in chunk or "[" in chunk else chunk
        lines = chunk.split("\n")
        numbers = range(first, first + len(lines))
        first += len(lines)
        if len(chunks) == 1 and len(chunk) <= LONGEST_UNFOLDED:
            rows += _each(lines, numbers, delimiter)
        elif plain := _plain(chunk, lines, numbers, delimiter):
            rows.append(plain)
        else:
            rows += _mixed(chunk, lines, numbers, delimiter)
    return rows


def long_rows(chunks: list[str], delimiter: str, decimal: str | None) -> np.ndarray | None:
    """A few very long rows of plain numbers, each read as a column. None for any other table."""
    first = chunks[0].partition("\n")[0]
    if first.count(delimiter) < MOST_COLUMNS or (decimal or "point") != "point":
        return None
    rows = []
    for line in filter(str.strip, (line for chunk in chunks for line in chunk.split("\n"))):
        parts = []
        for text in chunks_of(line.replace(delimiter, "\n").strip()):
            cells = text.split("\n")
            row = _plain(text, cells, range(len(cells)), ",")
            if not (row and row.stretch) or row.stretch.values is None or len(row.cells) > 1:
                return None
            if delimiter != " " and len(row.lines) < len(cells):
                return None
            parts.append(row.stretch.values)
        rows.append(np.concatenate(parts, dtype=np.float64).T)
    if len({row.size for row in rows}) > 1:
        return None
    return np.concatenate(rows) if rows[1:] else rows[0]


def _each(lines: Sequence[str], numbers: Sequence[int], delimiter: str) -> list[Row]:
    try:
        reader = split_cells(lines, delimiter, strict=True)
        rows = [Row.of(numbers[reader.line_num - 1], cells) for cells in reader]
    except csv.Error:  # a stray quote then costs only its own line
        alone: Iterator[list[str]] = (next(split_cells([line], delimiter), []) for line in lines)
        rows = list(map(Row.of, numbers, alone))
    return [row for row in rows if row.cells]


def _plain(text: str, lines: list[str], numbers: Sequence[int], delimiter: str) -> Row | None:
    """The lines as one stretch, if each has as many cells and all are plain real numbers."""
    others = text.encode(errors="replace").translate(None, f"0123456789eE+- \n{delimiter}".encode())
    mark = "point" if b"." in others else "comma" if b"," in others else None
    if others.strip(b"." if mark == "point" else b",") or not text.strip(f" \n{delimiter}"):
        return None
    written = text.replace(",", ".").split("\n") if mark == "comma" else lines
    if delimiter != " " and text.endswith(delimiter):
        written = [line.rstrip(delimiter) for line in written]
    try:
        values = np.loadtxt(written, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    if len(values) < len(lines):
        kept = [index for index, line in enumerate(written) if line.strip()]
        numbers = compact([[numbers[index] for index in kept]])
        lines = [lines[index] for index in kept]
        text = "\n".join(lines)
    whole = mark is None and "e" not in text and "E" not in text
    if whole and np.abs(values).max() < 2**15:  # or patterns would take four times their text
        values = values.astype(np.int16)
    cells = next(split_cells([lines[0].rstrip(f" {delimiter}")], delimiter))
    first = Row(numbers[0], cells, NUMBER * values.shape[1])
    stretch = Stretch(text, delimiter, numbers, [(first, len(values))], values, mark)
    return first._replace(stretch=stretch)


def _mixed(text: str, lines: list[str], numbers: range, delimiter: str) -> Iterator[Row]:
    """Lines that differ only in their digits have the same kinds of cell, so one is looked at."""
    forms = text.translate(_SAME_DIGITS).split("\n")
    first = dict(zip(reversed(forms), reversed(range(len(forms))), strict=True))
    try:
        looked_at = {
            form: Row.of(numbers[index], next(split_cells([lines[index]], delimiter, strict=True)))
            for form, index in first.items()
        }
    except csv.Error:  # a cell may run over several lines
        yield from folded(_each(lines, numbers, delimiter))
        return
    numeric = {form: row.has_numbers for form, row in looked_at.items() if row.cells}
    filled = [index for index, form in enumerate(forms) if form in numeric]
    for has_numbers, group in groupby(filled, lambda index: numeric[forms[index]]):
        places = list(group)
        own, own_numbers = [lines[index] for index in places], [numbers[index] for index in places]
        if not has_numbers or len(places) < SHORTEST_STRETCH:
            yield from _each(own, own_numbers, delimiter)
            continue
        joined = "\n".join(own)
        yield _plain(joined, own, compact([own_numbers]), delimiter) or stretch_of(
            joined, delimiter, own_numbers, [looked_at[forms[index]] for index in places]
        )
