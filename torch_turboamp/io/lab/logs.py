"""From a table to its readings: which columns hold a signal, and in which order the rows go."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torch_turboamp.io.formats.stacks import INVERSE
from torch_turboamp.io.formats.table.titles import words
from torch_turboamp.io.lab.choice import listed, noted
from torch_turboamp.io.lab.grids import has_number_header, numeric, transposed, without_first_row
from torch_turboamp.io.lab.instrument import Findings
from torch_turboamp.io.lab.options import ListOptions, Repeats
from torch_turboamp.io.lab.order import find_order, name_of, named_column
from torch_turboamp.io.lab.repeats import average_groups
from torch_turboamp.io.lab.roles import (
    SHORTEST_REGULAR,
    Role,
    is_numbering,
    role_of,
)
from torch_turboamp.io.lab.signals import complex_parts, linear_values, take_signals
from torch_turboamp.io.variables import OR_DROP, Column, Table, Variable, check_cells

_MOST_LOG_COLUMNS = 16  # of an array that may be a log, such as MATLAB's [t, y]


@dataclass(frozen=True)
class LogReader:
    """Turns a file's tables and small arrays into their signals alone.

    Attributes:
        patterns: how many there are, if that is known.
        lengths: the lengths that a signal may have; any, if empty.
        names: the patterns' files.
        smooth: the readings are pixels, so a single series may well be a ramp.
    """

    options: ListOptions
    patterns: int | None
    lengths: Sequence[int]
    names: Sequence[str] = ()
    smooth: bool = False
    repeats: Repeats = field(default_factory=Repeats)

    def convert(self, variables: list[Variable]) -> list[Variable]:
        name = self.options.variable
        converted = []
        for variable in variables:
            if variable.table is None:
                converted.append(self._array(variable, variables))
            elif name is None or any(other.name == name for other in variables):
                converted.append(self._table(variable, None))
            else:
                converted.append(self._table(variable, name.removeprefix(f"{variable.name}.")))
        return converted

    def _table(self, variable: Variable, column: str | None) -> Variable:
        assert variable.table is not None
        found = Findings(list(variable.notes))
        series, lines, across = self._oriented(variable.table, found.notes)
        if column is not None:
            if named_column(series, column) is None:
                return replace(variable, name=f"{variable.name} with {listed(series)}")
            variable = replace(variable, name=str(self.options.variable))
        try:
            values = self._signals(series, lines, column, found)
        except ValueError as error:
            if self.lengths and len(lines) < min(self.lengths):
                return replace(variable, shape=(len(lines),), notes=(*found.notes, str(error)))
            return _failing(variable, self.lengths[0] if self.lengths else len(lines), error)
        if (signal := found.choices.pop("variable", None)) and column is None:
            found.choices["variable"] = f"{variable.name}.{signal}"
        found.choices["measurement_axis"] = "last" if across else "first"
        return _converted(variable, values if across else values.T, found)

    def _array(self, variable: Variable, variables: list[Variable]) -> Variable:
        sides = variable.sides
        named = variable.name == self.options.variable
        if (
            len(sides) not in (1, 2)
            or variable.sparse
            or (variable.by_name_only and not named)
            or (self.options.variable and not named)
            or not (self._fits(max(sides)) and max(sides) <= 2**24)
            or (len(sides) == 2 and not min(sides) <= _MOST_LOG_COLUMNS < max(sides))
        ):
            return variable
        if variable.name == self.options.sort_by:
            return replace(variable, by_name_only=True)
        array = variable.load().reshape(sides[0], -1)
        if np.iscomplexobj(array):
            return variable
        across = len(array) < array.shape[1]
        title = (re.split(r"[./]", variable.name)[-1],) if len(sides) == 1 else ()
        series = [
            Column(number, title, [], values.astype(float), noun="row" if across else "column")
            for number, values in enumerate(array if across else array.T, 1)
        ]
        keys = [v for v in variables if v.name == self.options.sort_by]
        if len(series) == 1 and not named and not self.smooth:
            if is_numbering(array) and (np.diff(array[:, 0]) < 0).any():
                hint = (
                    f"if {variable.name} gives the patterns' order, pass --sort-by {variable.name}"
                )
                return noted(variable, hint)
            if role_of(series[0], in_log=False) is Role.COUNTER:
                note = f"{variable} was taken for {Role.COUNTER.value}"
                return replace(variable, by_name_only=True, notes=(note,))
        if not keys and (len(series) == 1 or Role.COUNTER not in self._roles(series)):
            return variable
        for key in keys:
            if key.load().size != max(sides):
                raise ValueError(f"--sort-by {key}: it needs a number for each of {variable}")
            series.append(Column(0, (key.name,), [], key.load().ravel().astype(float)))
        found = Findings(list(variable.notes))
        values = self._signals(series, [], "1" if len(sides) == 1 else None, found)
        found.choices.pop("variable", None)  # only a table's columns can be named
        return _converted(variable, values if across else values.T, found)

    def _fits(self, length: int) -> bool:
        return length in self.lengths if self.lengths else length >= SHORTEST_REGULAR

    def _oriented(self, table: Table, notes: list[str]) -> tuple[list[Column], Sequence[int], bool]:
        """The series, the line of each of their values, and whether they are the table's rows."""
        height, width = len(table.lines), len(numeric(table.columns))
        one_over = self._fits(height - 1) and not self._fits(height) if self.lengths else width > 1
        if (one_over or width >= SHORTEST_REGULAR) and has_number_header(table):
            table, height = without_first_row(table, notes), height - 1
        axis = self.options.measurement_axis
        spare = [width - length for length in self.lengths if width >= length]
        if self.lengths:
            across = bool(spare) and (axis == "last" or not (axis or self._fits(height)))
            across = across and (height < width or min(spare) <= 1)
        else:
            across = axis == "last" or (not axis and width > height)
        if across:
            return transposed(table, min(spare, default=None), notes)
        return table.columns, table.lines, False

    def _roles(self, series: list[Column]) -> list[Role]:
        roles = [role_of(column, in_log=False) for column in numeric(series)]
        has_text = any(column.titles or any(column.cells) for column in series)
        values = [column.values for column in series if column.values is not None]
        has_setting = not self.smooth and any(v[0] != 0 and (v == v[0]).all() for v in values)
        if has_text or Role.COUNTER in roles or (has_setting and len(values) <= _MOST_LOG_COLUMNS):
            return [role_of(column, in_log=True) for column in numeric(series)]
        return roles

    def _signals(
        self, series: list[Column], lines: Sequence[int], name: str | None, found: Findings
    ) -> np.ndarray:
        """(signals, readings), in the order of the patterns."""
        notes, options, repeats = found.notes, self.options, self.repeats
        roles = dict(zip((c.number for c in numeric(series)), self._roles(series), strict=True))
        if name is not None:
            taken = numeric([column for column in [named_column(series, name)] if column])
            if not taken:
                raise ValueError(f"--variable {name}: that column holds no numbers")
        elif self.smooth and len(series) == 1 and not series[0].titles:
            taken = series
        else:
            taken = take_signals(series, roles, self.options.sort_by, notes)
        check_cells(taken, OR_DROP)
        values = np.array([linear_values(c, lines, notes, gaps=options.allows_gaps) for c in taken])
        if len(taken) == 1 < len(series):
            found.choices["variable"] = name_of(taken[0], series)
        titles = [words(column.title) for column in taken]
        if len(taken) == 2 and (parts := complex_parts(titles)):
            values = values[parts[:1]] + 1j * values[parts[1:]]
        elif len(taken) == 2 and repeats.differential:
            values = values[::-1] if INVERSE.search(titles[0]) else values
        elif len(taken) > 1 and not (options.color or options.stack or repeats.samples_per_pattern):
            which = listed(taken) if len(taken) <= 8 else f"{len(taken)} {taken[0].noun}s"
            notes.append(f"{which} were each taken for an image; --variable NAME takes one alone")
        used = {column.number for column in taken}
        rest = [
            c for c in series if c.number not in used and (c.values is not None or any(c.cells))
        ]
        return self._ordered(values, rest, found)

    def _ordered(self, values: np.ndarray, rest: list[Column], found: Findings) -> np.ndarray:
        notes, repeats = found.notes, self.repeats
        order = find_order(rest, self.options.sort_by, repeats, self.patterns, self.names)
        if order is None:
            return values
        if order.patterns:
            found.choices["sort_by"] = name_of(order.patterns, rest)
        rows = np.argsort(order.keys, kind="stable")
        if (np.diff(rows) < 0).any():
            notes.append(f"the readings were sorted by {order.source}; --sort-by none keeps them")
        values, keys = values[:, rows], order.keys[rows]
        groups, count = len(np.unique(keys)), values.shape[1]
        if self.patterns is None:
            complete = repeats.differential and 2 * groups == count
        else:
            complete = self._fits(count)
        if groups == count or repeats.samples_per_pattern or not order.patterns:
            return values
        if complete and repeats.differential:
            return values
        if complete:
            raise ValueError(
                f"{order.source} names only {groups} patterns in {count} rows: give a reading for "
                "each pattern, or pass --sort-by none to ignore the column"
            )
        notes.append(f"readings with the same value in {order.source} were averaged")
        return average_groups(values, keys, repeats.settle or 0)


def _converted(variable: Variable, values: np.ndarray, found: Findings) -> Variable:
    details = {"nested": variable.nested, "cut_short": variable.cut_short}
    return Variable.of(
        variable.name, values, notes=tuple(found.notes), choices=found.choices, **details
    )


def _failing(variable: Variable, length: int, error: ValueError) -> Variable:
    """It still counts as a candidate, so that no other array is silently taken in its place."""

    def fetch() -> np.ndarray:
        raise error

    return Variable(variable.name, (length,), fetch, notes=(str(error),))
