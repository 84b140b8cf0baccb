"""A table's edges: rows and columns that only number the others, and series that run across."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_turboamp.io.lab.roles import (
    COUNTING,
    SHORTEST_REGULAR,
    Role,
    has_equal_steps,
    is_whole,
    role_of,
    title_meaning,
)
from torch_turboamp.io.variables import Column, Table, Variable


def numeric(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.values is not None]


def as_grid(variable: Variable) -> Variable:
    """A table as a matrix or an image: without a first row or column that numbers the others."""
    if variable.table is None:
        return variable
    table, notes = variable.table, list(variable.notes)
    if len(numeric(table.columns)) >= SHORTEST_REGULAR and has_number_header(table):
        table = without_first_row(table, notes)
    columns = numeric(table.columns)
    if len(columns) > 1 and _numbers_rows(columns[0]):
        table = table._replace(columns=columns[1:])
        notes.append(f"{columns[0]} was taken for {Role.COUNTER.value}")
    notes += [f"{c} was taken for labels" for c in variable.table.columns if any(c.cells)][:3]
    grid = Variable.of_table(variable.name, table._replace(notes=notes))
    return replace(grid, cut_short=variable.cut_short)


def _numbers_rows(column: Column) -> bool:
    assert column.values is not None
    rising = bool((np.diff(column.values.real) > 0).all())
    return (rising and title_meaning(column) in COUNTING) or has_equal_steps(column.values)


def has_number_header(table: Table) -> bool:
    """Equal steps, or the 0, 1, 2 with which pandas heads columns that have no names."""
    columns = numeric(table.columns)
    if len(table.lines) < 2 or not columns or any(column.titles for column in columns):
        return False
    first = np.array([column.values[0] for column in columns if column.values is not None])
    if has_equal_steps(first):
        return True
    return np.array_equal(first, range(len(columns))) and not is_whole(table.side_by_side(columns))


def without_first_row(table: Table, notes: list[str]) -> Table:
    notes.append(f"line {table.lines[0]} rises in equal steps and was taken for a header")
    columns = [
        c._replace(cells=list(c.cells)[1:], values=None if c.values is None else c.values[1:])
        for c in table.columns
    ]
    return table._replace(columns=columns, lines=table.lines[1:], grid=table.grid[1:])


def transposed(
    table: Table, spare: int | None, notes: list[str]
) -> tuple[list[Column], Sequence[int], bool]:
    """The rows as series, less up to ``spare`` columns at the sides that are no readings."""
    columns, height = numeric(table.columns), len(table.lines)
    titled = any(column.titles for column in columns)

    def is_margin(column: Column) -> bool:
        assert column.values is not None
        if _numbers_rows(column):
            return True
        counts = any(np.array_equal(column.values - start, range(height)) for start in (0, 1))
        role = role_of(column, in_log=False)
        return role is not Role.SIGNAL or (counts and height > 1)

    for end in (0, -1):
        while spare != 0 and len(columns) > 1 and is_margin(columns[end]):
            if spare is None and not (titled or has_equal_steps(np.array(columns[end].values))):
                break
            notes.append(f"{columns.pop(end)} was taken for {Role.COUNTER.value}")
            spare = None if spare is None else spare - 1
    texts = [column for column in table.columns if column.values is None]
    inside = [c for c in texts if columns[0].number < c.number < columns[-1].number]
    faults = [column.fault for column in columns if column.fault]
    if inside and spare is None:
        faults.append(f"line {table.lines[0]}: {inside[0]} holds no number: fill it in")
    labels = next((c.cells for c in texts if all(c.cells)), [""] * height)
    values = table.side_by_side(columns)
    series = [
        Column(line, (label,) if label else (), [], row, next(iter(faults), None), "line")
        for line, label, row in zip(table.lines, labels, values, strict=True)
    ]
    header = [column.title for column in columns]
    if all(header):  # it may name the patterns
        series.append(Column(0, (), header, noun="header, as line"))
    return series, [0] * len(columns), True
