"""Rows of cells. In a large table, one row stands for each stretch of rows that hold numbers."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torch_turboamp.io.formats.table.numerals import (
    BAD,
    EMPTY,
    NUMBER,
    TEXT,
    are_plain,
    kind_of,
    tidy,
)

SHORTEST_STRETCH = 8  # rows; fewer take little room as they are
_SKELETON = str.maketrans({BAD: NUMBER, TEXT: EMPTY})


class Stretch(NamedTuple):
    """Consecutive rows, kept as their text, since a list of cells takes thirty times the room.

    Attributes:
        samples: a row of each kind, with the number of those that are like it.
        values: (rows, columns), if every cell is a plain number.
        mark: the decimal mark that ``values`` were read with, if the text has any.
    """

    text: str
    delimiter: str
    lines: Sequence[int]
    samples: list[tuple["Row", int]]
    values: np.ndarray | None = None
    mark: str | None = None

    def cells(self) -> Iterator[list[str]]:
        """Of each row, before tidying."""
        return filter(None, split_cells(io.StringIO(self.text), self.delimiter))


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    kinds: str
    comment: bool = False
    stretch: Stretch | None = None  # which starts with this row

    @classmethod
    def of(cls, line: int, cells: Iterable[str]) -> "Row":
        tidied = [tidy(cell) for cell in cells]
        while tidied and not tidied[-1]:
            tidied.pop()
        if tidied and re.match(r"[#%](\s|$)", tidied[0]):
            return cls(line, tidied, TEXT * len(tidied), comment=True)
        plain = are_plain(tidied)
        return cls(line, tidied, NUMBER * len(tidied) if plain else "".join(map(kind_of, tidied)))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def skeleton(self) -> str:
        """Where the row has numbers and timestamps."""
        return self.kinds.translate(_SKELETON).rstrip()

    @property
    def has_numbers(self) -> bool:
        return NUMBER in self.kinds or BAD in self.kinds

    @property
    def starts_with_word(self) -> bool:
        return self.kinds[0] == TEXT and not re.search(r"\d", self.cells[0])

    @property
    def lines(self) -> Sequence[int]:
        """Of all the rows that it stands for."""
        return self.stretch.lines if self.stretch else range(self.line, self.line + 1)


def split_cells(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def height(rows: Iterable[Row]) -> int:
    return sum(len(row.stretch.lines) if row.stretch else 1 for row in rows)


def samples(rows: Iterable[Row]) -> Iterator[tuple[Row, int]]:
    """A row of each kind that occurs, perhaps several, with how many each stands for."""
    for row in rows:
        yield from row.stretch.samples if row.stretch else [(row, 1)]


def unfolded(rows: Iterable[Row]) -> Iterator[Row]:
    for row in rows:
        yield from map(Row.of, row.lines, row.stretch.cells()) if row.stretch else [row]


def stretch_of(text: str, delimiter: str, lines: list[int], alike: list[Row]) -> Row:
    """``alike`` has, for each row, one with the same kinds of cell. It may be the same for many."""
    repeats = Counter(row.line for row in alike)
    counted: dict[tuple[str, bool], tuple[Row, int]] = {}
    for line, row in zip(lines, alike, strict=True):
        if count := repeats.pop(row.line, 0):
            kind = row.kinds, row.starts_with_word
            sample, before = counted.get(kind) or (row._replace(line=line), 0)
            counted[kind] = sample, before + count
    stretch = Stretch(text, delimiter, compact([lines]), list(counted.values()))
    return Row.of(lines[0], next(stretch.cells()))._replace(stretch=stretch)


def folded(rows: list[Row]) -> Iterator[Row]:
    """The same rows in less room."""
    for has_numbers, group in groupby(rows, lambda row: row.has_numbers):
        alike = list(group)
        if has_numbers and len(alike) >= SHORTEST_STRETCH:
            text = io.StringIO()
            csv.writer(text).writerows(row.cells for row in alike)
            yield stretch_of(text.getvalue(), ",", [row.line for row in alike], alike)
        else:
            yield from alike


def compact(parts: Sequence[Sequence[int]]) -> Sequence[int]:
    """Rising line numbers, joined."""
    first, last = parts[0][0], parts[-1][-1]
    if last - first + 1 == sum(map(len, parts)):
        return range(first, last + 1)
    lines = array("i")
    for part in parts:
        lines.extend(part)
    return lines
