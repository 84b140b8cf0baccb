"""Delimited text (CSV, TSV, LabVIEW's .lvm) as rows of cells. Two readings are an error."""

import codecs
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_turboamp.io.checks import MAX_TEXT_BYTES, NoMeasurements
from torch_turboamp.io.formats.table import dialects
from torch_turboamp.io.formats.table.numerals import BAD, NUMBER, could_be_split_decimals
from torch_turboamp.io.formats.table.rows import Row, height, samples, unfolded
from torch_turboamp.io.formats.table.splitting import chunks_of, long_rows, split_rows
from torch_turboamp.io.formats.table.titles import Meaning, meaning
from torch_turboamp.io.signatures import identify

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SHORTEST_COUNTER = 8
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 200, 2000  # at either end of a file, and of each line
_IN_NUMBERS = str.maketrans("", "", "0123456789eEij.,;+- \t")
_BINARY = "it is a binary file, of a kind that is not read: export the numbers as .npy or .csv"
_DECIMAL_FLAGS = "pass --decimal comma if the comma is a decimal mark, or --decimal point if not"


class Text(NamedTuple):
    rows: list[Row]  # those that are not blank
    delimiter: str
    decimal: str | None  # the mark, if it is known yet
    cut_short: bool
    array: np.ndarray | None = None  # in place of the rows, if there is nothing to find in them


def read_text(path: Path, decimal: str | None) -> Text:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(
            f"text files are limited to {MAX_TEXT_BYTES >> 20} MiB: save it as .npy or .mat"
        )
    text = _decode(path.read_bytes())
    if declared := re.search(r"^Decimal_Separator.([.,])", text[:1000], re.M):
        decimal = decimal or {".": "point", ",": "comma"}[declared[1]]
    cut_short = False
    if dialects.is_labview(text):
        cut_short = dialects.is_cut_short(text)
        text = dialects.without_short_segments(text)
    text = dialects.without_wrappers(text)
    if printed := dialects.printed_rows(text):
        text, decimal = printed, "point"
    chunks = chunks_of(text)
    del text, printed
    delimiter = _delimiter(_ends(chunks), decimal)
    if (array := long_rows(chunks, delimiter, decimal)) is not None:
        return Text([], delimiter, decimal, cut_short, array)
    rows = split_rows(chunks, delimiter)
    if delimiter == "," and decimal is None and _commas_are_decimal(rows):
        delimiter = ";"
        rows.clear()
        rows = split_rows(chunks, delimiter)
    return Text(rows, delimiter, decimal, cut_short)


def _decode(data: bytes) -> str:
    if (kind := identify(data)) and ".txt" not in kind.suffixes:
        raise ValueError("damaged, or not a text file")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding and not data.startswith(tuple(mark for mark, _ in _BYTE_ORDER_MARKS)):
            raise NoMeasurements(_BINARY) from None
        if encoding:
            raise ValueError(f"damaged or cut short: it is not valid {encoding} text") from None
        text = data.decode("cp1252", errors="replace")  # digits are the same in every code page
    if "\0" in text:
        if "\0" in text[:64].strip("\0"):
            raise NoMeasurements(_BINARY)
        raise ValueError("damaged, or not a text file: it holds zero bytes")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _ends(chunks: list[str]) -> list[str]:
    """The starts of the first lines and of the last."""
    first, last, rest = list[str](), list[str](), list(chunks)
    while rest and len(first) < _SAMPLED_LINES:
        first += rest.pop(0).split("\n")
    while rest and len(last) < _SAMPLED_LINES:
        last[:0] = rest.pop().split("\n")
    last = (first[_SAMPLED_LINES:] + last)[-_SAMPLED_LINES:]
    return [line[:_SAMPLED_CHARACTERS] for line in first[:_SAMPLED_LINES] + last]


def _delimiter(ends: list[str], decimal: str | None) -> str:
    """The first that the lines with most of the digits have, so that no title can mislead."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', ends[0], re.I):
        return declared[1]
    digits = {
        line: sum(map(line.count, "0123456789"))
        for line in ends
        if not re.match(r"\s*[#%]\D", line)
    }
    data = [line for line in ends if digits.get(line, 0) > _letters(line)]
    if 2 * sum(map(digits.__getitem__, data)) < sum(digits.get(line, 0) for line in ends):
        data = [line for line in ends if digits.get(line)]
    sample = [(re.sub(r'"[^"]*"', "0", line).strip(" "), digits[line]) for line in data]

    def usual(pattern: str, share: float = 0.5) -> bool:
        found = sum(weight for line, weight in sample if re.search(pattern, line))
        return found >= max(1, share * sum(weight for _, weight in sample))

    for delimiter in ";\t|,":
        if delimiter == "," and decimal == "comma" and not any('"' in line for line in data):
            continue
        if delimiter == "\t" and usual(r",\t|\t,", 0.1):
            continue
        if usual(re.escape(delimiter)):
            spaced = any(" " in line for line, _ in sample)
            spaced = spaced and usual(r"\d,\d+ +-?\d+,\d|^[\d:.]+ +-?\d+,\d+([eE][+-]?\d+)?$", 0.1)
            return " " if delimiter == "," and spaced else delimiter
    return " "


def _letters(line: str) -> int:
    """Other than those in numbers."""
    return sum(map(str.isalpha, line.translate(_IN_NUMBERS)))


def _commas_are_decimal(rows: list[Row]) -> bool:
    """A number with a decimal comma looks like two whole numbers."""

    def is_pair(row: Row) -> bool:
        return len(row.cells) > 1 and row.kinds[0] in (NUMBER, BAD)

    def every_pair() -> Iterator[list[str]]:
        return (row.cells for row in unfolded(data) if is_pair(row))

    data = [row for row in rows if any(r.kinds[0] in (NUMBER, BAD) for r, _ in samples([row]))]
    pairs = [row for row, _ in samples(data) if is_pair(row)]
    could_be = bool(pairs) and all(could_be_split_decimals(row.cells) for row in pairs)
    if could_be and _counts(data):
        return False
    if not could_be or not all(map(could_be_split_decimals, every_pair())):
        _refuse_split_numbers([row for row in rows if not row.comment])
        return False
    if any(_is_split(*cells) for cells in every_pair()):
        return True
    above = [row.cells for row in rows if row.line < data[0].line]
    titles = above[-1] if above else []
    if len(titles) == 2 and meaning(titles[0]) in (Meaning.CLOCK, Meaning.INDEX, Meaning.PATTERN):
        return False
    line, cells = pairs[0][:2]
    raise ValueError(
        f"line {line}: {','.join(cells)!r} is either one number or two: {_DECIMAL_FLAGS}"
    )


def _is_split(whole: str, fraction: str) -> bool:
    return whole == "-0" or bool(re.match(r"0\d", fraction))


def _refuse_split_numbers(rows: list[Row]) -> None:
    """Some programs write commas both between the columns and inside the numbers."""
    last: list[Row] = []
    for row in reversed(rows):
        if height(last) >= _SAMPLED_LINES:
            break
        if any(sample.kinds.count(NUMBER) > 1 for sample, _ in samples([row])):
            last.insert(0, row)
    if all(row.stretch and not re.search(r", ?0\d|-0,", row.stretch.text) for row in last):
        return
    data = [row for row in unfolded(last) if row.kinds.count(NUMBER) > 1][-_SAMPLED_LINES:]
    if any("." in cell or "," in cell for row in data[len(data) // 2 :] for cell in row.cells):
        return
    for row in data[len(data) // 2 :]:
        for whole, fraction in pairwise(row.cells):
            plain = re.fullmatch(r"-?(0|[1-9]\d*),\d+([eE].*)?", f"{whole},{fraction}")
            padded = re.match(r"0\d", row.cells[0])
            if plain and fraction[1:] and _is_split(whole, fraction) and not padded:
                raise ValueError(
                    f"line {row.line}: '{whole},{fraction}' looks like one number, but commas also "
                    "separate the columns: save it with semicolons or tabs, or pass --decimal "
                    "point if these are two numbers"
                )


def _counts(rows: list[Row]) -> bool:
    """Whether the first cells are whole numbers that always rise, or number a set in any order."""
    parts = []
    for row in rows:
        if row.stretch and row.stretch.values is not None and not row.stretch.mark:
            parts.append(row.stretch.values[:, 0])
        else:
            cells = [r.cells[0] for r in unfolded([row]) if r.kinds[0] in (NUMBER, BAD)]
            parts.append(np.array([float(cell) if cell.isdecimal() else -1 for cell in cells]))
    numbers = np.concatenate(parts)
    if len(numbers) < _SHORTEST_COUNTER or numbers.min() < 0:
        return False
    if (numbers[1:] > numbers[:-1]).all():
        return True
    seen, counts = np.unique(numbers, return_counts=True)
    return bool(len(seen) == np.ptp(seen) + 1 >= _SHORTEST_COUNTER and not np.ptp(counts))
