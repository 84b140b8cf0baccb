"""Parsing a block's columns. A bad cell is only recorded, since its column may not be needed."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, zip_longest

import numpy as np

from torch_turboamp.io.formats.table import numerals
from torch_turboamp.io.formats.table.block import Block
from torch_turboamp.io.formats.table.rows import Row, compact, samples, unfolded
from torch_turboamp.io.variables import Cells, Column, Table

_FEWEST_REMARKS = 8  # so many cells with no number among them are a column of text
_FEWEST_PIXELS = 256  # of a pattern whose rows are so long that few fit in a chunk


def parse_block(block: Block, delimiter: str, decimal: str | None) -> Table:
    rows, skeleton, titles, notes = block
    lines = compact([row.lines for row in rows])
    numeric = [column for column, kind in enumerate(skeleton) if kind == numerals.NUMBER]
    decimal = decimal or numerals.decimal_mark(_numerals(rows, set(numeric), delimiter), delimiter)
    width = max(len(titles), *(len(row.cells) for row, _ in samples(rows)))
    parser = _Parser(lines, numeric, width, decimal, all(map(_is_small, rows)))
    for is_folded, group in groupby(rows, lambda row: bool(row.stretch)):
        if is_folded:
            for row in group:
                parser.add_stretch(row)
        else:
            parser.add([row.cells for row in group])
    columns = [
        parser.column(index, titles[index] if index < len(titles) else ()) for index in range(width)
    ]
    slots = {i + 1: slot for i, slot in parser.slots.items() if i not in parser.imaginary}
    return Table(columns, lines, notes, parser.grid, slots)


def _is_small(row: Row) -> bool:
    """Whether it has only short whole numbers, as patterns do. Single precision holds those."""
    if row.stretch:
        return row.stretch.values is not None and row.stretch.values.dtype.kind == "i"
    return len(row.cells) > _FEWEST_PIXELS and all(c.isdigit() and len(c) < 5 for c in row.cells)


def _numerals(rows: list[Row], numeric: set[int], delimiter: str) -> Iterator[tuple[int, str]]:
    """The numbers that could show the decimal mark, each with its line."""

    for row in rows:
        shown: Iterable[Row] = [row]
        if stretch := row.stretch:
            text, values = stretch.text, stretch.values
            if "." not in text and ('"' if delimiter == "," else ",") not in text:
                yield row.line, "0"
                continue
            all_points = values is not None and delimiter != ";" and text.count(".") == values.size
            if not all_points and (delimiter != "," or '"' in text):  # else the first row will do
                shown = unfolded([row])
        for line, cells, kinds, *_ in shown:
            for column, cell in enumerate(cells):
                if column in numeric and kinds[column] == numerals.NUMBER:
                    yield line, numerals.split_unit(cell.strip())[0]


class _Parser:
    """Takes a block's rows in parts, and puts their numbers in one array."""

    def __init__(
        self, lines: Sequence[int], numeric: list[int], width: int, decimal: str, small: bool
    ) -> None:
        self._lines, self._width, self._decimal = lines, width, decimal
        self.slots = {column: slot for slot, column in enumerate(numeric)}
        self.grid = np.empty((len(lines), len(numeric)), np.float32 if small else float)
        self.imaginary: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(lines)))
        self._texts: dict[int, Cells] = defaultdict(lambda: Cells(len(lines)))
        self._units: dict[int, Cells] = defaultdict(lambda: Cells(len(lines)))
        self._faults: dict[int, str] = {}
        self._bad: dict[int, int] = defaultdict(int)
        self._start = 0

    def add_stretch(self, row: Row) -> None:
        assert row.stretch
        values, mark = row.stretch.values, row.stretch.mark
        fits = values is not None and values.shape[1] == len(self.slots) == max(self.slots) + 1
        if fits and values is not None and mark in (None, self._decimal):
            self.grid[self._start : self._start + len(values)] = values
            self._start += len(values)
        else:
            self.add([list(map(numerals.tidy, cells)) for cells in row.stretch.cells()])

    def add(self, rows: list[list[str]]) -> None:
        columns = zip_longest(*rows, fillvalue="")
        for index in range(self._width):
            cells = next(columns, ("",) * len(rows))
            if index in self.slots:
                self._parse(index, cells)
            else:
                self._texts[index].put(self._start, cells)
        self._start += len(rows)

    def _parse(self, index: int, cells: Sequence[str]) -> None:
        rows, decimal = slice(self._start, self._start + len(cells)), self._decimal
        if decimal == "point" and numerals.are_plain(cells):
            self.grid[rows, self.slots[index]] = list(map(float, cells))
            return
        texts, units = zip(*map(numerals.split_unit, cells), strict=True)
        numbers = [numerals.parse_number(text, decimal) for text in texts]
        values = np.array([math.nan if number is None else number for number in numbers])
        self.grid[rows, self.slots[index]] = values.real
        if np.iscomplexobj(values):
            self.imaginary[index][rows] = values.imag
        if any(units):
            self._units[index].put(self._start, units)
        if bad := [row for row, number in enumerate(numbers) if number is None]:
            complaint = numerals.complaint(texts[bad[0]], decimal)
            self._faults.setdefault(index, f"line {self._lines[rows.start + bad[0]]}: {complaint}")
            self._bad[index] += len(bad)
            if len(bad) == len(cells):
                self._texts[index].put(self._start, cells)

    def column(self, index: int, titles: tuple[str, ...]) -> Column:
        """A meter that changes its range writes a unit in each cell, or in the next column."""
        if index not in self.slots or self._bad.get(index) == len(self._lines) >= _FEWEST_REMARKS:
            return Column(index + 1, titles, self._texts[index])
        values, fault = self.grid[:, self.slots[index]], self._faults.get(index)
        if index in self.imaginary:
            values = values + 1j * self.imaginary[index]
        units, beside = self._units.get(index), self._texts.get(index + 1)
        if units is None and beside and all(map(numerals.parse_unit, beside)):
            units = beside
        if units is not None:
            if len(distinct := set(units)) > 1:
                odd = self._to_one_unit(values, units, distinct)
                fault = fault or odd
            titles = (*titles, "dBm") if distinct == {"dBm"} else titles
        return Column(index + 1, titles, (), values, fault)

    def _to_one_unit(
        self, values: np.ndarray, units: Iterable[str], distinct: set[str]
    ) -> str | None:
        """In place. Returns the fault of a cell whose unit is not the usual one with a prefix."""
        parsed = {unit: numerals.parse_unit(unit) or (1.0, "") for unit in distinct}
        values *= np.fromiter((parsed[unit][0] for unit in units), float, len(values))
        usual = parsed[next(islice(units, len(values) // 2, None))][1]
        odd = np.fromiter((parsed[unit][1] != usual for unit in units), bool, len(values))
        if not odd.any():
            return None
        row = int(odd.argmax())
        unit = next(islice(units, row, None))
        cell = f"{values[row] / parsed[unit][0]:g} {unit}".strip()
        values[odd] = math.nan
        return f"line {self._lines[row]}: {cell!r} is in another unit than the rest"
